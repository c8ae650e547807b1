"""Gas concentrations: conversion from an analyser's unit, and the relation of NO, NO2 and NOx."""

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
    """Read the temperature, in kelvin, to which an analyser refers its mass units."""
    #: mass_reference: The temperature to which a gas's mass unit refers.
    if not section.has("mass_reference"):
        return None
    return section.amount("mass_reference", "degC", "", 0, 30) + ZERO_CELSIUS_KELVIN


def gas_gain(gas: Quantity, unit: str, mass_reference_kelvin: float | None) -> float:
    """Return the factor that converts the gas from `unit` to its standard unit."""
    if is_mass_unit(unit) and mass_reference_kelvin is None:
        # Makers refer mass units to 0, 20 or 25 °C, which differ by up to 9 %.
        raise UnitError(
            f"the analyser reports {unit}; set it to ppb or ppm, or give the temperature to which"
            ' it refers, like mass_reference = "20 degC"'
        )
    gain, _ = conversion_for(gas, unit, mass_reference_kelvin or REFERENCE_KELVIN)
    return gain


def convert_gas(name: str, value: float, unit: str, mass_reference_kelvin: float | None) -> float:
    """Convert a built-in gas to its standard unit, from the unit that came with the reply."""
    try:
        return value * gas_gain(QUANTITIES[name], unit, mass_reference_kelvin)
    except UnitError as error:
        raise ProtocolError(f"{name}: {error}") from None


def with_no2(values: Mapping[str, float]) -> dict[str, float]:
    """Add NO2 as NOx − NO if it is absent. That is how an analyser itself gets it."""
    if "no2" in values or not {"nox", "no"} <= values.keys():
        return dict(values)
    return {**values, "no2": values["nox"] - values["no"] * NO_AS_NO2}


def read_order(section: Section, default: tuple[str, ...]) -> tuple[str, ...]:
    """Read the order in which an analyser sends NO, NO2 and NOx."""
    #: order [Eco Physics NO2, NO, NOx; Ecotech required]: The order of `"no"`, `"no2"` and `"nox"`.
    #:   Confirm it with span gas.
    order = tuple(section.texts("order", list(default)))
    if sorted(order) != sorted(NOX):
        section.fail("order", 'order must name "no", "no2" and "nox", as the analyser sends them')
    return order


def check_nox_sum(values: Mapping[str, float]) -> None:
    """Raise `ProtocolError` unless NO and NO2 add up to NOx, which catches most wrong orders.

    It cannot catch NO and NO2 being swapped. Only span gas shows that.
    """
    total = values["no"] * NO_AS_NO2 + values["no2"]
    if abs(total - values["nox"]) > 0.2 * abs(values["nox"]) + 10:
        raise ProtocolError(
            f"NO and NO2 add up to {total:.0f} ug/m3, but NOx is {values['nox']:.0f}; check order"
        )
