"""The technician's tutorial, followed step by step with a folder in place of the computer.

Nothing is installed. Mosquitto and InfluxDB are real, but on ports of their own, and plain
processes stand in for systemd's services. Grafana does not run.
"""

import re
import shlex
import subprocess
from contextlib import ExitStack

import pytest

from tests.support.manual import DOCS, PROJECT, commands, examples, typed
from tests.support.servers import DIRECT, HOST, Server, free_port, query
from tests.support.stations import KerbwatchProcess
from tests.support.waiting import until

PAGE = "tutorials/first-station.md"
STATION = "/etc/kerbwatch/station.toml"
# These need the network or systemd, so only their syntax is checked.
NOT_RUN = r"sudo (apt-get|wget) |git clone |cd kerbwatch$|(sudo )?systemctl (?!\w+ kerbwatch-)"


class Computer:
    def __init__(self, root, influx, cli, stack):
        self.root, self.influx, self.cli, self.stack = root, influx, cli, stack
        self.station, self.broker_port = root / STATION[1:], free_port()
        self.processor = None
        self.statuses = []
        (root / "config").symlink_to(PROJECT / "config")
        for folder in ("influxdb", "apt/sources.list.d", "grafana/provisioning", "default"):
            (root / "etc" / folder).mkdir(parents=True)
        # As the packages ship them.
        (root / "etc/influxdb/influxdb.conf").write_text('[http]\n  # bind-address = ":8086"\n')
        (root / "etc/default/grafana-server").write_text("GRAFANA_USER=grafana")

    def type(self, command):
        if re.match(NOT_RUN, command):
            subprocess.run(["bash", "-n", "-c", command], check=True)
        elif command == f"sudoedit {STATION}":
            self._paste_tables()
        elif command.startswith("sudo systemd/install "):
            self._install(typed(command, self.root).splitlines())
        elif command == "sudo systemctl stop kerbwatch-processor":
            assert self.processor.stop() == 0
        elif command == "sudo systemctl start kerbwatch-processor":
            self.processor.start()
        elif command.startswith("sudo kerbwatch status "):
            self.statuses.append(until(lambda: self._settled_status(command), "the status"))
        else:
            typed(command, self.root)

    def kerbwatch(self, command):
        words = shlex.split(command.partition("kerbwatch ")[2])
        return self.cli(*(self.station if word == STATION else word for word in words))

    def _paste_tables(self):
        (tables,) = examples(PAGE, "toml")
        tables = tables.replace("[broker]", f"[broker]\nport = {self.broker_port}")
        tables = tables.replace("http://localhost:8086", self.influx.url)
        tables = tables.replace('database = "kerbwatch"', f'database = "{self.influx.database}"')
        page = f"[page]\nport = {free_port()}\n"
        self.station.write_text(self.station.read_text() + tables + page)

    def _install(self, steps):
        """Do those of the installer's steps that stay inside the folder, and start the roles."""
        (set_up,) = (step for step in steps if "/set-up " in step)
        typed(set_up[set_up.index(str(PROJECT)) :], self.root)
        for step in steps:
            if step.startswith("+ /opt/kerbwatch/bin/kerbwatch "):
                assert self.kerbwatch(step)[0] == 0, step
        assert "+ sh -c echo KERBWATCH_OPTIONS=--simulate >/etc/kerbwatch/environment" in steps
        units = "kerbwatch-processor.service kerbwatch-acquirer@kerb.service"
        assert steps[-1].endswith(f"mosquitto.service {units} kerbwatch-acquirer@roof.service")

        settings = self.root / "etc/mosquitto/kerbwatch/kerbwatch.conf"
        text = re.sub(r"(listener \d+)", rf"\1 {HOST}", settings.read_text())
        settings.write_text(f"{text}user root\n")  # only root can enter root's temporary folders
        broker = Server(self.root, "mosquitto", "-c", settings)
        broker.port = self.broker_port
        self.stack.enter_context(broker)
        for role in ("acquire", "process"):
            words = ("run", self.station, "--only", role, "--simulate")
            self.processor = self.stack.enter_context(KerbwatchProcess(self.root / role, *words))

    def _settled_status(self, command):
        """Return the status, once it is what a reader sees who has waited for a while."""
        code, text, _ = self.kerbwatch(command)
        backlogs = [int(blocks) for blocks in re.findall(r"backlog +(\d+)", text)]
        if len(backlogs) < 2 or len(re.findall(r"-(nox|co|cpc) +ok", text)) < 6:
            return None
        if self.processor.process.poll() is not None:
            return min(backlogs) >= 3 and text
        return code == 0 and max(backlogs) <= 1 and "last write" in text and "http" in text and text


def outline(status):
    """The first word or name of each line."""
    return [re.match(r" *[\w-]*", line)[0] for line in status.splitlines()]


@pytest.fixture
def computer(tmp_path, own_influx, cli):
    with ExitStack() as stack:
        yield Computer(tmp_path, own_influx, cli, stack)


def test_each_step_gives_what_the_tutorial_says(computer):
    in_order = (DOCS / PAGE).read_text().replace("\\\n", "")
    steps = [line.removeprefix("$ ") for line in in_order.splitlines()]
    for command in (step for step in steps if step in commands(PAGE)):
        computer.type(command)
    etc = computer.root / "etc"

    assert 'bind-address = "127.0.0.1:8086"' in (etc / "influxdb/influxdb.conf").read_text()
    assert len(list((etc / "kerbwatch/secrets").iterdir())) == 3

    first, stopped, restarted = computer.statuses
    shown = examples(PAGE, "console")[0].partition("\n")[2]
    assert first.splitlines()[0] == shown.splitlines()[0] == restarted.splitlines()[0]
    assert outline(first)[: len(outline(shown))] == outline(shown)
    assert stopped.startswith("CRITICAL")
    assert query(computer.influx, "SELECT pn FROM simulated_reading WHERE site = 'roof' LIMIT 1")
    with DIRECT.open(re.search(r"http://\S+", restarted)[0], timeout=60) as page:
        assert page.status == 200

    # Two mistakes that a reader makes next: to forget --simulate, and to misspell a key.
    code, _, err = computer.kerbwatch(f"kerbwatch log {STATION} --site kerb --timeout 1s note")
    assert code == 1 and "only a simulated station runs here" in err
    computer.station.write_text(computer.station.read_text().replace("wind_sector", "wind_secter"))
    code, _, err = computer.kerbwatch(f"kerbwatch status {STATION} --simulate")
    assert code == 2 and "wind_secter" in err and "The station cannot start until" in err

    lines = (etc / "default/grafana-server").read_text().splitlines()
    environment = dict(line.split("=") for line in lines)
    source = (etc / "grafana/provisioning/datasources/kerbwatch.yaml").read_text()
    assert set(re.findall(r"\$(\w+)", source)) < set(environment)
    assert environment["GRAFANA_USER"] == "grafana"
    assert f'database = "{environment["KERBWATCH_INFLUX_DATABASE"]}"' in examples(PAGE, "toml")[0]
    provider = (etc / "grafana/provisioning/dashboards/kerbwatch.yaml").read_text()
    assert (computer.root / re.search(r"path: /(\S+)", provider)[1] / "overview.json").exists()
