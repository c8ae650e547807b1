"""Pollutants without a built-in name in the station file, and their molar masses."""

from collections.abc import Iterable

from kerbwatch.config.section import Section
from kerbwatch.model.pollutants import (
    Measured,
    NoMolarMass,
    can_declare,
    parse_molar_mass,
    parse_quantities,
)
from kerbwatch.model.units import UnitError


def read_molar_masses(section: Section) -> dict[str, float]:
    """Read the table [molar_masses], and return each gas's molar mass in g/mol."""
    molar_masses_g = {}
    for name in section.keys():  # noqa: SIM118 (a Section is not a dict)
        if not can_declare(name):
            section.fail(
                name,
                f'"{name}" cannot be given a molar mass; name a gas that is not built in, in lower'
                ' case, like styrene = "104.15 g/mol"',
            )
        section.has(name)  # marks the key as known
        # The value may be text with a unit, or a bare number of g/mol.
        molar_masses_g[name] = section.parse(name, parse_molar_mass, str(section.peek(name)))
    return molar_masses_g


def read_quantities(section: Section, entries: Iterable[str]) -> Measured:
    """Read a driver's list of quantities, and report a mistake at the instrument's table."""
    try:
        return parse_quantities(entries, section.molar_masses_g)
    except NoMolarMass as error:
        section.fail(None, molar_mass_advice(error))
    except UnitError as error:
        section.fail(None, str(error))


def molar_mass_advice(error: NoMolarMass) -> str:
    """The error's message, followed by what to add to the station file."""
    return f'{error}; add a table [molar_masses] with a line {error.gas} = "… g/mol"'
