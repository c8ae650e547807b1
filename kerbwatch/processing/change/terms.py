"""The terms of the weather model: splines of the wind, the temperature and the hour."""

from typing import NamedTuple

import numpy as np

from kerbwatch.model.time import DAY_MS, HOUR_MS
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.change.series import Hours
from kerbwatch.processing.frame import Floats, Mask, Times, fill_missing
from kerbwatch.processing.local_times import DAY_OF_1970, local_times

WEATHER = ("wind_speed", "wind_direction", "temperature", "rh")
_MIN_KNOWN_SHARE = 0.7  # of the hours with data, on each side of the date
_LIGHT_WIND_M_S = 0.5  # added before the logarithm; the traffic stirs the air even in a calm
_EARLIER_WIND_MS = 6 * HOUR_MS  # pollution builds up over hours of weak wind


class Terms(NamedTuple):
    """The model's design matrix, with a row for each hour."""

    matrix: Floats
    names: list[str]  # of what it adjusts for
    is_usable: Mask  # whether the hour has a wind speed if that is used, and is not at year's end


def model_terms(campaign: Campaign, hours: Hours, split_ms: int | None) -> Terms:
    """Build the terms for whatever weather the campaign has throughout."""
    local = local_times(campaign.calendar, hours.start_ms)
    weather = _known_weather(campaign, hours, split_ms)
    columns, is_usable = [np.eye(7)[local.weekday]], ~_is_at_years_end(local.day)
    names = ["day_type"]
    if campaign.analysis.interval_ms < DAY_MS:
        names.insert(0, "hour")
        smooth_hour = _periodic_splines(local.hour / 24, 8)
        columns += [np.eye(24)[local.hour]]
        columns += [smooth_hour * (local.day_type == day_type)[:, None] for day_type in (1, 2)]

    speed = None
    if "wind_speed" in weather:
        is_usable &= np.isfinite(weather["wind_speed"])
        speed = np.log(np.maximum(weather["wind_speed"], 0) + _LIGHT_WIND_M_S)
        columns += [_splines(speed, 4), _splines(_recent_mean(speed, hours.start_ms), 2)]
    if "wind_direction" in weather:
        turns = weather["wind_direction"] / 360
        # A calm has no direction, and gets a term of its own.
        columns += [_periodic_splines(turns, 16), np.isnan(turns)[:, None].astype(np.float64)]
        if speed is not None:
            weak, _, strong = _splines(speed, 3, degree=1).T
            sectors = _periodic_splines(turns, 8)
            columns += [sectors * weak[:, None], sectors * strong[:, None]]
    columns += [_splines(weather[name], 3) for name in ("temperature", "rh") if name in weather]
    return Terms(np.hstack(columns), [*weather, *names], is_usable)


def _known_weather(campaign: Campaign, hours: Hours, split_ms: int | None) -> dict[str, Floats]:
    """Return the hourly weather that varies, and is known for most of the hours that have data."""
    weather = {name: hours.mean(campaign.ambient.column(name)) for name in WEATHER}
    # The speed of the mean wind vector is missing wherever the direction is.
    scalar_speed = hours.mean(campaign.ambient.column("wind_speed_scalar"))
    weather["wind_speed"] = fill_missing(weather["wind_speed"], scalar_speed)
    radians = np.radians(campaign.ambient.column("wind_direction"))
    east, north = hours.mean(np.sin(radians)), hours.mean(np.cos(radians))
    weather["wind_direction"] = np.degrees(np.arctan2(east, north)) % 360

    has_data = hours.mean(campaign.site.has_data().astype(np.float64)) > 0
    is_after = hours.start_ms >= (split_ms or 0)
    sides = [side for side in (has_data & is_after, has_data & ~is_after) if side.any()]
    is_calm = weather["wind_speed"] < _LIGHT_WIND_M_S
    known = {}
    for name, values in weather.items():
        is_known = np.isfinite(values) | (is_calm & (name == "wind_direction"))
        if all(is_known[side].mean() >= _MIN_KNOWN_SHARE for side in sides) and _varies(values):
            known[name] = values
    return known


def _varies(values: Floats) -> bool:
    values = values[np.isfinite(values)]
    return len(values) > 0 and bool(np.ptp(np.percentile(values, [1, 99])) > 1e-6)


def _is_at_years_end(days: Times) -> Mask:
    """From 23 December to 2 January, London's NOx falls by up to half, and then recovers."""
    later = (days - DAY_OF_1970 + 9).astype("datetime64[D]")  # makes 23 December the 1st of January
    return np.asarray((later - later.astype("datetime64[Y]")).astype(np.int64) <= 10)


def _recent_mean(values: Floats, start_ms: Times) -> Floats:
    first = np.searchsorted(start_ms, start_ms - _EARLIER_WIND_MS, "right")
    sums = np.append(0, np.cumsum(fill_missing(values, float(np.nanmedian(values)))))
    return np.asarray((sums[1:] - sums[first]) / (np.arange(1, len(values) + 1) - first))


def _splines(values: Floats, knots: int, degree: int = 2) -> Floats:
    """Return B-splines that are flat beyond the usual values. A missing value is the median."""
    low, median, high = np.nanpercentile(values, [1, 50, 99])
    shares = (fill_missing(values, median) - low) / max(high - low, 1e-6)
    return _even_splines(np.clip(shares, 0, 1), knots - 1, degree)


def _periodic_splines(turns: Floats, count: int) -> Floats:
    """Return B-splines around a circle. They are all zero for a missing value."""
    splines = _even_splines(fill_missing(turns, 0) % 1, count, degree=3)
    splines[:, :3] += splines[:, count:]  # those that run past the end go on at the start
    return np.asarray(splines[:, :count] * np.isfinite(turns)[:, None])


def _even_splines(shares: Floats, pieces: int, degree: int) -> Floats:
    """Return a column for each B-spline on the range from 0 to 1, which is cut into even pieces."""
    from scipy.interpolate import BSpline  # imported late, because it is slow to load

    knots = np.arange(-degree, pieces + degree + 1) / pieces
    return np.asarray(BSpline(knots, np.eye(pieces + degree), degree)(shares))
