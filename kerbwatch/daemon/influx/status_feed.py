"""Writes the roles' statuses to InfluxDB. It does without the store, whose disk may be full."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NoReturn

from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.health.beacon import EVERY_S
from kerbwatch.daemon.influx.client import InfluxHttp, Unavailable
from kerbwatch.daemon.influx.schema import Point, measurement_of
from kerbwatch.daemon.tasks import in_background
from kerbwatch.model.status import Status
from kerbwatch.model.time import Clock

_MOST_WAITING = 50_000  # lines; ten hours of a usual station
_AT_ONCE = 5000
_FIGURES = (
    *("backlog", "backlog_s", "disk_free_bytes", "disk_bytes", "influx_age_s"),
    *("messages_set_aside", "lines_set_aside"),
)
_INSTRUMENT_LEVELS = {"ok": 0, "checking": 0, "starting": 0, "flagged": 1, "fault": 1}


async def feed_statuses(
    station: Station,
    influx: Influx,
    clock: Clock,
    known: Callable[[], list[Status]],
    may_write: Callable[[], bool],
) -> NoReturn:
    waiting: deque[str] = deque(maxlen=_MOST_WAITING)
    with contextlib.closing(InfluxHttp(influx, may_create=False)) as http:
        while True:
            await asyncio.sleep(EVERY_S)
            now_ms = clock.now_ms()
            waiting.extend(p.line() for one in known() for p in status_points(station, one, now_ms))
            with contextlib.suppress(Unavailable):  # the feed of readings reports that
                while waiting and may_write():
                    lines = list(islice(waiting, _AT_ONCE))
                    await in_background(http.write_good, lines)
                    for _ in lines:
                        waiting.popleft()


def status_points(station: Station, status: Status, now_ms: int) -> Iterator[Point]:
    tags = {"station": station.name} | ({"site": status.site} if status.site else {})
    fields: dict[str, float | str | bool] = {
        "running": status.running,
        "level": int(status.level),
        "problems": "; ".join(f"{one.subject}: {one.text}" for one in status.problems)[:4000],
        **{name: value for name in _FIGURES if (value := getattr(status, name)) is not None},
        "valid": True,
    }
    if status.disk_bytes and status.disk_free_bytes is not None:
        fields["disk_free"] = status.disk_free_bytes / status.disk_bytes
    if clock := status.clock:
        fields |= {"version": status.version, "clock": clock.state}
        fields |= {"clock_offset_s": clock.offset.middle_ms / 1000} if clock.offset else {}
    role = {"role": "acquirer" if status.site else "processor"}
    yield Point(measurement_of(station, "status"), tags | role, now_ms, fields)
    for one in status.instruments:
        fields = {
            "state": one.state,
            "level": _INSTRUMENT_LEVELS.get(one.state, 2),
            **({} if one.age_s is None else {"age_s": one.age_s}),
            "flags": " ".join(one.flags),
            "reason": one.reason,
            "valid": True,
        }
        own = tags | {"instrument": one.name}
        yield Point(measurement_of(station, "instrument_status"), own, now_ms, fields)
