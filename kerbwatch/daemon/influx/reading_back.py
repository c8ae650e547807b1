"""Reads a station's points back from InfluxDB, in periods that the server is willing to search.

InfluxDB 3 Core keeps a file for each measurement and ten minutes, and refuses a query whose time
range has more than 432 of them. It does so before it opens any, so a refusal costs little.

For InfluxDB Cloud, InfluxQL needs a mapping: `influx v1 dbrp create --db BUCKET --rp autogen
--default --bucket-id ID`.
"""

from collections.abc import Iterator
from typing import Any, Literal

from kerbwatch.config.station import Station
from kerbwatch.daemon.influx.client import InfluxHttp, Refused, Unavailable, is_over_file_limit
from kerbwatch.daemon.influx.points import measurement_of
from kerbwatch.model.time import LAST_TIME_MS, MINUTE_MS

Row = dict[str, Any]
_CLAUSES = {"all": "", "first": "LIMIT 1", "last": "ORDER BY time DESC LIMIT 1"}


def rows_by_period(
    http: InfluxHttp,
    station: Station,
    kind: str,
    wanted: Literal["all", "first", "last"],
    from_ms: int = 0,
    to_ms: int = LAST_TIME_MS,
) -> Iterator[list[Row]]:
    """Yield a measurement's points, one list for each period, as dicts of tags and fields.

    `wanted` says which points of each series a period gives. For "last" the latest period comes
    first, and otherwise the earliest. So a caller can stop once it has what it looks for. Where the
    server has no limit, there is only one period.
    """
    statement = (
        f"SELECT * FROM \"{measurement_of(station, kind)}\" WHERE station = '{station.name}'"
        f" AND time >= {from_ms}ms AND time < {to_ms}ms GROUP BY * {_CLAUSES[wanted]}"
    )
    try:
        results = http.query(statement)
    except (Refused, Unavailable) as error:
        if not is_over_file_limit(error) or to_ms - from_ms <= MINUTE_MS:
            raise
    else:
        yield [
            series.get("tags", {}) | dict(zip(series["columns"], values, strict=False))
            for result in results
            for series in result.get("series") or []
            for values in series.get("values") or []
        ]
        return
    middle_ms = (from_ms + to_ms) // 2
    halves = [(from_ms, middle_ms), (middle_ms, to_ms)]
    for half in reversed(halves) if wanted == "last" else halves:
        yield from rows_by_period(http, station, kind, wanted, *half)
