"""The CSV report of Met One's BAM 1020, which ends with a column for each of twelve alarms.

A concentration at full scale after an alarm is left empty.
"""

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.instrument_log import InstrumentLog, find_headings
from kerbwatch.files.tabular.timing import Timing
from kerbwatch.model.table import Table
from kerbwatch.model.time import HOUR_MS

_ALARMS = "eumilrnfpdct"
_HEADINGS = ("time", "qtotm3", *_ALARMS)
# After an alarm it may write the top of its range, which is 1000 µg/m³ less its offset.
_FULL_SCALE_UG = 985


def matches(content: Content) -> bool:
    return "Qtot" in content.head and find_headings(content.sheet, *_HEADINGS) is not None


def read(source: Source, content: Content) -> list[Table]:
    index = find_headings(content.sheet, *_HEADINGS) or 0
    log = InstrumentLog(source, content.sheet, index, "a Met One BAM 1020 report")
    log.add_columns({})
    log.require_values(log.position("conc"), "which inlet was fitted")
    alarms = log.numbers([log.keys.index(letter) for letter in _ALARMS]) > 0
    masses = [column for name, column in log.values.items() if name.startswith("pm")]
    is_full_scale = alarms.any(axis=1) & np.any([mass >= _FULL_SCALE_UG for mass in masses], axis=0)
    log.empty_rows(is_full_scale, "it wrote the top of its range after an alarm")
    letters = np.array(list(_ALARMS.upper()))
    log.warn(["".join(letters[row]) for row in alarms & ~is_full_scale[:, None]])
    timing = Timing(usual_stamp="end", usual_span_ms=HOUR_MS)
    return log.tables(log.timestamps(log.keys.index("time")), timing)
