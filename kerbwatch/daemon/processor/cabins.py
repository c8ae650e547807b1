"""What the processor knows of the acquirers, and the comparing of their clocks with its own."""

import time
from collections.abc import Iterator

from msgspec import structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.health.beacon import STALE_S, decoded_status
from kerbwatch.daemon.health.health import absent
from kerbwatch.daemon.health.timekeeper import Timekeeper
from kerbwatch.daemon.mqtt.messages import FORMAT, TimeReply
from kerbwatch.model.faults import Fault
from kerbwatch.model.status import ClockStatus, Offset, Status, Trust, role_name
from kerbwatch.model.time import roughly


class Cabins:
    def __init__(self, station: Station, clock: Timekeeper) -> None:
        self._station, self._clock = station, clock
        self._started_at = time.monotonic()
        self._heard: dict[str, tuple[Status, float]] = {}
        self._last_running: dict[str, tuple[Status, float]] = {}
        self._away = {site: Fault(role_name(site), "it is back") for site in station.cabins}

    def hear(self, site: str, payload: bytes, is_retained: bool) -> TimeReply | None:
        if site not in self._away:
            return None
        try:
            status = structs.replace(decoded_status(payload), site=site)
        except ValueError as error:
            status = absent(self._station, site, str(error))
        if is_retained and status.running:
            return None  # of unknown age
        self._heard[site] = status, time.monotonic()
        if not status.running or status.steady_ms is None:
            return None
        self._last_running[site] = self._heard[site]
        clock = self._clock
        best = clock.computer, clock.trust, 0
        if other := max(self._clocks(), key=lambda one: one[0].trust, default=None):
            theirs, offset = other
            outranks = theirs.trust > max(clock.trust, Trust.UNCONFIRMED)
            clock.compare(offset.low_ms, offset.high_ms, theirs.trust, outranks)
            if theirs.trust > clock.trust and offset.era == clock.era:
                best = theirs.computer, theirs.trust, offset.middle_ms
        return TimeReply(
            FORMAT, status.instance, status.steady_ms, clock.now_ms(), clock.era, *best
        )

    def statuses(self) -> list[Status]:
        return [self._status(site) for site in self._away]

    def _status(self, site: str) -> Status:
        now = time.monotonic()
        status, heard_at = self._heard.get(site, (None, self._started_at))
        if status is None or (status.running and now - heard_at > STALE_S):
            why = f"nothing has been heard from it for {roughly((now - heard_at) * 1000)}"
            status = absent(self._station, site, why)
        if status.running:
            self._away[site].clear()
        elif status.problems and now - self._started_at > STALE_S:
            self._away[site].raise_(status.problems[0].text, "away")
        last, last_at = self._last_running.get(site, (status, now))
        ages = {one.name: one.age_s for one in last.instruments if one.age_s is not None}
        instruments = [
            structs.replace(one, age_s=round(ages[one.name] + now - last_at, 1))
            if one.name in ages
            else one
            for one in status.instruments
        ]
        return structs.replace(status, instruments=instruments)

    def _clocks(self) -> Iterator[tuple[ClockStatus, Offset]]:
        """Those of other computers that have been measured against our present time."""
        for status, heard_at in self._heard.values():
            theirs, ours = status.clock, self._clock
            if (
                theirs
                and theirs.offset
                and theirs.offset.era == ours.era
                and theirs.computer != ours.computer
                and theirs.trust > Trust.WRONG
                and time.monotonic() - heard_at < STALE_S
            ):
                yield theirs, theirs.offset
