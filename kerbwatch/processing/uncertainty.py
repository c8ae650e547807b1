"""A factor's total uncertainty and budget (after the GUM), and its comparison with an inventory.

Every term is the half-width of a 95 % interval, relative to the factor. They add in squares.

The terms are taken as independent. A span error e that both sites share counts as e, and so does
the error of a span cylinder that both use. A zero cancels in `slope` and `single-site`. `pmf` and
`plume` take the kerbside's span as it is stated. `not_included` names each term that was not
stated, and the errors of a method that no option covers.

A class's factor gets the sensitivities of the fleet's. The two classes' NOx factors are taken to
err together, although an error in their ratio would move the split further. NO, NO2 and NOx come
from one analyser, whose span cancels in their ratio; it is still counted twice.
"""

import math

import numpy as np

from kerbwatch.config.uncertainty import SITES, CalibrationError
from kerbwatch.model.methods import METHODS, Method
from kerbwatch.model.quantities import DERIVED_FROM, PM_DIFFERENCES, PRIMARY_NO2, is_from_sizer
from kerbwatch.model.results import Factor
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.outcome import Basis, Outcome
from kerbwatch.processing.residuals import MeasuredErrors, measured_errors

_Measured = dict[tuple[str, str], MeasuredErrors]  # by quantity and site


def add_total_uncertainty(outcome: Outcome, campaign: Campaign) -> None:
    """Give each factor its total interval, if any error beside the sampling is known."""
    settings, method = campaign.settings, METHODS[outcome.method]
    names = {_instrument_of(factor.quantity) for factor in outcome.factors} | {method.tracer}
    names |= {part for name in names for part in _parts(name)}
    measured = _measured_errors(campaign, names)
    if settings.ef_nox_error is None and not (settings.calibration_errors or measured):
        return
    for factor in outcome.factors:
        # The errors of NO2 and NOx are those of one analyser, so the terms would not add up.
        if not factor.value or factor.quantity == PRIMARY_NO2:
            continue
        terms: dict[str, float | None] = {"sampling": (factor.high - factor.value) / factor.value}
        if method.nox_factors and outcome.per == "km":
            terms["ef_nox"] = settings.ef_nox_error
        basis = outcome.bases.get(factor.quantity)
        for name in filter(None, (factor.quantity, method.tracer)):
            terms |= _calibration_terms(campaign, method, factor.quantity, name, basis, measured)
        if basis and basis.of_increments:
            terms = _with_terms_of_parts(terms, campaign, method, factor.quantity, basis, measured)
        budget = {term: abs(size) for term, size in terms.items() if size is not None}
        if not all(map(math.isfinite, budget.values())):
            continue
        half_width = abs(factor.value) * math.hypot(*budget.values())
        outcome.update(
            factor,
            total_low=factor.value - half_width,
            total_high=factor.value + half_width,
            budget=budget,
            not_included=[*(term for term in terms if term not in budget), *method.other_errors],
        )


def _parts(name: str) -> tuple[str, ...]:
    """The two PM fractions whose difference a quantity is, if it is one."""
    return DERIVED_FROM[name] if name in PM_DIFFERENCES else ()


def _with_terms_of_parts(
    terms: dict[str, float | None],
    campaign: Campaign,
    method: Method,
    pollutant: str,
    basis: Basis,
    measured: _Measured,
) -> dict[str, float | None]:
    """Replace the terms of a difference such as PM10 − PM2.5 with those of its two instruments.

    They stay if an error was stated for the difference itself, or if it was imported ready-made.
    """
    parts = _parts(pollutant)
    own = {term for term in terms if term.startswith(f"{pollutant}_")}
    if not parts or any(terms[term] is not None for term in own):
        return terms
    if not all(np.isfinite(campaign.differences.column(part)[basis.used]).all() for part in parts):
        return terms
    terms = {term: size for term, size in terms.items() if term not in own}
    for part in parts:
        terms |= _calibration_terms(campaign, method, pollutant, part, basis, measured)
    return terms


def _instrument_of(name: str) -> str:
    """A sizer's span holds for all its sizes."""
    return "pn_sizer" if is_from_sizer(name) else name


def _measured_errors(campaign: Campaign, names: set[str]) -> _Measured:
    found = {}
    for site, steps in campaign.calibrations.items():
        for name in names if steps else ():
            frame = campaign.site if site == "kerbside" else campaign.other_site
            times_ms = campaign.start_ms[np.isfinite(frame.column(name))]
            if errors := measured_errors(steps, name, times_ms):
                found[name, site] = errors
    return found


def _calibration_terms(
    campaign: Campaign,
    method: Method,
    pollutant: str,
    name: str,
    basis: Basis | None,
    measured: _Measured,
) -> dict[str, float | None]:
    """The terms for the span and zero of `name`: the pollutant, a part of it, or its tracer.

    A term that is neither stated nor measured is None. Of one that is both, the larger counts.
    """
    instrument = _instrument_of(name)
    errors = campaign.settings.calibration_errors
    of_increments = basis.of_increments if basis else method.subtracts_background
    sites = SITES if of_increments else SITES[:1]
    terms: dict[str, float | None] = {}
    is_part = name in _parts(pollutant)

    def at_both_sites(size: float | None) -> float | None:
        if size is None or basis is None or not is_part:
            return size
        return size * _span_sensitivity(campaign, pollutant, name, "shared", basis)

    def at_one_site(size: float | None, site: str) -> float | None:
        if size is None or basis is None or not of_increments:
            return size
        return size * _span_sensitivity(campaign, pollutant, name, site, basis)

    found = {site: measured[instrument, site] for site in sites if (instrument, site) in measured}
    for site in sites:
        own = found[site].span if site in found else None
        span = _larger(_stated(errors, "span", instrument, site), own)
        terms[f"{instrument}_span_{site}"] = at_one_site(span, site)
    cylinders = {one.cylinders for one in found.values()}
    if len(found) > 1 and len(cylinders) == 1 and all(cylinders):
        sizes = (one.cylinder for one in found.values())
        terms[f"{instrument}_cylinder_shared"] = at_both_sites(_larger(*sizes))
    else:
        for site, one in found.items():
            terms[f"{instrument}_cylinder_{site}"] = at_one_site(one.cylinder, site)
    shared = _stated(errors, "span", instrument, "shared")
    if shared is not None:
        terms[f"{instrument}_span_shared"] = at_both_sites(shared)
    # A zero cancels in a slope, and in any other difference at one site.
    if basis is not None and not basis.has_intercept:
        for site in sites:
            # A zero is an amount of one quantity alone, and not of all a sizer's.
            own = found[site].zero if site in found and name == instrument else None
            zero = _larger(_stated(errors, "zero", name, site), own)
            if zero is not None:
                increment = campaign.differences.column(pollutant if is_part else name)
                zero = _ratio(zero, increment[basis.used].mean())
            terms[f"{name}_zero_{site}"] = zero
    return terms


def _larger(*sizes: float | None) -> float | None:
    return max((size for size in sizes if size is not None), default=None)


def _stated(errors: tuple[CalibrationError, ...], kind: str, name: str, site: str) -> float | None:
    """The last error of this kind that was stated for the quantity at the site."""
    for error in reversed(errors):
        if (error.kind, error.quantity, error.site) == (kind, name, site):
            return error.size
    return None


def _span_sensitivity(
    campaign: Campaign, pollutant: str, name: str, site: str, basis: Basis
) -> float:
    """The relative change of the factor for a relative change in one site's span of `name`.

    For a ratio of sums this is K / (K − B) at the kerbside and B / (K − B) at the background. For
    a slope, covariances with the tracer take the place of the means. The site may be "shared".
    """
    used = basis.used
    frames = {"kerbside": campaign.kerbside, "background": campaign.background}
    whole = pollutant if name in _parts(pollutant) else name
    at_site = frames.get(site, campaign.differences).column(name)[used]
    increment = campaign.differences.column(whole)[used]
    if not basis.has_intercept:
        return _ratio(at_site.sum(), increment.sum())
    x, y = basis.denominator[used], campaign.differences.column(pollutant)[used]
    if whole == pollutant:
        return _ratio(_covariance(at_site, x), _covariance(y, x))
    # The slope is cov(x, y) / cov(x, x), and the tracer is in all but one of the four places.
    of_numerator = _ratio(_covariance(at_site, y), _covariance(increment, y))
    return (
        2 * _ratio(_covariance(at_site, increment), _covariance(increment, increment))
        - of_numerator
    )


def _covariance(one: Floats, other: Floats) -> float:
    return float(np.mean((one - one.mean()) * (other - other.mean())))


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else math.inf


def compare_with_inventory(outcome: Outcome, campaign: Campaign) -> None:
    """Add a detail for each factor per km of which the user gave an inventory's value."""
    if outcome.per != "km":
        return
    for stated in campaign.settings.inventory:
        factor = outcome.get(stated.quantity, stated.fleet)
        if not isinstance(factor, Factor):
            continue
        low, high, interval = factor.low, factor.high, "sampling"
        if factor.total_low is not None and factor.total_high is not None:
            low, high, interval = factor.total_low, factor.total_high, "total"
        outcome.add_detail(
            "inventory",
            {"quantity": factor.quantity, "fleet": factor.fleet},
            measured=factor.value,
            inventory=stated.value,
            unit=factor.unit,
            ratio=factor.value / stated.value,
            ratio_low=low / stated.value,
            ratio_high=high / stated.value,
            interval=interval,
            agrees=low <= stated.value <= high,
        )
