"""From a column of numbers to a quantity: units, codes for missing values, impossible values.

Numbers such as -9.99, -99, -999 and 9999 are taken as missing if they stand apart from a column's
other values, or are much commoner than those near them. Other negative noise stays. For a
temperature or a component of the wind, -9 and -9.9 are missing only if ten or more other values all
lie over 15 above.
"""

import re

import numpy as np

from kerbwatch.files.source import Source, quoted
from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.quantities import (
    AUXILIARY_QUANTITIES,
    BC_WAVELENGTHS,
    NONE_DECLARED,
    REFERENCE_HPA,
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
from kerbwatch.model.units import UnitError, conversion_for, normalise_unit

# Loggers' codes for "no data". Averaged in, they would give a plausible wrong number.
_MISSING_CODES = (
    *(-9, -9.9, -9.99, -9.999, -99, -99.9, -99.99, -99.999, -200, -999, -999.9, -999.99, -999.999),
    *(-6999, -7999, -9999, -9999.9, -9999.99, -32767, -32768, -99999, -99999.9, -999999),
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 99999.99, 999999, 9999999),
)
# In a column of single precision, -9.99 has become -9.98999977.
_USUAL_CODES = sorted(
    {float(kind(code)) for code in _MISSING_CODES for kind in (float, np.float32)}
)
# For these, -9 is a code only if enough other values all lie well above it.
_OFTEN_NEGATIVE = ("temperature", "sonic_temperature", "sample_temperature", "wind_u", "wind_v")
_ENOUGH_VALUES, _CLEAR_GAP = 10, 15
# For each unit of a rate, the units of the amount in one row: vehicles, or millimetres of rain.
_AMOUNT_PER_ROW = {"1/h": re.compile(r"(vehicles?|veh|counts?|kfz|n|#)"), "mm/h": re.compile("mm")}
# Both units in common use give plausible numbers for these, so neither is assumed.
_AMBIGUOUS_UNITS = {
    **dict.fromkeys(("nox", "no", "no2", "o3"), ("ug/m3", "ppb")),
    "co": ("mg/m3", "ppm"),
    **dict.fromkeys(("bc", *BC_WAVELENGTHS, "bc_traffic", "bc_wood"), ("ug/m3", "ng/m3")),
}
_NUMBER = re.compile(r"-?\d+\.?\d*([eE][-+]?\d+)?")
_MAX_IMPOSSIBLE_SHARE = 0.01
_MIN_DIAMETER_NM = 0.5


def quantity_named(name: str, declared: Declared = NONE_DECLARED) -> Quantity:
    """Return the quantity of a name that is known to have one."""
    return quantity(name, declared) or AUXILIARY_QUANTITIES[name]


def unit_fits(name: str, unit: str) -> bool:
    """Whether the built-in quantity can be given in this unit."""
    target = quantity_named(name)
    if _is_amount_per_row(target, unit):
        return True
    try:
        conversion_for(target, unit)
    except UnitError:
        return False
    return True


def _is_amount_per_row(target: Quantity, unit: str) -> bool:
    pattern = _AMOUNT_PER_ROW.get(target.unit)
    return pattern is not None and pattern.fullmatch(unit.lower()) is not None


def choose_unit(
    source: Source, name: str, heading: str, stated_unit: str, line: int, span_ms: int
) -> str:
    """Return the stated unit, or else the user's, or else the only one in common use."""
    diameter_nm = channel_diameter(name)
    if diameter_nm and diameter_nm < _MIN_DIAMETER_NM:
        source.fail(line, f"{quoted(heading)} is too small for a particle; give diameters in nm")
    option_name = CHANNEL if diameter_nm else name  # all size channels share one --unit
    unit = _stated_or_user_unit(source, name, option_name, heading, stated_unit)
    for about, given in source.options.unit:
        is_about_it = about.lower() in ("", option_name, heading.lower())
        if is_about_it and normalise_unit(given) == normalise_unit(unit):
            source.mark_used("unit", (about, given))
    if not unit and name in _AMBIGUOUS_UNITS:
        cures = " or ".join(f"--unit {name}={choice}" for choice in _AMBIGUOUS_UNITS[name])
        source.fail(line, f"{quoted(heading)} has no unit; give {cures}")
    target = quantity_named(name)
    if not unit:
        unit = "vehicles" if target.kind is Kind.TRAFFIC and target.unit == "1/h" else target.unit
        if unit != "vehicles" or span_ms != HOUR_MS:  # in an hour, a count is also a rate
            source.note(f"{option_name} has no unit, and is taken as {unit}; see --unit")
    if not _is_amount_per_row(target, unit):
        try:
            conversion_for(target, unit)
        except UnitError as error:
            cure = f"or say which it is with --unit {option_name}=UNIT"
            source.fail(line, f"column {quoted(heading)}: {error}, {cure}")
    return unit


def _stated_or_user_unit(
    source: Source, name: str, option_name: str, heading: str, stated_unit: str
) -> str:
    """Return the stated unit if it fits, then one from --unit NAME=UNIT, then from --unit UNIT."""
    options = source.options.unit
    own_units = [unit for about, unit in options if about.lower() in (option_name, heading.lower())]
    is_fraction = name == "rh" and own_units[-1:] == ["fraction"]  # which is often headed %
    if stated_unit and unit_fits(name, stated_unit) and not is_fraction:
        if own_units and normalise_unit(stated_unit) != normalise_unit(own_units[-1]):
            source.note(
                f"it states that {option_name} is in {stated_unit}; --unit is not used for that"
            )
        return stated_unit
    if own_units:
        return own_units[-1]
    if stated_unit:
        return stated_unit
    general_units = [unit for about, unit in options if not about and unit_fits(name, unit)]
    if name in ("co", "co2"):  # which are far more abundant than the gases that ppb is meant for
        general_units = [unit for unit in general_units if normalise_unit(unit) in ("ppm", "mg/m3")]
    return general_units[-1] if general_units else ""


def without_missing_codes(source: Source, numbers: Floats, name: str = "") -> Floats:
    """Return the numbers with NaN for those from --missing, and for codes such as -999.

    The numbers are as the file writes them, so a code is the same in any unit.
    """
    codes = _codes_from_user(source)
    # The range is tested first, since it spares most columns a search for each code.
    low, high = np.fmin.reduce(numbers, initial=0), np.fmax.reduce(numbers, initial=0)
    candidates = [code for code in _USUAL_CODES if low <= code <= high and (numbers == code).any()]
    for code in candidates:
        if code not in codes and _is_missing_code(code, numbers, candidates, name):
            source.note(f"{code:.7g} is taken as a code for a missing value")
            codes.append(code)
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def _codes_from_user(source: Source) -> list[float]:
    texts = [text for text in source.options.missing if _NUMBER.fullmatch(text)]
    return [float(text) for text in texts]


def _is_missing_code(code: float, numbers: Floats, candidates: list[float], name: str) -> bool:
    """Whether the code stands apart from the real values, or is much commoner than those nearby."""
    real = numbers[~np.isnan(numbers) & ~np.isin(numbers, candidates)]
    near = real[np.abs(real / code - 1) < 0.5]
    count = int((numbers == code).sum())
    if name in _OFTEN_NEGATIVE and -9.95 < code < 0:  # -9 and -9.9 are ordinary temperatures
        return len(real) >= _ENOUGH_VALUES and bool(real.min() > code + _CLEAR_GAP)
    if not len(near):
        is_within_noise = code == -9 and count <= 2 and (real < code).any()
        return not is_within_noise and (code < 0 or count > 2 or not (real > code).any())
    # Noise that is written with fewer decimals than -9.99 has cannot have produced it.
    decimals = len(f"{code:.7g}".partition(".")[2])
    if code < 0 and decimals > 1 and np.allclose(real, real.round(decimals - 1), 1e-7, 0):
        return True
    commonest_near = int(np.unique(near, return_counts=True)[1].max())
    return count > 3 * commonest_near


def to_standard_unit(
    source: Source,
    name: str,
    unit: str,
    numbers: Floats,
    line_numbers: Times,
    span_ms: int = HOUR_MS,
    declared: Declared = NONE_DECLARED,
) -> Floats:
    """Convert a column to the unit in which its quantity is kept, and drop impossible values.

    The file is refused if many are impossible. `span_ms`, the length of a row, matters only for
    an amount in each row, such as a count of vehicles, which becomes a rate.
    """
    target = quantity_named(name, declared)
    if source.options.missing:
        numbers = np.where(np.isin(numbers, _codes_from_user(source)), np.nan, numbers)
    if _is_amount_per_row(target, unit):
        values = numbers * (HOUR_MS / span_ms)
    else:
        kelvin = REFERENCE_KELVIN
        if source.options.volume_at:
            # Only T / p matters, so the pressure is folded into the temperature.
            celsius, hpa = source.options.volume_at
            kelvin = (celsius + ZERO_CELSIUS_KELVIN) * REFERENCE_HPA / hpa
        gain, offset = conversion_for(target, unit, kelvin)
        values = numbers if (gain, offset) == (1, 0) else numbers * gain + offset
    if target.kind is Kind.TRAFFIC and (numbers == -1).any():
        source.note("a count of -1 is taken as a code for a missing value")
        values = np.where(numbers == -1, np.nan, values)
    if name == "rh" and 0 < np.nanmax(values, initial=0) <= 1.05 and not _has_rh_unit(source):
        source.fail(
            int(line_numbers[0]), "its humidity is nowhere above 1; give --unit rh=fraction"
        )
    lowest, highest = target.plausible_range
    is_impossible = (values < lowest) | (values > highest)
    if not is_impossible.any():
        return values
    if is_impossible.sum() > _MAX_IMPOSSIBLE_SHARE * np.isfinite(values).sum():
        row = is_impossible.argmax()
        source.fail(
            int(line_numbers[row]),
            f"{numbers[row]:g} {unit} cannot be a real {name}; check the unit, or if it is a code"
            f" for a missing value, give --missing={numbers[row]:.15g}",
        )
    source.note_rows(
        line_numbers[is_impossible], f"without {name}, as the value there cannot be real"
    )
    return np.where(is_impossible, np.nan, values)


def _has_rh_unit(source: Source) -> bool:
    return any(unit_fits("rh", unit) for _, unit in source.options.unit)


def apply_warnings(
    source: Source, values: dict[str, Floats], line_numbers: Times, warnings: list[str]
) -> None:
    """Remark on the rows with an instrument's warning, and empty them if --flagged drop is given.

    `warnings` has a text for each row, which is empty if the row has no warning.
    """
    source.mark_used("flagged")
    rows = np.flatnonzero(np.array(warnings, object) != "")
    distinct = [text for text in dict.fromkeys(warnings) if text]
    kinds = ", ".join(map(quoted, distinct[:4]))
    if source.options.flagged == "drop":
        for column in in_turn(values.values()):
            column[rows] = np.nan
        outcome = f"left empty for the instrument's warning {kinds}"
    else:
        outcome = f"KEPT despite the instrument's warning {kinds}; see --flagged"
    source.note_rows(line_numbers[rows], outcome)
