"""`kerbwatch analyse`."""

from argparse import Namespace

from kerbwatch.api import run_analysis
from kerbwatch.cli.inputs import keywords_from
from kerbwatch.cli.progress import showing_progress
from kerbwatch.config.analysis_options import ANALYSE_KEYWORDS
from kerbwatch.views.summary import summary_of
from kerbwatch.views.text import as_json, as_text


def main(arguments: Namespace) -> int:
    with showing_progress():
        summary = summary_of(run_analysis(keywords_from(arguments, ANALYSE_KEYWORDS)))
    print(as_json(summary) if arguments.json else as_text(summary))
    return 0
