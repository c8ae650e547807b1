"""A method's result, and the steps that all methods take to select and check their data."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from msgspec import structs

from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.quantities import (
    PRIMARY_NO2,
    Declared,
    Emission,
    is_emitted,
    quantity,
    unit_of,
)
from kerbwatch.model.results import Caution, Change, Detail, Factor, Withheld
from kerbwatch.model.sizes import channel_diameter, is_size_class, size_sort_key
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.sizes.spectra import commonest_spectra

if TYPE_CHECKING:  # only a PMF should load scipy's optimisers
    from kerbwatch.processing.pmf.matrix import Fit

G_PER_UG = 1e-6
NOX_IS_STEADY = "NOx varies too little, or in too short a part of the time, to give a slope"
_MAX_RELATIVE_HALF_WIDTH = 0.3  # of the 95 % interval of a vehicle class's or a fuel's factor


class IntervalSeries(NamedTuple):
    """A value that a method derives for each interval, such as the dilution."""

    name: str
    about: dict[str, str]
    unit: str
    values: Floats
    in_range: Mask | None = None  # whether the conditions are those that a model was fitted for


class Basis(NamedTuple):
    """What a fleet factor was computed from. The cautions and the total uncertainty use it."""

    tracer: str  # "nox" or "co2"; empty if the denominator comes from a model
    denominator: Floats  # for each interval of the campaign: the tracer, or N / D
    used: Mask
    has_intercept: bool = False  # whether a constant offset cancels, as it does in a slope
    of_increments: bool = True  # or else of the kerbside's concentrations
    is_slope: bool = False  # whether the factor is the least-squares slope itself
    numerator: Floats | None = None  # for each interval, if it is not the quantity's own column


@dataclass(slots=True)
class Outcome:
    """What a method found: a factor or a reason for each quantity and fleet, and its details.

    A later factor or reason replaces an earlier one for the same quantity and fleet.
    """

    method: str
    declared: Declared  # the campaign's pollutants that have no built-in name
    per: str = "km"  # or "kg" for factors per kg of fuel, or "g" for ratios to NOx
    details: list[Detail] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    bases: dict[str, Basis] = field(default_factory=dict)  # by quantity
    fit: "Fit | None" = None  # of a PMF, with its results for each sample
    _results: dict[tuple[str, str], Factor | str] = field(default_factory=dict)

    @property
    def factors(self) -> list[Factor]:
        return [result for _, _, result in self._sorted_results() if isinstance(result, Factor)]

    @property
    def withheld(self) -> list[Withheld]:
        return [
            Withheld(self.method, name, fleet, result)
            for name, fleet, result in self._sorted_results()
            if isinstance(result, str)
        ]

    def unit(self, name: str) -> str:
        """Return the unit of the pollutant's emission factor."""
        if name == PRIMARY_NO2:
            return "mol/mol"
        return emission(name, self.declared).unit.replace("km", self.per)

    def concentration_unit(self, name: str) -> str:
        return concentration_unit(name, self.declared)

    def get(self, name: str, fleet: str = "all") -> Factor | str | None:
        """Return the factor, or the reason why it is withheld, or None if there is neither."""
        return self._results.get((name, fleet))

    def add_factor(self, name: str, fleet: str, factor: Estimate, n: int, **fields: Any) -> None:
        """Record a factor that rests on n intervals. `fields` are further fields of `Factor`."""
        if not all(map(math.isfinite, factor)):
            self.withhold([name], "the data is too sparse for an interval", fleet)
            return
        fields["diameter_nm"] = channel_diameter(name)
        self._results[name, fleet] = Factor(
            self.method, name, fleet, self.unit(name), *factor, n, **fields
        )

    def add_factor_if_precise(
        self, name: str, fleet: str, factor: Estimate, n: int, **fields: Any
    ) -> bool:
        """Record the factor and return True, unless its interval is wider than ±30 %.

        This is for one part of the fleet, whose factor may be lost in the scatter of the other.
        """
        if factor.half_width <= _MAX_RELATIVE_HALF_WIDTH * factor.value:
            self.add_factor(name, fleet, factor, n, **fields)
            return True
        if factor.high < 0:
            reason = "it is negative"
        else:
            reason = f"it is uncertain by over {_MAX_RELATIVE_HALF_WIDTH:.0%}"
        # Size channels get no figures, so that they share one line in a list of reasons.
        if not channel_diameter(name):
            unit = self.unit(name)
            reason += f"; its 95 % interval is {factor.low:.3g} to {factor.high:.3g} {unit}"
        self.withhold([name], reason, fleet)
        return False

    def update(self, factor: Factor, **fields: Any) -> None:
        """Replace these fields of a factor that was recorded."""
        self._results[factor.quantity, factor.fleet] = structs.replace(factor, **fields)

    def add_basis(self, names: Iterable[str], basis: Basis) -> None:
        self.bases |= dict.fromkeys(names, basis)

    def add_caution(self, caution: Caution | None) -> None:
        """Record the caution, if there is one and the quantity has none of its code yet."""
        if caution and not any(
            (one.code, one.quantity) == (caution.code, caution.quantity) for one in self.cautions
        ):
            self.cautions.append(caution)

    def withhold(self, names: Iterable[str], reason: str, *fleets: str) -> None:
        """Record why these quantities get no factor for these fleets, by default for "all"."""
        for name in names:
            for fleet in fleets or ["all"]:
                self._results[name, fleet] = reason

    def explain_unmeasured_size_classes(self, frame: Frame) -> None:
        """Say so where a size class has no data because the size distributions do not reach it.

        That replaces the method's own reason, which would be "too few intervals".
        """
        size_classes = {name for name, _ in self._results if is_size_class(name)}
        unmeasured = {name for name in size_classes if np.isnan(frame.column(name)).all()}
        spectra = commonest_spectra(frame.columns) if unmeasured else None
        if spectra is None:
            return
        low_nm, *_, high_nm = spectra.grid.edges_nm
        reason = f"the size distributions cover only {low_nm:.4g} to {high_nm:.4g} nm"
        for name, fleet in self._results:
            if name in unmeasured:
                self._results[name, fleet] = reason

    def add_detail(self, name: str, about: Mapping[str, str], **values: Any) -> None:
        """Record a result that is no emission factor. The tags in `about` identify it."""
        self.details.append(detail(name, about, **values))

    def _sorted_results(self) -> Iterator[tuple[str, str, Factor | str]]:
        for name, fleet in sorted(self._results, key=lambda key: size_sort_key(key[0])):
            yield name, fleet, self._results[name, fleet]


def detail(name: str, about: Mapping[str, str], **values: Any) -> Detail:
    """Build a `Detail` that JSON can hold: numpy scalars are converted, NaN and inf left out."""
    finite = {}
    for key, value in values.items():
        if isinstance(value, np.generic):
            value = value.item()
        if not isinstance(value, float) or math.isfinite(value):
            finite[key] = value
    return Detail(name, dict(about), finite)


def emission(name: str, declared: Declared) -> Emission:
    """Return the unit of an emitted pollutant's factor, and its amount in a cubic metre."""
    known = quantity(name, declared)
    assert known and known.emission
    return known.emission


def concentration_unit(name: str, declared: Declared) -> str:
    """Return the unit of the concentrations behind a factor, and so of a slope's intercept."""
    return "ppb" if name == PRIMARY_NO2 else unit_of(name, declared)


def nox_ratio_to_factor(name: str, declared: Declared, ef_nox_g_km: float) -> float:
    """Return the multiplier that turns a concentration per µg/m³ of NOx into a factor per km."""
    return emission(name, declared).per_m3 / G_PER_UG * ef_nox_g_km


def columns_with_data(frame: Frame) -> list[str]:
    """Return the names of the columns that have at least one value."""
    names = (name for name in in_turn(frame.columns) if not np.isnan(frame.columns[name]).all())
    return sorted(names, key=size_sort_key)


def emitted_pollutants(campaign: Campaign, frame: Frame, tracer: str = "") -> list[str]:
    """Return the quantities that must get a factor or a reason.

    They are the emitted pollutants that the frame has or the campaign expects, less the tracer.
    """
    names = {*campaign.expected, *columns_with_data(frame)} - {tracer}
    emitted = (name for name in names if is_emitted(name, campaign.declared))
    return sorted(emitted, key=size_sort_key)


def group_by_valid_intervals(
    frame: Frame, names: Iterable[str], inputs: Floats
) -> Iterator[tuple[list[str], Mask]]:
    """Group the quantities that are valid in the same intervals, to compute them together.

    Yields each group's names, and the intervals in which both they and `inputs` have a value. For
    several inputs, pass their sum. The channels of a size distribution usually form one group.
    """
    groups: dict[bytes, list[str]] = {}
    for name in in_turn(names):
        is_valid = np.isfinite(frame.column(name) + inputs)
        groups.setdefault(is_valid.tobytes(), []).append(name)
    for mask_bytes, group in groups.items():
        yield group, np.frombuffer(mask_bytes, np.bool_)


def amounts_per_m3(frame: Frame, names: list[str], used: Mask, declared: Declared) -> Floats:
    """Return a row for each quantity in grams, particles, m² or cm³ per m³ of air."""
    return np.array([frame.column(name)[used] * emission(name, declared).per_m3 for name in names])


def too_few_intervals(campaign: Campaign, valid: Mask, inputs: str = "", minimum: int = 0) -> str:
    """Return the reason to withhold a factor if too few valid intervals lie in the wind sector.

    It is empty if there are enough. `inputs` says, for the message, what an interval needs.
    """
    n = int((valid & campaign.in_sector).sum())
    minimum = max(minimum, campaign.analysis.min_intervals)
    if n >= minimum:
        return ""
    reason = f"too few intervals with {inputs}: {n}"
    outside = valid.sum() - n
    if outside:
        where = "outside the wind sector or without wind data"
        if campaign.settings.selects_times:
            where = "outside the selected times or the wind sector"
        reason += f" (and {outside} {where})"
    return f"{reason}; {minimum} are needed"


def no_clear_increment(increments: Floats, name: str = "", unit: str = "") -> str:
    """Return the reason to withhold a factor if a tracer's mean increment is not clearly positive.

    It is empty if the mean's whole 95 % interval is above zero. `name` and `unit` are for the text.
    """
    mean = bootstrap.mean(increments)
    measured = f"{mean.value:.3g} {unit}, 95 % interval {mean.low:.3g} to {mean.high:.3g}"
    if mean.high < 0:
        return f"the {name} increment is negative ({measured}); are the two sites swapped?"
    if mean.low <= 0:
        return f"the {name} increment is not distinguishable from zero ({measured})"
    return ""


def correlation(x: Floats, y: Floats) -> tuple[float, int]:
    """Return Pearson's r over the intervals that have both values, and their number."""
    has_both = np.isfinite(x + y)
    x, y = x[has_both], y[has_both]
    if len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0:
        return float(np.corrcoef(x, y)[0, 1]), len(x)
    return math.nan, len(x)
