"""The commands and examples on the manual's pages about running a station."""

import asyncio
import queue
import re
import shlex
import shutil
import threading
import tomllib
from contextlib import ExitStack

import pytest

from kerbwatch.cli.delivery import Delivery
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.flags import ADVISORY
from kerbwatch.model.time import parse_time
from kerbwatch.simulation.rig import Rig
from tests.support.example_files import write_files, write_table
from tests.support.manual import (
    DOCS,
    PROJECT,
    commands,
    commands_to_type,
    every_page,
    examples,
    typed,
    unused_patterns,
)
from tests.support.servers import query
from tests.support.stations import KerbwatchProcess, instrument, load, make_station, write_station
from tests.support.waiting import LIMIT_S, until

TUTORIAL = "tutorials/first-station.md"  # test_first_station.py follows it
TYPED_PAGES = [
    "how-to/add-a-cabin.md",
    "how-to/back-up-and-upgrade.md",
    "how-to/connect-instruments.md",
    "how-to/correct-and-ratify.md",
    "how-to/find-a-fault.md",
    "how-to/visit-a-site.md",
    "how-to/watch-a-station.md",
    "how-to/write-a-driver.md",
    "reference/mqtt.md",
]
PAGES = [TUTORIAL, *TYPED_PAGES]
# What is not run here, and what runs it.
ELSEWHERE = {
    r"pip install \.$|.* acme-7 ": "tests/cli/test_plugin.py",
    r"kerbwatch colocate ": "tests/cli/test_colocate.py",
    r"kerbwatch discover ": "tests/cli/test_discover.py",
    r"cd config/compose ": "tests/views/test_compose.py, without Docker",
    r"sudo systemctl ": "nothing: it changes the computer",
}
# These make a station of their own.
SETTING_UP = r"kerbwatch (init|check station.toml +#|.* --simulate)|sudo tar "
OTHER_PAGES = [page for page in every_page() if page not in PAGES]
COMMANDS = [
    # Some commands on the other pages need a station too.
    *(one for page in OTHER_PAGES for one in commands(page) if " station.toml" in one),
    *commands_to_type(TYPED_PAGES, ELSEWHERE),
]
INSTRUMENTS = {
    "kerb-cpc": instrument("kerb", "tsi-3775"),
    "kerb-nox": instrument("kerb", "thermo-42i"),
    "roof-cpc": instrument("roof", "tsi-3775"),
}


@pytest.fixture
def run(tmp_path, monkeypatch, cli):
    """Runs a plain `kerbwatch` command in this process, which is quicker, and types any other."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        program, *words = shlex.split(command.removeprefix("sudo "), comments=True)
        if program == "kerbwatch" and ">" not in words:
            code, out, err = cli(*(re.sub("^/(etc|mnt)/", r"\1/", word) for word in words))
            assert code == 0, f"{command}\n{out}{err}"
        else:
            typed(command, tmp_path)

    return run


@pytest.fixture
def plugged(tmp_path):
    """The instruments' tables, with the ports of simulators that answer on another thread."""
    tables, finished = queue.Queue(), threading.Event()

    async def simulate(station):
        with Rig(station, ["kerb", "roof"], SystemClock()) as rig:
            ports = {name: str(one.port) for name, one in rig.station.instruments.items()}
            tables.put({n: INSTRUMENTS[n] | {"port": ports[n], "framing": "8N1"} for n in ports})
            await asyncio.to_thread(finished.wait)

    station = make_station(tmp_path, INSTRUMENTS)
    thread = threading.Thread(target=asyncio.run, args=[simulate(station)])
    thread.start()
    yield tables.get(timeout=LIMIT_S)
    finished.set()
    thread.join()


def send_failed_check(path):
    """A span check on an empty cylinder, in the period whose checks the manual discards."""
    empty = {"no": Response(2.0, 490.0, 25.0), "nox": Response(3.0, 750.0, 40.0)}
    check = Check("kerb-nox", parse_time("2026-02-04T02:00Z", "UTC"), "span", empty, 9)
    Delivery(path, False, 60_000).send("kerb", [check])


def test_each_exception_is_of_a_command_that_the_pages_have():
    assert unused_patterns(TYPED_PAGES, ELSEWHERE) == []


def test_the_commands_that_set_a_station_up(tmp_path, run):
    (tmp_path / "etc/kerbwatch/secrets").mkdir(parents=True)
    for name in ("station.toml", "ca.crt", "secrets/roof"):
        (tmp_path / "etc/kerbwatch" / name).touch()
    write_table(tmp_path / "roof.csv", "2026-03-01", {"nox [ug/m3]": [30]})
    with ExitStack() as stack:
        for command in (one for one in COMMANDS if re.match(SETTING_UP, one)):
            if command.startswith("kerbwatch run"):
                words = command.partition("#")[0].split()[1:]
                running = stack.enter_context(KerbwatchProcess(tmp_path / "log", *words))
                until(lambda r=running: '"roof-wind": opened' in r.output, "the instruments")
            else:
                run(command)
        assert running.stop() == 0


def test_the_commands_on_a_running_station(
    tmp_path, reference, mosquitto, own_influx, plugged, run
):
    write_files(tmp_path, reference)
    (tmp_path / "mnt/backup").mkdir(parents=True)
    cylinders = tomllib.loads(examples("how-to/correct-and-ratify.md", "toml")[0])["cylinders"]
    tables = {
        "station": {"name": "my-station", "state_dir": f"{tmp_path}/var/lib/kerbwatch"},
        "analysis": {"interval": "1 h", "windows": ["24 h", "7 d"]},
        "cylinders.no-4711": cylinders["no-4711"] | {"expires": "2199-01-01"},
    }
    path = write_station(tmp_path, plugged, mosquitto, own_influx, **tables)
    (tmp_path / "etc/kerbwatch").mkdir(parents=True)
    shutil.copy(path, tmp_path / "etc/kerbwatch")
    (tmp_path / "store.sqlite").symlink_to("var/lib/kerbwatch/my-station/real/store.sqlite")
    (example_query,) = examples("reference/influxdb.md", "sql")

    own = [one for one in COMMANDS if not re.match(SETTING_UP, one)]
    for command in (one for one in own if "--probe" in one):  # while the ports are free
        run(command)
    with KerbwatchProcess(tmp_path / "log", "run", path) as running:
        until(lambda: "created the database" in running.output, "the station")
        for site in ("kerb", "roof"):
            run(f"kerbwatch import station.toml --site {site} {site}.csv")
        found = until(lambda: query(own_influx, example_query), "factors")
        send_failed_check(path)
        for command in (one for one in own if "--probe" not in one):
            if command.startswith("mosquitto_sub"):
                command += f" -h {mosquitto.host} -p {mosquitto.port} -C 1"
            run(command)
    # 200 particles/cm³ for each µg/m³ of NOx, at 1 g/km
    assert [row["value"] for row in found] == pytest.approx([2e14] * len(found))
    written = {path.suffix for path in tmp_path.iterdir() if path.stat().st_size}
    assert ".html" in written


def test_the_page_that_the_manual_puts_behind_a_proxy(tmp_path):
    page = "how-to/watch-a-station.md"
    path = write_station(tmp_path)
    path.write_text(path.read_text() + examples(page, "toml")[1])
    (tmp_path / "secrets").mkdir()
    (tmp_path / "secrets/page-anna").write_text("ten letters or more\n")
    settings = load(path).page
    assert list(settings.passwords) == ["anna"]
    assert f"reverse_proxy {settings.listen}:{settings.port}" in examples(page, "text")[1]


def test_the_messages_that_the_manual_says_to_look_for_are_in_the_code():
    rows = re.findall(r"(?m)^\| (`.*?) \|", (DOCS / "how-to/find-a-fault.md").read_text())
    messages = re.findall("`(.*?)`", " ".join(rows))
    source = "".join(path.read_text() for path in (PROJECT / "kerbwatch").rglob("*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # joins a string that goes on in the next line
    assert messages and [one for one in messages if one not in source] == []


def test_the_manual_lists_exactly_the_advisory_flags():
    section = (DOCS / "reference/flags.md").read_text().partition("## Advisory flags")[2]
    assert set(re.findall("`(.*?)`", section)) == ADVISORY
