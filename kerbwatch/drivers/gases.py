"""Gas concentrations, from the unit set on an analyser's panel to the unit that we keep."""

from collections.abc import Mapping

from kerbwatch.config.section import Section
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.model.quantities import (
    NO_AS_NO2,
    QUANTITIES,
    REFERENCE_KELVIN,
    ZERO_CELSIUS_KELVIN,
    Quantity,
)
from kerbwatch.model.units import UnitError, conversion_for, is_mass_unit

NOX = ("nox", "no", "no2")


def read_mass_reference(section: Section) -> float | None:
    if not section.has("mass_reference"):
        return None
    return section.amount("mass_reference", "degC", "", 0, 30) + ZERO_CELSIUS_KELVIN


def gas_gain(gas: Quantity, unit: str, mass_reference_kelvin: float | None) -> float:
    if is_mass_unit(unit) and mass_reference_kelvin is None:
        # Makers refer mass units to 0, 20 or 25 °C, which differ by up to 9 %.
        raise UnitError(
            f"the analyser reports {unit}; set it to ppb or ppm, or give the temperature to which"
            ' it refers, like mass_reference = "20 degC"'
        )
    return conversion_for(gas, unit, mass_reference_kelvin or REFERENCE_KELVIN)[0]


def gas_value(name: str, value: float, unit: str, mass_reference_kelvin: float | None) -> float:
    try:
        return value * gas_gain(QUANTITIES[name], unit, mass_reference_kelvin)
    except UnitError as error:
        raise ProtocolError(f"{name}: {error}") from None


def with_no2(values: Mapping[str, float]) -> dict[str, float]:
    """An analyser itself has NO2 only as NOx − NO."""
    if "no2" in values or not {"nox", "no"} <= values.keys():
        return dict(values)
    return {**values, "no2": values["nox"] - values["no"] * NO_AS_NO2}


def read_order(section: Section, usual: tuple[str, ...]) -> tuple[str, ...]:
    order = tuple(section.texts("order", list(usual)))
    if sorted(order) != sorted(NOX):
        section.fail("order", 'order must name "no", "no2" and "nox", as the analyser sends them')
    return order


def refuse_wrong_order(values: Mapping[str, float]) -> None:
    """NOx is the sum of the other two. Nothing but span gas shows which of those is NO."""
    parts = values["no"] * NO_AS_NO2 + values["no2"]
    if abs(parts - values["nox"]) > 0.2 * abs(values["nox"]) + 10:
        raise ProtocolError(
            f"NO and NO2 add up to {parts:.0f} ug/m3, but NOx is {values['nox']:.0f}; check order"
        )
