"""The absorption exponent, the share of wood smoke in black carbon, and what that depends on.

For each site and for the increment, the detail `absorption` has the exponent of the mean absorption
and the share of wood smoke. `exponent_sensitivity` has the same split with the exponent of traffic
± 0.1, with that of wood ± 0.2, and with the published pairs. A single interval has an exponent only
from 0.1 µg/m³ of black carbon.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kerbwatch.config.methods import Exponents
from kerbwatch.model.results import Caution
from kerbwatch.processing import bootstrap
from kerbwatch.processing.black_carbon import absorption_exponent, wood_black_carbon
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.methods.outcome import (
    IntervalSeries,
    Outcome,
    no_clear_increment,
    too_few_intervals,
)

_CHANNELS = ("bc", "bc_470", "bc_950")
_PUBLISHED = (Exponents(1.0, 2.0), Exponents(0.9, 1.68))  # Sandradewi et al.; Zotter et al. 2017
_TRAFFIC_STEP, _WOOD_STEP = 0.1, 0.2  # by which the sensitivity moves each exponent
_EXPONENTS_OF_AEROSOLS = (0.4, 4.0)
_MAX_WOOD_IN_INCREMENT = 0.1
_SHARE_MARGIN = 0.02  # by which a site's share may lie outside 0 to 1
_MIN_BC_FOR_EXPONENT = 0.1  # µg/m³; below it one interval's exponent is noise


class _Place(NamedTuple):
    """The intervals of a site, or of the increment, that have all three wavelengths."""

    name: str
    site: Frame
    subtracted: Frame | None = None

    def column(self, name: str) -> Floats:
        return self.site.column(name) - (self.subtracted.column(name) if self.subtracted else 0)

    def wood(self, exponents: Exponents) -> Floats:
        subtracted = wood_black_carbon(self.subtracted, exponents) if self.subtracted else 0
        return wood_black_carbon(self.site, exponents) - subtracted

    def wood_share(self, exponents: Exponents) -> Estimate:
        return bootstrap.ratio_of_sums(self.wood(exponents), self.column("bc"))

    def exponent(self) -> Estimate:
        """That of the mean absorption."""
        ratio = bootstrap.ratio_of_sums(self.column("bc_470"), self.column("bc_950"))
        return Estimate(*map(absorption_exponent, ratio))


def wood_smoke(campaign: Campaign) -> Outcome:
    """Describe each site's black carbon, and the increment's. It gives no factors itself."""
    outcome = Outcome("wood-smoke", campaign.declared)
    exponents, places = campaign.settings.exponents, list(_places(campaign))
    if not places:
        outcome.withhold(["bc_wood"], _why_not(campaign))
    for place in places:
        exponent, share, bc = place.exponent(), place.wood_share(exponents), place.column("bc")
        outcome.add_detail(
            "absorption",
            {"place": place.name},
            exponent=exponent.value,
            exponent_low=exponent.low,
            exponent_high=exponent.high,
            wood_share=share.value,
            wood_share_low=share.low,
            wood_share_high=share.high,
            bc_traffic=bc.mean() * (1 - share.value),
            bc_wood=bc.mean() * share.value,
            unit=outcome.concentration_unit("bc"),
            n=len(bc),
        )
        for other in _other_exponents(exponents):
            other_share = place.wood_share(other).value
            outcome.add_detail(
                "exponent_sensitivity",
                {"place": place.name}
                | {"traffic_exponent": f"{other.traffic:g}", "wood_exponent": f"{other.wood:g}"},
                wood_share=other_share,
                bc_traffic=bc.mean() * (1 - other_share),
                unit=outcome.concentration_unit("bc"),
            )
    outcome.add_caution(wrong_exponent(campaign))
    return outcome


def _why_not(campaign: Campaign) -> str:
    missing = [name for name in _CHANNELS if np.isnan(campaign.site.column(name)).all()]
    if missing:
        cure = "in a table from an AE33, give --column BC2=bc_470 --column BC7=bc_950"
        return f"the kerbside has no {', '.join(missing)}; {cure}"
    valid = np.isfinite(sum(map(campaign.site.column, _CHANNELS)))
    reason = too_few_intervals(campaign, valid, ", ".join(_CHANNELS))
    return reason or "the mean of the black carbon is not clearly above zero"


def interval_series(campaign: Campaign) -> Iterator[IntervalSeries]:
    """Yield each site's absorption exponent and both parts of its black carbon."""
    for place, site in (("kerbside", campaign.site), ("background", campaign.other_site)):
        bc_950 = site.column("bc_950")
        ratios = site.column("bc_470") / np.where(bc_950 >= _MIN_BC_FOR_EXPONENT, bc_950, np.nan)
        exponents = np.array([absorption_exponent(ratio) for ratio in ratios.tolist()])
        yield IntervalSeries("absorption_exponent", {"place": place}, "", exponents)
        for name in ("bc_traffic", "bc_wood"):
            yield IntervalSeries(name, {"place": place}, "ug/m3", site.column(name))


def wrong_exponent(campaign: Campaign) -> Caution | None:
    """Report exponents that put the street's own soot to wood, or give a share beyond 0 to 1."""
    exponents = campaign.settings.exponents
    places = list(_places(campaign))
    for place in places:
        lowest, highest = _EXPONENTS_OF_AEROSOLS
        if not place.subtracted and not lowest <= place.exponent().value <= highest:
            ratio = place.column("bc_470").sum() / place.column("bc_950").sum()
            text = (
                f"At the {place.name}, bc_470 is {ratio:.3g} times bc_950, which no aerosol gives."
                " The split of black carbon is wrong. Check both channels, and their units."
            )
            return Caution("implausible", "bc_traffic", text)
    for place in reversed(places):  # the increment says most about the traffic
        share = place.wood_share(exponents)
        found = (
            f"The {place.name} has an absorption exponent of {place.exponent().value:.2f}. With"
            f" {exponents.traffic:g} for traffic and {exponents.wood:g} for wood,"
            f" {share.value * 100:.0f} % of its black carbon is put to wood smoke."
        )
        if place.subtracted:
            if abs(share.value) > _MAX_WOOD_IN_INCREMENT and share.low * share.high > 0:
                cure = (
                    "An increment is the traffic's own, so take its exponent for traffic, unless"
                    " wood is burnt near one site or the two aethalometers disagree."
                )
                return Caution("wrong_exponent", "bc_traffic", f"{found} {cure}")
        elif share.high < -_SHARE_MARGIN or share.low > 1 + _SHARE_MARGIN:
            cure = "That cannot be. Choose exponents on either side of the measured one."
            return Caution("wrong_exponent", "bc_traffic", f"{found} {cure}")
    return None


def sensitivity_note(campaign: Campaign) -> str:
    """Say how much `bc_traffic` depends on the exponents. It is empty if they were not used."""
    exponents, places = campaign.settings.exponents, list(_places(campaign))
    place = next((one for one in places if one.subtracted), places[0] if places else None)
    if place is None:
        return ""
    chosen, *others = (1 - place.wood_share(one).value for one in _other_exponents(exponents))
    text = (
        f"It rests on absorption exponents of {exponents.traffic:g} for traffic and"
        f" {exponents.wood:g} for wood, whose error is not in the interval."
    )
    if chosen <= 0:
        return text
    low, high = (100 * (end(chosen, *others) / chosen - 1) for end in (min, max))
    return (
        f"{text} Other usual exponents change the {place.name}'s mean by {low:+.0f} to"
        f" {high:+.0f} %."
    )


def _other_exponents(chosen: Exponents) -> list[Exponents]:
    """The chosen pair first, then each exponent a step lower and higher, and the published ones."""
    pairs = [chosen]
    pairs += [chosen._replace(traffic=chosen.traffic + sign * _TRAFFIC_STEP) for sign in (-1, 1)]
    pairs += [chosen._replace(wood=chosen.wood + sign * _WOOD_STEP) for sign in (-1, 1)]
    rounded = (Exponents(round(one.traffic, 4), round(one.wood, 4)) for one in pairs)
    return list(dict.fromkeys([*rounded, *_PUBLISHED]))


def _places(campaign: Campaign) -> Iterator[_Place]:
    """Yield each site and then the increment, if it has enough intervals and clearly some soot."""
    candidates = [
        _with_channels("kerbside", campaign.is_selected, campaign.site),
        _with_channels("background", campaign.is_selected, campaign.other_site),
        _with_channels("increment", campaign.in_sector, campaign.kerbside, campaign.background),
    ]
    for place in candidates:
        has_enough = len(place.site.start_ms) >= campaign.analysis.min_intervals
        if has_enough and not any(no_clear_increment(place.column(n)) for n in ("bc", "bc_950")):
            yield place


def _with_channels(name: str, rows: Mask, *sites: Frame) -> _Place:
    channels = [Frame(site.start_ms, {n: site.column(n) for n in _CHANNELS}) for site in sites]
    is_valid = np.isfinite(np.sum([list(site.columns.values()) for site in channels], axis=(0, 1)))
    return _Place(name, *(site.rows(rows & is_valid) for site in channels))
