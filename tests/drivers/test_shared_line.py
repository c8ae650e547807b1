"""Several analysers on one Bayern-Hessen line."""

import pytest

from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.model.errors import InputError
from tests.support.models import setup
from tests.support.sessions import running
from tests.support.stations import make_station
from tests.support.waiting import eventually

QUICK = {"interval": "100 ms", "timeout": "200 ms"}
PAIR = {"nox": setup("bayern-hessen", **QUICK), "co": setup("hessen ecotech", **QUICK)}


async def more(bench, name):
    count = len(bench.readings[name])
    await eventually(lambda: len(bench.readings[name]) > count + 2, f"readings of {name}")


async def test_each_gets_its_own_and_a_dead_one_does_not_stop_the_other(tmp_path):
    async with running(tmp_path, SystemClock(), **PAIR) as bench:
        (wire,) = bench.rig.wires.values()
        await more(bench, "co")
        line, wire.device = wire.device, bench.rig.devices["nox"]
        await eventually(
            lambda: not bench.sessions["co"].is_connected, "the dead one to be given up"
        )
        await more(bench, "nox")
        assert not bench.sessions["nox"].fault.text
        wire.device = line
        await more(bench, "co")
        wire.unplug()
        await eventually(lambda: all(s.fault.text for s in bench.sessions.values()), "the faults")
        wire.plug_in()
        await more(bench, "co")
        await more(bench, "nox")
    assert {tuple(r.values) for r in bench.readings["co"]} == {("co",)}
    assert {tuple(r.values) for r in bench.readings["nox"]} == {("nox", "no", "no2")}


@pytest.mark.parametrize(
    ("other", "complaint"),
    [
        (PAIR["co"] | {"address": 212}, "both have 212"),
        (PAIR["co"] | {"baud": 9600}, "the same for both"),
        (PAIR["co"] | {"site": "roof"}, "its own port"),
        (setup("thermo-48i"), "its own port"),
    ],
)
def test_what_cannot_share_a_line_is_refused(tmp_path, other, complaint):
    with pytest.raises(InputError, match=complaint):
        make_station(tmp_path, PAIR | {"co": other})
