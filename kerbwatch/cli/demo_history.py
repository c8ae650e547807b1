"""The simulated past with which both forms of `kerbwatch demo` begin."""

from dataclasses import replace

from kerbwatch.config.station import Station
from kerbwatch.daemon.service import Service
from kerbwatch.simulation.history import past_readings
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.truth import Truth


def with_true_nox_factors(
    station: Station, seed: int, from_ms: int, to_ms: int
) -> tuple[Station, Truth]:
    """Give the first street the simulation's true NOx factors, and return its true factors too."""
    name = next(iter(station.streets))
    truth = Truth(station, name, seed, from_ms, to_ms)
    return replace(
        station, streets={**station.streets, name: truth.street_with_true_nox_factors()}
    ), truth


async def add_history(service: Service, rig: Rig, seed: int, *periods: range) -> None:
    """Put past readings into each journal. A period's step is the time between its readings."""
    for acquirer in service.acquirers:
        street = rig.streets[acquirer.site]
        for times_ms in periods:
            await acquirer.append(
                past_readings(street, rig.station, acquirer.site, times_ms, seed), []
            )
