"""The results of the method "change", gathered by series and named for a reader."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

from kerbwatch.analysis.result import StreetResult
from kerbwatch.model.results import NO_CLEAR_CHANGE, Change, Detail
from kerbwatch.model.time import date_for_reader
from kerbwatch.views.labels import display_order, quantity_label

# What can be tested of a pollutant, by `Change.of`, in the order in which it is shown.
MEASURES = {"kerbside": "concentration", "increment": "increment", "ratio": "ratio to NOx"}


@dataclass(frozen=True)
class SeriesChanges:
    """One pollutant's concentration, increment or ratio to NOx, with its verdicts and details."""

    changes: Sequence[Change]  # by date; only a search can give more than one
    details: Sequence[Detail]
    zone: tzinfo

    @property
    def pollutant(self) -> str:
        return pollutant_name(self.changes[0].quantity)

    @property
    def measure(self) -> str:
        return MEASURES[self.changes[0].of]

    @property
    def name(self) -> str:
        return f"{self.pollutant} {self.measure}"

    @property
    def is_searched(self) -> bool:
        return self.changes[0].at_low_ms is not None

    @property
    def has_clear_change(self) -> bool:
        return any(map(is_clear, self.changes))

    @property
    def is_adjusted_for_wind(self) -> bool:
        return bool({"wind_speed", "wind_direction"} & set(self.changes[0].adjusted_for))

    def records(self, name: str) -> list[dict[str, Any]]:
        """Return the tags and values of each detail of this name."""
        return [detail.about | detail.values for detail in self.details if detail.name == name]

    def date(self, time_ms: int) -> str:
        """Return the local date, such as "1 December 2007"."""
        time = date_for_reader(time_ms, self.zone)
        return f"{time.day} {time:%B %Y}"


def changes_by_series(result: StreetResult, intervention: str) -> list[SeriesChanges]:
    """Return each series that was tested, in the order in which pollutants are shown."""
    changes: dict[tuple[str, str], list[Change]] = {}
    for change in sorted(result.changes, key=lambda change: change.at_ms):
        if change.name == intervention:
            changes.setdefault((change.quantity, change.of), []).append(change)
    details: dict[tuple[str, str], list[Detail]] = {}
    for detail in result.details["change"]:
        about = detail.about
        if about.get("intervention", "") == intervention:
            details.setdefault((about.get("quantity", ""), about.get("of", "")), []).append(detail)
    keys = sorted(changes, key=lambda key: (display_order(key[0]), list(MEASURES).index(key[1])))
    zone = result.campaign.calendar.zone
    return [SeriesChanges(changes[key], details.get(key, ()), zone) for key in keys]


def is_clear(change: Change) -> bool:
    return change.verdict != NO_CLEAR_CHANGE


def pollutant_name(quantity: str) -> str:
    """Return a label that can stand in a sentence, and from which a figure's name can be made."""
    return quantity_label(quantity).replace("<", "under").replace(">", "over")
