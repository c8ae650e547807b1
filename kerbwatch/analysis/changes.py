"""The verdicts on a street's interventions, and its watch for a lasting shift.

The running station and `analyse --station` both get their verdicts here. The method itself is
imported only when it is needed, because its libraries are slow to load.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from msgspec import structs

from kerbwatch.analysis.remarks import Remarks
from kerbwatch.config.changes import ChangeSettings, Intervention
from kerbwatch.model.quantities import is_size_resolved
from kerbwatch.model.results import NO_CLEAR_CHANGE, WATCH, Changes
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import DAY_MS, WEEK_MS, format_date
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.outcome import Outcome
from kerbwatch.processing.sizes.spectra import on_commonest_range

if TYPE_CHECKING:
    from kerbwatch.processing.change.series import Series

_MIN_SIDE_WEEKS = 2
_MIN_WATCH_WEEKS = 6
_MIN_APART_MS = 4 * WEEK_MS  # interventions that are closer than this cannot be told apart


def record_period(
    settings: ChangeSettings, intervention: Intervention | None, end_ms: int
) -> tuple[int, int]:
    """Return the start and end of the record for an intervention, or for None that of the watch.

    An intervention's record stops at its neighbours, whose effects would be taken for its own.
    """
    if intervention is None:
        return max(end_ms - settings.watch_ms, 0), end_ms
    at_ms = intervention.time_ms
    others_ms = [other.time_ms for other in settings.interventions]
    earlier_ms = [ms for ms in others_ms if ms <= at_ms - _MIN_APART_MS]
    later_ms = [ms for ms in others_ms if ms >= at_ms + _MIN_APART_MS]
    from_ms = max(0, at_ms - settings.side_ms, *earlier_ms)
    return min(from_ms, end_ms), min(end_ms, at_ms + settings.side_ms, *later_ms)


def intervention_outcomes(campaign: Campaign, remarks: Remarks) -> Outcome:
    """Test each of the campaign's interventions, and give all verdicts as one method's outcome."""
    end_ms = int(campaign.start_ms[-1]) + campaign.analysis.interval_ms
    merged = Outcome("change", campaign.declared)
    reasons: dict[str, list[str]] = {}
    for intervention in campaign.settings.change.interventions:
        name = intervention.name
        record = cut_record(campaign, intervention, end_ms)
        outcome, text = _test_intervention(record, intervention, end_ms)
        remarks.add(f'intervention "{name}" on {format_date(intervention.time_ms)}: {text}')
        merged.changes += outcome.changes
        merged.details += [
            structs.replace(detail, about=detail.about | {"intervention": name})
            for detail in outcome.details
        ]
        for withheld in outcome.withheld:
            reasons.setdefault(withheld.quantity, []).append(f'"{name}": {withheld.reason}')
    for quantity, own in reasons.items():
        merged.withhold([quantity], "; ".join(own))
    return merged


def current_changes(
    street: str, record: Campaign, intervention: Intervention | None, end_ms: int
) -> Changes:
    """Test an intervention, or for None search for a shift. Give the result as it is stored.

    `record` comes from `cut_record`.
    """
    record = replace(record, wants_hourly_results=False)
    if intervention:
        outcome, text = _test_intervention(record, intervention, end_ms)
    else:
        outcome, text = _search(record)
    from_ms, to_ms = _extent(record) if len(record.start_ms) else (None, None)
    return Changes(
        street=street,
        test=intervention.tag if intervention else WATCH,
        time_ms=end_ms,
        text=text,
        name=intervention.name if intervention else "",
        at_ms=intervention.time_ms if intervention else None,
        from_ms=from_ms,
        to_ms=to_ms,
        changes=outcome.changes,
        withheld=outcome.withheld,
    )


def cut_record(campaign: Campaign, intervention: Intervention | None, end_ms: int) -> Campaign:
    """Cut out the test's record, from the kerbside's first valid mean in it to its last."""
    part = campaign.between(*record_period(campaign.settings.change, intervention, end_ms))
    starts_ms = part.start_ms[part.site.has_data()]
    part = part.between(starts_ms[0], starts_ms[-1] + 1) if len(starts_ms) else part.between(0, 0)
    split_ms = intervention.time_ms if intervention else None
    # Single size channels are not tested, and would take most of a long record's memory.
    return replace(
        part,
        settings=replace(part.settings, split_ms=split_ms),
        site=_without_channels(on_commonest_range(part.site)),
        increments=_without_channels(part.differences),
        kerbside=_without_channels(part.kerbside),
        background=_without_channels(part.background),
        background_as_given=_without_channels(part.background_as_given),
    )


def _without_channels(frame: Frame) -> Frame:
    columns = {name: own for name, own in frame.columns.items() if not channel_diameter(name)}
    return Frame(frame.start_ms, columns)


def _extent(record: Campaign) -> tuple[int, int]:
    return int(record.start_ms[0]), int(record.start_ms[-1]) + record.analysis.interval_ms


def _test_intervention(
    record: Campaign, intervention: Intervention, end_ms: int
) -> tuple[Outcome, str]:
    """Return the verdicts, and a sentence on the record that was used or on what it lacks."""
    at_ms = intervention.time_ms
    lack = _what_the_record_lacks(record, at_ms, end_ms)
    if lack:
        return Outcome("change", record.declared), lack
    outcome = _run(record, lambda _: True)
    notes = [
        f'"{other.name}" is too near in time for the two to be told apart.'
        for other in record.settings.change.interventions
        if 0 < abs(other.time_ms - at_ms) < _MIN_APART_MS
    ]
    outcome.changes = [
        structs.replace(change, name=intervention.name, notes=[*change.notes, *notes])
        for change in outcome.changes
    ]
    period = "the record from {} to {}".format(*map(format_date, _extent(record)))
    if not outcome.changes:
        return outcome, f"No series can be tested in {period}."
    return outcome, f"Tested on {period}."


def _what_the_record_lacks(record: Campaign, at_ms: int, end_ms: int) -> str:
    side_ms = _MIN_SIDE_WEEKS * WEEK_MS
    needed = f"{_MIN_SIDE_WEEKS} weeks of data"
    if end_ms <= at_ms:
        return (
            f"The date is still to come. A verdict needs {needed} on each side of it, so the first"
            f" can be given on {format_date(at_ms + side_ms)}."
        )
    from_ms, to_ms = _extent(record) if len(record.start_ms) else (at_ms, at_ms)
    if at_ms - from_ms < side_ms:
        return f"A verdict needs {needed} before the date. Import earlier data, if there is any."
    if to_ms - at_ms < side_ms:
        so_far = _days_so_far(max(to_ms - at_ms, 0), side_ms)
        return f"Waiting for {needed} after the date; {so_far}."
    return ""


def _days_so_far(length_ms: int, needed_ms: int) -> str:
    return f"the record has {length_ms // DAY_MS} of the {needed_ms // DAY_MS} days"


def _search(record: Campaign) -> tuple[Outcome, str]:
    """Search the ratios to NOx, or the increments if there is no ratio. Sum it up in a sentence."""
    from_ms, to_ms = _extent(record) if len(record.start_ms) else (0, 0)
    if to_ms - from_ms < _MIN_WATCH_WEEKS * WEEK_MS:
        return Outcome("change", record.declared), (
            f"The watch for a lasting shift is waiting for {_MIN_WATCH_WEEKS} weeks of data;"
            f" {_days_so_far(to_ms - from_ms, _MIN_WATCH_WEEKS * WEEK_MS)}."
        )
    subject = "the ratios to NOx"
    outcome = _run(record, lambda series: _is_watched(series, "ratio"))
    if not (outcome.changes or outcome.withheld):
        subject = "the increments (there is no ratio to NOx)"
        outcome = _run(record, lambda series: _is_watched(series, "increment"))
    period = f"from {format_date(from_ms)} to {format_date(to_ms)}"
    if any(change.verdict != NO_CLEAR_CHANGE for change in outcome.changes):
        return outcome, f"Found by searching {subject} {period}."
    if outcome.changes:
        return outcome, f"No lasting shift was found in {subject} {period}."
    if outcome.withheld:
        first = outcome.withheld[0]
        return outcome, (
            f"Nothing could be searched for a lasting shift {period} ({first.quantity},"
            f" {first.reason})."
        )
    return outcome, (
        "There is nothing to watch for a lasting shift. That needs NOx and another pollutant at the"
        " kerbside, or a pollutant at both sites."
    )


def _is_watched(series: "Series", of: str) -> bool:
    # NO is NOx less NO2, so it would only repeat a shift of theirs.
    return series.of == of and series.quantity != "no" and not is_size_resolved(series.quantity)


def _run(record: Campaign, is_wanted: Callable[["Series"], bool]) -> Outcome:
    from kerbwatch.processing.methods.change import change

    return change(record, is_wanted)
