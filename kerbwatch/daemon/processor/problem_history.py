"""Since when each of a station's problems has lasted, and which ones have lately ended.

The alarms' rules decide whether a problem is still the same one. Unlike the alarms, this needs no
[alarms] table and has no delay, and the processor keeps it in its store.
"""

import logging
import time
from collections.abc import Sequence

import msgspec
from msgspec import Struct, structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.alarms.decision import Alarm, Delays, Finding, Observation, advance, topic_of
from kerbwatch.daemon.alarms.findings import finding_of, observe
from kerbwatch.daemon.health.status_reporter import STALE_S, STATUS_INTERVAL_S
from kerbwatch.model.status import EndedProblem, Status, role_name
from kerbwatch.model.time import DAY_MS, MINUTE_MS

log = logging.getLogger("kerbwatch")

# A problem that is back within a minute, as after a restart, counts as the same one.
_DELAYS = Delays(start_ms=0, end_ms=MINUTE_MS)
_MAX_ENDED = 20
_KEEP_ENDED_MS = 30 * DAY_MS
_SHORTEST_STOP_MS = MINUTE_MS
_RESTORED = "it stopped at some time between its backup and the restore"


class _Saved(Struct):
    lasting: list[Alarm] = []
    ended: list[EndedProblem] = []  # the latest first


class ProblemHistory:
    """Follows the problems in the processor's statuses. `saved` is what `encoded` last returned."""

    def __init__(self, station: Station, saved: str) -> None:
        self._station = station
        try:
            self._state = msgspec.json.decode(saved, type=_Saved)
        except ValueError as error:
            log.warning("the list of past problems cannot be read, and starts anew: %s", error)
            self._state = _Saved()
        self._seen = Observation([], {})
        self._started_at = self._updated_at = time.monotonic()
        self._heard_from: set[str] = set()

    def encoded(self) -> str:
        return msgspec.json.encode(self._state).decode()

    def add_stop(self, from_ms: int, to_ms: int, is_restored: bool = False) -> None:
        """Record that the processor did not run, unless that was only for a restart.

        A store that `is_restored` knows only the time of its backup, and not that of the stop.
        """
        if from_ms and to_ms - from_ms > _SHORTEST_STOP_MS:
            text = _RESTORED if is_restored else "it was not running"
            stop = EndedProblem("critical", role_name(None), text, from_ms, to_ms)
            self._state.ended = _latest([stop, *self._state.ended])

    def update(self, statuses: Sequence[Status], now_ms: int | None) -> list[Status]:
        """Take in the present statuses, and return them with `since_ms` in their problems.

        `now_ms` is None while the clock is wrong.
        """
        state, now = self._state, time.monotonic()
        elapsed_ms = round(1000 * min(now - self._updated_at, 2 * STATUS_INTERVAL_S))
        self._updated_at = now
        findings = [self._findings(status) for status in statuses]
        self._seen = self._observe(statuses, [one for own in findings for one in own])
        before = state.lasting
        alarms, _ = advance(before, self._seen, elapsed_ms, now_ms, _DELAYS)
        state.lasting = [alarm for alarm in alarms if not alarm.has_ended]
        ended = [_as_ended(alarm) for alarm in alarms if alarm.has_ended]
        state.ended = _latest([*ended, *state.ended])

        dated = []
        for status, own in zip(statuses, findings, strict=True):
            problems = [
                structs.replace(problem, since_ms=self._since_ms(finding))
                for problem, finding in zip(status.problems, own, strict=True)
            ]
            dated.append(structs.replace(status, problems=problems))
        return dated

    def recently_ended(self, now_ms: int) -> list[EndedProblem]:
        """Return the latest problems that are over. Those of a cabin that is not heard are not."""
        just_ended = [
            _as_ended(alarm)
            for alarm in self._state.lasting
            if alarm.told and not alarm.is_shown and self._seen.can_see(alarm.finding.source)
        ]
        return [
            problem
            for problem in _latest([*just_ended, *self._state.ended])
            if problem.until_ms is None or now_ms - problem.until_ms < _KEEP_ENDED_MS
        ]

    def _findings(self, status: Status) -> list[Finding]:
        return [
            structs.replace(finding_of(self._station, status, problem), level=problem.level)
            for problem in status.problems
        ]

    def _observe(self, statuses: Sequence[Status], findings: Sequence[Finding]) -> Observation:
        """Just after the processor's start, a cabin that is yet to be heard is no problem."""
        self._heard_from |= {status.site for status in statuses if status.site and status.running}
        has_listened = time.monotonic() - self._started_at > STALE_S
        sources = dict(observe(self._station, statuses, None, (), has_listened).sources)
        sources |= {f"link/{site}": True for site in self._heard_from}
        sources |= {one.source: True for one in findings if not one.source.startswith("link/")}
        return Observation(findings, sources)

    def _since_ms(self, finding: Finding) -> int | None:
        lasting = self._state.lasting
        same = [alarm for alarm in lasting if alarm.finding == finding]
        same = same or [alarm for alarm in lasting if topic_of(alarm.finding) == topic_of(finding)]
        return same[0].since_ms if same else None


def _as_ended(alarm: Alarm) -> EndedProblem:
    found = alarm.finding
    return EndedProblem(found.level, found.subject, found.text, alarm.since_ms, alarm.seen_ms)


def _latest(problems: Sequence[EndedProblem]) -> list[EndedProblem]:
    return sorted(problems, key=lambda problem: -(problem.until_ms or 0))[:_MAX_ENDED]
