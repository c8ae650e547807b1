"""Pollutants without a built-in name in the station file, and their molar masses.

A driver declares one by a lower-case name and a unit of concentration, such as `nh3 [ppb]`. It then
gets means, increments and factors, and `range`, `ignore`, checks and corrections apply to it. A
name without a unit is a diagnostic, which is stored but not analysed. All instruments that measure
one name must use units from the same row:

    Declared in                                   Stored in   Factor in
    ppt ppb ppm nmol/mol umol/mol, ng/m3 to g/m3  ug/m3       g/km
    1/cm3 1/l 1/m3                                1/cm3       1/km
    um2/cm3 nm2/cm3                               um2/cm3     m2/km
    um3/cm3 nm3/cm3                               um3/cm3     cm3/km

A mixing ratio is converted to a mass at 20 °C and 1013.25 hPa, which needs a molar mass. These are
known: nh3, so2, h2s, ch4, n2o, hono, hno3, hnco, hcn, hcl, hf, h2, sf6, hcho, c2h6, c6h6, ammonia,
methane, ethane, ethene, ethyne, propane, propene, butadiene, isoprene, benzene, toluene,
ethylbenzene, xylene, o_xylene, mp_xylene, formaldehyde, acetaldehyde, methanol, ethanol, acetone.
The station file can add or replace one:

    [molar_masses]
    styrene = "104.15 g/mol"
    nh3 = "14.007 g/mol"      # to convert ppb to a mass of nitrogen

Those of nox, no, no2, o3, co and co2 cannot be changed. A molar mass does not change values that
are already a mass concentration, and changing it does not convert stored readings: reprocess them.
"""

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
