"""Decides when a problem is told, and when its end is. There is no I/O here, and no clock.

Time is counted in the steps that `advance` is given. So neither a wrong clock nor the time for
which the processor was stopped can start or end an alarm.

- A problem must last for `start_after`, and be gone for `end_after` without a break. The status
  shows a single event for 5 min, so a longer `start_after` hides such events.
- A warning that turns critical is told once more, as WORSE.
- A problem that returns within a day of its end must be gone four times as long before the next
  end, up to 12 h.
- What happens within 30 s goes into one message.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from kerbwatch.model.time import DAY_MS, HOUR_MS

# A caution near its limit comes and goes as its window moves on.
CAUTION_START_MS, CAUTION_END_MS = 2 * HOUR_MS, DAY_MS
# An alarm that returns within a day of its end must be gone four times as long before the next.
_REMEMBERED_MS, _RETURN_FACTOR, _LONGEST_END_MS = DAY_MS, 4, 12 * HOUR_MS
_FIGURE = re.compile(r"\d[\d.]*( (s|min|h|days?|years?)\b)?")

Level = Literal["caution", "warning", "critical"]


class Finding(Struct, frozen=True):
    """A problem as it is seen at one moment."""

    source: str  # what shows it, as a key of `Observation.sources`
    subject: str
    text: str
    level: Level
    # Identifies it among the problems of its subject. Without a kind, its text has to do that.
    kind: str = ""


class Observation(NamedTuple):
    """What is wrong now, and which sources can be seen now."""

    findings: Sequence[Finding]
    sources: Mapping[str, bool]  # an entry for "a/b" also holds for "a/b/c", if that has none

    def can_see(self, source: str) -> bool | None:
        """Return whether the source's state is known, or None if the station no longer has it."""
        while source and source not in self.sources:
            source = source.rpartition("/")[0]
        return self.sources.get(source)


class Alarm(Struct, frozen=True):
    """A problem that is being timed, has been told, or has lately ended."""

    finding: Finding  # as it was last seen
    since_ms: int | None  # when it was first seen; None if the clock was wrong
    seen_ms: int | None  # when it was last seen
    told: Level | None = None  # None before its start is told, and after its end is
    is_shown: bool = True  # whether the latest step saw it
    lasted_ms: int = 0  # over all its spells, until it is told
    gone_ms: int = 0  # without a break
    other_level_ms: int = 0  # for which its level has differed from the one that was told
    times_ended: int = 0
    has_ended: bool = False


class Event(Struct, frozen=True):
    """Something to tell."""

    what: Literal["started", "worse", "ended", "removed", "summary"]
    subject: str
    text: str
    since_ms: int | None = None
    until_ms: int | None = None
    level: Level = "warning"


class Delays(NamedTuple):
    start_ms: int
    end_ms: int


def advance(
    alarms: Sequence[Alarm],
    observation: Observation,
    elapsed_ms: int,
    now_ms: int | None,
    delays: Delays,
) -> tuple[list[Alarm], list[Event]]:
    """Return the alarms after one more observation, and what is to be told.

    `now_ms` is only written into the messages. An alarm whose source cannot be seen stands still.
    """
    findings = [one for one in observation.findings if observation.can_see(one.source)]
    matched, new = _match(alarms, findings)
    steps: list[tuple[Alarm | None, Event | None]] = []
    for index, alarm in enumerate(alarms):
        can_see = observation.can_see(alarm.finding.source)
        if index in matched:
            steps.append(_present(alarm, matched[index], elapsed_ms, now_ms, delays))
        elif can_see:
            steps.append(_absent(alarm, elapsed_ms, delays))
        elif can_see is None:
            steps.append((None, _event("removed", alarm) if alarm.told else None))
        else:
            steps.append((replace(alarm, is_shown=False), None))
    steps += [(Alarm(finding, now_ms, now_ms), None) for finding in new]
    return [alarm for alarm, _ in steps if alarm], [event for _, event in steps if event]


def _match(
    alarms: Sequence[Alarm], findings: Sequence[Finding]
) -> tuple[dict[int, Finding], list[Finding]]:
    """Return the finding that continues each alarm, by the alarm's index, and the new findings.

    One subject can have several problems, and the text of each can change. So the surest matches
    are made first. The last rule is for a text that has replaced another from one step to the next.
    """
    rules: list[Callable[[Alarm, Finding], bool]] = [
        lambda alarm, one: not alarm.has_ended and alarm.finding.text == one.text,
        lambda alarm, one: not alarm.has_ended and _wording(alarm.finding) == _wording(one),
        lambda alarm, one: alarm.is_shown or bool(one.kind),
        lambda alarm, one: _wording(alarm.finding) == _wording(one),
    ]
    unmatched: dict[tuple[str, str, str], list[int]] = {}
    for index, alarm in enumerate(alarms):
        unmatched.setdefault(topic_of(alarm.finding), []).append(index)
    matched: dict[int, Finding] = {}
    new = list(dict.fromkeys(findings))
    for rule in rules:
        for finding in list(new):
            candidates = unmatched.get(topic_of(finding), [])
            found = next((index for index in candidates if rule(alarms[index], finding)), None)
            if found is not None:
                matched[found] = finding
                candidates.remove(found)
                new.remove(finding)
    return matched, new


def topic_of(finding: Finding) -> tuple[str, str, str]:
    """Return what two findings must have in common to be the same problem."""
    return finding.source, finding.subject, finding.kind


def _wording(finding: Finding) -> str:
    return _FIGURE.sub("#", finding.text.removeprefix("now and then: "))


def _present(
    alarm: Alarm, finding: Finding, elapsed_ms: int, now_ms: int | None, delays: Delays
) -> tuple[Alarm, Event | None]:
    if alarm.has_ended:
        return Alarm(finding, now_ms, now_ms, times_ended=alarm.times_ended), None
    alarm = replace(alarm, finding=finding, seen_ms=now_ms, is_shown=True, gone_ms=0)
    start_ms = max(delays.start_ms, CAUTION_START_MS if finding.level == "caution" else 0)
    if not alarm.told:
        alarm = replace(alarm, lasted_ms=alarm.lasted_ms + elapsed_ms)
        if alarm.lasted_ms < start_ms:
            return alarm, None
        return replace(alarm, told=finding.level), _event("started", alarm)
    if finding.level == alarm.told:
        return replace(alarm, other_level_ms=0), None
    # A warning that turns critical is told. The way back is not, but lets that be told again.
    is_worse = finding.level == "critical"
    alarm = replace(alarm, other_level_ms=alarm.other_level_ms + elapsed_ms)
    if alarm.other_level_ms < (start_ms if is_worse else _LONGEST_END_MS):
        return alarm, None
    event = _event("worse", alarm) if is_worse else None
    return replace(alarm, told=finding.level, other_level_ms=0), event


def _absent(alarm: Alarm, elapsed_ms: int, delays: Delays) -> tuple[Alarm | None, Event | None]:
    # The problem may have lasted for most of the step after which it was first missed.
    gone_ms = 0 if alarm.is_shown else alarm.gone_ms + elapsed_ms
    alarm = replace(alarm, is_shown=False, gone_ms=gone_ms, other_level_ms=0)
    if alarm.has_ended:
        return (alarm if gone_ms < _REMEMBERED_MS else None), None
    end_ms = max(delays.end_ms, CAUTION_END_MS if alarm.finding.level == "caution" else 0)
    if not alarm.told:
        if gone_ms < end_ms:
            return alarm, None
        return (replace(alarm, has_ended=True) if alarm.times_ended else None), None
    if gone_ms < max(end_ms, min(end_ms * _RETURN_FACTOR**alarm.times_ended, _LONGEST_END_MS)):
        return alarm, None
    ended = replace(alarm, told=None, gone_ms=0, times_ended=alarm.times_ended + 1, has_ended=True)
    return ended, _event("ended", alarm)


def _event(what: Literal["started", "worse", "ended", "removed"], alarm: Alarm) -> Event:
    finding = alarm.finding
    until_ms = alarm.seen_ms if what == "ended" else None
    return Event(what, finding.subject, finding.text, alarm.since_ms, until_ms, finding.level)
