"""A campaign's sites as they are shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from kerbwatch.model.quantities import is_from_sizer, unit_of
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.outcome import present
from kerbwatch.views.labels import rank

_SIDES = {"kerbside": "Downwind", "background": "Upwind"}
_MINOR = ("no", "pa", "pv", "pm_nonexhaust")


@dataclass(frozen=True)
class Places:
    campaign: Campaign
    site_labels: Mapping[str, str] = field(default_factory=dict)  # by place

    @cached_property
    def frames(self) -> dict[str, Frame]:
        campaign = self.campaign
        if not present(campaign.other_site):
            return {"kerbside": campaign.site}
        # What one site has while the other has not is still its own.
        frames = campaign.site, campaign.other_site, campaign.differences
        if campaign.settings.both_sides:
            frames = *campaign.by_role, campaign.differences.only(campaign.in_sector)
        return dict(zip(("kerbside", "background", "increment"), frames, strict=True))

    @cached_property
    def measured(self) -> list[tuple[str, Frame]]:
        """By label: each site where it stands, in any wind, and then their difference."""
        campaign, frames = self.campaign, dict(self.frames)
        if campaign.settings.both_sides and "background" in frames:
            frames |= {"kerbside": campaign.site, "background": campaign.other_site}
            frames["increment"] = campaign.differences
        return [(self._own_label(place), frame) for place, frame in frames.items()]

    def label(self, place: str) -> str:
        if self.campaign.settings.both_sides and place in _SIDES:
            return _SIDES[place]
        return self._own_label(place)

    def unit_of(self, name: str) -> str:
        return unit_of(name, self.campaign.declared)

    def _own_label(self, place: str) -> str:
        return self.site_labels.get(place) or place.capitalize()

    @cached_property
    def quantities(self) -> list[str]:
        """All but the size channels."""
        names = {name for _, frame in self.measured for name in present(frame)}
        return sorted((name for name in names if not channel_diameter(name)), key=rank)

    @cached_property
    def main(self) -> list[str]:
        """The pollutants that get a picture of their own."""
        names = [name for name in self.quantities if not is_from_sizer(name) and name not in _MINOR]
        return ["pn_sizer"] * ("pn" not in names and "pn_sizer" in self.quantities) + names
