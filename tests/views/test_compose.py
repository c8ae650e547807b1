"""The compose file, as far as it can be tried without Docker."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import aiomqtt
import pytest
import yaml

from tests.support.servers import HOST, Server, free_port
from tests.support.stations import load

COMPOSE = Path(__file__).parents[2] / "config/compose"
SERVICES = yaml.safe_load((COMPOSE / "compose.yaml").read_text())["services"]


def test_every_port_is_on_loopback_and_every_mounted_file_is_there():
    assert {port.split(":")[0] for one in SERVICES.values() for port in one["ports"]} == {HOST}
    mounts = [v.split(":")[0] for one in SERVICES.values() for v in one["volumes"] if v[0] == "."]
    assert [(COMPOSE / name).exists() for name in mounts] == [True] * 3


def test_no_secret_has_a_default_and_each_is_made_at_random(tmp_path):
    settings = {k: v for one in SERVICES.values() for k, v in one["environment"].items()}
    secret = [v for k, v in settings.items() if re.search("PASSWORD|TOKEN", k)]
    needed = {re.fullmatch(r"\$\{(\w+):\?.*\}", value)[1] for value in secret}
    made = []
    for folder in (tmp_path / "a", tmp_path / "b"):
        folder.mkdir()
        subprocess.run([shutil.copy(COMPOSE / "make-secrets", folder)], check=True)
        made.append(dict(line.split("=") for line in (folder / ".env").read_text().split()))
    assert made[0].keys() == needed
    assert len({value for one in made for value in one.values() if len(value) == 48}) == 8


def test_grafana_is_given_what_its_provisioning_asks_for():
    provisioning = COMPOSE.parent / "grafana/provisioning"
    text, grafana = (provisioning / "datasources/kerbwatch.yaml").read_text(), SERVICES["grafana"]
    assert set(re.findall(r"\$(\w+)", text)) <= grafana["environment"].keys()
    assert yaml.safe_load(text)["datasources"][0]["uid"] == "kerbwatch"
    (provider,) = yaml.safe_load((provisioning / "dashboards/kerbwatch.yaml").read_text())[
        "providers"
    ]
    assert f"../grafana/dashboards:{provider['options']['path']}:ro" in grafana["volumes"]


def test_the_stations_script_makes_a_station_that_could_start(tmp_path):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    given = {"MQTT_PASSWORD": "one", "INFLUX_TOKEN": "two", "PATH": path}
    subprocess.run(
        ["sh", COMPOSE / "start-station", "--dry-run"], cwd=tmp_path, env=given, check=True
    )
    station = load(tmp_path / "station.toml")
    assert (station.broker.login.password, station.influx.token) == ("one", "two")
    assert {station.broker.host, station.influx.url[7:-5]} <= SERVICES.keys()


async def test_the_brokers_script_refuses_a_client_without_the_password(monkeypatch):
    with TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # Mosquitto gives up root
        server = Server(Path(folder), "sh", COMPOSE / "start-mosquitto", folder)
        server.port = free_port()
        monkeypatch.setenv("MQTT_PASSWORD", "right")
        monkeypatch.setenv("MQTT_LISTENER", f"{server.port} {HOST}")
        monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
        with server:
            async with aiomqtt.Client(HOST, server.port, username="kerbwatch", password="right"):
                pass
            with pytest.raises(aiomqtt.MqttCodeError):
                await aiomqtt.Client(HOST, server.port).__aenter__()
