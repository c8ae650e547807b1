"""The commands on the manual's pages about running a station, typed into a shell."""

import asyncio
import re
import shutil
import tomllib
from contextlib import ExitStack

import pytest

from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.simulation.rig import Rig
from tests.support.example_files import write_files, write_table
from tests.support.manual import (
    PROJECT,
    commands,
    commands_to_type,
    every_page,
    examples,
    typed,
    unused_patterns,
)
from tests.support.servers import query
from tests.support.stations import KerbwatchProcess, instrument, make_station, write_station
from tests.support.waiting import eventually, until

PAGES = [
    "calibration.md",
    "clocks.md",
    "colocation.md",
    "discover.md",
    "drivers.md",
    "grafana.md",
    "mqtt.md",
    "operations.md",
    "quality.md",
    "running.md",
    "site-log.md",
    "visit.md",
]
# What is not run here, and what runs it.
ELSEWHERE = {
    r"pip install \.$|.* acme-7 ": "tests/cli/test_plugin.py",
    r"kerbwatch colocate ": "tests/cli/test_colocate.py",
    r"kerbwatch discover ": "tests/cli/test_discover.py",
    r"cd config/compose ": "tests/views/test_compose.py, without Docker",
    r"sudo (apt-get|systemctl) |sudoedit ": "nothing: they change the computer",
}
# These make a station of their own.
SETTING_UP = r"kerbwatch (init|check station.toml +#|.* --simulate)|sudo (sed|install|tar) "
OTHER_PAGES = [page for page in every_page() if page not in PAGES]
COMMANDS = [
    # Some commands on the other pages need a station too.
    *(one for page in OTHER_PAGES for one in commands(page) if " station.toml" in one),
    *commands_to_type(PAGES, ELSEWHERE),
]
INSTRUMENTS = {
    "kerb-cpc": instrument("kerb", "tsi-3775"),
    "kerb-nox": instrument("kerb", "thermo-42i"),
    "roof-cpc": instrument("roof", "tsi-3775"),
}
# A span check on an empty cylinder, in the period whose checks the manual discards.
SEND_FAILED_CHECK = """
from pathlib import Path
from kerbwatch.cli.delivery import Delivery
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.time import parse_time

empty = {"no": Response(2.0, 490.0, 25.0), "nox": Response(3.0, 750.0, 40.0)}
check = Check("kerb-nox", parse_time("2026-02-04T02:00Z", "UTC"), "span", empty, 9)
Delivery(Path("station.toml"), False, 60_000).send("kerb", [check])
"""


def test_each_exception_is_of_a_command_that_the_pages_have():
    assert unused_patterns(PAGES, ELSEWHERE) == []


def test_the_commands_that_set_a_station_up(tmp_path, monkeypatch):
    (tmp_path / "config").symlink_to(PROJECT / "config")
    (tmp_path / "etc/kerbwatch/secrets").mkdir(parents=True)
    for name in ("ca.crt", "secrets/kerb"):
        (tmp_path / "etc/kerbwatch" / name).touch()
    settings = tmp_path / "etc/influxdb/influxdb.conf"
    settings.parent.mkdir()
    settings.write_text('[http]\n  # bind-address = ":8086"\n')  # as Debian ships it
    write_table(tmp_path / "roof.csv", "2026-03-01", {"nox [ug/m3]": [30]})
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        for command in (one for one in COMMANDS if re.match(SETTING_UP, one)):
            if command.startswith("kerbwatch run"):
                words = command.partition("#")[0].split()[1:]
                running = stack.enter_context(KerbwatchProcess(tmp_path / "log", *words))
                until(lambda r=running: '"roof-wind": opened' in r.output, "the instruments")
            else:
                typed(command, tmp_path)
        assert running.stop() == 0
    assert settings.read_text() == '[http]\n  bind-address = "127.0.0.1:8086"\n'


async def test_the_commands_on_a_running_station(tmp_path, reference, mosquitto, own_influx):
    write_files(tmp_path, reference)
    (tmp_path / "mnt/backup").mkdir(parents=True)
    station = {"name": "my-station", "state_dir": f"{tmp_path}/var/lib/kerbwatch"}
    with Rig(make_station(tmp_path, INSTRUMENTS), ["kerb", "roof"], SystemClock()) as rig:
        plugged = {
            name: keys | {"port": str(rig.station.instruments[name].port), "framing": "8N1"}
            for name, keys in INSTRUMENTS.items()
        }
        analysis = {"interval": "1 h", "windows": ["24 h", "7 d"]}
        cylinder = tomllib.loads(examples("calibration.md", "toml")[0])["cylinders"]["no-4711"]
        tables = {"station": station, "analysis": analysis}
        tables["cylinders.no-4711"] = cylinder | {"expires": "2199-01-01"}
        path = write_station(tmp_path, plugged, mosquitto, own_influx, **tables)
        (tmp_path / "etc/kerbwatch").mkdir(parents=True)
        shutil.copy(path, tmp_path / "etc/kerbwatch")
        (tmp_path / "store.sqlite").symlink_to("var/lib/kerbwatch/my-station/real/store.sqlite")

        async def run(command):
            if command.startswith("mosquitto_sub"):
                command += f" -h {mosquitto.host} -p {mosquitto.port} -C 1"
            return await asyncio.to_thread(typed, command, tmp_path)

        def factors():
            return query(own_influx, examples("influxdb.md", "sql")[0])

        own = [one for one in COMMANDS if not re.match(SETTING_UP, one)]
        for command in (one for one in own if "--probe" in one):  # while the ports are free
            await run(command)
        with KerbwatchProcess(tmp_path / "log", "run", path) as running:
            await eventually(lambda: "created the database" in running.output, "the station")
            for site in ("kerb", "roof"):
                await run(f"kerbwatch import station.toml --site {site} {site}.csv")
            found = await eventually(lambda: asyncio.to_thread(factors), "factors")
            await run(f"python -c '{SEND_FAILED_CHECK}'")
            for command in (one for one in own if "--probe" not in one):
                await run(command)
    # 200 particles/cm³ for each µg/m³ of NOx, at 1 g/km
    assert [row["value"] for row in found] == pytest.approx([2e14] * len(found))
    written = {path.suffix for path in tmp_path.iterdir() if path.stat().st_size}
    assert ".html" in written
