"""Every unit conversion."""

import re
import unicodedata
from itertools import chain

from kerbwatch.model.quantities import MOLAR_VOLUME_L, REFERENCE_KELVIN, Quantity

# Units that convert into each other, with each one's size in a common measure.
_MASS = {"ng/m3": 1e-3, "ug/m3": 1.0, "mg/m3": 1e3, "g/m3": 1e6}
_MIXING_RATIO = {"ppt": 1e-3, "ppb": 1.0, "ppm": 1e3, "nmol/mol": 1.0, "umol/mol": 1e3}
_FAMILIES: tuple[dict[str, float], ...] = (
    _MASS,
    _MIXING_RATIO,
    {"1/cm3": 1.0, "1/l": 1e-3, "1/m3": 1e-6},
    {"um2/cm3": 1.0, "nm2/cm3": 1e-6},
    {"um3/cm3": 1.0, "nm3/cm3": 1e-9},
    {"m/s": 1.0, "cm/s": 0.01}
    | {"km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 0.44704, "ft/min": 0.00508},
    {"hPa": 1.0, "Pa": 0.01, "kPa": 10.0, "mbar": 1.0, "bar": 1e3, "atm": 1013.25}
    | {"mmHg": 1.333224, "inHg": 33.86389},
    {"1/h": 1.0, "1/s": 3600.0, "1/min": 60.0, "1/d": 1 / 24},
    {"m2/s": 1.0, "m2/h": 1 / 3600},
    {"g/km": 1.0, "mg/km": 1e-3, "g/mi": 1 / 1.609344},
    {"s": 1.0, "us": 1e-6, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0},
    {"l/min": 1.0, "cm3/min": 1e-3},
    {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9},
    {"V": 1.0, "kV": 1e3},
    {"V/V": 1.0, "kV/V": 1e3},
    {"g/mol": 1.0, "kg/mol": 1e3},
    {"deg": 1.0},
    {"%": 1.0, "fraction": 100.0},
    {"m2/s2": 1.0},
    {"K m/s": 1.0},
    {"mm/h": 1.0, "in/h": 25.4},
)
_TO_CELSIUS = {"degC": (1.0, 0.0), "K": (1.0, -273.15), "degF": (5 / 9, -160 / 9)}
_SPELLINGS: dict[str, str] = {
    **{unit.lower().replace(" ", ""): unit for unit in chain(*_FAMILIES, _TO_CELSIUS)},
    **dict.fromkeys(("cm-3", "#/cm3", "/cm3", "#/cc"), "1/cm3"),
    **dict.fromkeys(("°c", "c"), "degC"),
    **dict.fromkeys(("°", "degrees"), "deg"),
    **dict.fromkeys(("veh/h", "/h"), "1/h"),
    **dict.fromkeys(("sec", "second", "seconds"), "s"),
    **dict.fromkeys(("minute", "minutes"), "min"),
    **dict.fromkeys(("hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
    **{f"{mass}{volume}": f"{mass}/m3" for mass in ("ng", "ug", "mg") for volume in ("m-3", "m3")},
    **dict.fromkeys(("ms-1", "m/sec", "mps", "meters/second", "metres/second"), "m/s"),
    **dict.fromkeys(("kph", "kmh-1", "kmh"), "km/h"),
    **dict.fromkeys(("kt", "kts", "kn", "knot"), "knots"),
    **dict.fromkeys(("%rh", "%hr", "percent"), "%"),
    **dict.fromkeys(("1cm-3", "#cm-3", "p/cm3", "pt/cm3", "pt/cc", "particles/cm3"), "1/cm3"),
    **dict.fromkeys(("celsius", "degreesc", "oc"), "degC"),
    **dict.fromkeys(("h-1", "vehicles/h", "vph", "kfz/h", "fz/h"), "1/h"),
    **dict.fromkeys(("°f", "f"), "degF"),
    **dict.fromkeys(("mb", "millibar"), "mbar"),
    "degree": "deg",
    "mmh-1": "mm/h",
    "umolmol-1": "umol/mol",
    "nmolmol-1": "nmol/mol",
    "partsperbillion": "ppb",
    "partspermillion": "ppm",
    "ppbv": "ppb",
    "ppmv": "ppm",
}
_LARGEST_AMOUNT = 1e18
_AMOUNT = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:[^\d\s.,]|(?<=\s)1/).*?)?\s*"
)


class UnitError(ValueError):
    """A unit that is unknown, or that measures something else."""


def spelt(unit: str) -> str:
    """Our spelling of the unit, if we know it."""
    # NFKC turns superscripts into digits, and the micro sign into a Greek mu.
    plain = unicodedata.normalize("NFKC", unit).lower().replace("\u03bc", "u")
    plain = re.sub(r"[\s^_·*]|(?<=[a-z])\.(?=[a-z])", "", plain).replace("\u2212", "-")
    plain = plain.replace("microg", "ug").replace("/hr", "/h").removesuffix("asno2")
    return _SPELLINGS.get(plain, unit)


def is_unit(text: str) -> bool:
    return spelt(text) in _SPELLINGS.values() or text.lower() in ("vehicles", "veh")


def _sizes(target: str, molar_mass_g: float | None, kelvin: float) -> dict[str, float]:
    """Every unit that converts to `target`, with its size in a common measure."""
    if molar_mass_g is None:
        return next(family for family in _FAMILIES if target in family)
    ug_per_ppb = molar_mass_g / MOLAR_VOLUME_L
    return {unit: size * kelvin / REFERENCE_KELVIN for unit, size in _MASS.items()} | {
        unit: size * ug_per_ppb for unit, size in _MIXING_RATIO.items()
    }


def conversion(
    unit: str, target: str, molar_mass_g: float | None = None, kelvin: float = REFERENCE_KELVIN
) -> tuple[float, float]:
    """The gain and offset that take a value in `unit` to `target`.

    A molar mass joins mass and mixing-ratio units. `kelvin` is the temperature to which a gas's
    mass concentration in `unit` refers; `target` is always at the reference state.
    """
    source = spelt(unit)
    if target == "degC":
        if source in _TO_CELSIUS:
            return _TO_CELSIUS[source]
        known = list(_TO_CELSIUS)
    else:
        sizes = _sizes(target, molar_mass_g, kelvin)
        if source in sizes:
            return sizes[source] / _sizes(target, molar_mass_g, REFERENCE_KELVIN)[target], 0.0
        known = list(sizes)
    raise UnitError(f'the unit "{unit}" does not fit here; use one of {", ".join(known)}')


def convert(value: float, unit: str, target: str) -> float:
    gain, offset = conversion(unit, target)
    return value * gain + offset


def conversion_for(
    quantity: Quantity, unit: str, kelvin: float = REFERENCE_KELVIN
) -> tuple[float, float]:
    """The gain and offset that take a value in `unit` to the unit in which `quantity` is kept."""
    return conversion(unit, quantity.unit, quantity.molar_mass_g, kelvin)


def is_mass_unit(unit: str) -> bool:
    return spelt(unit) in _MASS


def parse_amount(text: str, target: str) -> float:
    """A number with its unit, such as "930 mg/km", in the unit `target`."""
    return convert(*_number_and_unit(text, target), target)


def parse_difference(text: str, quantity: Quantity) -> float:
    """An amount of the quantity, such as "4 ppb", counted from zero in the unit that we keep."""
    value, unit = _number_and_unit(text, quantity.unit)
    return value * conversion_for(quantity, unit)[0]


def _number_and_unit(text: str, usual: str) -> tuple[float, str]:
    match = _AMOUNT.fullmatch(text)
    if not match or not abs(float(match[1])) < _LARGEST_AMOUNT:
        raise UnitError(f'"{text}" is not a number with a unit; write it like "1.5 {usual}"')
    if not match[2]:
        raise UnitError(f'"{text}" has no unit; write it like "{match[1]} {usual}"')
    return float(match[1]), match[2]
