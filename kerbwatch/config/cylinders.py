"""The gas cylinders of the station file, with their certificates."""

from collections.abc import Mapping
from dataclasses import dataclass

from kerbwatch.config.section import Section
from kerbwatch.model.pollutants import declare
from kerbwatch.model.quantities import Quantity, is_pollutant, quantity
from kerbwatch.model.units import parse_difference


@dataclass(frozen=True, slots=True)
class Cylinder:
    """The table [cylinders.NAME]."""

    name: str
    gas: Mapping[str, str]  # the certified concentrations, with their units
    uncertainty: float  # the half-width of their 95 % interval, as a fraction
    expires_ms: int

    def delivered(self, pollutants: Mapping[str, Quantity], dilution: float) -> dict[str, float]:
        """Return what an analyser of these pollutants should read, in their standard units.

        Raises ValueError if the cylinder cannot span that analyser.
        """
        names = [name for name in pollutants if name in self.gas]
        if not names:
            raise ValueError(f'cylinder "{self.name}" holds none of {", ".join(pollutants)}')
        if {"no", "nox"} <= pollutants.keys() and "no" in names and "nox" not in names:
            raise ValueError(f'cylinder "{self.name}" needs nox beside no, from its certificate')
        return {
            name: parse_difference(self.gas[name], pollutants[name]) / dilution for name in names
        }


def read_cylinder(section: Section, zone: str) -> Cylinder:
    #: gas (table): The certified concentrations, like `{ no = "400 ppb", nox = "402 ppb" }`.
    section.need("gas", '{ no = "400 ppb", nox = "402 ppb" }')
    with section.table("gas") as table:
        names = table.keys()
        gas = {name: _read_concentration(table, name) for name in names}
    if not gas:
        section.fail("gas", 'gas is empty; write it like { co = "8 ppm" }')
    #: uncertainty, expires: The certificate's error and expiry date.
    section.need("uncertainty", '"2 %"')
    uncertainty = section.amount("uncertainty", "%", "", 0.01, 50) / 100
    section.need("expires", "2028-03-01")
    expires_ms = section.time_ms("expires", zone, 0)
    #: note: Free text.
    section.text("note")  # it is only for people, but reading it makes it a known key
    section.finish()
    return Cylinder(section.name, gas, uncertainty, expires_ms)


def _read_concentration(table: Section, name: str) -> str:
    text = table.text(name)
    pollutant = declare(name, text.lstrip("+-.0123456789eE ").strip(), table.molar_masses_g)
    declared = {name: pollutant} if pollutant else {}
    known = quantity(name, declared)
    if known is None or not is_pollutant(name, declared):
        table.fail(name, f'{name} = "{text}" is no concentration of a pollutant, like "400 ppb"')
    if table.parse(name, lambda text: parse_difference(text, known), text) <= 0:
        table.fail(name, f"{name} must be above zero")
    return text
