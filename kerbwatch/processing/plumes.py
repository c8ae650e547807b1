"""Finds single exhaust plumes in 1 Hz data, and computes the carbon balance of each.

Each pollutant is shifted by the lag at which it correlates best with CO2. If that correlation is
poor it is not shifted, so a known lag should be given as a correction or with --shift. A peak under
half of `least_plume` is noise. A plume is rejected as `weak` if it is lower than `least_plume`, as
`long` if it lasts over a minute, as `incomplete` if CO2 has a gap, and as `overlapping` if a second
peak stands out in or beside it. A pollutant's background is the straight line between its means on
either side of the plume. Plumes with a negative factor are kept.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # scipy.ndimage is then loaded only when it is first used

from kerbwatch.config.methods import MethodSettings
from kerbwatch.model.quantities import (
    CARBON_G_M3,
    CARBON_MASS_FRACTIONS,
    Declared,
    is_emitted,
    quantity,
)
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Plume, Plumes
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Table
from kerbwatch.model.time import HOUR_MS, MINUTE_MS, SECOND_MS
from kerbwatch.processing.averaging.means import IntervalMeans, interval_means
from kerbwatch.processing.black_carbon import with_traffic_and_wood
from kerbwatch.processing.frame import Floats, Times, fill_missing
from kerbwatch.processing.increments import pollutant_columns

MAX_SPAN_MS = 2 * SECOND_MS  # instruments that report less often cannot resolve a plume
MARGIN_MS = 3 * MINUTE_MS  # the data that is needed before and after an hour
_BASELINE_S = 121  # the window of the running baseline
_MAX_LAG_S = 30
_MIN_LAG_CORRELATION = 0.2
_MAX_PLUME_S = 60
_TAIL_S = 3  # pollutants are integrated for this long before and after the CO2 plume
_FLANK_S = 5  # the seconds beyond each tail, which give the local background
_EDGE_SHARE = 0.15  # a plume starts and ends where CO2 passes this share of the minimum height
_SECOND_PEAK_SHARE = 0.25  # a peak that stands out by this share of the height is another vehicle


def means_by_second(readings: Sequence[Series | Table]) -> IntervalMeans:
    """Average the readings of the fast instruments onto whole seconds."""
    fast = [one for one in readings if one.span_ms <= MAX_SPAN_MS]
    return interval_means(fast, SECOND_MS, 0.5)


def plumes_by_hour(readings: Sequence[Series | Table], settings: MethodSettings) -> list[Plumes]:
    """Find the plumes of every hour that has fast readings."""
    seconds = means_by_second(readings)
    hours_ms = np.unique(seconds.start_ms // HOUR_MS * HOUR_MS).tolist()
    return [plumes_in_hour(seconds, start_ms, settings) for start_ms in hours_ms]


def plumes_in_hour(
    means: IntervalMeans, start_ms: int, settings: MethodSettings, street: str = ""
) -> Plumes:
    """Find the plumes that start in one hour, in the means from `means_by_second`.

    Each pollutant's lag behind CO2 is found anew for each hour, as instruments' clocks drift.
    """
    time_ms = np.arange(start_ms - MARGIN_MS, start_ms + HOUR_MS + MARGIN_MS, SECOND_MS)
    columns = _emitted_columns(means, time_ms, settings)
    rejected = dict.fromkeys(("weak", "overlapping", "long", "incomplete"), 0)
    hour = Plumes(street, start_ms, [], rejected, {})
    co2 = columns.pop("co2", None)
    margin_s = MARGIN_MS // SECOND_MS
    if co2 is None or np.isnan(co2[margin_s:-margin_s]).all():
        return hour

    for name, column in columns.items():
        lag_s = _lag_behind_co2_s(co2, column)
        if lag_s is not None:
            hour.lags_s[name] = lag_s
            columns[name] = np.roll(column, -lag_s)

    for first, end, rejection in _co2_peaks(co2, settings.min_plume_ppm):
        if not start_ms <= time_ms[first] < start_ms + HOUR_MS:
            continue
        if rejection:
            hour.rejected[rejection] += 1
            continue
        window = slice(first - _TAIL_S - _FLANK_S, end + _TAIL_S + _FLANK_S)
        others = {name: column[window] for name, column in columns.items()}
        hour.plumes.append(
            _carbon_balance(int(time_ms[first]), co2[window], others, settings.fuel, means.declared)
        )
    return hour


def _emitted_columns(
    means: IntervalMeans, time_ms: Times, settings: MethodSettings
) -> dict[str, Floats]:
    """Return, at these seconds, the emitted pollutants that have enough data for a baseline."""
    rows = means.values.rows_between(int(time_ms[0]), int(time_ms[-1]) + 1)
    seconds = with_traffic_and_wood(means.values.rows(rows).reindex(time_ms), settings.exponents)
    columns = {}
    for name, column in sorted(pollutant_columns(seconds, means.declared).items()):
        is_wanted = is_emitted(name, means.declared) and not channel_diameter(name)
        if is_wanted and np.isfinite(column).sum() > _BASELINE_S:
            columns[name] = _fill_single_gaps(column)
    return columns


def _fill_single_gaps(values: Floats) -> Floats:
    """Interpolate single missing seconds, which a clock that drifts against ours leaves."""
    between = (np.roll(values, 1) + np.roll(values, -1)) / 2
    return fill_missing(values, between)


def _fill_all_gaps(values: Floats) -> Floats:
    """Interpolate across every gap, for the running filters, which cannot take NaN."""
    seconds, is_known = np.arange(len(values)), ~np.isnan(values)
    return np.asarray(np.interp(seconds, seconds[is_known], values[is_known]))


def _lag_behind_co2_s(co2: Floats, values: Floats) -> int | None:
    """Return the lag at which a pollutant correlates best with CO2, or None if it hardly does."""
    co2, values = _fluctuations(co2), _fluctuations(values)
    lags_s = range(-_MAX_LAG_S, _MAX_LAG_S + 1)
    products = [float(co2 @ np.roll(values, -lag_s)) for lag_s in lags_s]
    if max(products) > _MIN_LAG_CORRELATION * np.linalg.norm(co2) * np.linalg.norm(values):
        return lags_s[int(np.argmax(products))]
    return None


def _fluctuations(values: Floats) -> Floats:
    """Subtract the running median, set the gaps to zero, and centre what is left."""
    baseline = scipy.ndimage.median_filter(_fill_all_gaps(values), _BASELINE_S)
    excess = np.nan_to_num(values - baseline)
    return np.asarray(excess - excess.mean())


def _co2_peaks(co2: Floats, min_height_ppm: float) -> Iterator[tuple[int, int, str]]:
    """Yield each stretch of CO2 above its baseline, which is the running lower quartile.

    A stretch is its first index, the index after its last, and the reason to reject it, which is
    empty for a good plume.
    """
    smooth = scipy.ndimage.uniform_filter1d(_fill_all_gaps(co2), 3)
    excess = smooth - scipy.ndimage.percentile_filter(smooth, 25, _BASELINE_S)
    is_above = excess > _EDGE_SHARE * min_height_ppm
    stretches = np.flatnonzero(np.diff(is_above, prepend=False, append=False)).reshape(-1, 2)
    margin_s = _TAIL_S + _FLANK_S
    for first, end in stretches.tolist():
        peak = excess[first:end]
        height = peak.max()
        if height < min_height_ppm / 2:
            continue  # noise, which is not even counted as a weak plume
        window = slice(max(first - margin_s, 0), end + margin_s)
        beside = np.concatenate((excess[window.start : first], excess[end : window.stop]))
        # A single vehicle's peak only rises towards its top. A dip on the way means a second one.
        sides = peak[: peak.argmax() + 1], peak[peak.argmax() :][::-1]
        deepest_dip = max((np.maximum.accumulate(side) - side).max() for side in sides)
        if height < min_height_ppm:
            yield first, end, "weak"
        elif np.isnan(co2[window]).any() or len(beside) < 2 * margin_s:
            yield first, end, "incomplete"
        elif end - first > _MAX_PLUME_S:
            yield first, end, "long"
        elif max(deepest_dip, beside.max(initial=0)) > _SECOND_PEAK_SHARE * height:
            yield first, end, "overlapping"
        else:
            yield first, end, ""


def _carbon_balance(
    time_ms: int, co2: Floats, others: dict[str, Floats], fuel: str, declared: Declared
) -> Plume:
    """Compute one plume's factors per kg of fuel: E = ∫ΔC dt / ∫(ΔCO2 + ΔCO) dt × w_c.

    The arrays include the tails and flanks. A pollutant with a gap in them gets no factor.
    """
    areas = {name: _area(column) for name, column in others.items()}
    areas = {name: area for name, area in areas.items() if not np.isnan(area)}
    carbon_g_s_m3 = _area(co2) * CARBON_G_M3["co2"] + areas.get("co", 0) * CARBON_G_M3["co"]
    fuel_kg_s_m3 = carbon_g_s_m3 / CARBON_MASS_FRACTIONS[fuel] / 1000
    per_kg = {}
    for name, area in areas.items():
        known = quantity(name, declared)
        if known and known.emission:
            per_kg[name] = area * known.emission.per_m3 / fuel_kg_s_m3
    seconds = len(co2) - 2 * (_TAIL_S + _FLANK_S)
    height_ppm = float(co2.max() - co2[:_FLANK_S].mean())
    return Plume(time_ms, seconds, height_ppm, fuel_kg_s_m3, per_kg)


def _area(values: Floats) -> float:
    """Integrate above the straight line between the mean of the first flank and of the last."""
    background = (values[:_FLANK_S].mean() + values[-_FLANK_S:].mean()) / 2
    return float((values[_FLANK_S:-_FLANK_S] - background).sum())
