"""The units, the installer's dry run, and the notifications that the service sends to systemd."""

import asyncio
import contextlib
import os
import re
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from kerbwatch.daemon.health.watchdog import feed_watchdog
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from tests.support.roles import CLOCK
from tests.support.servers import free_port
from tests.support.stations import KerbwatchProcess, instrument, make_station, write_station
from tests.support.waiting import eventually

SYSTEMD = Path(__file__).parents[2] / "systemd"
UNITS = [SYSTEMD / "kerbwatch-acquirer@.service", SYSTEMD / "kerbwatch-processor.service"]


def run(*command):
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("unit", UNITS, ids=lambda path: path.name)
def test_a_unit_verifies_cleanly_and_is_exposed_at_most_2_5(unit):
    verified = run("systemd-analyze", "verify", "--recursive-errors=no", unit)
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    report = run("systemd-analyze", "security", "--offline=true", unit).stdout
    assert float(re.search(r"Overall exposure level for \S+ (\d+\.\d)", report)[1]) <= 2.5


def test_the_dry_run_prints_every_step_and_runs_none(tmp_path):
    for name in ("dirname", "cat"):  # with nothing else to be found, nothing else can have run
        (tmp_path / name).symlink_to(f"/usr/bin/{name}")
    command = [SYSTEMD / "install", "--dry-run", "--site", "kerb", "--processor", "--broker"]
    done = subprocess.run(command, capture_output=True, text=True, env={"PATH": tmp_path})
    assert (done.returncode, done.stderr) == (0, "")
    units = "mosquitto.service kerbwatch-acquirer@kerb.service kerbwatch-processor.service"
    assert done.stdout.splitlines()[-1] == f"+ systemctl enable --now {units}"
    shipped = re.findall(rf"{SYSTEMD.parent}/\S+", done.stdout)
    assert len(shipped) >= 6
    assert [name for name in shipped if not Path(name).exists()] == []


def test_a_lean_install_takes_the_cabin_list_and_no_other_dependency():
    steps = run(SYSTEMD / "install", "--dry-run", "--site", "kerb", "--lean").stdout.splitlines()
    packages, program = (step for step in steps if "pip install" in step)
    assert packages.endswith(f"--requirement {SYSTEMD.parent}/requirements-cabin.txt")
    assert program.endswith(f"--no-deps {SYSTEMD.parent}")


@pytest.mark.parametrize(
    ("options", "stays_lean"),
    [([], True), (["--broker"], True), (["--site", "kerb"], False), (["--processor"], False)],
)
def test_a_lean_install_stays_lean_until_a_role_is_installed_without_it(
    tmp_path, options, stays_lean
):
    script = (SYSTEMD / "install").read_text().replace("/opt/kerbwatch", str(tmp_path))
    (tmp_path / "install").write_text(script)
    (tmp_path / "lean").touch()
    steps = run("sh", tmp_path / "install", "--dry-run", *options).stdout
    assert ("--no-deps" in steps) is stays_lean
    assert (f"rm -f {tmp_path}/lean" in steps) is not stays_lean


@pytest.mark.parametrize(
    "options",
    [
        ["--site", "a;b"],
        ["--site"],
        ["--sight"],
        ["--lean", "--processor"],
        ["--simulate", "--lean"],
    ],
)
def test_the_installer_refuses_wrong_options(options):
    assert run(SYSTEMD / "install", "--dry-run", *options).returncode == 2


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
        own.bind(f"\0kerbwatch-test-{os.getpid()}")
        own.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@kerbwatch-test-{os.getpid()}")
        monkeypatch.setenv("WATCHDOG_USEC", "200000")
        yield own


def test_the_service_is_ready_and_alive_with_no_broker_and_no_instrument(tmp_path, systemd):
    path = write_station(tmp_path, {"cpc": instrument("kerb", "tsi-3775")})
    path.write_text(f"{path.read_text()}[broker]\nhost = '127.0.0.1'\nport = {free_port()}\n")
    with KerbwatchProcess(tmp_path / "log", "run", path) as service:
        assert [systemd.recv(99) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
        service.process.terminate()
        while systemd.recv(99) != b"STOPPING=1":
            pass
        assert service.process.wait(60) == 0


@pytest.mark.parametrize("role", ["acquirer", "processor"])
async def test_the_watchdog_starves_while_a_database_hangs(tmp_path, mosquitto, systemd, role):
    """The event loop still runs, so a timer alone would go on feeding it."""
    station, released = make_station(tmp_path, broker=mosquitto), threading.Event()
    systemd.setblocking(False)

    def is_fed():
        notifications = []
        with contextlib.suppress(BlockingIOError):
            while True:
                notifications.append(systemd.recv(99))
        return b"WATCHDOG=1" in notifications

    async def hang():
        database = service.processor.store if role == "processor" else service.acquirers[0].journal
        pulse = (
            service.processor._computing
            if role == "processor"
            else service.acquirers[0].sender.pulse
        )
        await eventually(is_fed, "the first feeding")
        hanging = asyncio.create_task(database.run(released.wait))
        pulse._limit_s = 1.5
        if role == "acquirer":
            service.acquirers[0].sender.appended(1)
        await eventually(service.is_stalled, "the stall")
        is_fed()
        await asyncio.sleep(0.3)
        assert not is_fed()
        released.set()
        await hanging
        await eventually(is_fed, "the recovery")

    with Service(station, CLOCK, ["kerb"], True) as service:
        try:
            await run_until_first_ends(service.run(), feed_watchdog(service.is_stalled), hang())
        finally:
            released.set()
