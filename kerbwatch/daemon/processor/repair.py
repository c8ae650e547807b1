"""Mends a salvaged store as far as it can, and tells the operator what is lost.

Lost results are computed again. A cabin whose readings were hit sends its whole journal again.
Where the journal does not reach, the results stay as they were, in InfluxDB too, and later flags do
not change them. Only an earlier backup has those readings.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.daemon.store import salvage
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.log import unpack_entry
from kerbwatch.daemon.store.log_effects import LogEffects
from kerbwatch.daemon.store.refill import SALVAGED_UNTIL_KEY
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.amendments import Period, PeriodFlag
from kerbwatch.model.log import Undo
from kerbwatch.model.methods import METHODS
from kerbwatch.model.periods import inside, merged
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.results import Exclusion, LogRecord, Result
from kerbwatch.model.time import LAST_TIME_MS, format_iso

log = logging.getLogger("kerbwatch")

# What the operator must know if rows of these tables are lost.
_ADVICE = {
    "scans": "some raw scans are lost, unless the journals still have them",
    "replacements": "repeat any `reprocess`",
    "staged": "repeat any `import` or `reprocess` that was running",
    "held": "some changes that waited for a ratified period are lost",
    "rewrites": "single readings in InfluxDB may lack the latest flags; their means have them",
    "marks": "the flagged periods were restored from their copies; check `kerbwatch flag --list`",
    "log": "the site log was restored from its copies; check `kerbwatch log`",
}


class Repair:
    """`run` is one transaction. It must come before anything else uses the store."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._sql, self._station = store, store.sql, station
        self._gaps, self._amendments = Gaps(store, station), Amendments(store)
        self._lines: list[str] = []
        self._resend: set[str] = set()  # the sites whose journals are needed

    def run(self) -> None:
        store = self._store
        noted = store.get_value(salvage.DAMAGED_TABLES_KEY, "")
        if not noted:
            return
        damaged = set(json.loads(noted))
        self._restore_tables(damaged)
        until_ms = self._record_lost_readings(damaged)
        self._queue_lost_results(until_ms, salvage.UNKNOWN_RESULTS in damaged)
        if damaged & {"dirty", salvage.UNKNOWN_RESULTS}:
            self._forget("settings of ")
            self._lines.append("all results are computed again")
        if damaged & {"marks", "log"} and "results" in damaged:  # the copies may be damaged too
            self._forget("checkpoint in ")  # they are then read back from InfluxDB
            self._lines.insert(
                0,
                "flags or log entries may be lost, unless InfluxDB has them; compare"
                " `kerbwatch flag --list` with `kerbwatch log`, and enter again what is missing",
            )
        if damaged & {"receipts", "ahead", "scans"}:
            self._resend.update(self._station.sites)
        for site in self._resend:  # without its receipts, a cabin sends its whole journal again
            for table in ("receipts", "ahead", "staged"):
                self._sql.execute(f"DELETE FROM {table} WHERE site = ?", (site,))
        store.set_value(SALVAGED_UNTIL_KEY, until_ms)
        self._sql.execute("DELETE FROM lost_rows")
        store.delete_value(salvage.DAMAGED_TABLES_KEY)
        self._lines += (advice for table, advice in _ADVICE.items() if table in damaged)
        self._report()

    def _forget(self, prefix: str) -> None:
        for key in self._store.values_with_prefix(prefix):
            self._store.delete_value(key)

    def _restore_tables(self, damaged: set[str]) -> None:
        """Fill the tables whose contents follow from others."""
        if "sources" in damaged:
            self._store.list_sources_again()
        if "replacements" in damaged:
            self._sql.execute(
                "INSERT OR IGNORE INTO replacements SELECT revision, site, instrument,"
                " min(from_ms), max(to_ms) FROM readings WHERE revision GROUP BY revision"
            )
        if "gaps" in damaged:
            query = "SELECT site, min(from_ms) FROM readings WHERE instrument != ? GROUP BY site"
            for site, first_ms in self._sql.execute(query, (IMPORTED,)).fetchall():
                self._gaps.add(site, 0, first_ms, first_ms)
        if "marks" in damaged:
            if "results" not in damaged:  # a mark may have lost its removal
                self._sql.execute("DELETE FROM marks")
            for one in self._records("% mark of %"):
                if isinstance(one, Exclusion) and one.in_force:
                    flag = PeriodFlag(
                        one.time_ms, one.until_ms, one.instrument, one.flag, one.reason
                    )
                    self._amendments.add_flagged_period(one.site, flag)
        if "log" in damaged:
            for one in self._records("log entry %"):
                if isinstance(one, LogRecord):
                    self._restore_entry(one)
        if "logged_steps" in damaged:
            self._restore_logged_steps()

    def _records(self, pattern: str) -> Iterator[Result]:
        query = "SELECT DISTINCT place, source FROM results WHERE stage = ? AND source LIKE ?"
        for place, source in self._sql.execute(query, (Stage.RECORDS, pattern)).fetchall():
            key = ResultKey(Stage.RECORDS, place, source, 0)
            yield from self._store.results(key, 0, LAST_TIME_MS)

    def _restore_entry(self, record: LogRecord) -> None:
        entry = unpack_entry(record.packed)
        undoes = entry.action.entry if isinstance(entry.action, Undo) else None
        row = (record.number, entry.id, record.site, entry.instrument, entry.kind, undoes)
        self._sql.execute(
            "INSERT OR IGNORE INTO log VALUES (?, ?, ?, ?, ?, ?, ?)",
            (*row, msgspec.json.encode(entry)),
        )

    def _restore_logged_steps(self) -> None:
        amendments = self._amendments
        for name, instrument in self._station.instruments.items():
            typed = amendments.corrections(name).steps
            for step in LogEffects(self._store).steps(instrument.site, name, typed):
                others = amendments.logged_steps(name, step.from_ms, step.to_ms)
                if all((one.kind, one.quantity) != (step.kind, step.quantity) for one in others):
                    amendments.replace_logged_steps(name, [], [step])

    def _lost(self, table: str) -> list[tuple[object, ...]]:
        rows = self._sql.execute("SELECT about FROM lost_rows WHERE from_table = ?", (table,))
        return [tuple(json.loads(about)) for (about,) in rows]

    def _record_lost_readings(self, damaged: set[str]) -> int:
        """Record the gaps, and return the time at which the damaged store's readings ended."""
        (until_ms,) = self._sql.execute("SELECT coalesce(max(to_ms), 1) FROM readings").fetchone()
        lost: dict[tuple[str, str], list[Period]] = {}
        are_some_unknown = bool(damaged & {salvage.UNKNOWN_READINGS, "damage"})
        for about in self._lost("readings"):
            match about:
                case str(site), str(name), int(reach), int(from_ms) if 0 < reach < 50:
                    lost.setdefault((site, name), []).append(Period(from_ms, from_ms + 2**reach))
                case _:
                    are_some_unknown = True
        query = "SELECT DISTINCT site, instrument FROM sources"
        for site, name in self._sql.execute(query).fetchall() if are_some_unknown else ():
            lost.setdefault((site, name), []).extend(self._holes(site, name, damaged))
        for (site, name), periods in sorted(lost.items()):
            for period in periods:
                self._gaps.add_damage(site, name, period)
                until_ms = max(until_ms, period.to_ms)
            cure = "repeat that `import`" if name == IMPORTED else "its journal is asked for them"
            self._lines += (
                f'site "{site}", {name}: readings are lost between {format_iso(period.from_ms)}'
                f" and {format_iso(period.to_ms)}; {cure}"
                for period in merged(periods)
            )
            if periods and name != IMPORTED:
                self._resend.add(site)
        return int(until_ms)

    def _holes(self, site: str, name: str, damaged: set[str]) -> list[Period]:
        """Return the times without readings, from the instrument's first mean to its last."""
        interval_ms = self._station.analysis.interval_ms
        keys = [ResultKey(Stage.MEANS, site, name, interval_ms)]
        if salvage.UNKNOWN_RESULTS in damaged:  # its first or last means may be lost unnoticed
            streets = (one for one in self._station.streets.values() if site in one.sites)
            keys += (ResultKey(Stage.INCREMENTS, one.name, "", interval_ms) for one in streets)
        times_ms = [ms for key in keys for ms in self._store.result_extent(key) or ()]
        lost = (about[-1] for about in self._lost("results") if about[:-1] == keys[0])
        times_ms += (ms for ms in lost if isinstance(ms, int))
        if not times_ms:
            return []
        span_ms, holes, covered_ms = self._store.instruments(site)[name], [], 0
        query = "SELECT from_ms, to_ms FROM readings WHERE site = ? AND instrument = ? ORDER BY 1"
        for from_ms, to_ms in self._sql.execute(query, (site, name)):
            if from_ms - covered_ms > span_ms // 2:
                holes.append(Period(covered_ms, from_ms))
            covered_ms = max(covered_ms, to_ms)
        holes.append(Period(covered_ms, LAST_TIME_MS))
        return inside(holes, [Period(min(times_ms), max(times_ms) + interval_ms)])

    def _queue_lost_results(self, until_ms: int, are_some_unknown: bool) -> None:
        interval_ms, count = self._station.analysis.interval_ms, 0
        for about in self._lost("results"):
            match about:
                case Stage.RECORDS, str(site), str(source), _, int(time_ms):
                    if " check of " in source:
                        self._resend.add(site)
                        self._lines.append(
                            f'site "{site}": the {source} at {format_iso(time_ms)} is lost; its'
                            " journal is asked for it"
                        )
                case int(stage), str(place), str(source), int(length_ms), int(time_ms) if (
                    stage in list(Stage) and stage != Stage.CHANGES
                ):
                    key, count = ResultKey(Stage(stage), place, source, length_ms), count + 1
                    self._store.mark_stale(_key_in_queue(key), [time_ms])
                    if (stage, length_ms) == (Stage.MEANS, interval_ms):
                        self._gaps.add_lost_mean(place, source, time_ms, until_ms)
        query = "SELECT site, instrument, from_ms, to_ms FROM damage"
        for site, name, *period in self._sql.execute(query).fetchall() if are_some_unknown else ():
            key = ResultKey(Stage.MEANS, site, name, interval_ms)
            for time_ms in range(period[0] - period[0] % interval_ms, period[1], interval_ms):
                if not self._store.results(key, time_ms, time_ms + 1):
                    self._gaps.add_lost_mean(site, name, time_ms, until_ms)
        if count:
            self._lines.append(
                f"{count} results are lost, and are computed again where their readings remain"
            )

    def _report(self) -> None:
        store, lines = self._store, self._lines
        source = store.get_value(salvage.SOURCE_KEY, store.path.name)
        if not lines:
            store.loss.raise_("it was damaged, and was copied to a new file with nothing lost")
            return
        path = store.path.with_name(f"{source}.txt")
        cure = (
            "Where the journals no longer reach, the results stay as they are, and only an earlier"
            " backup has the readings. Check the disk"
        )
        with suppress(OSError):
            path.write_text("\n".join([*lines, f"{cure}.\n"]))
        for line in lines[:20]:
            log.warning("%s: %s", store.path, line)
        more = f", and more: see {path.name}" if len(lines) > 1 else ""
        store.loss.raise_(f"it was damaged, and was copied to a new file; {lines[0]}{more}. {cure}")


def _key_in_queue(key: ResultKey) -> ResultKey:
    """Factors are stored by method, but the quick methods share one entry in the queue."""
    if key.stage is not Stage.FACTORS:
        return key
    method, _, interval = key.source.partition(" ")
    if method in METHODS and METHODS[method].is_slow:
        return key._replace(stage=Stage.SCHEDULED, source=method)
    return key._replace(source=interval)
