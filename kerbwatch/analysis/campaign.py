"""Assembles a street's interval means, from any source, into the campaign that methods work on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.model.quantities import Declared
from kerbwatch.model.results import Plumes
from kerbwatch.processing.campaign import Campaign, campaign_of
from kerbwatch.processing.frame import Frame


@dataclass(frozen=True, kw_only=True)
class StreetMeans:
    """What a source knows of one street, as means over intervals of `interval_ms`."""

    interval_ms: int
    kerbside: Frame
    background: Frame = field(default_factory=Frame)
    wind: Frame = field(default_factory=Frame)  # the means of the site whose wind counts
    # Further weather, traffic and dilution. For each quantity, the first that has a value holds.
    others: Sequence[Frame] = ()
    declared: Declared = field(default_factory=dict)  # the pollutants of no built-in name
    expected: frozenset[str] = frozenset()  # what gets a reason even if it has no data at all
    light_bore: "StreetMeans | None" = None
    plumes: Sequence[Plumes] = ()
    is_simulated: bool = False


def assemble(means: StreetMeans, settings: AnalysisSettings, is_open: bool = False) -> Campaign:
    """Subtract the background, and put the weather and the traffic beside the increments.

    The campaign runs from the kerbside's first interval to its last. If `is_open`, it runs as far
    as any site has data, so that a live view shows the other sites while the kerbside is down.
    """
    campaign = campaign_of(
        settings.street,
        replace(settings.analysis, interval_ms=means.interval_ms),
        settings.calendar,
        means.kerbside,
        means.background,
        means.wind,
        means.others,
        is_open,
        means.declared,
    )
    light_bore = None
    if means.light_bore is not None:
        of_bore = replace(settings, street=settings.light_bore or settings.street)
        light_bore = assemble(means.light_bore, of_bore)
    return replace(
        campaign,
        expected=means.expected,
        light_bore=light_bore,
        plumes=means.plumes,
        is_simulated=means.is_simulated,
    )
