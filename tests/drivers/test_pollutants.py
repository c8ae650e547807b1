"""Pollutants that are not built in, from the generic drivers and from another package's."""

import csv
import json
from types import SimpleNamespace

import pytest

from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.drivers import catalogue
from kerbwatch.drivers.api import Ask, Driver, Line, Model, Sample, number
from kerbwatch.drivers.runtime.replay import Replay
from kerbwatch.model.errors import InputError
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.wires import PtyWire
from tests.support.sessions import NOON_MS, next_reading, next_slot, running_sessions
from tests.support.stations import instrument, make_station, write_station
from tests.support.transcripts import driver
from tests.support.waiting import eventually

# One mole of air fills 24.055 litres at 20 °C and 1013.25 hPa.
NH3_UG_PER_PPB = 17.031 / 24.055
SO2_UG_PER_PPB = 64.064 / 24.055
STYRENE_UG_PER_PPB = 104.15 / 24.055


@pytest.fixture
def decode(cli, tmp_path):
    """Run `kerbwatch decode`, and return its rows with numbers in place of texts."""

    def run(model, capture, *options):
        (tmp_path / "capture").write_bytes(capture)
        code, out, err = cli("decode", model, tmp_path / "capture", *options)
        assert code == 0, err
        rows = csv.DictReader(out.splitlines())
        return [{name: float(cell) for name, cell in row.items() if cell} for row in rows]

    return run


@pytest.mark.parametrize(
    ("keys", "capture"),
    [
        ({"model": "generic-ascii", "line": "SO2 {so2 [ppb]}"}, b"SO2 12.5\r\n"),
        ({"model": "generic-ascii", "line": "SO2 {so2 [ppm]}"}, b"SO2 0.0125\r\n"),
        (
            {"model": "generic-ascii", "line": "SO2 {so2 [ug/m3]}", "mass_reference": "0 degC"},
            b"SO2 35.728\r\n",  # 12.5 × 64.064 / 22.414
        ),
        (
            {
                "model": "generic-modbus",
                "protocol": "tcp",
                "values": {"so2": {"input": 0, "unit": "ppb"}},
            },
            bytes.fromhex("0001 0000 0007 01 04 04 41480000"),
        ),
        (
            {
                "model": "generic-mqtt",
                "port": "mqtt://127.0.0.1",
                "topic": "air",
                "values": {"so2": {"field": "s", "unit": "ppb"}},
            },
            b'{"s": 12.5}\n',
        ),
        (
            {
                "model": "bayern-hessen",
                "profile": "other",
                "values": {"so2": {"channel": 111, "unit": "ppb"}},
            },
            b"\x02MD01 111 +1250+01 00 00 001 000000 \r",
        ),
    ],
)
def test_each_generic_driver_converts_a_further_gas(decode, tmp_path, keys, capture):
    path = write_station(tmp_path, {"it": instrument("kerb", interval="1 min", **keys)})
    assert decode("it", capture, "--station", path) == [
        {"so2 [ug/m3]": pytest.approx(12.5 * SO2_UG_PER_PPB, rel=1e-4)}
    ]


def test_a_molar_mass_comes_from_the_user_or_is_asked_for(decode):
    with pytest.raises(InputError, match=r"\[molar_masses\]"):
        driver("generic-ascii", line="S {styrene [ppb]}")
    options = ["--set", "line=S {styrene [ppb]}", "--set", "molar_masses.styrene=104.15"]
    assert decode("generic-ascii", b"S 2\r\n", *options) == [
        {"styrene [ug/m3]": pytest.approx(2 * STYRENE_UG_PER_PPB, rel=1e-4)}
    ]


def test_a_name_without_a_unit_stays_a_diagnostic(tmp_path):
    keys = instrument("kerb", "generic-ascii", line="{co2 [ppm]},{so2}", interval="1 s")
    it = make_station(tmp_path, {"it": keys}).instruments["it"]
    assert (it.quantities, it.declared) == (("co2",), {})


def test_further_particles_need_their_reference_state():
    with pytest.raises(InputError, match="reference_temperature"):
        driver("generic-ascii", line="{ldsa [um2/cm3]}")


@pytest.mark.parametrize(
    ("field", "meant"),
    [
        ("nxo [ppb]", "nox"),
        ("nxo [ug/m3]", "nox"),
        ("n0x [ug/m3]", "nox"),
        ("pm2_5 [ug/m3]", "pm25"),
        ("pm100 [ug/m3]", "pm10"),
        ("pnn [1/cm3]", "pn"),
    ],
)
def test_a_misspelt_built_in_name_is_refused(field, meant):
    with pytest.raises(InputError, match=f'did you mean "{meant}"'):
        driver("generic-ascii", line=f"{{{field}}}", reference_temperature="20 degC")


def test_a_similar_name_passes_if_it_is_in_common_use_or_confirmed():
    line = "{n2o [ppb]},{pm4 [ug/m3]},{oc [ug/m3]},{pm5 [ug/m3]}"
    dust = driver("generic-ascii", line=line, reference_temperature="20 degC", pollutants=["pm5"])
    assert list(dust.settings.values.declared) == ["n2o", "pm4", "oc", "pm5"]


class Ammonia(Driver):
    def poll(self, time_ms):
        return next(self.decode((yield Ask(b"?\r", bool))))

    def decode(self, frame):
        yield Sample({"nh3": number(frame.decode()), "so2": 7.0})


def offer(monkeypatch, *quantities):
    """Make "acme-nh3" appear as the model of another package."""
    model = Model("acme-nh3", quantities, Line(9600), "1 s", lambda section: None, Ammonia)
    point = SimpleNamespace(value="acme:MODEL", load=lambda: model)
    monkeypatch.setattr(catalogue.MODELS, "_entry_points", {model.name: point})


async def test_another_packages_gas_is_converted_and_checked_live_and_in_a_replay(
    monkeypatch, tmp_path
):
    offer(monkeypatch, "nh3 [ppb]")
    replies = iter([b"10\r", b"500\r", b"9e29\r"])
    clock = SteppedClock(NOON_MS)
    wire = PtyWire(SimpleNamespace(receive=lambda *_: next(replies)), clock, tmp_path / "port")
    wire.plug_in()
    keys = instrument("kerb", "acme-nh3", str(wire.path), range="500 ppb")
    it = make_station(tmp_path, {"it": keys}).instruments["it"]
    try:
        async with running_sessions([it], clock) as bench:
            readings = [await next_reading(bench) for _ in range(3)]
    finally:
        wire.unplug()
    assert readings[0].values == pytest.approx({"nh3": 10 * NH3_UG_PER_PPB, "so2": 7}, rel=1e-4)
    assert [r.flags for r in readings] == [(), ("over_range",), ("impossible_value",)]
    assert list(it.declared) == ["nh3"]

    replay = Replay(it)
    replayed = [*replay.feed(bench.raw), *replay.finish()]
    assert [(r.values, r.flags) for r in replayed] == [(r.values, r.flags) for r in readings]


async def test_the_journalled_message_names_the_gas_with_its_unit(monkeypatch, tmp_path, mosquitto):
    offer(monkeypatch, "nh3 [ppb]")
    clock = SteppedClock(NOON_MS)
    wire = PtyWire(SimpleNamespace(receive=lambda *_: b"10\r"), clock, tmp_path / "port")
    wire.plug_in()
    keys = instrument("kerb", "acme-nh3", str(wire.path))
    station = make_station(tmp_path, {"it": keys}, mosquitto)

    async def journal_one_reading(acquirer):
        (session,) = acquirer.sessions
        await eventually(lambda: session.is_connected, "the link")
        await next_slot(SimpleNamespace(clock=clock, sessions={"it": session}))
        await acquirer.commit()
        blocks.extend(await acquirer.journal.run(acquirer.journal.blocks, 1, 10_000))

    blocks = []
    try:
        with Service(station, clock, ["kerb"], False) as service:
            await run_until_first_ends(service.run(), journal_one_reading(service.acquirers[0]))
    finally:
        wire.unplug()
    (series,) = [one for _, block in blocks for one in json.loads(block).get("series", [])]
    assert series["values"]["nh3"] == [pytest.approx(10 * NH3_UG_PER_PPB, rel=1e-4)]
    assert series["declared"] == {
        "nh3": {"unit": "ug/m3", "molar_mass_g": pytest.approx(17.031, rel=1e-4)}
    }


def test_another_packages_gas_is_decoded_in_the_standard_unit(monkeypatch, decode):
    offer(monkeypatch, "nh3 [ppb]")
    assert decode("acme-nh3", b"10\r", "--all") == [
        pytest.approx({"nh3 [ug/m3]": 10 * NH3_UG_PER_PPB, "so2": 7}, rel=1e-4)
    ]


def test_another_packages_misspelling_does_not_pass_silently(monkeypatch, caplog):
    offer(monkeypatch, "nxo")
    with pytest.raises(InputError, match='"nxo" is no quantity'):
        catalogue.MODELS["acme-nh3"]
    offer(monkeypatch, "nxo [ug/m3]")
    assert catalogue.MODELS["acme-nh3"].quantities == ("nxo [ug/m3]",)
    assert 'is analysed apart from "nox"' in caplog.text
