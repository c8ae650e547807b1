"""The wind's means by interval: its vector, and its turbulence."""

import numpy as np

from kerbwatch.processing import wind
from kerbwatch.processing.averaging import turbulence
from kerbwatch.processing.averaging.pieces import Average, Pieces
from kerbwatch.processing.averaging.samples import Column, Samples
from kerbwatch.processing.frame import Floats

_SLOWEST_TURBULENCE_MS = 1000  # longer readings have averaged most of it away


def wind_means(samples: Samples, pieces: Pieces, has_up: bool) -> dict[str, Average]:
    """Speed and direction of the mean vector. A direction without a speed is a unit vector."""
    speed, bearing = samples.column("wind_speed"), samples.column("wind_direction")
    has_speed = ~np.isnan(speed.values)
    valid = (speed.valid | ~has_speed) & (bearing.valid | np.isnan(bearing.values))
    rank = np.maximum(speed.rank, bearing.rank)

    def average(part: Floats) -> Average:
        return pieces.average(Column(part, valid, rank))

    parts = wind.components(np.where(has_speed, speed.values, 1.0), bearing.values)
    east, north = east_ms, north_ms = [average(part) for part in parts]
    if not has_speed.all():
        parts = np.where(has_speed, parts[0], np.nan), np.where(has_speed, parts[1], np.nan)
        east_ms, north_ms = map(average, parts)
    return {
        "wind_direction": east._replace(mean=wind.direction(east.mean, north.mean)),
        "wind_speed": east_ms._replace(mean=np.hypot(east_ms.mean, north_ms.mean)),
        "wind_speed_scalar": pieces.average(speed),
    } | (_turbulence(samples, pieces, speed, *parts) if has_up else {})


def _turbulence(
    samples: Samples, pieces: Pieces, speed: Column, east: Floats, north: Floats
) -> dict[str, Average]:
    """Over the readings that have all three parts; the heat flux needs their temperature too."""
    up, celsius = samples.column("wind_up").values, samples.column("sonic_temperature").values
    is_fast = samples.end_ms - samples.time_ms <= _SLOWEST_TURBULENCE_MS

    def over(*parts: Floats) -> dict[str, Average]:
        blank = np.where(is_fast & ~np.isnan(np.sum(parts, axis=0)), 0.0, np.nan)

        def average(values: Floats) -> Average:
            return pieces.average(speed._replace(values=values + blank))

        found = turbulence.statistics(list(parts), lambda values: average(values).mean)
        evidence = average(up)
        return {name: evidence._replace(mean=value) for name, value in found.items()}

    with_heat = {} if np.isnan(celsius).all() else over(-east, -north, up, celsius)
    return with_heat | over(-east, -north, up)
