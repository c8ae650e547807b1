"""Helsinki `.sum` matrices: 0, 0 and diameters in m; then day of year, total and dN/dlogDp."""

import re
from datetime import date

import numpy as np

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.dates import Stamps
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, table_of
from kerbwatch.files.tabular.values import in_our_unit, without_marks
from kerbwatch.model.sizes import CHANNEL
from kerbwatch.model.table import Floats, Table
from kerbwatch.model.time import DAY_MS, SECOND_MS

_IN_NAME = re.compile(r"(?<!\d)((?:19|20)?\d\d)[-_]?([01]\d)[-_]?([0-3]\d)(?!\d)")
_EPOCH = date(1970, 1, 1)
_MATLAB_DAYS_TO_1970 = 719529


def is_sum_matrix(sheet: Sheet) -> bool:
    try:
        first, second, *metres = map(float, filter(None, sheet.cells(0)))
    except ValueError:
        return False
    return first == second == 0 and len(metres) > 1 and all(1e-10 < m < 1e-4 for m in metres)


def read_sum_matrix(source: Source, sheet: Sheet) -> Table:
    metres = [float(text) for text in filter(None, sheet.cells(0))][2:]
    names = [f"{CHANNEL}_{float(f'{m * 1e9:.5g}'):g}" for m in metres]
    if len(set(names)) < len(names):
        source.fail(sheet.numbers[0], "a diameter comes twice; correct it")
    width = len(names) + 2
    whole = [
        at for at in range(1, len(sheet.lines)) if len(list(filter(None, sheet.cells(at)))) == width
    ]
    source.note_rows(
        sorted(set(sheet.numbers[1:]) - {sheet.numbers[at] for at in whole}),
        f"left out for not having {width} cells",
    )
    if not whole:
        source.fail(sheet.numbers[0], f"no row of {width} numbers follows the diameters")
    lines, numbers = [sheet.lines[at] for at in whole], [sheet.numbers[at] for at in whole]
    cells = TextCells(source, lines, numbers, sheet.separator, range(width))
    values = {
        name: in_our_unit(
            source,
            name,
            "1/cm3",
            without_marks(source, cells.numbers(place, name)),
            cells.line_numbers,
            1,
        )
        for place, name in enumerate(names, 2)
    }
    days = _days_since_1970(source, cells)
    source.note("its totals are not used: they are worked out from the channels")
    wall_ms = np.round(days * DAY_MS / SECOND_MS).astype(np.int64) * SECOND_MS
    return table_of(source, Stamps(wall_ms, cells.line_numbers), values, Timing())


def _days_since_1970(source: Source, cells: TextCells) -> Floats:
    days = cells.numbers(0, "day of year")
    if ((days > _MATLAB_DAYS_TO_1970) & (days < _MATLAB_DAYS_TO_1970 + 80_000)).all():
        return days - _MATLAB_DAYS_TO_1970
    for row in np.flatnonzero(~((days >= 0) & (days < 368)))[:1]:
        source.fail(
            int(cells.line_numbers[row]), f"{days[row]:g} is no day of the year; correct it"
        )
    named, told = _date_in(source.path.name), source.options.year
    if not (year := told or (named and named.year)):
        source.fail(None, "its name has no date, like dp240131.sum has; give the year with --year")
    first = (date(year, 1, 1) - _EPOCH).days
    year_days = (date(year + 1, 1, 1) - _EPOCH).days - first
    turns = np.cumsum(np.diff(days, prepend=days[0]) < -300)  # a last scan may be in January
    days = days + first - 1 + year_days * turns
    if named and not told:
        day = (named - _EPOCH).days
        off = int(np.median(days)) - day
        if off if np.ptp(days) < 1.5 else not days.min() - 1 < day < days.max():
            source.fail(
                None,
                f"its rows are {off:+d} days from the date in its name; insist with --year {year},"
                " and if it counts 1 January as 0, add --shift 1d",
            )
    return days


def _date_in(name: str) -> date | None:
    if not (found := _IN_NAME.search(name)):
        return None
    year = int(found[1]) if len(found[1]) == 4 else 1970 + (int(found[1]) - 70) % 100
    try:
        return date(year, int(found[2]), int(found[3])) if year >= 1970 else None
    except ValueError:
        return None
