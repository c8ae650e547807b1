"""The drift of the demo's instruments: that of a well-kept station. All values are chosen."""

from dataclasses import replace

from kerbwatch.config.simulation import Drift, Simulation, quantities_with_errors
from kerbwatch.config.station import Role, Station
from kerbwatch.model.time import DAY_MS

_SERVICE_INTERVAL_MS = 14 * DAY_MS
# The daily drift at the kerbside: of the zero in the standard unit, and of the span in per cent.
_DAILY_DRIFT = {
    "nox": (0.096, -0.1),  # 0.05 ppb
    "no": (0.062, -0.1),  # 0.05 ppb
    "co": (0.0003, -0.05),
    "co2": (0.1, -0.02),
    "bc": (0.0, -0.1),
    "pn": (0.0, -0.2),
}
_BACKGROUND_SHARE = 0.5  # cleaner air fouls an instrument more slowly


def with_modest_drift(station: Station) -> Station:
    """Return the station with gas analysers, counters, sizers and photometers that drift."""
    drifts = []
    for instrument in station.instruments.values():
        at_kerbside = station.sites[instrument.site].role is Role.KERBSIDE
        share = 1.0 if at_kerbside else _BACKGROUND_SHARE
        for name in quantities_with_errors(instrument.quantities):
            if name in _DAILY_DRIFT:
                zero, span_percent = _DAILY_DRIFT[name]
                drifts.append(
                    Drift(
                        instrument.name,
                        name,
                        zero_per_day=share * zero,
                        span_percent_per_day=share * span_percent,
                    )
                )
    simulation = Simulation(drifts=tuple(drifts), service_interval_ms=_SERVICE_INTERVAL_MS)
    return replace(station, simulation=simulation)
