"""The shipped Mosquitto set-up and TLS to InfluxDB, against the real servers."""

import logging
import os
import ssl
import subprocess
import sys
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

import aiomqtt
import pytest

from kerbwatch.config.station import Influx, Login
from kerbwatch.daemon.influx.client import InfluxHttp, Unavailable
from kerbwatch.model.errors import InputError
from tests.support.roles import delivered, journal, running, stored_hours
from tests.support.servers import HOST, Influxd, Server, free_port
from tests.support.stations import instrument, kerbwatch, load, write_station
from tests.support.waiting import eventually

SET_UP = Path(__file__).parents[2] / "config/mosquitto/set-up"
ROOT = "kerbwatch/v1/real/secure"


def set_up(folder, port, name="secure", broker_folder=None):
    """A station with a login for each role, and all that Mosquitto needs for it."""

    def login(role):
        return {"username": f"{name}-{role}", "password_file": f"secrets/{role}"}

    path = write_station(
        folder,
        {site: instrument(site, "tsi-3775") for site in ("kerb", "roof")},
        station={"name": name},
        **{f"sites.{site}.broker": login(site) for site in ("kerb", "roof")},
    )
    broker = {"host": HOST, "port": port, "ca_file": "ca.crt", **login("processor")}
    lines = (f"{key} = {value!r}\n" for key, value in broker.items())
    path.write_text(f"{path.read_text()}[broker]\n{''.join(lines)}")
    command = Path(sys.executable).with_name("kerbwatch")
    subprocess.run(
        [SET_UP, broker_folder or folder / "mosquitto", path],
        check=True,
        env=os.environ | {"KERBWATCH": command},
    )
    return path


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("secure"), free_port()
    path, settings = set_up(folder, port), folder / "mosquitto/kerbwatch.conf"
    text = settings.read_text().replace(f"listener {port}", f"listener {port} {HOST}")
    settings.write_text(f"{text}user root\n")  # only root can enter root's temporary folders
    server = Server(folder, "mosquitto", "-c", settings)
    server.port = port
    with server:
        yield path


@pytest.fixture
def station(served, tmp_path):
    return replace(load(served), state_dir=tmp_path)


@asynccontextmanager
async def client_of(station, role):
    broker = station.broker_for(role)
    login = {"username": broker.login.username, "password": broker.login.password}
    context = ssl.create_default_context(cafile=broker.ca_file)
    async with aiomqtt.Client(HOST, broker.port, tls_context=context, **login) as client:
        yield client


async def test_each_role_works_with_its_own_login(station):
    async with running(station) as processor, running(station, "kerb") as kerb:
        await journal(kerb, [1])
        await delivered(kerb)
        assert await stored_hours(processor) == [1]
        await eventually(lambda: kerb.status().clock.offset, "the processor's time")
        await eventually(lambda: processor.statuses()[1].running, "the cabin's status")


async def test_a_wrong_or_missing_password_fails_and_is_shown_nowhere(station, caplog):
    caplog.set_level(logging.DEBUG)
    for login in (Login("secure-kerb", "hunter2"), None):
        async with running(station, "kerb", broker=replace(station.broker, login=login)) as kerb:
            await eventually(
                lambda: "refuses the login" in kerb.sender.broker_fault.text, "refusal"
            )
            assert "hunter2" not in repr(kerb.status()) + caplog.text


async def test_a_certificate_of_another_authority_or_for_another_name_fails(station, tmp_path):
    other = load(set_up(tmp_path, 8883)).broker.ca_file
    for wrong in ({"ca_file": other}, {"ca_file": None}, {"host": "localhost"}):
        broker = replace(station.broker_for("kerb"), **wrong)
        async with running(station, "kerb", broker=broker) as kerb:
            text = await eventually(lambda: kerb.sender.broker_fault.text, "refusal")
            assert "its certificate is not trusted" in text


async def test_without_tls_there_is_no_connection(station):
    broker = replace(station.broker_for("kerb"), tls=False)
    async with running(station, "kerb", broker=broker) as kerb:
        assert "tls in [broker]" in await eventually(
            lambda: kerb.sender.broker_fault.text, "refusal"
        )


async def test_a_cabin_can_write_only_its_own_topics(station):
    forbidden = [
        *(f"sites/roof/{kind}" for kind in ("blocks", "status", "time", "receipts/j")),
        *("sites/kerb/receipts/j", "sites/kerb/time", "sites/kerb/means/x/1min"),
        *("status", "streets/main/increments"),
    ]
    async with client_of(station, None) as processor, client_of(station, "kerb") as kerb:
        await processor.subscribe(f"{ROOT}/#", qos=1)
        for topic in (*forbidden, "sites/kerb/blocks"):
            await kerb.publish(f"{ROOT}/{topic}", b"forged", qos=1)
        while (message := await anext(processor.messages)).payload != b"forged":
            pass
    assert message.topic.value == f"{ROOT}/sites/kerb/blocks"


async def test_a_cabin_cannot_read_another_cabins_data(station):
    async with client_of(station, None) as processor, client_of(station, "kerb") as kerb:
        await kerb.subscribe(f"{ROOT}/#", qos=1)
        for topic in ("sites/roof/blocks", "streets/main/increments", "sites/kerb/time"):
            await processor.publish(f"{ROOT}/{topic}", b"private", qos=1)
        while (message := await anext(kerb.messages)).payload != b"private":
            pass
    assert message.topic.value == f"{ROOT}/sites/kerb/time"


def test_the_probe_fails_a_cabin_that_has_the_other_cabins_login(served):
    swapped = served.with_name("swapped.toml")
    text = served.read_text().replace("secure-kerb", "secure-roof")
    swapped.write_text(text.replace("secrets/kerb", "secrets/roof"))
    assert (
        "it drops what goes to" in kerbwatch("check", swapped, "--probe", "--site", "kerb").stdout
    )


def test_setting_up_again_keeps_the_passwords_and_the_certificates(tmp_path):
    def secrets():
        files = [
            *tmp_path.glob("secrets/*"),
            tmp_path / "ca.crt",
            tmp_path / "mosquitto/broker.crt",
        ]
        return {file.name: (file.read_text(), oct(file.stat().st_mode)[-3:]) for file in files}

    set_up(tmp_path, 8883)
    first = secrets()
    set_up(tmp_path, 8883)
    assert (secrets(), len(first), first["kerb"][1]) == (first, 5, "600")
    assert first["kerb"][0].strip() not in (tmp_path / "mosquitto/passwords").read_text()


def test_setting_one_station_up_keeps_the_brokers_others(tmp_path):
    def again(name):
        folder = tmp_path / f"{name} side"
        folder.mkdir(exist_ok=True)
        return set_up(folder, 8883, name, tmp_path / "broker")

    _, south, _ = map(again, ("north", "south", "north"))
    rules = (tmp_path / "broker/access").read_text()
    assert rules.count("user north-") == rules.count("user south-") == 3
    assert len((tmp_path / "broker/passwords").read_text().splitlines()) == 6
    south.unlink()
    with pytest.raises(subprocess.CalledProcessError):
        again("north")
    assert (tmp_path / "broker/access").read_text() == rules


def test_a_cabin_needs_only_its_own_secret_and_gets_it_as_a_credential(
    served, tmp_path, monkeypatch
):
    (tmp_path / "station.toml").write_text(served.read_text())
    (tmp_path / "ca.crt").write_text(served.with_name("ca.crt").read_text())
    (tmp_path / "secrets_kerb").write_text(served.with_name("secrets").joinpath("kerb").read_text())
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    station = load(tmp_path / "station.toml")
    assert station.broker_for(None, "kerb").login.username == "secure-kerb"
    with pytest.raises(InputError, match=r"site \"roof\", broker: password_file: .*No such file"):
        station.broker_for("roof")
    probed = kerbwatch("check", tmp_path / "station.toml", "--probe", "--site", "kerb").stdout
    assert "as secure-kerb: connected with TLS" in probed
    assert kerbwatch("run", tmp_path / "station.toml", "--only", "process").returncode == 2


def test_influxdb_over_tls_is_verified(served, tmp_path):
    keys = served.with_name("mosquitto")
    https = f'https-certificate = "{keys}/broker.crt"\nhttps-private-key = "{keys}/broker.key"'
    server = Influxd(tmp_path, f"https-enabled = true\n{https}")
    server._is_up = lambda: Server._is_up(server)
    with server:
        right = Influx(f"https://{HOST}:{server.port}", "db", ca_file=keys / "ca.crt")
        for wrong in ({"ca_file": None}, {"url": f"https://localhost:{server.port}"}):
            with pytest.raises(Unavailable, match=r"TLS has failed.*CERTIFICATE_VERIFY_FAILED"):
                InfluxHttp(replace(right, **wrong)).write(["m value=1.0"])
        InfluxHttp(right).write(["m value=2.0"])
        assert InfluxHttp(right).query("SELECT * FROM m")[0]["series"][0]["values"][0][1:] == [2]


def test_a_secret_that_a_server_repeats_is_not_shown(front):
    front.answer = 502, f"bad gateway for Authorization: Token {front.settings.token}".encode()
    with pytest.raises(Unavailable, match=r"Token …$"):
        InfluxHttp(front.settings).write(["m value=1.0"])
