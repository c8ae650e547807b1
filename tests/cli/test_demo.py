import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.servers import query
from tests.support.stations import Running, kerbwatch
from tests.support.waiting import until

PROJECT = Path(__file__).parents[2]


def test_once_prints_each_factor_beside_the_truth_and_fills_influxdb(own_influx):
    url = f"{own_influx.url}?database={own_influx.database}"
    done = kerbwatch("demo", "--once", "--json", "--influx", url)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    factors = {factor["quantity"]: factor for factor in result["factors"]}
    assert result["simulated"]
    # Three days of a few scans an hour need not tell the modes apart.
    assert all(withheld["quantity"].startswith("pn_mode") for withheld in result["withheld"])
    assert {"co", "no", "no2", "pn", "pn_sizer", "pn_10_100", "dndlogdp_52.3"} <= factors.keys()
    for name in ("co", "no", "no2", "pn", "pn_sizer"):
        assert factors[name]["low"] < factors[name]["truth"] < factors[name]["high"]
    assert factors["pn"]["value"] == pytest.approx(factors["pn"]["truth"], rel=0.05)
    (last,) = query(own_influx, "SELECT last(value) FROM simulated_factor WHERE quantity = 'pn'")
    assert last["last"] == factors["pn"]["value"]


@pytest.mark.parametrize(
    ("options", "sign", "code"), [([], "pn 1/km", 0), (["--once"], "day 1", 130)]
)
def test_ctrl_c_leaves_no_process_and_no_file(tmp_path, monkeypatch, options, sign, code):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    with Running(tmp_path / "log", "demo", *options) as demo:
        until(lambda: sign in demo.output, "the demo to get going")
        assert list(scratch.iterdir())
        os.killpg(demo.process.pid, signal.SIGINT)  # a terminal signals the whole group
        assert demo.process.wait(60) == code
        with pytest.raises(ProcessLookupError):
            os.killpg(demo.process.pid, 0)
    assert "Traceback" not in demo.output
    assert list(scratch.iterdir()) == []


def test_the_wheel_carries_the_station_file(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, PROJECT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, tmp_path / "site"], check=True)
    # Run from there, so that Python takes the unpacked package and not the checkout.
    with (tmp_path / "site/kerbwatch/shipped/stations/street.toml").open("a") as shipped:
        shipped.write("# from the wheel\n")
    printed = kerbwatch("init", "street", cwd=tmp_path / "site").stdout
    assert printed == (PROJECT / "config/stations/street.toml").read_text() + "# from the wheel\n"


def test_help_loads_no_heavy_library():
    script = "import sys, kerbwatch.cli.main; print({'numpy', 'aiomqtt'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
