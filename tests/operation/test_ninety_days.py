"""Ninety days with drifting analysers, put right by the commands alone."""

import asyncio
import json
from dataclasses import replace
from itertools import product
from random import Random

import numpy as np
import pytest

from kerbwatch.cli.demo_history import add_history
from kerbwatch.cli.fast_forward import catch_up, fast_forward
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import open_store
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.time import format_iso
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.drift import InstrumentErrors
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.truth import Truth
from tests.support.stations import KerbwatchProcess, instrument, load, write_station
from tests.support.times import DAY, HOUR
from tests.support.waiting import until

START = 1_704_067_200_000  # 2024-01-01
END = START + 90 * DAY
SIDE_BY_SIDE = (START + 10 * DAY, START + 13 * DAY)
MODELS = {"nox": "thermo-42i", "co": "thermo-48i", "cpc": "tsi-3775"}
CHECK = {"at": "01:00", "zero": "90 min", "span": "90 min", "cylinder": "mix"}
LIMITS = {"nox": {"zero_limit": "8 ppb"}, "co": {}}


def day(number, hour=0):
    return format_iso(START + number * DAY + hour * HOUR)


def drift(name, span, span_per_day, **zero):
    return {"instrument": name, "span": f"{span} %", "span_per_day": f"{span_per_day} %", **zero}


SIMULATION = {
    "serviced": day(0),
    "service_interval": "1000 d",
    "drift": [
        drift("kerb-nox", -6, -0.25, zero_per_day="0.04 ppb"),
        drift("roof-nox", 2, 0.1),
        drift("kerb-co", 4, 0.1, zero_per_day="0.002 ppm"),
        drift("roof-co", -3, -0.05, zero_per_day="-0.001 ppm"),
        drift("kerb-cpc", 10, 0),  # no check of a counter can show this
    ],
    "step": [
        {"instrument": "kerb-co", "at": day(30, 9), "span": "-50 %"},  # a leak, for one day
        {"instrument": "kerb-co", "at": day(31, 15), "span": "50 %"},
        {"instrument": "kerb-nox", "at": day(60, 11), "span": "16 %"},  # the spare
    ],
}


def write(folder, mosquitto):
    instruments = {}
    for site in ("kerb", "roof"):
        for name, model in MODELS.items():
            keys = instruments[f"{site}-{name}"] = instrument(site, model, interval="15 min")
            if name in LIMITS:
                keys["check"] = CHECK | LIMITS[name] | {"span_limit": "25 %"}
    gas = {"no": "400 ppb", "nox": "400 ppb", "co": "8 ppm"}
    tables = {
        "analysis": {"interval": "1 h", "windows": ["12 h"]},
        "cylinders.mix": {"gas": gas, "uncertainty": "2 %", "expires": "2099-01-01"},
        "simulation": SIMULATION,
    }
    return write_station(folder, instruments, mosquitto, **tables)


def only_the_last_window(station):
    return replace(station, analysis=replace(station.analysis, first_window_ms=END))


def take_the_roof_counter_to_the_kerb(rig):
    """For three days the roof's inlet has the kerbside's particles."""
    street = rig.streets["roof"]
    true_air = street.air

    def air(role, time_s, *more):
        own = true_air(role, time_s, *more)
        moved = (SIDE_BY_SIDE[0] <= 1000 * time_s) & (1000 * time_s < SIDE_BY_SIDE[1])
        kerb = true_air("kerbside", time_s, *more)
        pairs = zip((kerb.pn_cm3, *kerb.modes_cm3), (own.pn_cm3, *own.modes_cm3), strict=True)
        pn_cm3, *modes_cm3 = (np.where(moved, *pair)[()] for pair in pairs)
        return replace(own, pn_cm3=pn_cm3, modes_cm3=tuple(modes_cm3))

    street.air = air


async def measure(path, through_drivers):
    """Fill the store. Without the drivers, readings and checks are computed from the simulator."""
    clock, sites = SteppedClock((START if through_drivers else END) - 1), ["kerb", "roof"]

    async def campaign():
        if through_drivers:
            await fast_forward(service, rig, clock, END)
        else:
            await add_history(service, rig, 1, range(START, END, HOUR))
            for acquirer in service.acquirers:
                await acquirer.append(list(daily_checks(rig.station, acquirer.site)), [])
        await catch_up(service, clock, END)

    rig = Rig(only_the_last_window(load(path)), sites, clock, 1)
    take_the_roof_counter_to_the_kerb(rig)
    with rig, Service(rig.station, clock, sites, True) as service:
        await run_until_first_ends(service.run(), rig.run(), campaign())


def daily_checks(station, site):
    """Each reading has a noise of 0.3 % of the span gas."""
    random = Random(site)
    for analyser in station.instruments_at(site):
        errors = InstrumentErrors(station.simulation, analyser)
        phases = analyser.check.phases if analyser.check else ()
        for time_ms, phase in product(range(START + HOUR, END, DAY), phases):
            responses = {}
            for name, (span_gas, _) in phases[1].targets.items():
                gain, zero = errors.gain_and_zero(name, time_ms / 1000)
                expected, limit = phase.targets[name]
                value = gain * expected + zero + random.gauss(0, 0.003) * span_gas
                responses[name] = Response(value, expected, limit)
            at_ms = time_ms + phase.offset_ms
            yield Check(analyser.name, at_ms, phase.gas, responses, 2, "", phase.cylinder)


@pytest.mark.parametrize("through_drivers", [False, pytest.param(True, marks=pytest.mark.month)])
def test_the_commands_bring_the_factors_within_3_percent(tmp_path, mosquitto, cli, through_drivers):
    path = write(tmp_path, mosquitto)
    station = replace(load(path), simulated=True)
    truth = Truth(station, "main", 1, START, END).fleet("all")
    asyncio.run(measure(path, through_drivers))

    def has_stale_means():
        with open_store(station) as store:
            return store.next_due(END, [Stage.MEANS]) is not None

    def command(name, *options):
        place = ("--station", path) if name in ("analyse", "export", "report") else (path,)
        code, out, err = cli(name, *place, "--simulate", *options)
        assert code == 0, err
        until(lambda: not has_stale_means(), "the means")
        return out

    def errors():
        out = command("analyse", "--json", "--ef-nox", truth["nox"])
        factors = {one["quantity"]: one["value"] for one in json.loads(out)["factors"]}
        return {name: factors[name] / truth[name] - 1 for name in ("co", "pn")}

    uncorrected = errors()
    with KerbwatchProcess(tmp_path / "log", "run", path, "--simulate", "--only", "process"):
        assert "jumps by +1" in command("calibrate")
        nox = ("--instrument", "kerb-nox")
        command("log", *nox, "--start-maintenance", "--at", day(60, 10), "the spare goes in")
        command("log", *nox, "--swap", "SN 812", "--at", day(60, 11))
        command("log", *nox, "--end-maintenance", "--at", day(60, 12))
        shown = command("calibrate", "--apply")
        assert "jumps" not in shown
        assert f"would become suspect: {day(30, 1)} to {day(32, 1)}" in shown
        counters = ("--instrument", "kerb-cpc", "--reference", "roof-cpc", "--valid-from", day(0))
        command("colocate", *counters, "--from", day(10), "--to", day(13), "--apply")
        corrected = errors()
        command("ratify", "--from", day(0), "--to", day(31), "--apply")
    assert min(map(abs, uncorrected.values())) > 0.15
    print(uncorrected, corrected)
    assert max(map(abs, corrected.values())) < 0.03
