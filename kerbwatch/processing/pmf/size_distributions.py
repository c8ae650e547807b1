"""A site's size distributions as the matrix of a PMF, and names for the sources that it finds.

A channel's σ is the set share of its value, plus 1 % of the value and of the channel's mean. Each
source needs 16 intervals. Sources are numbered by size, so each keeps its number and name from one
fit to the next as long as its evidence stays. A name is proposed from the source's peak, and from
its ratio of day (6 to 19 h) to night (0 to 5 h) on weekdays:

- `background` peaks above 40 nm, and has the weakest ratio of all, under 2.5.
- `gasoline` peaks at up to 40 nm, and has a ratio of 1.5 or more.
- `diesel` peaks from 40 to 130 nm, and has a ratio of 1.5 or more.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import nnls

from kerbwatch.config.pmf import Pmf, parse_sizes
from kerbwatch.model.results import Detail
from kerbwatch.model.sizes import SizeClass, is_size_class
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Mask, Times
from kerbwatch.processing.methods.outcome import Outcome, correlation
from kerbwatch.processing.pmf.diagnostics import source_tag
from kerbwatch.processing.pmf.matrix import BAD, STRONG, WEAK, Fit, Matrix, uncertainty_by_equation
from kerbwatch.processing.sizes.spectra import Spectra, commonest_spectra, size_sums

_NOISE = 0.01  # σ has this share of a value and of its channel's mean, beside the set error
# The rules by which a source's name is proposed. A cycle is a weekday's day over its night.
_MAX_GASOLINE_PEAK_NM = 40
_MAX_DIESEL_PEAK_NM = 130
_MIN_TRAFFIC_CYCLE = 1.5
_MAX_BACKGROUND_CYCLE = 2.5


def channels_in(spectra: Spectra, ranges: Iterable[str]) -> Mask:
    """Return whether each channel's midpoint is in any of these ranges of diameter.

    A single diameter stands for the channel that holds it.
    """
    edges_nm, midpoints_nm = np.array(spectra.grid.edges_nm), np.array(spectra.grid.midpoints_nm)
    is_inside = np.zeros(len(midpoints_nm), np.bool_)
    for low_nm, high_nm in map(parse_sizes, ranges):
        if low_nm == high_nm:
            is_inside |= (edges_nm[:-1] <= low_nm) & (low_nm < edges_nm[1:])
        else:
            is_inside |= (low_nm <= midpoints_nm) & (midpoints_nm <= high_nm)
    return is_inside


def categories_of(spectra: Spectra, settings: Pmf) -> list[str]:
    """Return each channel's category. One that is named both weak and bad is bad."""
    weak_or_strong = np.where(channels_in(spectra, settings.weak), WEAK, STRONG)
    return list(np.where(channels_in(spectra, settings.bad), BAD, weak_or_strong).tolist())


def matrix_of(spectra: Spectra, start_ms: Times, used: Mask, settings: Pmf) -> Matrix:
    """Give the size distributions of these intervals their uncertainties."""
    x = spectra.values(used)
    if settings.detection_limit_cm3:
        sigma = uncertainty_by_equation(x, settings.detection_limit_cm3, settings.error)
    else:
        floor = _NOISE * np.maximum(np.abs(x).mean(axis=0), 1)
        sigma = (settings.error + _NOISE) * np.abs(x) + floor
    return Matrix(
        time_ms=start_ms[used],
        names=spectra.names,
        values=x,
        sigma=sigma,
        categories=categories_of(spectra, settings),
        is_robust=settings.is_robust,
        diameters_nm=np.array(spectra.grid.midpoints_nm),
    )


def fit_to_profiles(campaign: Campaign, details: Sequence[Detail]) -> Fit | None:
    """Find the contributions of an earlier PMF's sources to a campaign's size distributions.

    Returns None if there are too few of those, or if they have other channels than the profiles.
    """
    spectra = commonest_spectra(campaign.site.columns)
    if spectra is None or spectra.rows.sum() < campaign.analysis.min_intervals:
        return None
    matrix = matrix_of(spectra, campaign.start_ms, spectra.rows, campaign.settings.pmf)
    profiles = [one for one in details if one.name == "profile"]
    if list(dict.fromkeys(one.about["quantity"] for one in profiles)) != matrix.fitted_names:
        return None
    f = np.reshape([float(one.values["value"]) for one in profiles], (-1, len(matrix.fitted_names)))
    samples = zip(matrix.observed, matrix.fitted_sigma, strict=True)
    g = np.array([nnls((f / sigma).T, x / sigma)[0] for x, sigma in samples])
    return Fit(matrix, g.T, f)


def sums_of_channels(spectra: Spectra, matrix: Matrix, names: Iterable[str]) -> dict[str, Floats]:
    """Return the weights that give each channel, total and size class from the fitted channels.

    A quantity that needs a bad channel is left out, since the profiles do not hold all of it.
    """
    classes = [SizeClass.parse(name) for name in names if is_size_class(name)]
    each_channel = list(np.eye(len(spectra.names)))
    low_nm, *_, high_nm = spectra.grid.edges_nm
    weights = size_sums(each_channel, spectra.grid, classes, low_nm, high_nm)
    weights |= dict(zip(spectra.names, each_channel, strict=True))
    return {
        name: own[matrix.is_fitted]
        for name, own in weights.items()
        if not own[~matrix.is_fitted].any()
    }


def label_sources(outcome: Outcome, campaign: Campaign, used: Mask, fit: Fit) -> Sequence[str]:
    """Return the user's names for the sources, or else the proposed ones, and add the evidence."""
    assert fit.matrix.diameters_nm is not None
    cycles = _day_over_night(campaign, fit.g, used)
    peaks_nm = fit.matrix.diameters_nm[fit.matrix.is_fitted][fit.f.argmax(axis=1)]
    proposed = [
        _proposed_label(peak_nm, cycle, has_weakest_cycle=cycle == cycles.min())
        for peak_nm, cycle in zip(peaks_nm, cycles, strict=True)
    ]
    labels = campaign.settings.pmf.names or proposed
    for index, contribution in enumerate(fit.g):
        r_nox, _ = correlation(contribution, campaign.site.column("nox")[used])
        r_bc, _ = correlation(contribution, campaign.site.column("bc")[used])
        outcome.add_detail(
            "source",
            source_tag(index),
            label=labels[index],
            proposed=proposed[index],
            peak_nm=peaks_nm[index],
            day_over_night=cycles[index],
            r_nox=r_nox,
            r_bc=r_bc,
        )
    return labels


def _day_over_night(campaign: Campaign, contributions: Floats, used: Mask) -> Floats:
    """Return each source's mean on weekdays from 6 to 19 h over that from 0 to 5 h."""
    hour, is_weekday = campaign.local.hour[used], campaign.local.day_type[used] == 0
    is_day = is_weekday & (hour >= 6) & (hour < 19)
    is_night = is_weekday & (hour < 5)
    if not (is_day.any() and is_night.any()):
        return np.full(len(contributions), np.nan)
    at_night = np.maximum(contributions[:, is_night].mean(axis=1), 1e-3)
    return np.asarray(contributions[:, is_day].mean(axis=1) / at_night)


def _proposed_label(peak_nm: float, cycle: float, has_weakest_cycle: bool) -> str:
    """Name a source by the size at which it peaks and by its daily cycle."""
    is_small = peak_nm <= _MAX_GASOLINE_PEAK_NM
    if has_weakest_cycle and cycle < _MAX_BACKGROUND_CYCLE and not is_small:
        return "background"
    if cycle >= _MIN_TRAFFIC_CYCLE and peak_nm <= _MAX_DIESEL_PEAK_NM:
        return "gasoline" if is_small else "diesel"
    return "other"
