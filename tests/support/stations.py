"""Station files, and the `kerbwatch` command as a user runs it."""

import json
import secrets
import signal
import subprocess
import sys
from dataclasses import asdict

from kerbwatch.config.load import load_station
from kerbwatch.drivers.catalogue import MODELS

KERBWATCH = [sys.executable, "-m", "kerbwatch"]


def write_station(folder, instruments=None, broker=None, influx=None, street=None, **tables):
    """Write a station file with a unique name, the sites `kerb` and `roof` and the street `main`.

    `tables` adds or replaces whole tables, by their header. A table that is None is left out, and
    so is a key that is None or empty.
    """
    document = {
        "station": {"name": f"test-{secrets.token_hex(4)}", "timezone": "Europe/Copenhagen"},
        "sites.kerb": {"role": "kerbside"},
        "sites.roof": {"role": "background"},
        "streets.main": {"ef_nox": "1 g/km", **(street or {})},
        **{f"instruments.{name}": keys for name, keys in (instruments or {}).items()},
        **({"broker": {"host": broker.host, "port": broker.port}} if broker else {}),
        **({"influxdb": asdict(influx)} if influx else {}),
        **tables,
    }
    text = ""
    for table, keys in document.items():
        if keys is None:
            continue
        text += f"[{table}]\n"
        for key, value in keys.items():
            if value not in ("", None):
                text += f"{key} = {_toml(value)}\n"
    path = folder / "station.toml"
    path.write_text(text)
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def load(path):
    return load_station(path, MODELS)


def make_station(folder, *arguments, **keywords):
    return load(write_station(folder, *arguments, **keywords))


def instrument(site, model, port=None, **keys):
    """Return the keys of an instrument's table. The default port does not exist."""
    return {"site": site, "model": model, "port": port or f"/dev/absent-{site}-{model}", **keys}


def kerbwatch(*arguments, **options):
    """Run the command to its end, and return the `CompletedProcess`."""
    command = [*KERBWATCH, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=360, **options)


class KerbwatchProcess:
    """A `kerbwatch` process in a process group of its own."""

    def __init__(self, log, *arguments):
        self._log, self._command = log, [*KERBWATCH, *map(str, arguments)]

    @property
    def output(self):
        return self._log.read_text()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                self._command, stdout=log, stderr=log, start_new_session=True
            )

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)
        if "pytest" in sys.modules:
            print(self.output)  # it is shown if the test failed


def sizer(site, model, counter, supply, **keys):
    """Return the keys of a sizer with a TSI long DMA, which reaches from about 9 to 360 nm."""
    return {
        **instrument(site, model, dma="tsi-3081", counter=counter, supply=supply),
        **({} if supply == "analog" else {"supply_port": f"/dev/absent-{site}-supply"}),
        "max_voltage": "10 kV",
        "sheath_flow": "7.5 l/min",
        "aerosol_flow": "1.5 l/min",
        "delay": "1.2 s",
        **keys,
    }
