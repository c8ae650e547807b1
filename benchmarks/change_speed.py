"""`--method change` on ten years of hourly data: six pollutants at two sites, and the weather."""

import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.rows import Row
from tests.support.stations import KERBWATCH

_SPLIT = "2015-01-01"
_PER_NOX = {"no2 [ug/m3]": 0.3, "pm10 [ug/m3]": 0.06, "co [mg/m3]": 0.002, "bc [ug/m3]": 0.02}


def write_files(folder: Path) -> list[str]:
    """Particle number halves at the split. Returns the options that name the files."""
    times = pd.date_range("2010-01-01", "2020-01-01", freq="h", tz="UTC", name="time")
    random, count = np.random.default_rng(16), len(times)
    weather = {
        "wind_speed [m/s]": random.lognormal(1, 0.5, count),
        "wind_direction [deg]": random.uniform(0, 360, count),
        "temperature [degC]": random.normal(10, 6, count),
        "rh [%]": random.uniform(30, 100, count),
    }
    road = 400 / (weather["wind_speed [m/s]"] + 0.5) * random.lognormal(0, 0.3, count)
    per_nox = {"nox [ug/m3]": 1, "pn [1/cm3]": np.where(times < _SPLIT, 200, 100), **_PER_NOX}
    background = {
        name: np.mean(ratio) * random.lognormal(3, 0.3, count) for name, ratio in per_nox.items()
    }
    kerbside = {
        name: background[name] + ratio * road * random.lognormal(0, 0.2, count)
        for name, ratio in per_nox.items()
    }
    options = []
    for role, columns in (("kerbside", kerbside), ("background", background), ("met", weather)):
        pd.DataFrame(columns, times).to_csv(folder / f"{role}.csv", float_format="%.5g")
        options += [f"--{role}", str(folder / f"{role}.csv")]
    return options


def measure(folder: Path) -> Iterator[Row]:
    command = [*KERBWATCH, "analyse", *write_files(folder), "--method", "change", "--json"]
    for work, split, limit_s in (("at a date", ["--split", _SPLIT], 30), ("a search", [], 120)):
        began = time.monotonic()
        done = subprocess.run([*command, *split], check=True, capture_output=True)
        seconds = time.monotonic() - began
        changes = json.loads(done.stdout)["changes"]
        assert {one["quantity"] for one in changes if one["percent"] < -30} == {"pn"}
        found, target = f"{seconds:.0f} s", f"under {limit_s} s"
        yield Row(f"`change`, ten years, {work}", found, target, seconds < limit_s)
