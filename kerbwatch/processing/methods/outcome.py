"""What a method finds: factors, the reasons why others are withheld, and its further results."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kerbwatch.model.quantities import Declared, Emission, is_emitted, quantity, unit_of
from kerbwatch.model.results import Detail, Factor, Withheld
from kerbwatch.model.sizes import channel_diameter, in_size_order, is_size_class
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.sizes.spectra import commonest

G_PER_UG = 1e-6
_WIDEST = 0.3  # of a 95 % interval, relative
NO_EF_NOX = "the fleet's NOx emission factor was not given"


class IntervalSeries(NamedTuple):
    """A value for each interval that a method derives on the way, such as the dilution."""

    name: str
    about: dict[str, str]
    unit: str
    values: Floats
    in_range: Mask | None = None  # whether the interval's conditions are those of a model's fit


@dataclass(slots=True)
class Outcome:
    """Of what is said about one quantity and fleet, the last holds."""

    method: str
    declared: Declared  # the campaign's
    per: str = "km"  # or "kg", of fuel
    details: list[Detail] = field(default_factory=list)
    _found: dict[tuple[str, str], Factor | str] = field(default_factory=dict)

    @property
    def factors(self) -> list[Factor]:
        return [found for _, _, found in self._in_order() if isinstance(found, Factor)]

    @property
    def withheld(self) -> list[Withheld]:
        return [
            Withheld(self.method, n, f, why) for n, f, why in self._in_order() if type(why) is str
        ]

    def unit(self, name: str) -> str:
        """The unit of the pollutant's emission factor."""
        return emission(name, self.declared).unit.replace("km", self.per)

    def concentration_unit(self, name: str) -> str:
        return unit_of(name, self.declared)

    def get(self, name: str, fleet: str = "all") -> Factor | str | None:
        return self._found.get((name, fleet))

    def give(self, name: str, fleet: str, factor: Estimate, n: int, **more: Any) -> None:
        if not all(map(math.isfinite, factor)):
            self.withhold([name], "the data is too sparse for an interval", fleet)
            return
        more["diameter_nm"] = channel_diameter(name)
        self._found[name, fleet] = Factor(
            self.method, name, fleet, self.unit(name), *factor, n, **more
        )

    def give_if_precise(self, name: str, fleet: str, factor: Estimate, n: int, **more: Any) -> bool:
        """For a part of the fleet, whose factor may be lost in the scatter of the other part."""
        if factor.half_width <= _WIDEST * factor.value:
            self.give(name, fleet, factor, n, **more)
            return True
        span = f"; its 95 % interval is {factor.low:.3g} to {factor.high:.3g} {self.unit(name)}"
        # Channels share one reason, and so one line in a list of reasons.
        reason = "it is negative" if factor.high < 0 else f"it is uncertain by over {_WIDEST:.0%}"
        self.withhold([name], reason + span * (not channel_diameter(name)), fleet)
        return False

    def withhold(self, names: Iterable[str], reason: str, *fleets: str) -> None:
        self._found |= {(name, fleet): reason for name in names for fleet in fleets or ["all"]}

    def blame_the_sizes(self, frame: Frame) -> None:
        """Gives the true reason for a class that has no data because no spectrum reaches it."""
        names = {name for name, _ in self._found if is_size_class(name)}
        lacking = {name for name in names if np.isnan(frame.column(name)).all()}
        if lacking and (spectra := commonest(frame.columns)):
            low_nm, *_, high_nm = spectra.grid.edges_nm
            reason = f"the size distributions cover only {low_nm:.4g} to {high_nm:.4g} nm"
            self._found |= {key: reason for key in self._found if key[0] in lacking}

    def add(self, name: str, about: Mapping[str, str], **values: Any) -> None:
        self.details.append(detail(name, about, **values))

    def _in_order(self) -> Iterator[tuple[str, str, Factor | str]]:
        for name, fleet in sorted(self._found, key=lambda key: in_size_order(key[0])):
            yield name, fleet, self._found[name, fleet]


def detail(name: str, about: Mapping[str, str], **values: Any) -> Detail:
    """Numbers that could not be worked out are left out."""
    plain = {key: v.item() if isinstance(v, np.generic) else v for key, v in values.items()}
    kept = {key: v for key, v in plain.items() if not isinstance(v, float) or math.isfinite(v)}
    return Detail(name, dict(about), kept)


def emission(name: str, declared: Declared) -> Emission:
    known = quantity(name, declared)
    assert known and known.emission
    return known.emission


def present(frame: Frame) -> list[str]:
    names = (name for name, column in frame.columns.items() if not np.isnan(column).all())
    return sorted(names, key=in_size_order)


def emitted(campaign: Campaign, frame: Frame, *but: str) -> list[str]:
    """The quantities that get a factor or a reason."""
    names = {*campaign.expected, *present(frame)}.difference(but)
    return sorted((n for n in names if is_emitted(n, campaign.declared)), key=in_size_order)


def groups(frame: Frame, names: Iterable[str], inputs: Floats) -> Iterator[tuple[list[str], Mask]]:
    """Those that are valid, with `inputs`, in the same intervals, as a spectrum's channels are."""
    found: dict[bytes, list[str]] = {}
    for name in names:
        found.setdefault(np.isfinite(frame.column(name) + inputs).tobytes(), []).append(name)
    return ((names, np.frombuffer(paired, np.bool_)) for paired, names in found.items())


def amounts(frame: Frame, names: list[str], used: Mask, declared: Declared) -> Floats:
    """A row for each quantity, in grams or particles per m³."""
    return np.array([frame.column(name)[used] * emission(name, declared).per_m3 for name in names])


def too_few(campaign: Campaign, paired: Mask, inputs: str, least: int = 0) -> str:
    """Why there are not enough intervals; empty if there are."""
    n, least = int((paired & campaign.in_sector).sum()), max(least, campaign.analysis.min_intervals)
    outside = f" (and {paired.sum() - n} outside the wind sector or without wind data)"
    reason = f"too few intervals with {inputs}: {n}{outside * bool(paired.sum() > n)}"
    return f"{reason}; {least} are needed" if n < least else ""


def no_signal(increments: Floats, name: str, unit: str) -> str:
    """Why a tracer's increments cannot carry a factor; empty if they can."""
    mean = bootstrap.mean(increments)
    measured = f"{mean.value:.3g} {unit}, 95 % interval {mean.low:.3g} to {mean.high:.3g}"
    if mean.high < 0:
        return f"the {name} increment is negative ({measured}); are the two sites swapped?"
    if mean.low <= 0:
        return f"the {name} increment is not distinguishable from zero ({measured})"
    return ""


def correlation(x: Floats, y: Floats) -> tuple[float, int]:
    """Pearson's r over the intervals that have both, and their number."""
    both = np.isfinite(x + y)
    x, y = x[both], y[both]
    is_varied = len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0
    return float(np.corrcoef(x, y)[0, 1]) if is_varied else math.nan, len(x)
