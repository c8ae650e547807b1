"""Watches a folder for files of traffic counts, which may come days or months late."""

import asyncio
import logging
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import msgspec
import numpy as np

from kerbwatch.config.station import CountsFolder
from kerbwatch.daemon.store.intake import Intake
from kerbwatch.daemon.store.store import Store
from kerbwatch.daemon.tasks import in_background
from kerbwatch.files.merging import (
    by_counter,
    joined,
    refuse_contradictions,
    with_counters_added_up,
)
from kerbwatch.files.reader import read
from kerbwatch.files.source import Source, files_in, listed
from kerbwatch.files.tabular.columns import is_traffic
from kerbwatch.files.tabular.sites import is_meant
from kerbwatch.model.errors import InputError
from kerbwatch.model.faults import Fault
from kerbwatch.model.flags import NO_VALUE
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.table import Table
from kerbwatch.model.time import DAY_MS, Clock, iso

log = logging.getLogger("kerbwatch")

LOOK_S = 5.0
Version = tuple[int, int]  # a file's time of change, and its size


class CountsWatcher:
    """Files are only read. Where they overlap, the one that was changed last holds."""

    def __init__(
        self, site: str, watched: CountsFolder, intake: Intake, store: Store, clock: Clock
    ) -> None:
        self._site, self._watched, self._clock = site, watched, clock
        self._intake, self._store = intake, store
        self.fault = Fault(f'site "{site}", counts in {watched.path}', "they can be used again")
        self._overlap = Fault(f'site "{site}", counts', "its files agree")
        self._seen: dict[Path, Version] = {}
        self._read: dict[Path, tuple[Version, list[Table]]] = {}
        self._refused: dict[Path, Fault] = {}
        self._is_changed = False

    @property
    def faults(self) -> list[Fault]:
        refused = (fault for path, fault in list(self._refused.items()) if path in self._seen)
        return [self.fault, self._overlap, *refused]

    async def run(self) -> NoReturn:
        while True:
            await self.look()
            await asyncio.sleep(LOOK_S)

    async def look(self) -> None:
        try:
            before, self._seen = self._seen, await in_background(self._versions)
            # Only what has not changed since the last look, so that none is read half written.
            settled = {path: v for path, v in self._seen.items() if before.get(path) == v}
            for path, version in settled.items():
                if path not in self._read or self._read[path][0] != version:
                    self._read[path] = version, await in_background(self._tables, path)
                    self._is_changed = True
            for path in self._read.keys() - self._seen.keys():
                del self._read[path]  # its counts stay in the store, unless another has them
                self._is_changed = True
            if self._is_changed:
                in_turn = sorted(self._read.values(), key=lambda one: one[0])
                tables = [table for _, tables in in_turn for table in tables]
                for table in await in_background(self._merged, tables):
                    await self._store.run(self._take, table, tables)
            self._is_changed = False
            self.fault.clear()
        except (InputError, OSError) as error:
            self.fault.raise_(str(error))

    def _versions(self) -> dict[Path, Version]:
        stats = {path: path.stat() for path in files_in(self._watched.path)}
        return {path: (stat.st_mtime_ns, stat.st_size) for path, stat in stats.items()}

    def _tables(self, path: Path) -> list[Table]:
        """Its counts. One file that cannot be read holds up no other."""
        source = Source(path, self._watched.options)
        fault = self._refused.setdefault(path, Fault(str(path), "it can be read now"))
        try:
            tables = []
            for table in read(source):
                if table.time_ms[-1] > self._clock.now_ms() + DAY_MS:
                    source.fail(None, f"{iso(table.end_ms)} is in the future; check its dates")
                if counts := {n: column for n, column in table.values.items() if is_traffic(n)}:
                    if {"ldv", "hdv"} <= counts.keys():  # or another file's total would stay
                        counts.setdefault("traffic", counts["ldv"] + counts["hdv"])
                    tables.append(replace(table, values=counts))
            if not tables:
                source.fail(None, "it holds no counts of vehicles")
        except Exception as error:
            why = str(error).removeprefix(str(path)).lstrip(",: ")
            fault.raise_(
                f"NOT USED: {_with_keys(why) if isinstance(error, InputError) else repr(error)}"
            )
            return []
        fault.clear()
        log.info(
            "%s: counts from %s to %s", path, iso(int(tables[0].time_ms[0])), iso(tables[-1].end_ms)
        )
        for note in source.notes:
            log.info("%s: %s", path, _with_keys(note))
        return tables

    def _take(self, table: Table, files: list[Table]) -> None:
        """A transaction. Only the days that have changed are stored, and worked out again."""
        prefix, days = f"counts of {self._site} by {table.span_ms} on ", table.time_ms // DAY_MS
        known = self._store.notes(prefix)
        for day in np.unique(days).tolist():
            series = table.rows(slice(*np.searchsorted(days, (day, day + 1)))).series()
            if known.get(f"{prefix}{day}") != (
                digest := zlib.crc32(msgspec.msgpack.encode(series))
            ):
                self._intake.add(self._site, [*self._withdrawn(table, day, files), series])
                self._store.note(f"{prefix}{day}", digest)

    def _withdrawn(self, table: Table, day: int, files: list[Table]) -> Iterator[Series]:
        """Flagged readings in place of stored counts that the files of their time now lack."""
        stored = self._store.readings(self._site, IMPORTED, day * DAY_MS, (day + 1) * DAY_MS)
        for name in table.values:
            own = [one for _, one in stored if one.span_ms == table.span_ms and name in one.values]
            times_ms = np.unique([t for one in own for t in one.time_ms]).astype(np.int64)
            lost = [
                time_ms
                for time_ms in times_ms[np.isnan(table.column_at(name, times_ms))].tolist()
                if any(file.time_ms[0] <= time_ms < file.end_ms for file in files)
            ]
            if lost:
                values: dict[str, list[float | None]] = {name: [0.0] * len(lost)}
                yield Series(IMPORTED, table.span_ms, lost, values, [(NO_VALUE,)] * len(lost))

    def _merged(self, tables: list[Table]) -> list[Table]:
        counters, wanted = list(by_counter(tables)), self._watched.options.select
        if len(counters) > 1 and not wanted:
            raise InputError(
                f"they are of several sites, {listed(counters)}; name those that add up in select"
            )
        for name in (
            n for n in wanted if counters and not any(is_meant(n, site) for site in counters)
        ):
            raise InputError(
                f'there are none of "{name}" yet, and the others alone would be too few'
            )
        tables = with_counters_added_up(tables, latest_holds=True)
        try:
            refuse_contradictions(tables)
        except InputError as error:
            self._overlap.raise_(f"{str(error).partition(';')[0]}; the file changed last holds")
        else:
            self._overlap.clear()
        spans = sorted({table.span_ms for table in tables}, reverse=True)
        return [joined([table for table in tables if table.span_ms == span]) for span in spans]


def _with_keys(text: str) -> str:
    """Options as the station file has them."""
    return re.sub(r"--([a-z-]+)", lambda option: f"the key {option[1].replace('-', '_')}", text)
