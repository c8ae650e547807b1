"""The zero and span errors of a simulated instrument, and what they make it read.

    reading = gain · true value + zero

The errors are applied to the air before it reaches a simulator, so every model has them, and so do
the past readings that are computed without one.
"""

from dataclasses import replace

from kerbwatch.config.simulation import Drift, Simulation, Step, quantities_with_errors
from kerbwatch.config.station import Instrument, Station
from kerbwatch.simulation.elementwise import Values, at_least
from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.street import Air

_DAY_S = 86_400
# For each quantity but NOx: its field of `Air`, and one unit of that field in kerbwatch's unit.
_FIELDS = {
    "no": ("no_ppb", 1.2474),
    "no2": ("no2_ppb", 1.9125),
    "co": ("co_ppm", 1.1644),
    "o3": ("o3_ppb", 1.9953),
    "co2": ("co2_ppm", 1.0),
    "bc": ("bc_ug_m3", 1.0),
    "pm1": ("pm1_ug_m3", 1.0),
    "pm25": ("pm25_ug_m3", 1.0),
    "pm10": ("pm10_ug_m3", 1.0),
    "pn": ("pn_cm3", 1.0),
}
_NOX_UG_M3_PER_PPB = 1.9125


class InstrumentErrors:
    """The errors of one instrument, as a pure function of the time."""

    def __init__(self, simulation: Simulation, instrument: Instrument) -> None:
        self._drifts = [drift for drift in simulation.drifts if drift.instrument == instrument.name]
        self._steps = [step for step in simulation.steps if step.instrument == instrument.name]
        self._serviced_s = simulation.serviced_ms / 1000
        self._service_interval_s = simulation.service_interval_ms / 1000
        self._quantities = {drift.quantity for drift in self._drifts}
        self._quantities.update(step.quantity for step in self._steps)
        self._no2_by_difference = "nox" in instrument.quantities and bool(
            self._quantities & {"no", "nox"}
        )

    def gain_and_zero(self, name: str, time_s: Values) -> tuple[Values, Values]:
        """Return the gain of a quantity, and its zero error in kerbwatch's unit."""
        days = (time_s - self._serviced_s) % self._service_interval_s / _DAY_S
        span_percent = zero = 0.0
        for drift in self._drifts:
            if drift.quantity == name:
                span_percent += drift.span_percent + drift.span_percent_per_day * days
                zero += drift.zero + drift.zero_per_day * days
        for step in self._steps:
            if step.quantity == name:
                has_stepped = time_s >= step.at_ms / 1000
                span_percent += step.span_percent * has_stepped
                zero += step.zero * has_stepped
        return at_least(1 + span_percent / 100, 0.0), zero

    def measured_air(self, air: Air, time_s: Values) -> Air:
        """Return the air as the instrument reads it, before noise."""
        if not self._quantities:
            return air
        changes: dict[str, Values] = {}
        for name in self._quantities.intersection(_FIELDS):
            field, per_unit = _FIELDS[name]
            gain, zero = self.gain_and_zero(name, time_s)
            changes[field] = gain * getattr(air, field) + zero / per_unit
            if name == "pn":
                changes[field] = at_least(changes[field], 0.0)  # a count cannot be negative
                changes["modes_cm3"] = tuple(gain * mode for mode in air.modes_cm3)
        if self._no2_by_difference:
            gain, zero = self.gain_and_zero("nox", time_s)
            nox_ppb = gain * (air.no_ppb + air.no2_ppb) + zero / _NOX_UG_M3_PER_PPB
            changes["no2_ppb"] = nox_ppb - changes.get("no_ppb", air.no_ppb)
        return replace(air, **changes)

    def measured_source(self, true_air: AirSource) -> AirSource:
        """Return `measured_air` as a function of the time alone."""
        if not self._quantities:
            return true_air
        return lambda time_s: self.measured_air(true_air(time_s), time_s)

    def counted_flows(self, flows: dict[str, Values], time_s: Values) -> dict[str, Values]:
        """Return the traffic flows as the instrument counts them."""
        if not self._quantities:
            return flows
        return {name: self.gain_and_zero(name, time_s)[0] * flow for name, flow in flows.items()}


def check_errors(station: Station) -> None:
    """Raise `ValueError` for a drift or step that no instrument of the station would show.

    A station file cannot hold one, but settings that were made in Python can.
    """
    errors: list[Drift | Step] = [*station.simulation.drifts, *station.simulation.steps]
    for error in errors:
        if error.instrument not in station.instruments:
            raise ValueError(f'the station has no instrument "{error.instrument}"')
        possible = quantities_with_errors(station.instruments[error.instrument].quantities)
        if error.quantity not in possible:
            raise ValueError(
                f'"{error.instrument}" cannot be given an error in "{error.quantity}", only in'
                f" {possible}"
            )
