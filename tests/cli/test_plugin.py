"""The manual's driver, built and installed as a package of its own."""

import asyncio
import os
import subprocess
import sys

import pytest

from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.simulation.wires import PtyWire
from tests.support.manual import examples
from tests.support.stations import KerbwatchProcess, instrument, kerbwatch, write_station
from tests.support.waiting import until

PAGE = "how-to/write-a-driver.md"
BACKEND = '[build-system]\nrequires = []\nbuild-backend = "hatchling.build"\n'
BACKEND += '[tool.hatch.build]\ninclude = ["*.py"]\n'


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    (source / "acme_kerbwatch.py").write_text(examples(PAGE, "python")[0])
    broken = 'acme-8 = "acme_absent:MODEL"\ntsi-3775 = "acme_absent:MODEL"\n'
    (source / "pyproject.toml").write_text(BACKEND + examples(PAGE, "toml")[0] + broken)
    options = ["--no-index", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *options, source], check=True)
    return str(target)


@pytest.fixture(autouse=True)
def on_the_path(installed, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", installed, prepend=os.pathsep)


class Acme:
    def receive(self, data, time_s):
        return {b"ID\r": b"ACME7 1.2\r", b"GET\r": b"CO2 412.5 OK\r"}[data]


async def test_its_model_is_probed_and_decoded(tmp_path):
    wire = PtyWire(Acme(), SystemClock(), tmp_path / "port")
    wire.plug_in()
    path = write_station(tmp_path, {"it": instrument("kerb", "acme-7", str(wire.path), scale=2)})
    probed = await asyncio.to_thread(kerbwatch, "check", path, "--probe")
    wire.unplug()
    assert probed.stdout.endswith("ACME7 1.2: co2 825 ppm\n")
    decoded = kerbwatch("decode", "acme-7", "-", input="CO2 412.5 OK\nCO2 0.1 ZERO\n")
    assert decoded.stdout == "time,co2 [ppm]\n,412.5\n,\n"


def test_a_broken_package_harms_only_those_who_name_its_model(tmp_path):
    assert (
        kerbwatch(
            "check", write_station(tmp_path, {"it": instrument("kerb", "tsi-3775")})
        ).returncode
        == 0
    )
    broken = kerbwatch("check", write_station(tmp_path, {"it": instrument("kerb", "acme-8")}))
    assert (broken.returncode, "comes from acme_absent:MODEL" in broken.stderr) == (2, True)


def test_a_simulation_leaves_it_out_and_says_so(tmp_path):
    instruments = {"it": instrument("kerb", "acme-7"), "cpc": instrument("kerb", "tsi-3775")}
    with KerbwatchProcess(
        tmp_path / "log", "run", write_station(tmp_path, instruments), "--simulate"
    ) as run:
        until(lambda: '"cpc": opened' in run.output, "the other instrument")
        assert 'instrument "it" is left out' in run.output
        assert "no such port" not in run.output
