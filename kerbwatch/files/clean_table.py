"""The clean table: CSV with a `time` column and `name [unit]` columns. See docs/files.md."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby, pairwise
from pathlib import Path
from typing import NoReturn, TextIO

from kerbwatch.config.text import read_text
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.quantities import QUANTITIES, Quantity, quantity, unit_of
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.sizes import CHANNEL, channel_diameter
from kerbwatch.model.time import LAST_TIME_MS, YEAR_MS, iso, label, to_ms
from kerbwatch.model.units import UnitError, conversion_for

_HEADING = re.compile(r"([^\[\]]*?)\s*(?:\[([^\[\]]*)\])?")
_MISSING = frozenset({"", "na", "n/a", "nan"})
# Loggers' marks for "no data". Averaged in, they would give a plausible wrong number.
_MARKS = frozenset({-99.0, -99.9, -99.99, -200.0, -999.0, -999.9, -999.99, -9999.0, -99999.0})
_NINES = re.compile(r"9{3,}(\.9+|\.0)")
_SMALLEST_NM = 0.5
_STEADY_STEPS = 12  # so many equal steps in a row are a resolution of their own, and no gaps


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    series: Series
    unused: list[str]  # headings of the columns that are no quantity of ours


def read_clean_table(path: Path, row_interval_ms: int | None = None) -> Table:
    """Each row stands for `row_interval_ms`, by default the usual step between the rows."""
    rows = _Rows(path)
    times_ms = rows.times_ms()
    values: dict[str, list[float | None]] = {}
    unused = []
    for position, heading in enumerate(rows.headings):
        parts = _HEADING.fullmatch(heading)
        name = (parts[1] if parts else heading).lower()
        if diameter_nm := channel_diameter(name):
            if diameter_nm < _SMALLEST_NM:
                rows.fail(rows.header_line, f'"{heading}" is no particle; give diameters in nm')
            name = f"{CHANNEL}_{diameter_nm:g}"  # 100.0 and 100 are one channel
        known = quantity(name)
        if parts and known:
            if name in values:
                rows.fail(rows.header_line, f'"{name}" heads two columns; remove one')
            values[name] = rows.numbers(position, name, known, parts[2])
        elif heading and position != rows.time_position:
            unused.append(heading)
    if not values:
        first = re.split(r"[\s\[(]", unused[0])[0] if unused else ""
        rows.fail(
            rows.header_line,
            'no column holds a known quantity; head columns like "nox [ug/m3]"'
            + (f' (for "{unused[0]}", {suggest(first, QUANTITIES)})' if unused else ""),
        )
    span_ms = rows.span_ms(times_ms, row_interval_ms)
    order = sorted(range(len(times_ms)), key=times_ms.__getitem__)
    values = {name: [column[row] for row in order] for name, column in values.items()}
    series = Series(IMPORTED, span_ms, sorted(times_ms), values, [()] * len(times_ms))
    return Table(path, series, unused)


def write_clean_table(
    out: TextIO, names: Sequence[str], rows: Iterable[tuple[int, Sequence[float | None]]]
) -> None:
    table = csv.writer(out, lineterminator="\n")
    table.writerow(["time", *(f"{name} [{unit_of(name)}]" for name in names)])
    for time_ms, values in rows:
        table.writerow([iso(time_ms), *("" if v is None else f"{v:.10g}" for v in values)])


def refuse_contradictions(tables: list[Table]) -> None:
    """The files of one site merge on time. They may overlap, but must then agree."""
    for later, second in enumerate(tables):
        for first in tables[:later]:
            for name in sorted(first.series.values.keys() & second.series.values.keys()):
                seen = dict(zip(first.series.time_ms, first.series.values[name], strict=True))
                for time_ms, value in zip(
                    second.series.time_ms, second.series.values[name], strict=True
                ):
                    other = seen.get(time_ms)
                    if None not in (value, other) and not math.isclose(
                        value or 0, other or 0, rel_tol=1e-4
                    ):
                        raise InputError(
                            f"{second.path}: {name} at {iso(time_ms)} is {value:g}, but {other:g}"
                            f" in {first.path}; the files of one site must agree, so leave one out"
                        )


class _Rows:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: list[list[str]] = []
        self._lines: list[int] = []
        text = read_text(path)
        separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    self._rows.append(row)
                    self._lines.append(reader.line_num)
        except csv.Error as error:
            self.fail(reader.line_num, f"not CSV ({error}); check the quotes")
        if not self._rows:
            raise InputError(f"{path}: the file is empty; it needs a header line and rows of data")
        self.header_line = self._lines.pop(0)
        self.headings = [heading.strip() for heading in self._rows.pop(0)]
        names = [heading.lower() for heading in self.headings]
        if names.count("time") != 1:
            self.fail(
                self.header_line,
                'the header needs one column "time"; start the file with a line like'
                ' "time,nox [ug/m3],pn [1/cm3]", with nothing above it',
            )
        self.time_position = names.index("time")
        if not self._rows:
            self.fail(self.header_line, "there is no row of data under the header")
        width = max(position for position, name in enumerate(names, 1) if name)
        for line, row in zip(self._lines, self._rows, strict=True):
            stray = any(cell.strip() for cell in row[width:])
            if len(row) < width or stray:
                self.fail(
                    line,
                    f"{len(row)} cells under {width} headings; give every row one cell for each"
                    " column, and write decimals with a point",
                )

    def fail(self, line: int, message: str) -> NoReturn:
        raise InputError(f"{self._path}, line {line}: {message}")

    def times_ms(self) -> list[int]:
        lines: dict[int, int] = {}
        for line, row in zip(self._lines, self._rows, strict=True):
            text = row[self.time_position].strip()
            try:
                time_ms = to_ms(datetime.fromisoformat(text))
            except ValueError:
                self.fail(line, f'"{text}" is not an ISO 8601 time; write 2009-01-31T13:00:00Z')
            if not 0 <= time_ms <= LAST_TIME_MS:
                self.fail(line, f'"{text}" is not between 1970 and 2200; correct the year')
            if time_ms in lines:
                self.fail(
                    line,
                    f"{iso(time_ms)} is also on line {lines[time_ms]}; a table holds one site,"
                    " with each UTC time once",
                )
            lines[time_ms] = line
        return list(lines)

    def span_ms(self, times_ms: list[int], given_ms: int | None) -> int:
        by_time = sorted(zip(times_ms, self._lines, strict=True))
        steps = [(later - earlier, line) for (earlier, _), (later, line) in pairwise(by_time)]
        cure = "state how long a row is, like --row-interval 1h"
        if given_ms is None and not steps:
            self.fail(self._lines[0], f"a single row does not show its interval; {cure}")
        counts = Counter(step_ms for step_ms, _ in steps)
        span_ms = given_ms or min(counts, key=lambda step_ms: (-counts[step_ms], step_ms))
        if span_ms > YEAR_MS:
            self.fail(self._lines[0], f"rows of more than a year cannot be used; {cure}")
        for step_ms, run in groupby(steps, key=lambda step: step[0]):
            line, *more = (line for _, line in run)
            coarser = not given_ms and step_ms >= 2 * span_ms and len(more) >= _STEADY_STEPS
            if coarser or step_ms <= span_ms / 2:
                self.fail(
                    line,
                    f"this row comes {label(step_ms)} after another, but rows are {label(span_ms)}"
                    f" long; put each time resolution in a file of its own, or {cure}",
                )
        return span_ms

    def numbers(
        self, position: int, name: str, known: Quantity, unit: str | None
    ) -> list[float | None]:
        heading = self.headings[position]
        if not unit:
            self.fail(self.header_line, f'"{heading}" has no unit; write "{name} [{known.unit}]"')
        try:
            gain, offset = conversion_for(known, unit)
        except UnitError as error:
            self.fail(self.header_line, f'column "{heading}": {error}')
        least, most = known.possible
        numbers: list[float] = []
        values: list[float | None] = []
        for line, row in zip(self._lines, self._rows, strict=True):
            text = row[position].strip()
            if text.lower() in _MISSING:
                values.append(None)
                continue
            try:
                number = float(text) if "_" not in text else math.nan
            except ValueError:
                number = math.nan
            value = number * gain + offset
            if number in _MARKS or not least <= value <= most:
                problem = "is not a number" if math.isnan(number) else f"cannot be a real {name}"
                self.fail(
                    line,
                    f'column "{heading}": "{text}" {problem}; write decimals with a point,'
                    " and leave a missing value empty",
                )
            numbers.append(number)
            values.append(value)
        if (mark := _nines_mark(numbers)) is not None:
            lines = (line for line, v in zip(self._lines, values, strict=True) if v is not None)
            self.fail(
                list(lines)[numbers.index(mark)],
                f'column "{heading}": {mark:g} looks like a mark for no data; empty such cells',
            )
        return values


def _nines_mark(numbers: list[float]) -> float | None:
    """9999 or the like, if it stands far above all else or is the commonest value."""
    counts = Counter(numbers)
    for number in (n for n in counts if n >= 999 and _NINES.fullmatch(repr(n))):
        others = {other: count for other, count in counts.items() if other != number}
        if number > 3 * max(others, default=0) or counts[number] > max([2, *others.values()]):
            return number
    return None
