"""`kerbwatch discover`, against simulators on ptys and loopback sockets."""

import asyncio
import itertools
import re
import subprocess
import sys
import termios
import tomllib
from contextlib import contextmanager
from threading import Thread

import pytest
import serial

from kerbwatch.config.ports import Line
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.wires import PtyWire, SocketWire
from tests.support.discovery import (
    NOW_S,
    Scripted,
    as_received,
    device_of,
    instrument_of,
    overwrites_of,
)
from tests.support.models import ROWS
from tests.support.servers import free_port
from tests.support.stations import write_station

QUICK = ("--listen", "150ms", "--timeout", "30ms")
# The rows of the manual's table that `discover` cannot name, and why.
NOT_FOUND = {
    "generic-ascii": "only the station file knows its line",
    "generic-mqtt": "it has no port",
    "generic-file": "it has no port",
    "dmps": "its counter and its supply are found apart: tests/drivers/test_discovery.py",
    "smps": "the same",
}
# Models that the protocol does not tell apart, and the one that is written for them.
WRITTEN_AS = {
    "teledyne-(200a|t200)": "teledyne-200",
    "teledyne-(300e|t300)": "teledyne-300",
    "teledyne-t640": "generic-modbus",
    "airmodus-a30": "airmodus-a20",
    "ecotech-serinus40|monitorlabs-9841": "ecotech-9841",
    "(ecotech|monitorlabs)-(98|serinus)[13]0": None,  # the reply does not name the gas
}
# Those whose table needs more than the examples in its comments.
NEEDS_A_DESCRIPTION = dict.fromkeys(("generic-modbus", "teledyne-t640"), "Modbus does not name the")

SELDOM_SEND = ("magee-ae31", "grimm-edm180")  # minutes apart, so the test repeats their line


class FixedRate:
    """A device behind a pty that works only while the pty is set to its baud rate.

    At another rate the bytes are lost, or with `garbles` they arrive as a UART would read them.
    """

    def __init__(self, device, baud, garbles=False):
        self.device, self.baud, self.heard = device, baud, b""
        self._garbles = garbles
        self.wire = None

    def receive(self, data, time_s):
        self.heard += data
        theirs, ours = self._lines()
        if theirs != ours and not self._garbles:
            return b""
        return as_received(
            self.device.receive(as_received(data, theirs, ours), time_s), ours, theirs
        )

    def emit(self, time_s):
        theirs, ours = self._lines()
        if theirs != ours and not self._garbles:
            return b""
        return as_received(self.device.emit(time_s), ours, theirs)

    def _lines(self):
        speed = termios.tcgetattr(self.wire._driver_end)[5]
        bauds = (1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200)
        return Line(next(b for b in bauds if getattr(termios, f"B{b}") == speed)), Line(self.baud)


class Repeating(Scripted):
    """Sends a slow instrument's first line again and again."""

    def __init__(self, device):
        super().__init__(device.emit(NOW_S))


@contextmanager
def plugged_in(folder, devices):
    """Serve each `FixedRate` on a pty and any other device on a socket, and yield their ports.

    A second of the devices' time passes every 30 ms.
    """
    clock, loop, wires = SteppedClock(NOW_S * 1000), asyncio.new_event_loop(), {}

    async def plug_in():
        for name, device in devices.items():
            if isinstance(device, FixedRate):
                wires[name] = device.wire = PtyWire(device, clock, folder / name)
            else:
                wires[name] = SocketWire(device, clock)
            wires[name].plug_in()

    async def serve():
        while not stop.is_set():
            clock.set(clock.now_ms() + 1000)
            for wire in wires.values():
                wire.emit()
            await asyncio.sleep(0.03)
        for wire in wires.values():
            wire.unplug()

    stop = asyncio.Event()
    loop.run_until_complete(plug_in())
    thread = Thread(target=loop.run_until_complete, args=[serve()])
    thread.start()
    try:
        yield {
            name: str(wire.path) if isinstance(wire, PtyWire) else f"tcp://{wire.host}:{wire.port}"
            for name, wire in wires.items()
        }
    finally:
        stop.set()
        thread.join()
        loop.close()


def blocks_by_port(out):
    return {re.match(r"# (\S+): ", block)[1]: block for block in out.strip().split("\n\n")}


def table_in(block):
    (table,) = tomllib.loads(block)["instruments"].values()
    return table


def test_each_exception_is_of_a_row_that_the_manual_has():
    for pattern in (*NOT_FOUND, *WRITTEN_AS, *NEEDS_A_DESCRIPTION):
        assert any(re.fullmatch(pattern, name) for name in ROWS), pattern


def test_each_instrument_is_named_at_a_baud_rate_that_is_not_given(cli, tmp_path):
    # The slower rates take longer, and are tried in tests/drivers/test_discovery.py.
    rates = itertools.cycle([19200, 115200, 9600])
    devices = {}
    for index, name in enumerate(name for name in ROWS if name not in NOT_FOUND):
        device = device_of(name)
        device = Repeating(device) if name in SELDOM_SEND else device
        garbles = index % 2 == 0 and name != "naneos-partector2"  # USB does not garble
        devices[name] = FixedRate(device, next(rates), garbles)
    with plugged_in(tmp_path, devices) as ports:
        code, out, err = cli("discover", *ports.values(), *QUICK)
    assert code == 0, err
    assert len(tomllib.loads(out)["instruments"]) == len(devices)

    for name, device in devices.items():
        block = blocks_by_port(out)[ports[name]]
        table = table_in(block)
        model = next((m for p, m in WRITTEN_AS.items() if re.fullmatch(p, name)), name)
        assert (table.get("model"), table["baud"]) == (model, device.baud), block
        assert (table["port"], table["framing"]) == (ports[name], "8N1")
        if model != name:
            assert "does not name the" in block
        if device.device.emit(NOW_S + 3600):
            assert device.heard == b"", f"{name} was streaming"
        # The Partector's simulator also records the empty command `!`.
        assert overwrites_of(device.device) in ([], ["!"]), name
        if name in NEEDS_A_DESCRIPTION:
            assert NEEDS_A_DESCRIPTION[name] in block
            continue

        # As printed, a table is valid unless it says that a key is needed. Filled in, it is valid.
        filled = re.sub(r"(?m)^# (?=[\w.]+ = )", "", block)
        filled = filled.replace("GAS1", "nox").replace("GAS2", "no")
        is_complete = model and not re.search(r"(?m)^# (?!interval).*# needed", block)
        is_complete = is_complete and ("interval" in table or instrument_of(name).model.interval)
        for text, is_valid in ((block, is_complete), (filled, True)):
            station = write_station(tmp_path)
            station.write_text(station.read_text() + text)
            code, _, err = cli("check", station)
            names_the_key = "is missing" in err or "say what it gives" in err
            assert code == 0 if is_valid else names_the_key, f"{text}\n{err}"


def test_instruments_are_found_on_tcp(cli, tmp_path):
    expected = {
        "thermo-49i": {"model": "thermo-49i", "id": 49},
        "gill-windsonic": {"model": "gill-windsonic"},
        "ae33 on its network port": {"model": "magee-ae33", "commands": "network"},
        "modbus t300": {"model": "generic-modbus", "protocol": "tcp"},
        "generic-modbus": {"model": "generic-modbus", "protocol": "rtu"},  # behind a device server
    }
    with plugged_in(tmp_path, {name: device_of(name) for name in expected}) as ports:
        code, out, err = cli("discover", *ports.values(), "--site", "roof", *QUICK)
    assert code == 0, err
    for name, keys in expected.items():
        table = table_in(blocks_by_port(out)[ports[name]])
        table.pop("interval", None)
        assert table == {"site": "roof", "port": ports[name], **keys}


def test_each_port_that_fails_says_why_and_the_others_are_still_printed(cli, tmp_path):
    devices = {
        "silent": FixedRate(Scripted(), 19200),
        "busy": FixedRate(device_of("tsi-3775"), 38400),
        "good": FixedRate(device_of("tsi-3775"), 19200),
    }
    (tmp_path / "file").write_text("unchanged")
    with (
        plugged_in(tmp_path, devices) as ports,
        serial.Serial(ports["busy"], 38400, exclusive=True) as station,
    ):
        ports |= {name: tmp_path / name for name in ("absent", "file")}
        ports["closed"] = f"tcp://127.0.0.1:{free_port()}"
        code, out, err = cli("discover", *ports.values(), ports["good"], "--baud", 19200, *QUICK)
        assert termios.tcgetattr(station.fd)[5] == termios.B38400
    assert code == 1
    assert table_in(out)["port"] == ports["good"]
    for name, message in {
        "silent": "silent; check the power",
        "busy": "the port is busy",
        "absent": "there is no such port",
        "file": "this is not a serial port",
        "closed": "connection refused",
    }.items():
        assert f"{ports[name]}: {message}" in err
    assert devices["busy"].heard == b""
    assert (tmp_path / "file").read_text() == "unchanged"


@pytest.mark.parametrize(
    "words",
    [
        ["tcp://127.0.0.0/30:9"],
        ["tcp://127.0.0.1-3:9"],
        ["tcp://127.0.0.*:9"],
        ["tcp://127.0.0.1:9-11"],
        ["tcp://127.0.0.1"],
        ["ASRL/dev/absent::INSTR"],
        ["--site", 'a"b'],
        ["--baud", "0"],
    ],
    ids=" ".join,
)
def test_wrong_input_is_refused_before_any_port_is_opened(cli, monkeypatch, words):
    opened = []
    monkeypatch.setattr("kerbwatch.cli.discover.open_channel", opened.append)
    code, out, err = cli("discover", "/dev/absent", *words)
    assert (code, out, opened) == (2, "", [])
    assert words[0] in err


def test_it_needs_neither_numpy_nor_pandas():
    code = (
        "import sys, kerbwatch.cli.discover; sys.exit(bool({'numpy', 'pandas'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
