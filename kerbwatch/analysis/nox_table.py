"""Reads the user's table of the fleet's NOx factor by date."""

import re
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from pathlib import Path

from kerbwatch.analysis.options import Input
from kerbwatch.config.methods import EF_NOX_RANGE_G_KM
from kerbwatch.files.decoding import read_text
from kerbwatch.files.source import Source, quoted
from kerbwatch.model.errors import InputError
from kerbwatch.model.time import parse_time
from kerbwatch.model.units import convert

_EXAMPLE = "each line has a date and a factor in g/km, like 2019-04-08,0.61"


def read_nox_table(inputs: Sequence[Input], zone: tzinfo) -> tuple[tuple[int, float], ...]:
    """Return (time_ms, g/km) in order of time. Each factor holds from its time on.

    The first line may be headings, of which the second may name another unit, as in `nox [mg/km]`.
    """
    factors: dict[int, float] = {}
    for given in inputs:
        source, unit = Source(Path(given if isinstance(given, str) else "--ef-nox-table")), "g/km"
        for position, (line, cells) in enumerate(_rows(source, given)):
            if len(cells) != 2:
                source.fail(line, f"it has {len(cells)} columns; {_EXAMPLE}")
            if position == 0 and not cells[0][:1].isdigit():
                stated = re.search(r"[\[(](.*)[\])]", cells[1])
                unit = stated[1] if stated else unit
                continue
            try:
                time_ms, g_km = _parse_row(cells, unit, zone)
            except ValueError as error:
                source.fail(line, f"{error}; {_EXAMPLE}")
            if factors.setdefault(time_ms, g_km) != g_km:
                source.fail(line, f"{quoted(cells[0])} has two factors; keep one")
    if inputs and not factors:
        raise InputError(f"--ef-nox-table: it has no factor; {_EXAMPLE}")
    return tuple(sorted(factors.items()))


def _rows(source: Source, given: Input) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that is not empty or a comment."""
    if not isinstance(given, str):
        frame = given.reset_index() if len(given.columns) == 1 else given
        yield 0, ["date", *map(str, frame.columns[1:])]
        yield from ((0, [str(cell) for cell in row]) for row in frame.astype(object).to_numpy())
        return
    for number, line in enumerate(read_text(source).splitlines(), 1):
        cells = re.split("[;\t]" if re.search("[;\t]", line) else ",", line)
        cells = [cell.strip(' "') for cell in cells]
        while len(cells) > 2 and not cells[-1]:
            cells.pop()
        if any(cells) and not cells[0].startswith("#"):
            yield number, cells


def _parse_row(cells: list[str], unit: str, zone: tzinfo) -> tuple[int, float]:
    time, factor = cells
    # A year or a month stands for its first day, and midnight without a zone for its date.
    time = time.removesuffix(" 00:00:00")
    if re.fullmatch(r"\d{4}(-\d\d)?", time):
        time = f"{time}-01-01"[:10]
    try:
        number = float(factor.replace(",", "."))
    except ValueError:
        raise ValueError(f"{quoted(factor)} is not a number") from None
    g_km, (least, most) = convert(number, unit, "g/km"), EF_NOX_RANGE_G_KM
    if not least <= g_km <= most:
        raise ValueError(f"{quoted(factor)} {unit} is outside {least:g} to {most:g} g/km")
    return parse_time(time, zone), g_km
