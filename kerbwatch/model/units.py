"""All unit conversions, and the parsing of amounts such as "930 mg/km"."""

import re
import unicodedata
from functools import lru_cache
from itertools import chain

from kerbwatch.model.quantities import ARBITRARY_UNIT, MOLAR_VOLUME_L, REFERENCE_KELVIN, Quantity

# Each family has units that convert into each other, with their sizes relative to one of them.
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
    {"V": 1.0, "mV": 1e-3, "kV": 1e3},
    {ARBITRARY_UNIT: 1.0},
    {"V/V": 1.0, "kV/V": 1e3},
    {"g/mol": 1.0, "kg/mol": 1e3},
    {"deg": 1.0},
    {"%": 1.0, "fraction": 100.0},
    {"m2/s2": 1.0},
    {"K m/s": 1.0},
    {"mm/h": 1.0, "in/h": 25.4},
)
# Temperatures need a gain and an offset.
_TO_CELSIUS = {"degC": (1.0, 0.0), "K": (1.0, -273.15), "degF": (5 / 9, -160 / 9)}
# The standard spelling of each unit, by other spellings. Those are in lower case without spaces.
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
    "au.": ARBITRARY_UNIT,
    "degree": "deg",
    "mmh-1": "mm/h",
    "umolmol-1": "umol/mol",
    "nmolmol-1": "nmol/mol",
    "partsperbillion": "ppb",
    "partspermillion": "ppm",
    "ppbv": "ppb",
    "ppmv": "ppm",
    # As the networks of the UK, France and the US write them.
    **dict.fromkeys(("particlescm-3", "particles/cc", "n/cm3", "count/cm3"), "1/cm3"),
    **{f"{mass}-m3": f"{mass}/m3" for mass in ("ng", "ug", "mg")},
    **dict.fromkeys(("degreescentigrade", "degreescelsius"), "degC"),
    "degreesfahrenheit": "degF",
    "degreescompass": "deg",
    "percentrelativehumidity": "%",
    "millibars": "mbar",
    "milesperhour": "mph",
    "partspertrillion": "ppt",
}
_LARGEST_AMOUNT = 1e18
# A number, and then its unit if there is one. A unit starts with a digit only in "5 1/cm3".
_AMOUNT = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:[^\d\s.,]|(?<=\s)1/).*?)?\s*"
)


class UnitError(ValueError):
    """A unit that is unknown, or that measures something else."""


@lru_cache(maxsize=1024)
def normalise_unit(unit: str) -> str:
    """Return the standard spelling of a unit, or the text unchanged if it is not a known unit."""
    # NFKC turns superscripts into digits, and the micro sign into a Greek mu.
    plain = unicodedata.normalize("NFKC", unit).lower().replace("\u03bc", "u")
    # Separators are dropped, and a typographic minus sign becomes a hyphen.
    plain = re.sub(r"[\s^_·*]|(?<=[a-z])\.(?=[a-z])", "", plain).replace("\u2212", "-")
    plain = plain.replace("microg", "ug").replace("/hr", "/h").removesuffix("asno2")
    plain = plain.replace("nanog", "ng").replace("millig", "mg")
    plain = re.sub(r"(?:rams?)?(?:/|per)cubicmet(?:er|re)", "/m3", plain)
    # The US EPA adds the state of the air: local conditions, or 25 °C.
    plain = re.sub(r"(?<=g/m3)\(?(?:lc|sc|stp|25c)\)?$", "", plain)
    return _SPELLINGS.get(plain, unit)


def is_unit(text: str) -> bool:
    """Return whether the text is a known unit, in any spelling."""
    return normalise_unit(text) in _SPELLINGS.values() or text.lower() in ("vehicles", "veh")


def _sizes(target: str, molar_mass_g: float | None, kelvin: float) -> dict[str, float]:
    """Return every unit that converts to `target`, with their relative sizes."""
    if molar_mass_g is None:
        return next(family for family in _FAMILIES if target in family)
    ug_per_ppb = molar_mass_g / MOLAR_VOLUME_L
    masses = {unit: size * kelvin / REFERENCE_KELVIN for unit, size in _MASS.items()}
    mixing_ratios = {unit: size * ug_per_ppb for unit, size in _MIXING_RATIO.items()}
    return masses | mixing_ratios


def conversion(
    unit: str, target: str, molar_mass_g: float | None = None, kelvin: float = REFERENCE_KELVIN
) -> tuple[float, float]:
    """Return the gain and offset that convert a value from `unit` to `target`.

    With a molar mass, mass concentrations and mixing ratios convert into each other. `kelvin` is
    the temperature to which a gas's mass concentration in `unit` refers; `target` is always at the
    reference state. Raises `UnitError`, which lists the units that would do.
    """
    source = normalise_unit(unit)
    if target == ARBITRARY_UNIT:
        return 1.0, 0.0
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
    """Return the gain and offset that convert a value from `unit` to the standard unit."""
    return conversion(unit, quantity.unit, quantity.molar_mass_g, kelvin)


def is_mass_unit(unit: str) -> bool:
    return normalise_unit(unit) in _MASS


def parse_amount(text: str, target: str) -> float:
    """Parse a number with its unit, such as "930 mg/km", and convert it to the unit `target`."""
    return convert(*_number_and_unit(text, target), target)


def parse_difference(text: str, quantity: Quantity) -> float:
    """Parse an amount such as "4 ppb", and convert it to the quantity's standard unit.

    It is treated as a difference, so "2 K" of temperature is 2 degC.
    """
    value, unit = _number_and_unit(text, quantity.unit)
    return value * conversion_for(quantity, unit)[0]


def _number_and_unit(text: str, example_unit: str) -> tuple[float, str]:
    match = _AMOUNT.fullmatch(text)
    if not match or not abs(float(match[1])) < _LARGEST_AMOUNT:
        raise UnitError(f'"{text}" is not a number with a unit; write it like "1.5 {example_unit}"')
    if not match[2]:
        raise UnitError(f'"{text}" has no unit; write it like "{match[1]} {example_unit}"')
    return float(match[1]), match[2]
