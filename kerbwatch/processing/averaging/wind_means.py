"""Interval means of the wind: its vector mean, its scalar mean speed and its turbulence."""

import numpy as np

from kerbwatch.processing import wind
from kerbwatch.processing.averaging.samples import Column, Samples
from kerbwatch.processing.averaging.turbulence import turbulence_statistics
from kerbwatch.processing.averaging.weights import Average
from kerbwatch.processing.frame import Floats

_MAX_TURBULENCE_SPAN_MS = 1000  # longer readings have averaged most of the turbulence away


def wind_means(samples: Samples, has_vertical: bool) -> dict[str, Average]:
    """Return the speed and direction of the mean wind vector, and the mean of the speeds.

    A direction without a speed counts as a unit vector in the mean direction, and not at all in
    the speed. With a vertical component, the turbulence statistics are returned too.
    """
    speed, direction = samples.column("wind_speed"), samples.column("wind_direction")
    has_speed, has_direction = ~np.isnan(speed.values), ~np.isnan(direction.values)
    valid = (speed.valid | ~has_speed) & (direction.valid | ~has_direction)
    priority = np.maximum(speed.priority, direction.priority)

    def average(component: Floats) -> Average:
        return samples.average(Column(component, valid, priority))

    east, north = wind.components(np.where(has_speed, speed.values, 1.0), direction.values)
    mean_east, mean_north = average(east), average(north)
    mean_direction = mean_east._replace(mean=wind.direction(mean_east.mean, mean_north.mean))
    if not has_speed.all():
        east, north = np.where(has_speed, east, np.nan), np.where(has_speed, north, np.nan)
        mean_east, mean_north = average(east), average(north)
    averages = {
        "wind_direction": mean_direction,
        "wind_speed": mean_east._replace(mean=np.hypot(mean_east.mean, mean_north.mean)),
        "wind_speed_scalar": samples.average(speed),
    }
    if has_vertical:
        # The components point into the wind, and the air moves the opposite way.
        averages |= _turbulence(samples, speed, -east, -north)
    return averages


def _turbulence(samples: Samples, speed: Column, east: Floats, north: Floats) -> dict[str, Average]:
    """Return the turbulence statistics of the fast readings that have all three components.

    The heat flux uses only those of them that also have a sonic temperature.
    """
    up = samples.column("wind_up").values
    celsius = samples.column("sonic_temperature").values
    is_fast = samples.span_ms <= _MAX_TURBULENCE_SPAN_MS

    def statistics_of(variables: list[Floats]) -> dict[str, Average]:
        is_complete = is_fast & ~np.isnan(np.sum(variables, axis=0))
        zero_or_nan = np.where(is_complete, 0.0, np.nan)

        def average(values: Floats) -> Average:
            return samples.average(speed._replace(values=values + zero_or_nan))

        statistics = turbulence_statistics(variables, lambda values: average(values).mean)
        average_up = average(up)  # whose coverage and counts are those of every statistic
        return {name: average_up._replace(mean=value) for name, value in statistics.items()}

    averages = {}
    if not np.isnan(celsius).all():
        averages = statistics_of([east, north, up, celsius])
    return averages | statistics_of([east, north, up])
