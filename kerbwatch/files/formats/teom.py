"""The downloads of Thermo's TEOM 1405, with headings in words or as the names of its variables.

It gives `PM-2.5 MC` and `PM-10 MC`. A value of exactly 0 is left empty.
"""

import re

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.instrument_log import InstrumentLog, find_headings
from kerbwatch.files.tabular.names import Heading
from kerbwatch.files.tabular.timing import Timing
from kerbwatch.model.table import Table

_SIGN = re.compile(r"\W*Serial Number\W+Variant\W+Software Version.*\n\W*1405")
# Channel A's inlet is not named among the variables, so that only its unit is known.
_MEANINGS = {"pm25mc": "pm25", "pm10mc": "pm10", "pm1mc": "pm1", "tmoteomamc0": ""}


def matches(content: Content) -> bool:
    return _SIGN.match(content.head) is not None


def read(source: Source, content: Content) -> list[Table]:
    sheet = content.sheet
    index = find_headings(sheet, "timestamp") or find_headings(sheet, "date", "time")
    if index is None:
        source.fail(None, "it has no line of headings with a time; download it again")
    log = InstrumentLog(source, sheet, index, "a Thermo TEOM 1405 download")
    log.add_columns(
        {
            position: Heading(_MEANINGS.get(key, ""), "ug/m3")
            for position, key in enumerate(log.keys)
            if key in _MEANINGS or re.search(r"mc(\d+hr)?0?$", key)
        }
    )
    log.require_values(log.position("tmoteomamc0", "tmoteomamc"), "which inlet was fitted")
    is_zero = np.all([column == 0 for column in log.values.values()], axis=0)
    log.empty_rows(is_zero, "a TEOM writes exactly 0 until it has a result")
    log.warn_of_status(log.position("systemstatus", "tmostatuscondition"))
    source.note("a TEOM's mass concentration is a running mean, which lags behind the air")
    if "timestamp" in log.keys:
        timestamps = log.timestamps(log.keys.index("timestamp"))
    else:
        timestamps = log.timestamps(log.keys.index("date"), log.keys.index("time"))
    return log.tables(timestamps, Timing(usual_stamp="end"))
