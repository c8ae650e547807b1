"""Values that the station file describes, for protocols that send neither names nor units."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from kerbwatch.config.pollutants import molar_mass_advice
from kerbwatch.config.section import Section
from kerbwatch.drivers.gases import gas_gain, read_mass_reference, with_no2
from kerbwatch.drivers.parsing import flags_for_missing
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.drivers.spelling import probably_meant
from kerbwatch.model.errors import suggest
from kerbwatch.model.pollutants import NoMolarMass, declare
from kerbwatch.model.quantities import (
    QUANTITIES,
    REFERENCE_HPA,
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    Declared,
    Kind,
    Pollutant,
    Quantity,
    quantity,
)
from kerbwatch.model.readings import LARGEST_VALUE
from kerbwatch.model.time import HOUR_MS
from kerbwatch.model.units import UnitError, conversion

_DIAGNOSTIC_NAME = re.compile(r"(?!(time|flags|valid)$)[a-z][a-z0-9_]{0,63}")
_SAMPLE_STATE_UNITS = {SAMPLE_TEMPERATURE: "degC", SAMPLE_PRESSURE: "hPa"}
VEHICLES = "vehicles"  # the unit of a count over one interval


class Description(NamedTuple):
    """One value as the station file gives it. Mistakes are reported at `section` and `key`."""

    section: Section
    key: str
    name: str
    unit: str
    scale: float = 1.0


@dataclass(frozen=True, slots=True)
class Value:
    """One value's conversion: standard value = gain × the instrument's value + offset."""

    name: str
    unit: str  # the instrument's
    gain: float
    offset: float


@dataclass(frozen=True, slots=True)
class Values:
    """All the values of one instrument."""

    conversions: tuple[Value, ...]
    missing: frozenset[float]  # numbers that the instrument sends when it has no value
    reference_state: Mapping[
        str, float
    ]  # the reference temperature and pressure, added to every sample
    measured: tuple[str, ...]  # the names that are quantities, and not diagnostics
    declared: Declared

    @property
    def quantities(self) -> tuple[str, ...]:
        """The list for `Model.quantities`, in which a unit declares a further pollutant."""
        return tuple(
            f"{name} [{self.declared[name].unit}]" if name in self.declared else name
            for name in self.measured
        )

    def convert(self, raw: Mapping[str, float | None]) -> tuple[dict[str, float], set[str]]:
        """Return the values in standard units, and the flags for any that are missing."""
        values = {}
        for value in self.conversions:
            number = raw.get(value.name)
            if number is not None and number not in self.missing:
                values[value.name] = number * value.gain + value.offset
        if any(abs(number) > LARGEST_VALUE for number in values.values()):
            raise ProtocolError(f"these values are too large to be measurements: {values}")
        values = with_no2(values)
        return {**self.reference_state, **values}, flags_for_missing(values, self.measured)


def read_values(instrument: Section, descriptions: Iterable[Description]) -> Values:
    """Check each value's name and unit, and work out its conversion to the standard unit."""
    mass_reference_kelvin = read_mass_reference(instrument)
    #: pollutants: Confirms names that look like misspelt built-in ones.
    confirmed = instrument.texts("pollutants", [])
    values: dict[str, Value] = {}
    declared: dict[str, Pollutant] = {}
    quantities: dict[str, Quantity] = {}
    for section, key, name, unit, scale in descriptions:
        if name in values:
            section.fail(key, f"{name} is named twice")
        try:
            pollutant = _declare(name, unit, instrument.molar_masses_g, confirmed)
            if pollutant is not None:
                declared[name] = pollutant
            known = quantity(name, declared) if name in declared else QUANTITIES.get(name)
            gain, offset = _conversion(instrument, name, known, unit, mass_reference_kelvin)
        except NoMolarMass as error:
            section.fail(key, molar_mass_advice(error))
        except UnitError as error:
            section.fail(key, f"{name}: {error}")
        values[name] = Value(name, unit, gain * scale, offset)
        if known is not None:
            quantities[name] = known

    for name in confirmed:
        if name not in quantities:
            instrument.fail("pollutants", f'it has no value "{name}" with a unit; remove that name')
    if not quantities:
        instrument.fail(
            None,
            f"it gives no quantity; name one of {', '.join(QUANTITIES)}, or give another"
            " pollutant with its unit",
        )
    reference = {}
    if any(known.kind is Kind.PARTICLE for known in quantities.values()):
        reference = read_reference(instrument, required=SAMPLE_TEMPERATURE not in values)
    measured = tuple(with_no2(dict.fromkeys(quantities, 0.0)))
    #: missing: The numbers that stand for no value.
    missing = frozenset(instrument.numbers("missing"))
    return Values(tuple(values.values()), missing, reference, measured, declared)


def read_reference(section: Section, required: bool = True) -> dict[str, float]:
    """Read the temperature and pressure to which an instrument refers its volumes."""
    #: reference_temperature [required for particles]: The temperature to which the instrument
    #:   refers its volumes.
    if required:  # makers use 0, 20, 21 or 25 °C, which differ by up to 9 %
        section.need("reference_temperature", '"20 degC"')
    return {
        SAMPLE_TEMPERATURE: section.amount("reference_temperature", "degC", "20 degC", -30, 60),
        #: reference_pressure: The pressure to which it refers them.
        SAMPLE_PRESSURE: section.amount(
            "reference_pressure", "hPa", f"{REFERENCE_HPA} hPa", 500, 1150
        ),
    }


def _declare(
    name: str, unit: str, molar_masses_g: Mapping[str, float], confirmed: Collection[str]
) -> Pollutant | None:
    """Return the further pollutant that the name and unit declare, if they declare one.

    A name that looks like a misspelt built-in one is refused, unless it is in `confirmed`.
    """
    if not unit:
        return None
    meant = probably_meant(name, unit)
    if meant and name not in confirmed and name not in molar_masses_g:
        raise UnitError(
            f'unknown quantity; did you mean "{meant}"? If it is a pollutant of its own, add the'
            f' line pollutants = ["{name}"]'
        )
    return declare(name, unit, molar_masses_g)


def _conversion(
    section: Section,
    name: str,
    known: Quantity | None,
    unit: str,
    mass_reference_kelvin: float | None,
) -> tuple[float, float]:
    """Return the gain and offset from `unit` to the standard unit. A diagnostic has neither."""
    target = known.unit if known else _SAMPLE_STATE_UNITS.get(name)
    if target is None:
        # A misspelt quantity must not pass for a diagnostic, which is never analysed.
        if unit or quantity(name) or not _DIAGNOSTIC_NAME.fullmatch(name):
            raise UnitError(
                f"unknown quantity; {suggest(name, QUANTITIES)} (a diagnostic has no unit, and"
                " another pollutant has a lower-case name and a unit of concentration)"
            )
        return 1.0, 0.0
    if not unit:
        raise UnitError(f'its unit is missing; give it, like "{target}"')
    if known and known.kind is Kind.GAS:
        return gas_gain(known, unit, mass_reference_kelvin), 0.0
    if target == "1/h" and unit == VEHICLES:
        section.need("interval", '"15 min"')
        return HOUR_MS / section.duration_ms("interval", "15 min"), 0.0
    return conversion(unit, target)


def value_tables(section: Section, example: str) -> list[Section]:
    """Return the tables under [instruments.NAME.values], of which there must be at least one."""
    tables = section.tables("values")
    if not tables:
        section.fail(None, f"say what it gives, with a line like values.{example}")
    return tables


def describe_tables(tables: Iterable[Section]) -> list[Description]:
    """Read the name, unit and scale of each table from `value_tables`."""
    return [
        #: unit, scale: A value's unit, and what multiplies its number.
        Description(
            table, "unit", table.name, table.text("unit"), table.number("scale", 1, -1e9, 1e9)
        )
        for table in tables
    ]
