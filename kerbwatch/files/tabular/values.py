"""A column of numbers as a quantity: its unit, its marks for no value, and what cannot be."""

import re

import numpy as np

from kerbwatch.files.source import Source, quoted
from kerbwatch.model.pollutants import can_declare
from kerbwatch.model.quantities import (
    EXTRAS,
    NONE_DECLARED,
    REFERENCE_KELVIN,
    ZERO_CELSIUS_KELVIN,
    Declared,
    Kind,
    Quantity,
    quantity,
)
from kerbwatch.model.sizes import CHANNEL, channel_diameter
from kerbwatch.model.table import Floats, Times
from kerbwatch.model.time import HOUR_MS
from kerbwatch.model.units import UnitError, conversion_for, spelt

# Loggers' marks for "no data". Averaged in, they would give a plausible wrong number.
_MARKS = (-99, -99.9, -99.99, -200, -999, -999.9, -999.99, -9999, -9999.9, -99999, -7999, -32768)
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 99999.99, 999999, 9999999)
_PER_ROW = {"1/h": re.compile(r"(vehicles?|veh|counts?|kfz|n|#)"), "mm/h": re.compile("mm")}
# Both of the units in common use give plausible numbers for these.
_AMBIGUOUS = {"nox", "no", "no2", "o3", "co", "bc"}
_SELDOM_NEGATIVE = {"nox", "no", "no2", "o3", "co", "co2", "pm1", "pm25", "pm10", "pn", "rh"}
_FEW = 0.01
_SMALLEST_NM = 0.5


def known(name: str, declared: Declared = NONE_DECLARED) -> Quantity:
    found = quantity(name, declared) or EXTRAS.get(name)
    assert found is not None
    return found


def fits(name: str, unit: str) -> bool:
    target = known(name)
    if target.unit in _PER_ROW and _PER_ROW[target.unit].fullmatch(unit.lower()):
        return True
    try:
        conversion_for(target, unit)
    except UnitError:
        return False
    return True


def unit_for(source: Source, name: str, heading: str, stated: str, line: int, span_ms: int) -> str:
    """The stated unit, or else the user's, or else the only one in common use."""
    what, target = CHANNEL if channel_diameter(name) else name, known(name)
    if (channel_diameter(name) or 1) < _SMALLEST_NM:
        source.fail(line, f"{quoted(heading)} is no particle; give diameters in nm")
    told = [unit for about, unit in source.options.unit if about.lower() in (what, heading.lower())]
    if stated and told and fits(name, stated) and spelt(stated) != spelt(told[-1]):
        source.note(f"it states that {what} is in {stated}; --unit is not used for that")
    for_all = [unit for about, unit in source.options.unit if not about and fits(name, unit)]
    # CO is a thousand times the other gases, so their unit is not meant for it.
    for_all = [u for u in for_all if name not in ("co", "co2") or spelt(u) in ("ppm", "mg/m3")]
    unit = stated if stated and (fits(name, stated) or not told) else ["", *for_all, *told][-1]
    if not unit and name in _AMBIGUOUS:
        choices = {"co": ("mg/m3", "ppm"), "bc": ("ug/m3", "ng/m3")}.get(name, ("ug/m3", "ppb"))
        cures = " or ".join(f"--unit {name}={unit}" for unit in choices)
        source.fail(line, f"{quoted(heading)} has no unit; give {cures}")
    if not unit:
        unit = "vehicles" if target.kind is Kind.TRAFFIC and target.unit == "1/h" else target.unit
        if unit != "vehicles" or span_ms != HOUR_MS:  # in an hour, a count is also a rate
            source.note(f"{what} has no unit, and is taken as {unit}; see --unit")
    if not fits(name, unit):
        try:
            conversion_for(target, unit)
        except UnitError as error:
            cure = f"or say which it is with --unit {what}=UNIT"
            source.fail(line, f"column {quoted(heading)}: {error}, {cure}")
    return unit


def without_marks(source: Source, numbers: Floats, name: str = "") -> Floats:
    usual = (*_MARKS, *_NINES, *(-9, -9.9, -9.99) * (name in _SELDOM_NEGATIVE or can_declare(name)))
    marks = [float(text) for text in source.options.missing if re.fullmatch(r"-?\d+\.?\d*", text)]
    low, high = np.fmin.reduce(numbers, initial=0), np.fmax.reduce(numbers, initial=0)
    candidates = np.array([m for m in sorted(usual) if low <= m <= high and (numbers == m).any()])
    for mark in candidates.tolist():
        if mark not in marks and _is_mark(mark, numbers, candidates):
            source.note(f"{mark:g} is taken as a mark for no value")
            marks.append(mark)
    return np.where(np.isin(numbers, marks), np.nan, numbers) if marks else numbers


def _is_mark(mark: float, numbers: Floats, candidates: Floats) -> bool:
    """It stands far beyond all real values, or is much commoner than those around it."""
    real = numbers[~np.isnan(numbers) & ~np.isin(numbers, candidates)]
    near = real[np.abs(real / mark - 1) < 0.5]
    if not len(near):
        return not (real * mark > mark**2).any() or (numbers == mark).sum() > 2 or mark < 0
    return bool((numbers == mark).sum() > max(2, 3 * np.unique(near, return_counts=True)[1].max()))


def in_our_unit(
    source: Source,
    name: str,
    unit: str,
    numbers: Floats,
    lines: Times,
    span_ms: int,
    declared: Declared = NONE_DECLARED,
) -> Floats:
    target = known(name, declared)
    if target.unit in _PER_ROW and _PER_ROW[target.unit].fullmatch(unit.lower()):
        values = numbers * (HOUR_MS / span_ms)
    else:
        kelvin = REFERENCE_KELVIN
        if state := source.options.volume_at:  # a gas's mass goes with T / p
            kelvin = (state[0] + ZERO_CELSIUS_KELVIN) * 1013.25 / state[1]
        gain, offset = conversion_for(target, unit, kelvin)
        values = numbers * gain + offset if (gain, offset) != (1, 0) else numbers
    if target.kind is Kind.TRAFFIC and (numbers == -1).any():
        source.note("a count of -1 is taken as a mark for no value")
        values = np.where(numbers == -1, np.nan, values)
    if name == "rh" and 0 < np.nanmax(values, initial=0) <= 1.05 and not source.options.unit:
        source.fail(int(lines[0]), "its humidity is nowhere above 1; give --unit rh=fraction")
    least, most = target.possible
    is_impossible = (values < least) | (values > most)
    if is_impossible.sum() > _FEW * np.isfinite(values).sum():
        row = is_impossible.argmax()
        source.fail(
            int(lines[row]),
            f"{numbers[row]:g} {unit} cannot be a real {name}; check the unit, or if it is a mark"
            f" for no value, give --missing={numbers[row]:g}",
        )
    source.note_rows(
        lines[is_impossible].tolist(), f"without {name}, as the value there cannot be real"
    )
    return np.where(is_impossible, np.nan, values) if is_impossible.any() else values


def drop_flagged(
    source: Source, values: dict[str, Floats], lines: Times, warnings: list[str]
) -> None:
    """Rows on which the instrument has a warning are kept and named, or dropped if so asked."""
    rows = np.flatnonzero(np.array(warnings, object) != "")
    kinds = ", ".join(map(quoted, list(dict.fromkeys(filter(None, warnings)))[:4]))
    if source.options.flagged == "drop":
        for column in values.values():
            column[rows] = np.nan
        source.note_rows(lines[rows].tolist(), f"left empty for the instrument's warning {kinds}")
    else:
        source.note_rows(
            lines[rows].tolist(), f"KEPT despite the instrument's warning {kinds}; see --flagged"
        )
