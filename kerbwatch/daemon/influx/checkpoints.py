"""Keeps the feed's cursors in InfluxDB too, which shows when either side has lost something."""

import secrets
from typing import Any

import msgspec

from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.influx.client import InfluxHttp, Refused, Unavailable
from kerbwatch.daemon.influx.schema import FORMAT, Point, measurement_of
from kerbwatch.daemon.store.intake import Intake
from kerbwatch.daemon.store.store import Store
from kerbwatch.daemon.tasks import in_background
from kerbwatch.model import flags
from kerbwatch.model.amendments import Mark
from kerbwatch.model.faults import Fault
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.time import Clock

FED_TABLES = ("readings", "results")
_PASSING = (0, 429, 502, 503, 504)
_LAST = "ORDER BY time DESC LIMIT 1"
Row = dict[str, Any]


def cursor_key(table: str, influx: Influx) -> str:
    """Another server or database starts from the beginning."""
    return f"{table} to {influx}"


class Checkpoints:
    def __init__(
        self,
        store: Store,
        station: Station,
        influx: Influx,
        http: InfluxHttp,
        clock: Clock,
        intake: Intake,
    ) -> None:
        self._store, self._station, self._influx = store, station, influx
        self._http, self._clock, self._intake = http, clock, intake
        self._key = f"checkpoint in {influx}"
        self.fault = Fault(f"InfluxDB {influx}", "it can be read now")
        self.loss = Fault(f"InfluxDB {influx}", "it and the store agree again")
        self.may_write = False  # its format has been seen to be ours, or cannot be seen

    async def renew(self) -> None:
        """Raises `Unavailable` if nothing is to be written now."""
        try:
            found = await in_background(self._latest)
            if (newest := max((row.get("format") or 0 for row in found), default=0)) > FORMAT:
                self.may_write = False
                raise Unavailable(0, f"it has format {newest:g}, from a newer kerbwatch; upgrade")
            if await self._store.run(self._is_store_behind, found):
                exclusions = await in_background(self._select, "exclusion")
                firsts = await in_background(self._select, "mean", "LIMIT 1")
                await self._store.run(self._adopt, exclusions, firsts)
        except (Refused, Unavailable) as error:
            if getattr(error, "status", 200) in _PASSING:
                raise
            await self._write(await self._store.run(self._next, None))
            text = f"it cannot be read ({error}), so a loss of its data would go unnoticed"
            self.fault.raise_(f"{text}; give the right to read", "unreadable")
        else:
            self.fault.clear()
            await self._write(await self._store.run(self._next, found))

    async def _write(self, point: Point) -> None:
        try:
            await in_background(self._http.write, [point.line()])
        except Refused as error:
            if "retention" not in str(error):
                raise Unavailable(400, str(error)) from None
        else:
            await self._store.run(self._store.note, f"{self._key}, written", point.time_ms)
        self.may_write = True

    def _latest(self) -> list[Row]:
        """The last checkpoint of each store."""
        try:
            found = self._select("checkpoint", _LAST)
        except Refused as error:
            if "database not found" not in str(error):
                raise
            # InfluxDB 2 also says so to a token that may only write. A write tells the two apart.
            self._http.write([self._point("none", self._clock.now_ms(), {"valid": False}).line()])
            found = self._select("checkpoint", _LAST)
        return [row for row in found if row.get("valid") is not False]

    def _select(self, kind: str, order: str = "") -> list[Row]:
        measurement, name = measurement_of(self._station, kind), self._station.name
        statement = f"SELECT * FROM \"{measurement}\" WHERE station = '{name}' GROUP BY * {order}"
        return [
            series.get("tags", {}) | dict(zip(series["columns"], values, strict=False))
            for result in self._http.query(statement)
            for series in result.get("series", [])
            for values in series["values"]
        ]

    def _identity(self) -> str:
        if not (identity := self._store.recall("id", "")):
            self._store.note("id", identity := secrets.token_hex(8))
        return identity

    def _is_store_behind(self, found: list[Row]) -> bool:
        """It is new, or comes from a backup."""
        return any(row["time"] > self._store.recall(self._key, 0) for row in found)

    def _adopt(self, exclusions: list[Row], firsts: list[Row]) -> None:
        """No journal has the periods that people have flagged, nor perhaps the first readings."""
        for site in self._station.sites:
            means = (r for r in firsts if r.get("site") == site and r.get("instrument") != IMPORTED)
            if first := max(
                means, key=lambda r: (r.get("interval") == "1min", -r["time"]), default=None
            ):
                self._intake.gaps.note_earlier(site, first["time"])
        own = [r for r in exclusions if r.get("flag") == flags.EXCLUDED]
        for row in sorted(own, key=lambda row: bool(row.get("valid"))):
            given = {"instrument": row.get("instrument") or None, "reason": row.get("reason") or ""}
            given |= {"from_ms": row["time"], "to_ms": row.get("until")}
            try:
                mark = msgspec.convert(given | {"remove": not row.get("valid")}, Mark, strict=False)
            except msgspec.ValidationError:
                continue
            if row.get("site") in self._station.sites:
                self._intake.mark(row["site"], mark)
        count = sum(bool(row.get("valid")) for row in own)
        self.loss.raise_(
            "it is ahead of the store, which is new or restored, and is being refilled from the"
            f" journals; {count} flagged periods were recovered. Repeat any `import` and"
            " `reprocess`"
        )

    def _next(self, found: list[Row] | None) -> Point:
        """Sets the cursors back to what InfluxDB has, unless that cannot be seen."""
        store, identity = self._store, self._identity()
        own = next((row for row in found or () if row.get("store") == identity), {"time": 0})
        # A new format reaches the past in the same way.
        is_older = own.get("format", FORMAT) < FORMAT
        if found is not None and (
            is_older or own["time"] < store.recall(f"{self._key}, written", 0)
        ):
            self.loss.raise_("it lacks some of what it was given, and is being refilled")
            for table in FED_TABLES:
                key, has = cursor_key(table, self._influx), 0 if is_older else own.get(table) or 0
                store.note(key, min(store.recall(key, 0), int(has)))
        before_ms = max([store.recall(self._key, 0), *(row["time"] for row in found or ())])
        store.note(self._key, time_ms := max(self._clock.now_ms(), before_ms + 1))
        cursors = {table: store.recall(cursor_key(table, self._influx), 0) for table in FED_TABLES}
        return self._point(identity, time_ms, {**cursors, "valid": True})

    def _point(self, identity: str, time_ms: int, fields: Row) -> Point:
        tags = {"station": self._station.name, "store": identity}
        fields = {"format": FORMAT, **fields}
        return Point(measurement_of(self._station, "checkpoint"), tags, time_ms, fields)
