"""Size distributions in the University of Helsinki's `.sum` matrices.

The first row has two zeros and the diameters in m. Each other row has the day of the year, the
total, and dN/dlogDp at each diameter.

Days count from 1. The year is taken from a name like `dp240131.sum`, or from --year.
"""

import re
from datetime import date

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.dates import Timestamps
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.spectra import (
    channel_widths,
    check_totals,
    contradicts,
    ratio_to_totals,
)
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, build_table
from kerbwatch.files.tabular.values import to_standard_unit, without_missing_codes
from kerbwatch.model.sizes import CHANNEL, Grid, channel_diameter
from kerbwatch.model.table import Floats, Table
from kerbwatch.model.time import DAY_MS, SECOND_MS

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)?\d\d)[-_]?([01]\d)[-_]?([0-3]\d)(?!\d)")
_EPOCH = date(1970, 1, 1)
_MATLAB_DAYS_TO_1970 = 719529


def matches(content: Content) -> bool:
    try:
        first, second, *diameters_m = map(float, _filled_cells(content.sheet, 0))
    except ValueError:
        return False
    are_diameters = len(diameters_m) > 1 and all(1e-10 < size < 1e-4 for size in diameters_m)
    return first == second == 0 and are_diameters


def read(source: Source, content: Content) -> list[Table]:
    sheet = content.sheet
    source.understood.format = "a Helsinki .sum matrix"
    names = []
    for text in _filled_cells(sheet, 0)[2:]:
        diameter_nm = float(f"{float(text) * 1e9:.5g}")
        names.append(f"{CHANNEL}_{diameter_nm:g}")
    if len(set(names)) < len(names):
        source.fail(sheet.line_numbers[0], "a diameter comes twice; correct it")
    width = len(names) + 2
    data = sheet.select(
        [at for at in range(1, len(sheet.lines)) if len(_filled_cells(sheet, at)) == width]
    )
    incomplete = sorted({*sheet.line_numbers[1:]} - {*data.line_numbers})
    source.note_rows(incomplete, f"left out for not having {width} cells")
    if not data.lines:
        source.fail(sheet.line_numbers[0], f"no row of {width} numbers follows the diameters")
    cells = TextCells(source, data.lines, data.line_numbers, sheet.separator, range(width))
    values = {}
    for position, name in enumerate(names, 2):
        numbers = without_missing_codes(source, cells.numbers(position, name))
        values[name] = to_standard_unit(source, name, "1/cm3", numbers, cells.line_numbers)
    _refuse_dn(source, values, cells.numbers(1, "total"))
    days = _days_since_1970(source, cells)
    source.understood.used |= dict(zip(_filled_cells(sheet, 0)[2:], names, strict=True))
    source.note("its totals are not used: they are worked out from the channels")
    wall_ms = np.round(days * DAY_MS / SECOND_MS).astype(np.int64) * SECOND_MS
    return [build_table(source, Timestamps(wall_ms, cells.line_numbers), values, Timing())]


def _refuse_dn(source: Source, values: dict[str, Floats], totals: Floats) -> None:
    """Refuse a matrix whose totals show that it holds the number in each channel."""
    grid = Grid.from_midpoints([channel_diameter(name) or 1 for name in values])
    if grid is None:
        return
    channels = np.column_stack(list(values.values()))
    as_dn = ratio_to_totals(channels, totals)
    if as_dn is not None and not contradicts(as_dn):
        ratio = ratio_to_totals(channels * channel_widths(grid), totals)
        cure = "they seem to be dN, so divide each by its channel's dlogDp"
        check_totals(source, 1, ratio, "dN/dlogDp", cure)


def _filled_cells(sheet: Sheet, index: int) -> list[str]:
    return [cell for cell in sheet.cells(index) if cell]


def _days_since_1970(source: Source, cells: TextCells) -> Floats:
    """Convert the first column, which holds days of the year or MATLAB's day numbers."""
    days = cells.numbers(0, "day of year")
    if ((days > _MATLAB_DAYS_TO_1970) & (days < _MATLAB_DAYS_TO_1970 + 80_000)).all():
        return days - _MATLAB_DAYS_TO_1970
    is_day_of_year = (days >= 0) & (days < 368)
    if not is_day_of_year.all():
        row = is_day_of_year.argmin()
        source.fail(
            int(cells.line_numbers[row]), f"{days[row]:g} is not a day of the year; correct it"
        )
    if source.options.year:
        source.mark_used("year")
        return _in_year(days, source.options.year)
    date_in_name = _date_in_name(source.path.name)
    if date_in_name is None:
        source.fail(None, "its name has no date, like dp240131.sum has; give the year with --year")
    days = _in_year(days, date_in_name.year)
    # A file of one day must be of the day in its name, and a longer file must include that day.
    named_day = (date_in_name - _EPOCH).days
    days_off = int(np.median(days)) - named_day
    agrees = days_off == 0 if np.ptp(days) < 1.5 else days.min() - 1 < named_day < days.max()
    if not agrees:
        source.fail(
            None,
            f"its rows are {days_off:+d} days from the date in its name; insist with --year"
            f" {date_in_name.year}, and if it counts 1 January as 0, add --shift 1d",
        )
    return days


def _in_year(days_of_year: Floats, year: int) -> Floats:
    """Return days since 1970. The last scans of a file may lie in the next January."""
    new_year = (date(year, 1, 1) - _EPOCH).days
    year_length = (date(year + 1, 1, 1) - _EPOCH).days - new_year
    years_passed = np.cumsum(np.diff(days_of_year, prepend=days_of_year[0]) < -300)
    return days_of_year + new_year - 1 + year_length * years_passed


def _date_in_name(name: str) -> date | None:
    match = _DATE_IN_NAME.search(name)
    if not match:
        return None
    year = int(match[1]) if len(match[1]) == 4 else 1970 + (int(match[1]) - 70) % 100
    try:
        return date(year, int(match[2]), int(match[3])) if year >= 1970 else None
    except ValueError:
        return None
