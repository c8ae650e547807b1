"""Compares what the simulators sent, the journals and InfluxDB, with none of the product's code."""

import json
import math
import sqlite3
import zlib
from bisect import bisect_left
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime

from tests.faults.testbed import INSTRUMENTS, POLL_MS, REPLY_FORMATS, SITES, TOLERANCE_MS, WINDOW_MS
from tests.support.servers import query
from tests.support.stations import kerbwatch
from tests.support.times import MINUTE

NOT_VALUES = ("time", "station", "site", "instrument", "flags", "valid")
LATE_MS = TOLERANCE_MS + 1000  # by which a valid reading's time may be off
LEAST_COVERAGE = 0.3


def journalled(testbed):
    """Return each instrument's journalled readings in order, as (time_ms, values, is_valid)."""
    readings = {name: [] for name in INSTRUMENTS}
    for site in SITES:
        with closing(sqlite3.connect(f"file:{testbed.journal(site)}?mode=ro", uri=True)) as sql:
            rows = sql.execute("SELECT content FROM blocks ORDER BY number").fetchall()
        blocks = [json.loads(zlib.decompress(content)) for (content,) in rows]
        flagged_periods = [
            (m["from_ms"], m["to_ms"]) for block in blocks for m in block.get("marks", ())
        ]
        for series in (series for block in blocks for series in block.get("series", ())):
            for row, time_ms in enumerate(series["time_ms"]):
                values = {n: c[row] for n, c in series["values"].items() if c[row] is not None}
                is_flagged = any(
                    a < time_ms + series["span_ms"] and time_ms < b for a, b in flagged_periods
                )
                is_valid = not (is_flagged or series["flags"][row])
                readings[series["instrument"]].append((time_ms, values, is_valid))
    return readings


def against_influxdb(testbed, readings):
    """Count the journalled readings that InfluxDB lacks or has differently, and any extra ones."""
    stored = {
        (row["instrument"], row["time"]): (
            {name: v for name, v in row.items() if name not in NOT_VALUES and v is not None},
            row["valid"],
        )
        for row in query(testbed.influx, "SELECT * FROM reading")
    }
    counts = Counter()
    for name, journalled_readings in readings.items():
        for time_ms, values, is_valid in journalled_readings:
            found = stored.pop((name, time_ms), None)
            counts["journalled"] += 1
            counts["flagged for the clock"] += not is_valid
            counts["WRONG: missing from InfluxDB"] += found is None
            counts["WRONG: different in InfluxDB"] += found not in (None, (values, is_valid))
    counts["WRONG: in InfluxDB and in no journal"] = len(stored)
    statuses = query(testbed.influx, "SELECT last(running) FROM status GROUP BY site")
    counts["WRONG: roles not shown as running"] = 3 - sum(row["last"] for row in statuses)
    return counts


def against_simulators(testbed, readings, slack_ms):
    """Check that every value sent was journalled, unless a fault accounts for its loss.

    `slack_ms` is added to every time limit, for a computer that is busy with other work.
    """
    counts, longest_ms = Counter(), 0
    for name, journalled_readings in readings.items():
        site, kind = name.split("-")
        sent, outages = testbed.devices[name].sent, testbed.outages[name]
        matched = _match(
            journalled_readings,
            sent,
            REPLY_FORMATS[kind][0],
            testbed.pauses[site],
            slack_ms,
            counts,
        )
        counts["sent"] += sum(time_ms < testbed.ended_ms for time_ms, _ in sent)
        kills_ms = [from_ms for cause, from_ms, _ in outages if cause == "killed"]
        for index, (time_ms, _) in enumerate(sent):
            if index in matched or time_ms >= testbed.ended_ms - POLL_MS - slack_ms:
                continue
            during = (c for c, from_ms, to_ms in outages if from_ms <= time_ms <= to_ms + slack_ms)
            before_ms = min((ms - time_ms for ms in kills_ms if ms > time_ms), default=math.inf)
            cause = next(during, None)
            if cause:
                counts[f"lost while {cause}"] += 1
            elif before_ms <= 1000 + slack_ms:
                counts["lost in the last second before a kill"] += 1
                longest_ms = max(longest_ms, before_ms)
            else:
                counts["WRONG: lost for no reason"] += 1
                print(f"  {name} lost what was sent at {(time_ms - testbed.began_ms) / 1000:.1f} s")
        # A polled instrument that is not asked sends nothing, and so loses nothing.
        busy = [*(one[1:] for one in outages), *testbed.pauses[site], (testbed.ended_ms, math.inf)]
        edges = sorted([*((time_ms, time_ms) for time_ms, _ in sent), *busy])
        reach_ms = edges[0][1]
        for from_ms, to_ms in edges:
            counts["WRONG: pauses in the polling"] += from_ms - reach_ms > 3000 + slack_ms
            reach_ms = max(reach_ms, to_ms)
    counts["ms before a kill that its earliest loss was sent"] = round(longest_ms)
    counts["WRONG: lost for no reason"] += 0
    return counts


def _match(readings, sent, quantity, pauses, slack_ms, counts):
    """Return the readings' indices in `sent`. They must come in the same order and on time."""
    times_ms, matched, index = [time_ms for time_ms, _ in sent], set(), 0
    for time_ms, values, is_valid in readings:
        held_ms = sum(b - a for a, b in pauses if a - LATE_MS < time_ms < b + LATE_MS)
        late_ms = LATE_MS + held_ms + slack_ms
        first = max(index, bisect_left(times_ms, time_ms - late_ms)) if is_valid else index
        last = bisect_left(times_ms, time_ms + late_ms) if is_valid else len(sent)
        candidates = (
            candidate
            for candidate in range(first, last)
            if math.isclose(sent[candidate][1], values[quantity], rel_tol=1e-4)
        )
        candidate = next(candidates, None)
        if candidate is None:
            counts["WRONG: never sent, or not at that time"] += 1
        else:
            matched.add(candidate)
            index = candidate + 1
    counts["WRONG: never sent, or not at that time"] += 0
    return matched


def against_offline(testbed, readings, end_ms):
    """Compute each window's CO factor by hand, and compare it with the one in InfluxDB."""
    valid = {
        name: {ms: values[name.split("-")[1]] for ms, values, ok in own if ok and ms < end_ms}
        for name, own in readings.items()
        if "wind" not in name
    }
    means = {name: _minute_means(own) for name, own in valid.items()}
    where = f"quantity = 'co' AND valid = true AND time <= {end_ms}ms"
    stored = {r["time"]: r for r in query(testbed.influx, f"SELECT * FROM factor WHERE {where}")}
    counts = Counter({"WRONG: factors that differ": 0})
    for ms in range(min(means["kerb-nox"]) + MINUTE, end_ms + 1, MINUTE):
        used = [
            m for m in range(ms - WINDOW_MS, ms, MINUTE) if all(m in own for own in means.values())
        ]
        if len(used) >= 5:
            nox, co = (
                sum(means[f"kerb-{gas}"][m] - means[f"roof-{gas}"][m] for m in used)
                for gas in ("nox", "co")
            )
            expected = {"value": 1000 * co / nox, "n": len(used)}  # mg over µg, at 1 g/km of NOx
            counts["factors worked out separately"] += 1
            counts["WRONG: factors that differ"] += not _agree(expected, stored.get(ms))
        else:
            counts["WRONG: factors that differ"] += ms in stored
    return counts, valid, stored


def against_analyse(testbed, valid, stored):
    """Compare the last window's factor with that of `kerbwatch analyse` on the same readings."""
    end_ms = max(stored)
    for site in SITES:
        nox, co = valid[f"{site}-nox"], valid[f"{site}-co"]
        rows = (
            f"{_iso(ms)},{nox.get(ms, '')},{co.get(ms, '')}\n"
            for ms in range(end_ms - WINDOW_MS, end_ms, POLL_MS)
        )
        (testbed.folder / f"{site}.csv").write_text("time,nox [ug/m3],co [mg/m3]\n" + "".join(rows))
    files = ("--kerbside", testbed.folder / "kerb.csv", "--background", testbed.folder / "roof.csv")
    done = kerbwatch("analyse", *files, "--station", testbed.station_file, "--json")
    assert done.returncode == 0, done.stderr
    (factor,) = (one for one in json.loads(done.stdout)["factors"] if one["quantity"] == "co")
    expected = {key: factor[key] for key in ("value", "low", "high", "n")}
    return Counter({"WRONG: differs from `analyse`": int(not _agree(expected, stored[end_ms]))})


def _iso(time_ms):
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat(timespec="milliseconds")


def _minute_means(values):
    by_minute = {}
    for time_ms, value in values.items():
        by_minute.setdefault(time_ms - time_ms % MINUTE, []).append(value)
    return {
        start_ms: sum(own) / len(own)
        for start_ms, own in by_minute.items()
        if len(own) * POLL_MS >= LEAST_COVERAGE * MINUTE
    }


def _agree(expected, row):
    return row and all(math.isclose(row[key], expected[key], rel_tol=1e-9) for key in expected)
