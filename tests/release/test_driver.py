"""A driver in another package, written against the released `kerbwatch.drivers.api`."""

import contextlib
import inspect
import json
import os
import pty
import re
import select
import shutil
import threading
import tomllib
import tty

import pytest

from kerbwatch.drivers import api
from tests.release.pinned import RELEASE, released_text, table_cells
from tests.release.processes import blocks_in, kerbwatch, running, subscribed
from tests.support.waiting import until

STATION = """
[station]
name = "acme"
timezone = "UTC"

[broker]
host = "{broker.host}"
port = {broker.port}

[page]
serve = false

[sites.kerb]
role = "kerbside"

[streets.main]
methods = ["single-site"]
ef_nox = "1 g/km"

[instruments.co2]
site = "kerb"
model = "acme-7"
port = "{co2_port}"
serial = "A123"
scale = 2
zero_offset = "-5000 ppb"
span_range = "high"
heated = true
purge = "1 min"
cell = {{ length = 20 }}

[instruments.counter]
site = "kerb"
model = "acme-8"
port = "{counter_port}"
"""


@pytest.fixture(scope="module")
def site_packages(tmp_path_factory):
    """A folder with the package's module and metadata, laid out as pip installs them."""
    folder = tmp_path_factory.mktemp("site-packages")
    shutil.copy(RELEASE / "driver" / "acme_kerbwatch.py", folder)
    project = tomllib.loads(released_text("driver/pyproject.toml"))["project"]
    metadata = folder / "acme_kerbwatch-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: acme-kerbwatch\nVersion: 1.0\n"
    )
    with (metadata / "entry_points.txt").open("w") as file:
        for group, entries in project["entry-points"].items():
            file.write(f"[{group}]\n")
            file.writelines(f"{name} = {target}\n" for name, target in entries.items())
    return folder


@pytest.fixture(autouse=True)
def installed(site_packages, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(site_packages), prepend=os.pathsep)


@contextlib.contextmanager
def serial_port(replies, streamed=b""):
    """Yield the name of a pty that answers `replies`, and sends `streamed` once a second."""
    instrument, port = pty.openpty()
    tty.setraw(port)
    unplugged = threading.Event()

    def serve():
        received = b""
        while not unplugged.is_set():
            if not select.select([instrument], [], [], 1)[0]:
                os.write(instrument, streamed)
                continue
            *commands, received = (received + os.read(instrument, 100)).split(b"\r")
            for command in commands:
                os.write(instrument, replies[command])

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield os.ttyname(port)
    finally:
        unplugged.set()
        thread.join()
        os.close(instrument)
        os.close(port)


@pytest.fixture
def station(tmp_path, mosquitto):
    replies = {b"ECHO OFF": b"", b"ID": b"ACME7 1.2\r", b"GET": b"SO2 17.5\rCO2 212.5 OK\r"}
    with serial_port(replies) as co2_port, serial_port({}, b"PN 27100 3.5\r\n") as counter_port:
        path = tmp_path / "station.toml"
        path.write_text(
            STATION.format(broker=mosquitto, co2_port=co2_port, counter_port=counter_port)
        )
        yield path


def test_each_released_name_is_there_with_its_parameters():
    """A parameter may be added after the released ones, if it has a default."""
    for line in released_text("driver/api.txt").splitlines():
        dotted_name, listed = re.fullmatch(r"([\w.]+)(?:\((.*)\))?", line).groups()
        owner, _, member = dotted_name.partition(".")
        assert owner in api.__all__
        found = getattr(api, owner)
        if member in getattr(found, "__dataclass_fields__", ()):
            continue  # a field with no default is no attribute of its class
        if member:
            found = getattr(found, member)
        if listed is None:
            continue
        released = listed.split(", ") if listed else []
        today = [one for one in inspect.signature(found).parameters.values() if one.name != "self"]
        assert [one.name for one in today[: len(released)]] == released, line
        assert all(one.default is not one.empty for one in today[len(released) :]), line


def test_the_probe_shows_the_identity_and_a_reading(station):
    probed = kerbwatch("check", station, "--probe")
    assert probed.returncode == 0, probed.stdout + probed.stderr
    assert "acme-7 is ACME7 1.2" in probed.stdout
    assert "co2 420 ppm" in probed.stdout  # 212.5 × 2 − 5
    assert "pn 27100" in probed.stdout
    assert "so2" not in probed.stdout


def test_a_station_records_so2_as_a_diagnostic_and_never_averages_it(station, mosquitto):
    """The first readings are sent again as a whole past minute, so that its means are due."""
    root = "kerbwatch/v1/real/acme/sites/kerb"
    expected = {"co2": {"co2": 420, "so2": 17.5}, "counter": {"pn": 27100, "so2": 3.5}}

    def latest_series():
        blocks = blocks_in(messages)
        found = {one["instrument"]: one for block in blocks for one in block.get("series", [])}
        return found if found.keys() == expected.keys() else None

    def past_means(instrument):
        for topic, payload in list(messages):
            if topic == f"{root}/means/{instrument}/1min" and payload["time_ms"] == past_ms:
                return payload["means"]

    past_ms = 1709532000000
    with subscribed(mosquitto, f"{root}/#") as (client, messages), running(station):
        series = until(latest_series, "a reading of each instrument")
        for instrument, values in expected.items():
            assert {name: v[-1] for name, v in series[instrument]["values"].items()} == values
        past = [
            {
                "instrument": instrument,
                "span_ms": 60_000,
                "time_ms": [past_ms],
                "values": {name: [value] for name, value in values.items()},
                "flags": [[]],
            }
            for instrument, values in expected.items()
        ]
        block = {"format": 1, "simulated": False, "site": "kerb", "journal": "0123456789abcdef"}
        client.publish(
            f"{root}/blocks", json.dumps(block | {"oldest": 1, "number": 1, "series": past})
        )
        assert list(until(lambda: past_means("co2"), "the means of co2")) == ["co2"]
        assert list(until(lambda: past_means("counter"), "the means of the counter")) == ["pn"]


@pytest.mark.parametrize(
    ("model", "capture", "column", "values"),
    [
        (
            ["acme-7", "--set", "serial=A123"],
            "SO2 17.5\nCO2 412.5 OK\nCO2 ? OK\nCO2 0.1 ZERO\n",
            "co2 [ppm]",
            [412.5, ""],
        ),
        (["acme-9"], "<PN 27100 3.5>noise<READY><PN 900 3.6>", "pn [1/cm3]", [27100, 900]),
    ],
    ids=["polled", "streamed"],
)
def test_a_capture_is_decoded_without_the_diagnostic(model, capture, column, values):
    decoded = kerbwatch("decode", model[0], "-", *model[1:], input=capture)
    assert decoded.returncode == 0, decoded.stderr
    assert table_cells(decoded.stdout) == [{"time": "", column: value} for value in values]


def test_the_diagnostic_has_no_unit_when_all_columns_are_asked_for():
    decoded = kerbwatch("decode", "acme-8", "-", "--all", input="PN 27100 3.5\r\n")
    (row,) = table_cells(decoded.stdout)
    assert (row["pn [1/cm3]"], row["so2"]) == (27100, 3.5)
