"""Exports of AethLabs' microAeth MA200, MA300 and MA350.

`bc` is `IR BCc`, or with one spot `IR BC1`, which has no loading correction.
"""

from dataclasses import replace

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.instrument_log import InstrumentLog, find_headings
from kerbwatch.files.tabular.names import Heading
from kerbwatch.files.tabular.timing import Timing
from kerbwatch.model.table import Table
from kerbwatch.model.time import MINUTE_MS

_HEADINGS = ("datumid", "sessionid", "datetimelocal", "irbc1")
_DUALSPOT_ON = 64  # a bit of the status that is no warning


def matches(content: Content) -> bool:
    return "Datum ID" in content.head and find_headings(content.sheet, *_HEADINGS) is not None


def read(source: Source, content: Content) -> list[Table]:
    """Return black carbon at 880 nm. Without a channel at 950 nm it cannot be split by source."""
    index = find_headings(content.sheet, *_HEADINGS) or 0
    log = InstrumentLog(source, content.sheet, index, "an AethLabs microAeth MA export")
    position = log.keys.index("irbcc") if "irbcc" in log.keys else None
    if position is None or not any(log.texts(position)):
        position = log.keys.index("irbc1")
        source.note("it ran with a single spot, so IR BC1 has no loading correction")
    log.add_columns({position: Heading("bc", "ng/m3")})
    if "status" in log.keys:
        status = np.nan_to_num(log.numbers([log.keys.index("status")])[:, 0]).astype(np.int64)
        texts = log.texts(log.position("readablestatus") or log.keys.index("status"))
        has_value = ~np.isnan(list(log.values.values())).all(axis=0)
        log.warn(np.where((status & ~_DUALSPOT_ON != 0) & has_value, texts, "").tolist())
    timestamps = log.timestamps(log.keys.index("datetimelocal"))
    offset_position = log.position("timezoneoffset")
    if offset_position is not None and timestamps.offset_ms is None:
        minutes = log.numbers([offset_position])[:, 0]
        is_wrong = ~(np.abs(minutes) <= 14 * 60)
        if is_wrong.any():
            line = int(log.line_numbers[is_wrong.argmax()])
            source.fail(line, "this row has no valid offset from UTC; correct it")
        timestamps = replace(timestamps, offset_ms=(minutes * MINUTE_MS).astype(np.int64))
    return log.tables(timestamps, Timing())
