"""Readies a store from a backup for use. Its format is left as it is.

InfluxDB may have results from after the backup, whose readings no journal can send again. The
processor would compute them anew without those readings, so such periods are recorded as gaps.

The restore names those periods, and later factors lack their intervals. Flagged periods and the
site log come back from InfluxDB. A plain copy of a store can stand in for a backup only if it was
made with the processor stopped.
"""

import logging
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.backup.journals import lost_periods, reset_clock
from kerbwatch.daemon.influx.client import InfluxHttp, Refused, Unavailable
from kerbwatch.daemon.influx.reading_back import rows_by_period
from kerbwatch.daemon.store import month_files
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.time import DAY_MS, LAST_TIME_MS, floor_to, format_iso, parse_duration

log = logging.getLogger("kerbwatch")


def ready_store(
    copy: Path, copied_ms: int, station: Station, journals: Mapping[str, Path], now_ms: int
) -> None:
    """`journals` has those that this computer will use after the restore, by site."""
    ends_ms = _ends_of_means(station, station.influx, copied_ms, now_ms) if station.influx else {}
    with closing(sqlite3.connect(copy)) as sql, sql:
        reset_clock(sql)
        store = Store.read_only(sql)
        gaps, store.archive.folder = Gaps(store, station), station.data_dir / month_files.FOLDER
        if missing := store.missing_archive_files(0, LAST_TIME_MS):
            log.warning(
                "a backup does not hold the archive; put your copies of these in %s: %s",
                *(store.archive.folder, ", ".join(missing)),
            )
        for site, end_ms in ends_ms.items():
            pruned = [(copied_ms, now_ms - station.keep_journal_ms)]
            lost = list(lost_periods(journals[site])) if site in journals else []
            for start_ms, stop_ms in _merged(pruned + lost):
                from_ms, to_ms = max(start_ms, copied_ms), min(stop_ms, end_ms)
                if from_ms < to_ms:
                    gaps.add(site, from_ms, to_ms, until_ms=end_ms)
                    log.warning(
                        'site "%s": the store will lack its readings from %s to %s; what InfluxDB'
                        " has of that time stays as it is",
                        site,
                        format_iso(floor_to(from_ms, 1000)),
                        format_iso(floor_to(to_ms, 1000)),
                    )


def _merged(periods: list[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for from_ms, to_ms in sorted(period for period in periods if period[0] < period[1]):
        if merged and from_ms <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], to_ms)
        else:
            merged.append((from_ms, to_ms))
    return merged


def _ends_of_means(station: Station, influx: Influx, copied_ms: int, now_ms: int) -> dict[str, int]:
    """Return, for each cabin that has recent means in InfluxDB, when the last of them ends."""
    ends_ms: dict[str, int] = {}
    try:
        with closing(InfluxHttp(influx)) as http:
            # A mean that starts a day before the backup has ended by then.
            period = (max(copied_ms - DAY_MS, 0), now_ms + 1)
            for rows in rows_by_period(http, station, "mean", "last", *period):
                for row in rows:
                    if row["site"] in station.cabins and row["instrument"] != IMPORTED:
                        end_ms = row["time"] + parse_duration(row["interval"])
                        ends_ms[row["site"]] = max(ends_ms.get(row["site"], 0), end_ms)
    except (Refused, Unavailable) as error:
        if "database not found" in str(error) and not influx.bucket:
            return {}  # InfluxDB 2 also says so to a token that may only write
        log.warning("InfluxDB cannot be read (%s), so it is taken to have means up to now", error)
        return dict.fromkeys(station.cabins, floor_to(now_ms, station.analysis.interval_ms))
    return ends_ms
