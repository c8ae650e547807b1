"""Sizers at both sites, through Mosquitto and the processor into InfluxDB."""

import json
import math
import os
from dataclasses import replace

import numpy as np
import pytest

from kerbwatch.cli.fast_forward import catch_up, fast_forward
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.time import format_iso
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.particles import moment_between
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Street
from tests.support.servers import query
from tests.support.stations import instrument, kerbwatch, make_station, sizer
from tests.support.times import DAY

START = 1_709_510_400_000  # Monday, 4 March 2024
SEED = int(os.environ.get("KERBWATCH_TEST_SEED", 1))
MODES_NM = (10, 19, 59)  # Wang's urban street, which the simulated one follows
# Slow scans at the kerbside count for longest for each command. The sites never share a grid.
ROOF = {"interval": "30 min"}
SIZERS = {
    "stepping": (
        sizer(
            "kerb",
            "dmps",
            "tsi-3022a",
            "tsi-3080",
            interval="30 min",
            count_time="60 s",
            inlet_length="3 m",
        ),
        sizer("roof", "dmps", "tsi-3022a", "tsi-3080", channels_per_decade=18, **ROOF),
    ),
    "scanning": (
        sizer(
            "kerb",
            "smps",
            "tsi-3775",
            "tsi-3080",
            interval="10 min",
            up_time="540 s",
            inlet_length="3 m",
        ),
        sizer("roof", "smps", "tsi-3775", "analog", channels_per_decade=16, **ROOF),
    ),
}


def seldom_looked_at(one):
    """A running ramp is fetched every 40 s instead of every second, which only saves time."""
    if one.model.name != "smps":
        return one
    sweep = replace(one.settings.sweep, poll_ms=40_000)
    return replace(one, settings=replace(one.settings, sweep=sweep))


@pytest.mark.parametrize(
    "days", [3, pytest.param(28, marks=[pytest.mark.month, pytest.mark.timeout(1800)])]
)
@pytest.mark.parametrize("way", SIZERS)
async def test_the_streets_number_modes_and_size_resolved_factor_are_recovered(
    tmp_path, mosquitto, influx, way, days
):
    end, street = START + days * DAY, Street(SEED, "Europe/Copenhagen")
    fleet = street.fleet_factors(START / 1000, end / 1000)
    instruments = {
        "kerb-sizer": SIZERS[way][0],
        "roof-sizer": SIZERS[way][1],
        "kerb-nox": instrument("kerb", "teledyne-200", interval="5 min"),
        "roof-nox": instrument("roof", "teledyne-200", interval="15 min"),
    }
    settings = {
        "street": {"ef_nox": f"{fleet['nox']} g/km"},
        "analysis": {"windows": [f"{days} d"]},
    }
    station = make_station(tmp_path, instruments, mosquitto, influx, **settings)
    station = replace(
        station,
        instruments={n: seldom_looked_at(i) for n, i in station.instruments.items()},
        analysis=replace(station.analysis, first_window_ms=end),
    )
    clock, sites = SteppedClock(START - 1), ["kerb", "roof"]

    async def campaign():
        await fast_forward(service, rig, clock, end)
        await catch_up(service, clock, end)

    with (
        Rig(station, sites, clock, SEED) as rig,
        Service(rig.station, clock, sites, True) as service,
    ):
        service.processor.publisher.is_wanted = False  # nobody here subscribes to the results
        await run_until_first_ends(service.run(), rig.run(), campaign())

    def select(fields, kind, where, rest=""):
        own = f"station = '{station.name}' AND {where}"
        return query(influx, f'SELECT {fields} FROM "simulated_{kind}" WHERE {own} {rest}')

    for site, role in (("kerb", "kerbside"), ("roof", "background")):
        edges_nm = station.instruments[f"{site}-sizer"].settings.sizer.grid.edges_nm
        air = street.air(role, np.arange(START // 1000, end // 1000, 13))
        by_mode = [np.mean(mode) for mode in air.modes_cm3]
        truth = moment_between(by_mode, edges_nm[0], edges_nm[-1])
        (found,) = select(
            "mean(value), count(value)", "mean", f"site = '{site}' AND quantity = 'pn_sizer'"
        )
        print(f"{way}, {site}: number {found['mean'] / truth - 1:+.1%}")
        assert (found["mean"], found["count"]) == (pytest.approx(truth, rel=0.03), days * 48)

    factors = select("*", "factor", f"time = {end}ms")
    # The modes overlap so much that 1 % of noise in the channels is 2 % in their diameters, and
    # plumes take the whole 28-day window to average out that far. Without plumes, the short check
    # of the modes is in tests/drivers/test_sizer.py.
    if days == 28:
        by_name = {row["quantity"]: row for row in factors}
        modes_nm = [by_name[f"pn_mode{mode}"]["cmd_nm"] for mode in (1, 2, 3)]
        print("modes", [f"{one / nm - 1:+.1%}" for one, nm in zip(modes_nm, MODES_NM, strict=True)])
        assert modes_nm == pytest.approx(MODES_NM, rel=0.05)

    emitted, half = [fleet[f"pn_mode{mode}"] for mode in (1, 2, 3)], 10 ** (1 / 32)
    channels = {float(row["diameter"]): row for row in factors if row["quantity"] == "dndlogdp"}
    errors = [
        row["value"] / (moment_between(emitted, nm / half, nm * half) * 16) - 1
        for nm, row in channels.items()
        if 15 / half < nm < 200 * half
    ]
    print(f"dEF/dlogDp from 15 to 200 nm: {min(errors):+.1%} to {max(errors):+.1%}")
    assert len(errors) == 19
    assert max(map(abs, errors)) < 0.10

    # A scan is one series for each diameter, and the tags sort as the diameters do.
    spectrum = select("*", "spectrum", f"site = 'kerb' AND time = {START}ms", "GROUP BY diameter")
    tags = [row["diameter"] for row in spectrum]
    assert len(tags) == station.instruments["kerb-sizer"].settings.sizer.channels
    assert sorted(tags) == sorted(tags, key=float)
    assert all(row["uncertainty"] > 0 and row["counts"] >= 0 for row in spectrum)

    # The sites' means, as files, give the same through `analyse`.
    for site in sites:
        rows = {}
        for row in select("*", "mean", f"site = '{site}' AND \"interval\" = '30min'"):
            if row["quantity"] == "dndlogdp" or row["quantity"] == "nox":
                name = f"dndlogdp_{float(row['diameter'])}" if row["diameter"] else "nox"
                rows.setdefault(row["time"], {})[f"{name} [{row['unit']}]"] = row["value"]
        headings = list(rows[START])
        lines = [
            ["time", *headings],
            *([format_iso(t), *(repr(r[h]) for h in headings)] for t, r in rows.items()),
        ]
        (tmp_path / site).write_text("".join(",".join(line) + "\n" for line in lines))
    files = ("--kerbside", tmp_path / "kerb", "--background", tmp_path / "roof")
    done = kerbwatch("analyse", *files, "--ef-nox", fleet["nox"], "--json")
    assert done.returncode == 0, done.stderr
    offline = json.loads(done.stdout)["factors"]
    live = {
        f"dndlogdp_{float(row['diameter']):g}" if row["diameter"] else row["quantity"]: row
        for row in factors
        if row["valid"]
    }
    assert {factor["quantity"] for factor in offline} == live.keys() - {"no", "no2"}
    for factor in offline:
        own = live[factor["quantity"]]
        assert all(
            math.isclose(factor[key], own[key], rel_tol=1e-9) for key in ("value", "low", "high")
        )
