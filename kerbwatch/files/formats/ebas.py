"""EBAS files in the NASA-Ames 1001 format."""

import csv
import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from kerbwatch.files.source import Source, listed
from kerbwatch.files.tabular.dates import Stamps
from kerbwatch.files.tabular.names import parse_heading
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, table_of
from kerbwatch.files.tabular.values import fits, in_our_unit, known
from kerbwatch.model.quantities import (
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    Kind,
    to_reference_state,
)
from kerbwatch.model.sizes import CHANNEL
from kerbwatch.model.table import Floats, Mask, Table, Times
from kerbwatch.model.time import DAY_MS, LAST_TIME_MS, SECOND_MS, to_ms
from kerbwatch.model.units import UnitError, is_mass_unit, parse_amount

# The flags of EBAS's list that leave a value valid. 100 does so whatever the others say.
_VALID = {
    *(0, 100, 101, 102, 103, 110, 111, 120, 147, *range(185, 192), 210, 211, 220, *range(247, 251)),
    *(257, 258, 275, 276, 298, 299, 360, 370, 380, 382, 388, 390, 392, 394),
    *(410, 411, 420, 440, 450),
    *(457, 458, 470, 472, 475, 476, 498, 499, 521, 529, 531, 532, *range(555, 560), 630, 631, 632),
    *(640, 644, 645, *range(647, 658), 660, 662, 665, 668, 674, 675, 676, 678, 679, 680, 695, 698),
    *(740, 741, 760, 770, 771, 780, 781, 782, 797, 798),
}
_PER_NITROGEN = {"no": 30.0061 / 14.0067, "no2": 46.0055 / 14.0067, "nox": 46.0055 / 14.0067}
_FIRST_VARIABLE = 12


@dataclass(frozen=True, slots=True)
class _Variable:
    place: int
    component: str
    unit: str
    tags: dict[str, str]  # its own, and the file's where it has none


def is_nasa_ames(text: str) -> bool:
    return re.match(r"\s*\d+[ \t,]+1001\b", text[:40]) is not None


def read_ebas(source: Source, text: str) -> Table:
    lines = text.lstrip("\n").split("\n")
    try:
        header, count = int(lines[0].replace(",", " ").split()[0]), int(lines[9])
        year, month, day = map(int, lines[6].split()[:3])
        origin_ms = to_ms(datetime(year, month, day, tzinfo=UTC))
        scales, missing = ([float(one) for one in lines[at].split()] for at in (10, 11))
        if not (len(scales) == len(missing) == count > 1 and count + 12 < header < len(lines)):
            raise ValueError("its counts of lines and variables do not agree")
        if not re.search("days from", lines[8], re.IGNORECASE) or "end" not in lines[12].lower():
            raise ValueError("its times are not a start and an end in days")
    except (ValueError, IndexError, OverflowError) as error:
        source.fail(None, f"not a NASA-Ames header as EBAS writes it ({error})")
    tags = dict(_tag(line, ":") for line in lines[_FIRST_VARIABLE + count : header])
    if tags.get("timezone", "UTC").upper() != "UTC":
        source.fail(None, "its Timezone is not UTC, which EBAS requires")
    variables = [
        _variable(place, line, tags)
        for place, line in enumerate(lines[_FIRST_VARIABLE : _FIRST_VARIABLE + count], 1)
    ]
    rows = [(n, line.split()) for n, line in enumerate(lines[header:], header + 1) if line.strip()]
    for number, row in rows or [(header, [])]:
        if len(row) != count + 1:
            source.fail(number, f"{len(row)} values where {count + 1} are announced; is it cut?")
    flag_places = [one.place for one in variables if one.component.startswith("numflag")]
    numeric = set(range(count + 1)) - set(flag_places)
    cells = TextCells(
        source, [" ".join(r) for _, r in rows], [n for n, _ in rows], " ", numeric, flag_places
    )
    spoiled = {place: _is_spoiled(*cells.factorized(place)) for place in flag_places}

    def numbers(one: _Variable) -> Floats:
        found = cells.numbers(one.place, one.component)
        is_missing = found == missing[one.place - 1]
        # A column of flags is about all the variables since the one before.
        for place in [place for place in flag_places if place > one.place][:1]:
            source.note_rows(
                cells.line_numbers[spoiled[place] & ~is_missing],
                "with values flagged invalid, which are left out",
            )
            is_missing |= spoiled[place]
        return np.where(is_missing, np.nan, found * scales[one.place - 1])

    values, unused = {}, []
    for one in (one for one in variables[1:] if one.place not in flag_places):
        name, unit, gain = _meaning(one)
        if not name or name in values:
            unused.append(" ".join(filter(None, (one.component, one.tags.get("statistics")))))
            continue
        values[name] = in_our_unit(
            source, name, unit, numbers(one) * gain, cells.line_numbers, DAY_MS
        )
        if known(name).kind is Kind.GAS and is_mass_unit(unit) and (state := _standard(one.tags)):
            values[name] = values[name] * to_reference_state(*state)
    if unused:
        source.note(f"variables not used: {listed(list(dict.fromkeys(unused)))}")
    _set_state(
        source, values, next((v.tags for v in variables if _is_particle(_meaning(v)[0])), None)
    )
    days = np.array([cells.numbers(0, "start"), cells.numbers(1, "end") * scales[0]])
    start_ms, end_ms = origin_ms + np.round(days * DAY_MS / SECOND_MS) * SECOND_MS
    for row in np.flatnonzero(~((start_ms >= 0) & (start_ms < end_ms) & (end_ms < LAST_TIME_MS)))[
        :1
    ]:
        source.fail(int(cells.line_numbers[row]), "its start and end are no period; correct them")
    if not values:
        source.fail(None, f"none of its variables is a quantity that we know: {listed(unused)}")
    timing = Timing(UTC, "start", round(np.median(end_ms - start_ms)))
    stamps = Stamps(start_ms.astype(np.int64), cells.line_numbers)
    return table_of(source, stamps, values, timing, site=tags.get("station name", ""))


def _tag(text: str, mark: str) -> tuple[str, str]:
    name, _, value = text.partition(mark)
    return name.strip().lower(), value.strip()


def _variable(place: int, line: str, tags: dict[str, str]) -> _Variable:
    component, unit, *rest = [*next(csv.reader([line or " "], skipinitialspace=True)), ""]
    return _Variable(
        place, component.strip(), unit.strip(), tags | dict(_tag(r, "=") for r in rest)
    )


def _meaning(one: _Variable) -> tuple[str, str, float]:
    """Our name, the unit, and a gain on top of it."""
    if one.tags.get("statistics", "arithmetic mean") != "arithmetic mean":
        return "", "", 1
    name = "" if (heading := parse_heading(one.component, one.unit)).label else heading.name
    if one.component == "particle_number_size_distribution":
        try:
            name = f"{CHANNEL}_{parse_amount(one.tags.get('d', ''), 'nm'):g}"
        except UnitError:
            name = ""
        name = parse_heading(name).name
    elif "instrument" in one.tags.get("location", "") + one.tags.get("matrix", ""):
        name = {"temperature": SAMPLE_TEMPERATURE, "pressure": SAMPLE_PRESSURE}.get(name, "")
    elif name == "bc" and not one.tags.get("wavelength", "880").startswith(("880", "6")):
        name = ""
    if name in _PER_NITROGEN and " N/" in one.unit:
        return name, one.unit.replace(" N/", "/"), _PER_NITROGEN[name]
    return (name, one.unit, 1) if name and name[0] != "+" and fits(name, one.unit) else ("", "", 1)


def _is_particle(name: str) -> bool:
    return bool(name) and known(name).kind is Kind.PARTICLE


def _standard(tags: dict[str, str]) -> tuple[float, float] | None:
    try:
        celsius = parse_amount(tags.get("volume std. temperature", ""), "degC")
        hpa = parse_amount(tags.get("volume std. pressure", ""), "hPa")
    except UnitError:  # "ambient" or "instrument internal"
        return None
    return (celsius, hpa) if -60 < celsius < 60 and 300 < hpa < 1150 else None


def _set_state(source: Source, values: dict[str, Floats], tags: dict[str, str] | None) -> None:
    """Particles are at the header's standard state; failing that, at the instrument's own."""
    if tags is not None and (state := _standard(tags)):
        rows = len(next(iter(values.values())))
        values[SAMPLE_TEMPERATURE], values[SAMPLE_PRESSURE] = (np.full(rows, one) for one in state)
        source.note(
            f"it states that particles are per volume at {state[0]:g} degC and {state[1]:g} hPa"
        )


def _is_spoiled(codes: Times, texts: list[str]) -> Mask:
    def is_spoiled(text: str) -> bool:
        if not (digits := re.fullmatch(r"0(?:\.(\d*))?", text)):
            return True
        padded = (digits[1] or "") + "00"
        raised = {int(padded[at : at + 3]) for at in range(0, len(padded) - 2, 3)}
        return 100 not in raised and not raised <= _VALID

    return np.array([is_spoiled(text) for text in texts], np.bool_)[codes]
