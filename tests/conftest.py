"""Fixtures that all tests share. These environment variables change what the tests use:

KERBWATCH_REFERENCE_DATA  The folder with captures/ and data/; by default ../shared.
KERBWATCH_TEST_SEED       Another street for the sizers' end-to-end tests.
KERBWATCH_TEST_INFLUXD2   The path of InfluxDB 2's influxd. The tests of the feed, the dashboards
                          and the faults then start that in place of 1.6.
KERBWATCH_TEST_INFLUXD3   The path of InfluxDB 3 Core's influxdb3, for daemon/test_influx_3.py.
KERBWATCH_TEST_INFLUX     Another InfluxDB for the schema, end-to-end and London tests, as a URL
                          for `demo --influx`. It must keep data for ever and answer InfluxQL.
                          Tests that stop or misconfigure a server still use their own.
"""

import gc
import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

from kerbwatch.cli.main import main
from kerbwatch.cli.memory import tune_garbage_collector
from kerbwatch.config.servers import influx_from_url
from tests.support.servers import Influxd, Mosquitto, Version2Front, chosen_influxd, query

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# For InfluxDB, which otherwise spends much of its time on idle threads and on collecting garbage.
os.environ.update(GOMAXPROCS="1", GOGC="400")


def pytest_collection_modifyitems(items):
    """Run the tests that wait first and the short ones last, so that no core is left idle."""
    places = {"views": -1, "config": 1, "files": 1, "model": 1}
    items.sort(key=lambda item: places.get(item.nodeid.removeprefix("tests/").split("/")[0], 0))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"in CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def reference():
    """The folder of real captures and campaigns, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("KERBWATCH_REFERENCE_DATA", default))
    if not (folder / "captures").is_dir():
        pytest.skip(f"no reference data in {folder}; set KERBWATCH_REFERENCE_DATA")
    return folder


@pytest.fixture(scope="session")
def mosquitto(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("mosquitto")) as server:
        yield server.address


@pytest.fixture(scope="session")
def influxd(tmp_path_factory):
    with Influxd(tmp_path_factory.mktemp("influxd")) as server:
        yield server


@pytest.fixture(scope="session")
def any_influxd(tmp_path_factory):
    """For tests that hold for versions 1 and 2 alike."""
    with chosen_influxd(tmp_path_factory.mktemp("any_influxd")) as server:
        yield server


@pytest.fixture
def own_influx(influxd):
    """A database that does not exist yet, on the version 1 server that the tests started."""
    return influxd.empty()


@pytest.fixture
def influx(request):
    """The InfluxDB under test. Tests tell their data apart by station name."""
    if url := os.environ.get("KERBWATCH_TEST_INFLUX"):
        return influx_from_url(url, os.environ)
    return request.getfixturevalue("any_influxd").empty()


@pytest.fixture
def front(own_influx):
    query(own_influx, f"CREATE DATABASE {own_influx.database}")
    with Version2Front(own_influx) as server:
        yield server


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its exit code, stdout and stderr."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    yield run
    log = logging.getLogger("kerbwatch")
    log.handlers, log.propagate = [], True


def pytest_collection_finish():
    """Spare the garbage collector the modules and test items, which live until the end anyway."""
    gc.freeze()
    tune_garbage_collector()
