"""`kerbwatch read`."""

import sys
from argparse import Namespace

from kerbwatch.analysis.clean import read_clean
from kerbwatch.analysis.options import Options
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.cli.inputs import keywords_from
from kerbwatch.config.analysis_options import READ_KEYWORDS
from kerbwatch.files.export.clean_table import write_clean


def main(arguments: Namespace) -> int:
    table = read_clean(Options(keywords_from(arguments, READ_KEYWORDS), READ_KEYWORDS), Remarks())
    write_clean(
        sys.stdout,
        table.time_ms,
        table.values,
        is_simulated=table.is_simulated,
        declared=table.declared,
    )
    return 0
