"""Files from the EBAS database, in the NASA-Ames 1001 format.

Only arithmetic means are read. Values that are flagged as invalid are left empty.
"""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.source import Source, listed, quoted
from kerbwatch.files.tabular.dates import Timestamps
from kerbwatch.files.tabular.names import parse_heading
from kerbwatch.files.tabular.other_pollutants import (
    declare_column,
    is_concentration,
    note_left_out,
    pollutant_name,
)
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, build_table
from kerbwatch.files.tabular.values import quantity_named, to_standard_unit, unit_fits
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import can_declare
from kerbwatch.model.quantities import (
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    Kind,
    Pollutant,
    is_plausible,
    reference_state_factor,
)
from kerbwatch.model.sizes import CHANNEL
from kerbwatch.model.table import Floats, Mask, Table, Times
from kerbwatch.model.time import DAY_MS, LAST_TIME_MS, SECOND_MS, to_ms
from kerbwatch.model.units import UnitError, is_mass_unit, parse_amount

# The flags of EBAS's list that leave a value valid.
_VALID_FLAGS = {
    *(0, 100, 101, 102, 103, 110, 111, 120, 147, *range(185, 192), 210, 211, 220, *range(247, 251)),
    *(257, 258, 275, 276, 298, 299, 360, 370, 380, 382, 388, 390, 392, 394),
    *(410, 411, 420, 440, 450),
    *(457, 458, 470, 472, 475, 476, 498, 499, 521, 529, 531, 532, *range(555, 560), 630, 631, 632),
    *(640, 644, 645, *range(647, 658), 660, 662, 665, 668, 674, 675, 676, 678, 679, 680, 695, 698),
    *(740, 741, 760, 770, 771, 780, 781, 782, 797, 798),
}
_OVERRIDING_FLAG = 100  # makes a value valid whatever its other flags say
# EBAS may give these gases as the mass of their nitrogen, in "ug N/m3".
_MASS_PER_NITROGEN = {"no": 30.0061 / 14.0067, "no2": 46.0055 / 14.0067, "nox": 46.0055 / 14.0067}
# Where the header's fixed lines are, counted from 0.
_DATE_LINE, _TIME_UNIT_LINE, _COUNT_LINE, _SCALES_LINE, _MISSING_LINE = 6, 8, 9, 10, 11
_FIRST_VARIABLE_LINE = 12


@dataclass(frozen=True, slots=True)
class _Variable:
    """One column of the data, as the header describes it."""

    position: int
    component: str
    unit: str
    scale: float
    missing_code: float
    tags: dict[str, str]  # its own, and the file's where it has none

    @property
    def is_flags(self) -> bool:
        return self.component.startswith("numflag")


@dataclass(frozen=True, slots=True)
class _Header:
    line_count: int
    origin_ms: int  # from which times are counted in days
    variables: list[_Variable]  # the first is the end of the row; its start is not listed
    tags: dict[str, str]


class _Meaning(NamedTuple):
    name: str
    unit: str
    gain: float = 1  # by which numbers are multiplied to be in that unit


def matches(content: Content) -> bool:
    return re.match(r"\s*\d+[ \t,]+1001\b", content.head[:40]) is not None


def read(source: Source, content: Content) -> list[Table]:
    """Return the arithmetic means, without the values that are flagged as invalid."""
    source.understood.format = "an EBAS NASA-Ames file"
    lines = content.text.lstrip("\n").split("\n")
    header = _parse_header(source, lines)
    cells = _parse_rows(source, lines, header)
    invalid_by_position = {
        variable.position: _is_flagged_invalid(*cells.factorized(variable.position))
        for variable in header.variables
        if variable.is_flags
    }
    values: dict[str, Floats] = {}
    declared: dict[str, Pollutant] = {}
    unused, particle_tags = [], None
    # The first variable of a name is used, and black carbon at 880 nm goes before that in the red.
    in_order = sorted(header.variables[1:], key=lambda v: v.tags.get("wavelength", "")[:1] == "6")
    for variable in in_order:
        if variable.is_flags:
            continue
        meaning = _meaning_of(variable)
        if meaning is None or meaning.name in values:
            unused.append(f"{variable.component} {variable.tags.get('statistics', '')}".strip())
            continue
        name, unit, gain = meaning
        try:
            if can_declare(name):
                line = _FIRST_VARIABLE_LINE + variable.position
                declared[name] = declare_column(source, name, variable.component, unit, line)[1]
            numbers = _read_numbers(source, cells, variable, invalid_by_position) * gain
            values[name] = to_standard_unit(
                source, name, unit, numbers, cells.line_numbers, DAY_MS, declared
            )
        except InputError as error:
            if not can_declare(name):
                raise
            note_left_out(source, quoted(variable.component), error)
            declared.pop(name, None)
            unused.append(variable.component)
            continue
        used = source.understood.used  # in which all channels of a spectrum have one component
        used[name if variable.component in used else variable.component] = name
        kind, state = quantity_named(name, declared).kind, _standard_state(variable.tags)
        if kind is Kind.GAS and is_mass_unit(unit) and state:
            values[name] = values[name] * reference_state_factor(*state)
        if kind is Kind.PARTICLE and particle_tags is None:
            particle_tags = variable.tags
    if unused:
        source.note(f"variables not used: {listed(list(dict.fromkeys(unused)))}")
    _add_standard_state(source, values, particle_tags or {})
    start_ms, end_ms = _read_times(source, cells, header)
    if not values:
        source.fail(None, f"none of its variables is a quantity that we know: {listed(unused)}")
    timing = Timing(zone=UTC, stamp="start", span_ms=round(np.median(end_ms - start_ms)))
    timestamps = Timestamps(start_ms, cells.line_numbers)
    table = build_table(
        source, timestamps, values, timing, site=header.tags.get("station name", "")
    )
    return [replace(table, declared=declared)]


def _parse_header(source: Source, lines: list[str]) -> _Header:
    try:
        line_count, count = int(lines[0].replace(",", " ").split()[0]), int(lines[_COUNT_LINE])
        year, month, day = map(int, lines[_DATE_LINE].split()[:3])
        origin_ms = to_ms(datetime(year, month, day, tzinfo=UTC))
        scales = [float(text) for text in lines[_SCALES_LINE].split()]
        missing_codes = [float(text) for text in lines[_MISSING_LINE].split()]
        variables_end = _FIRST_VARIABLE_LINE + count
        counts_agree = len(scales) == len(missing_codes) == count > 1
        if not (counts_agree and variables_end < line_count < len(lines)):
            raise ValueError("its counts of lines and variables do not agree")
        is_in_days = "days from" in lines[_TIME_UNIT_LINE].lower()
        if not is_in_days or "end" not in lines[_FIRST_VARIABLE_LINE].lower():
            raise ValueError("its times are not a start and an end in days")
    except (ValueError, IndexError, OverflowError) as error:
        source.fail(None, f"not a NASA-Ames header as EBAS writes it ({error})")
    tags = dict(_split_tag(line, ":") for line in lines[variables_end:line_count])
    if tags.get("timezone", "UTC").upper() != "UTC":
        source.fail(None, "its Timezone is not UTC, which EBAS requires")
    variables = []
    for index, line in enumerate(lines[_FIRST_VARIABLE_LINE:variables_end]):
        # A line is "component, unit, tag=value, ...", and may lack the unit.
        component, unit, *own_tags = [*next(csv.reader([line or " "], skipinitialspace=True)), ""]
        variable = _Variable(
            position=index + 1,
            component=component.strip(),
            unit=unit.strip(),
            scale=scales[index],
            missing_code=missing_codes[index],
            tags=tags | dict(_split_tag(text, "=") for text in own_tags),
        )
        variables.append(variable)
    return _Header(line_count, origin_ms, variables, tags)


def _split_tag(text: str, separator: str) -> tuple[str, str]:
    name, _, value = text.partition(separator)
    return name.strip().lower(), value.strip()


def _parse_rows(source: Source, lines: list[str], header: _Header) -> TextCells:
    width = len(header.variables) + 1
    rows, line_numbers = [], []
    for number, line in enumerate(lines[header.line_count :], header.line_count + 1):
        cells = line.split()
        if not cells:
            continue
        if len(cells) != width:
            source.fail(number, f"{len(cells)} values where {width} are announced; is it cut?")
        rows.append(" ".join(cells))
        line_numbers.append(number)
    if not rows:
        source.fail(header.line_count, f"0 values where {width} are announced; is it cut?")
    flag_positions = {variable.position for variable in header.variables if variable.is_flags}
    numeric = set(range(width)) - flag_positions
    return TextCells(source, rows, line_numbers, " ", numeric, flag_positions)


def _read_numbers(
    source: Source, cells: TextCells, variable: _Variable, invalid_by_position: dict[int, Mask]
) -> Floats:
    """Return a variable's scaled numbers, with NaN where they are missing or flagged as invalid."""
    numbers = cells.numbers(variable.position, variable.component)
    is_missing = numbers == variable.missing_code
    # A column of flags applies to all the variables between it and the previous column of flags.
    later_flags = [position for position in invalid_by_position if position > variable.position]
    if later_flags:
        is_invalid = invalid_by_position[later_flags[0]]
        source.note_rows(
            cells.line_numbers[is_invalid & ~is_missing],
            "with values flagged invalid, which are left out",
        )
        is_missing |= is_invalid
    return np.where(is_missing, np.nan, numbers * variable.scale)


def _read_times(source: Source, cells: TextCells, header: _Header) -> tuple[Times, Times]:
    """Return the start and the end of each row, rounded to the second."""
    days = np.array(
        [cells.numbers(0, "start"), cells.numbers(1, "end") * header.variables[0].scale]
    )
    start_ms, end_ms = header.origin_ms + np.round(days * DAY_MS / SECOND_MS) * SECOND_MS
    is_period = (start_ms >= 0) & (start_ms < end_ms) & (end_ms < LAST_TIME_MS)
    if not is_period.all():
        line = int(cells.line_numbers[is_period.argmin()])
        source.fail(line, "its start and end are not a valid period; correct them")
    return start_ms.astype(np.int64), end_ms.astype(np.int64)


def _meaning_of(variable: _Variable) -> _Meaning | None:
    """Return our name for a variable and its unit, or None if it is not one that we use."""
    tags, unit = variable.tags, variable.unit
    if tags.get("statistics", "arithmetic mean") != "arithmetic mean":
        return None
    if "size bin" in tags:  # a sizer's level 0, which is neither a total nor a size distribution
        return None
    heading = parse_heading(variable.component, unit)
    name = "" if heading.qualifier else heading.name
    if variable.component == "particle_number_size_distribution":
        try:
            name = parse_heading(f"{CHANNEL}_{parse_amount(tags.get('d', ''), 'nm'):g}").name
        except UnitError:
            return None
    elif "instrument" in tags.get("location", "") + tags.get("matrix", ""):
        name = {"temperature": SAMPLE_TEMPERATURE, "pressure": SAMPLE_PRESSURE}.get(name, "")
    elif name == "bc" and not tags.get("wavelength", "880").startswith(("880", "6")):
        return None  # black carbon is taken at 880 nm, or in the red as a MAAP measures it
    elif not heading.name:
        name, unit = pollutant_name(variable.component), unit.replace("pmol/mol", "ppt")
        return _Meaning(name, unit) if name and is_concentration(unit) else None
    if name in _MASS_PER_NITROGEN and " N/" in unit:
        return _Meaning(name, unit.replace(" N/", "/"), _MASS_PER_NITROGEN[name])
    is_vehicle_class = name.startswith("+")
    return _Meaning(name, unit) if name and not is_vehicle_class and unit_fits(name, unit) else None


def _standard_state(tags: dict[str, str]) -> tuple[float, float] | None:
    """Return the °C and hPa to which volumes refer, if the tags give them as numbers."""
    try:
        celsius = parse_amount(tags.get("volume std. temperature", ""), "degC")
        hpa = parse_amount(tags.get("volume std. pressure", ""), "hPa")
    except UnitError:  # "ambient" or "instrument internal"
        return None
    return (celsius, hpa) if -60 < celsius < 60 and 300 < hpa < 1150 else None


def _add_standard_state(source: Source, values: dict[str, Floats], tags: dict[str, str]) -> None:
    """Set the sample state to the particles' standard state, if their tags give one.

    Otherwise the instrument's own temperature and pressure remain, if the file has them.
    """
    state = _standard_state(tags)
    row_count = len(next(iter(values.values()), ()))
    if state is None:
        # At level 0, one of the two may be a number and the other a column.
        for name, tag, unit in (
            (SAMPLE_TEMPERATURE, "volume std. temperature", "degC"),
            (SAMPLE_PRESSURE, "volume std. pressure", "hPa"),
        ):
            with suppress(UnitError):
                number = parse_amount(tags.get(tag, ""), unit)
                if is_plausible(name, number):
                    values[name] = np.full(row_count, number)
        return
    celsius, hpa = state
    values[SAMPLE_TEMPERATURE] = np.full(row_count, celsius)
    values[SAMPLE_PRESSURE] = np.full(row_count, hpa)
    source.note(f"it states that particles are per volume at {celsius:g} degC and {hpa:g} hPa")


def _is_flagged_invalid(codes: Times, texts: list[str]) -> Mask:
    """Return for each row of a factorized column of flags whether its values are invalid."""
    return np.array([not _are_valid_flags(text) for text in texts], np.bool_)[codes]


def _are_valid_flags(text: str) -> bool:
    """Check a cell like 0.394100, in which each three decimals are one flag."""
    match = re.fullmatch(r"0(?:\.(\d*))?", text)
    if not match:
        return False
    digits = (match[1] or "") + "00"  # trailing zeros may have been dropped
    flags = {int(digits[start : start + 3]) for start in range(0, len(digits) - 2, 3)}
    return _OVERRIDING_FLAG in flags or flags <= _VALID_FLAGS
