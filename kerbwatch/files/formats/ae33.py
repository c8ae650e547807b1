"""The data files of Magee Scientific's AE33 aethalometer.

It gives BC6 (880 nm) as `bc`, BC2 as `bc_470` and BC7 as `bc_950`. They are empty while the
instrument is not measuring.
"""

import re

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.dates import parse_timestamps
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, build_table
from kerbwatch.files.tabular.values import to_standard_unit
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.table import Table
from kerbwatch.model.time import SECOND_MS

_ROW = re.compile(r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d( +\S+){65,} *")
# Its headings have other separators than its rows, so columns are found by their positions.
_DATE, _TIME = 0, 1
_POSITIONS = {"Timebase": 2, "Pressure": 27, "Temperature": 28, "Status": 32}
_POSITIONS |= {"BC2": 43, "BC6": 55, "BC7": 58}
# Bits of the status. Each of the tape's two bits warns that it runs low; both mean a tape error.
_FLOW_HISTORY_BIT = 8
_TAPE_BITS = 128 | 256


def matches(content: Content) -> bool:
    """Whether it has the AE33's headings in their places, or else rows that only an AE33 writes."""
    lines = content.head[:8000].split("\n")
    rows = [line.split() for line in lines if _ROW.fullmatch(line)]
    if not rows:
        return False
    for line in lines:
        if "RefCh1" in line:
            headings = [text.partition("(")[0] for text in re.split(r"[;\s]+", line.strip())]
            return all(headings[at : at + 1] == [name] for name, at in _POSITIONS.items())
    return any(map(_has_signals_and_flows, rows))


def _has_signals_and_flows(cells: list[str]) -> bool:
    """Whether 21 detector signals are followed by the flows of two spots and by their sum."""
    if not all(re.fullmatch(r"-?\d{1,9}", cell) for cell in cells[2:27]):
        return False
    first, second, total = map(int, cells[24:27])
    return total > 1000 and abs(first + second - total) <= 0.02 * total


def read(source: Source, content: Content) -> list[Table]:
    """Return black carbon at 880, 470 and 950 nm, with its reference temperature and pressure."""
    source.understood.format = "a Magee AE33 file"
    source.understood.used |= {"BC6": "bc", "BC2": "bc_470", "BC7": "bc_950"}
    source.understood.used |= {"Temperature": SAMPLE_TEMPERATURE, "Pressure": SAMPLE_PRESSURE}
    lines, line_numbers, cut = [], [], []
    for number, line in enumerate(content.text.split("\n"), 1):
        if not line[:1].isdigit():
            continue
        line = " ".join(line.split())
        if _ROW.fullmatch(line):
            lines.append(line)
            line_numbers.append(number)
        else:
            cut.append(number)
    source.note_rows(cut, "cut off, and left out")
    cells = TextCells(source, lines, line_numbers, " ", _POSITIONS.values(), (_DATE, _TIME))
    columns = {heading: cells.numbers(at, heading) for heading, at in _POSITIONS.items()}
    status = np.nan_to_num(columns["Status"], nan=1).astype(np.int64)
    has_other_bits = status & ~(_FLOW_HISTORY_BIT | _TAPE_BITS) != 0
    is_invalid = has_other_bits | (status & _TAPE_BITS == _TAPE_BITS)
    source.note_rows(
        cells.line_numbers[is_invalid], "left empty, as the instrument was not measuring well"
    )
    source.note("bc is BC6, at 880 nm; BC2 and BC7 serve to split it into traffic and wood smoke")
    values = {}
    for name, unit, numbers in (
        ("bc", "ng/m3", np.where(is_invalid, np.nan, columns["BC6"])),
        ("bc_470", "ng/m3", np.where(is_invalid, np.nan, columns["BC2"])),
        ("bc_950", "ng/m3", np.where(is_invalid, np.nan, columns["BC7"])),
        (SAMPLE_TEMPERATURE, "degC", columns["Temperature"]),
        (SAMPLE_PRESSURE, "Pa", columns["Pressure"]),
    ):
        values[name] = to_standard_unit(source, name, unit, numbers, cells.line_numbers)
    timestamps = parse_timestamps(
        source, cells.texts(_DATE), cells.line_numbers, cells.texts(_TIME)
    )
    timebase_s = columns["Timebase"]
    usual_span_ms = round(np.median(timebase_s) * SECOND_MS) if (timebase_s > 0).all() else None
    return [build_table(source, timestamps, values, Timing(usual_span_ms=usual_span_ms))]
