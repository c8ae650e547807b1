"""Declaring a pollutant that has no built-in name, from its name and its unit."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol, get_args

from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import (
    AUXILIARY_QUANTITIES,
    MOLAR_MASS_RANGE_G,
    Declared,
    Pollutant,
    PollutantUnit,
    quantity,
)
from kerbwatch.model.units import UnitError, conversion, conversion_for, parse_amount

# IUPAC's standard atomic weights, in g/mol.
_ATOMS = {
    "H": 1.00794,
    "C": 12.0107,
    "N": 14.0067,
    "O": 15.9994,
    "F": 18.9984,
    "S": 32.065,
    "Cl": 35.453,
}
_FORMULAS = {
    "nh3": "NH3",
    "so2": "SO2",
    "h2s": "H2S",
    "ch4": "CH4",
    "n2o": "N2O",
    "hono": "HNO2",
    "hno3": "HNO3",
    "hnco": "HNCO",
    "hcn": "HCN",
    "hcl": "HCl",
    "hf": "HF",
    "h2": "H2",
    "sf6": "SF6",
    "hcho": "CH2O",
    "c2h6": "C2H6",
    "c6h6": "C6H6",
    "ammonia": "NH3",
    "methane": "CH4",
    "ethane": "C2H6",
    "ethene": "C2H4",
    "ethyne": "C2H2",
    "propane": "C3H8",
    "propene": "C3H6",
    "butadiene": "C4H6",
    "isoprene": "C5H8",
    "benzene": "C6H6",
    "toluene": "C7H8",
    "ethylbenzene": "C8H10",
    "xylene": "C8H10",
    "o_xylene": "C8H10",
    "mp_xylene": "C8H10",
    "formaldehyde": "CH2O",
    "acetaldehyde": "C2H4O",
    "methanol": "CH4O",
    "ethanol": "C2H6O",
    "acetone": "C3H6O",
}
# InfluxDB and the tables already use these names for tags and columns.
_RESERVED = ("time", "flags", "valid", "station", "site", "instrument")
_NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")
_NAME_WITH_UNIT = re.compile(r"\s*([^\s\[\]]+)\s*\[([^\[\]]*)\]\s*")


def _molar_mass_g(formula: str) -> float:
    atoms = re.findall(r"([A-Z][a-z]?)(\d*)", formula)
    return round(sum(_ATOMS[symbol] * int(count or 1) for symbol, count in atoms), 4)


MOLAR_MASSES_G = {name: _molar_mass_g(formula) for name, formula in _FORMULAS.items()}


class NoMolarMass(UnitError):
    """A gas is given as a mixing ratio, and cannot be converted to a mass."""

    def __init__(self, gas: str, unit: str) -> None:
        super().__init__(f"{gas} is in {unit}, and its molar mass is not known")
        self.gas = gas


def can_declare(name: str) -> bool:
    """Return whether the name is free for a pollutant, and safe in topics, tags and queries."""
    is_taken = quantity(name) is not None or name in AUXILIARY_QUANTITIES or name in _RESERVED
    return _NAME.fullmatch(name) is not None and not is_taken


def declare(name: str, unit: str, molar_masses_g: Mapping[str, float]) -> Pollutant | None:
    """Declare a pollutant. Return None if the name is not free or the unit is no concentration.

    `molar_masses_g` are the user's, and take precedence over `MOLAR_MASSES_G`. Raises
    `NoMolarMass` for a mixing ratio of a gas that is in neither.
    """
    if not can_declare(name):
        return None
    molar_mass_g = molar_masses_g.get(name) or MOLAR_MASSES_G.get(name)
    if _converts(unit, "ppb"):
        if molar_mass_g is None:
            raise NoMolarMass(name, unit)
        return Pollutant("ug/m3", molar_mass_g)
    for standard_unit in get_args(PollutantUnit):
        if _converts(unit, standard_unit):
            return Pollutant(standard_unit, molar_mass_g if standard_unit == "ug/m3" else None)
    return None


def _converts(unit: str, target: str) -> bool:
    try:
        conversion(unit, target)
    except UnitError:
        return False
    return True


def parse_molar_mass(text: str) -> float:
    """Parse a molar mass such as "104.15 g/mol" or "104.15" into g/mol."""
    molar_mass_g = parse_amount(text if "mol" in text else f"{text} g/mol", "g/mol")
    least, most = MOLAR_MASS_RANGE_G
    if not least <= molar_mass_g <= most:
        raise UnitError(f'"{text}" is out of range; a molar mass is {least:g} to {most:g} g/mol')
    return molar_mass_g


def split_unit(text: str) -> tuple[str, str]:
    """Split "nh3 [ppb]" into its name and its unit. The unit of a bare name is empty."""
    match = _NAME_WITH_UNIT.fullmatch(text)
    return (match[1], match[2].strip()) if match else (text, "")


@dataclass(frozen=True, slots=True)
class Measured:
    """The quantities that a driver measures, as `parse_quantities` returns them."""

    names: tuple[str, ...]
    declared: Declared
    # The gain and offset from the driver's unit to the standard unit, where the two differ.
    conversions: Mapping[str, tuple[float, float]]


def parse_quantities(entries: Iterable[str], molar_masses_g: Mapping[str, float]) -> Measured:
    """Read a driver's list of quantities, such as ("no2", "nh3 [ppb]").

    The unit is the one in which the driver reports the value. A name that is not built in becomes
    a pollutant only if it has a unit. Raises `UnitError` if a unit does not fit, and its subclass
    `NoMolarMass` as `declare` does.
    """
    names: list[str] = []
    declared: dict[str, Pollutant] = {}
    conversions: dict[str, tuple[float, float]] = {}
    for entry in entries:
        name, unit = split_unit(entry)
        if unit and name in names:
            raise UnitError(f"{name} is named twice")
        names.append(name)
        if not unit:
            continue
        pollutant = declare(name, unit, molar_masses_g)
        if pollutant is not None:
            declared[name] = pollutant
        known = quantity(name, declared)
        if known is None:
            raise UnitError(
                f'"{entry}" is not a pollutant; that needs a lower-case name of its own and a unit'
                ' of concentration, like "nh3 [ppb]"'
            )
        gain_and_offset = conversion_for(known, unit)
        if gain_and_offset != (1, 0):
            conversions[name] = gain_and_offset
    return Measured(tuple(names), declared, conversions)


class HasDeclarations(Protocol):
    @property
    def declared(self) -> Declared: ...


def all_declared(parts: Iterable[HasDeclarations]) -> dict[str, Pollutant]:
    """Merge the declarations of several tables, series or instruments.

    Raises `InputError` if one name stands for two things that cannot be compared.
    """
    declared: dict[str, Pollutant] = {}
    for part in parts:
        for name, pollutant in part.declared.items():
            first = declared.setdefault(name, pollutant)
            if first.unit != pollutant.unit:
                raise InputError(
                    f"{name} is given both in {first.unit} and in {pollutant.unit}, which measure"
                    " different things; give one of them another name"
                )
    return declared
