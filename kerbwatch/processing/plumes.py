"""Single exhaust plumes in data of one value a second."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # whose ndimage is then loaded on its first use

from kerbwatch.config.methods import Settings
from kerbwatch.model.quantities import CARBON_G_M3, CARBON_SHARES, Declared, is_emitted, quantity
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Plume, Plumes
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Table
from kerbwatch.model.time import HOUR_MS, MINUTE_MS, SECOND_MS
from kerbwatch.processing.averaging.means import IntervalMeans, interval_means
from kerbwatch.processing.frame import Floats, filled
from kerbwatch.processing.increments import pollutants

SLOWEST_MS = 2 * SECOND_MS
MARGIN_MS = 3 * MINUTE_MS  # of data that is needed on both sides of an hour
_BASELINE_S = 121
_LONGEST_LAG_S, _LEAST_LAG_R = 30, 0.2
_LONGEST_S = 60
_TAIL_S, _FLANK_S = 3, 5  # integrated beyond CO2's own plume, and then taken for the air around it
_EDGE = 0.15  # of the least plume's height: where a plume starts and ends
_RIVAL = 0.25  # of a plume's height: a second peak that stands out so far is another vehicle's


def by_second(readings: Sequence[Series | Table]) -> IntervalMeans:
    fast = [one for one in readings if one.span_ms <= SLOWEST_MS]
    return interval_means(fast, SECOND_MS, 0.5)


def of_hour(means: IntervalMeans, start_ms: int, settings: Settings, street: str = "") -> Plumes:
    """Those that start in the hour. Lags are found anew for each, as instruments' clocks drift."""
    seconds, declared = means.values, means.declared
    time_ms = np.arange(start_ms - MARGIN_MS, start_ms + HOUR_MS + MARGIN_MS, SECOND_MS)
    near = seconds.rows(seconds.rows_between(int(time_ms[0]), int(time_ms[-1]) + 1)).at(time_ms)
    columns = {
        name: _bridged(column)
        for name, column in sorted(pollutants(near, declared).items())
        if is_emitted(name, declared) and not channel_diameter(name)
        if np.isfinite(column).sum() > _BASELINE_S
    }
    rejected = dict.fromkeys(("weak", "overlapping", "long", "incomplete"), 0)
    found = Plumes(street, start_ms, [], rejected, {})
    co2, margin = columns.pop("co2", None), MARGIN_MS // SECOND_MS
    if co2 is None or np.isnan(co2[margin:-margin]).all():
        return found
    for name, column in columns.items():
        if (lag_s := _lag_s(co2, column)) is not None:
            found.lags_s[name], columns[name] = lag_s, np.roll(column, -lag_s)
    for first, last, verdict in _candidates(co2, settings.least_plume_ppm):
        if start_ms <= time_ms[first] < start_ms + HOUR_MS:
            if verdict:
                found.rejected[verdict] += 1
            else:
                span = slice(first - _TAIL_S - _FLANK_S, last + _TAIL_S + _FLANK_S)
                parts = {name: column[span] for name, column in columns.items()}
                found.plumes.append(
                    _plume(int(time_ms[first]), co2[span], parts, settings.fuel, declared)
                )
    return found


def of_readings(readings: Sequence[Series | Table], settings: Settings) -> list[Plumes]:
    seconds = by_second(readings)
    hours_ms = np.unique(seconds.values.start_ms // HOUR_MS * HOUR_MS).tolist()
    return [of_hour(seconds, start_ms, settings) for start_ms in hours_ms]


def _bridged(values: Floats) -> Floats:
    """With single missing seconds filled in, which clocks that beat against ours leave."""
    between = (np.roll(values, 1) + np.roll(values, -1)) / 2
    return filled(values, between)


def _gapless(values: Floats) -> Floats:
    places, is_known = np.arange(len(values)), ~np.isnan(values)
    return np.asarray(np.interp(places, places[is_known], values[is_known]))


def _lag_s(co2: Floats, values: Floats) -> int | None:
    """At which the two correlate best, less their running medians; None if they hardly do."""
    ours, theirs = (
        np.nan_to_num(one - scipy.ndimage.median_filter(_gapless(one), _BASELINE_S))
        for one in (co2, values)
    )
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    lags = range(-_LONGEST_LAG_S, _LONGEST_LAG_S + 1)
    products = [float(ours @ np.roll(theirs, -lag)) for lag in lags]
    is_clear = max(products) > _LEAST_LAG_R * np.linalg.norm(ours) * np.linalg.norm(theirs)
    return lags[int(np.argmax(products))] if is_clear else None


def _candidates(co2: Floats, least_ppm: float) -> Iterator[tuple[int, int, str]]:
    """Each stretch above the baseline, and why it is rejected; empty if it is not."""
    smooth = scipy.ndimage.uniform_filter1d(_gapless(co2), 3)
    excess = smooth - scipy.ndimage.percentile_filter(smooth, 25, _BASELINE_S)
    is_above = excess > _EDGE * least_ppm
    edges = np.flatnonzero(np.diff(is_above, prepend=False, append=False)).reshape(-1, 2)
    reach = _TAIL_S + _FLANK_S
    for first, last in edges.tolist():
        own, around = excess[first:last], slice(max(first - reach, 0), last + reach)
        height = own.max()
        if height < least_ppm / 2:
            continue
        rising, falling = own[: own.argmax() + 1], own[own.argmax() :][::-1]
        dip = max((np.maximum.accumulate(side) - side).max() for side in (rising, falling))
        beside = np.concatenate((excess[around.start : first], excess[last : around.stop]))
        verdicts = {
            "weak": height < least_ppm,
            "incomplete": np.isnan(co2[around]).any() or len(beside) < 2 * reach,
            "long": last - first > _LONGEST_S,
            "overlapping": max(dip, beside.max(initial=0)) > _RIVAL * height,
        }
        yield first, last, next((why for why, holds in verdicts.items() if holds), "")


def _plume(
    time_ms: int, co2: Floats, others: dict[str, Floats], fuel: str, declared: Declared
) -> Plume:
    areas = {name: area for name, column in others.items() if not np.isnan(area := _area(column))}
    carbon = _area(co2) * CARBON_G_M3["co2"] + areas.get("co", 0) * CARBON_G_M3["co"]
    burnt = carbon / CARBON_SHARES[fuel] / 1000
    per_kg = {
        name: area * known.emission.per_m3 / burnt
        for name, area in areas.items()
        if (known := quantity(name, declared)) and known.emission
    }
    seconds = len(co2) - 2 * (_TAIL_S + _FLANK_S)
    return Plume(time_ms, seconds, float(co2.max() - co2[:_FLANK_S].mean()), burnt, per_kg)


def _area(values: Floats) -> float:
    """Above the straight line between the air before and the air after."""
    around = (values[:_FLANK_S].mean() + values[-_FLANK_S:].mean()) / 2
    return float((values[_FLANK_S:-_FLANK_S] - around).sum())
