"""`analyse` on years of two sites, with gases each minute and 100 channels every five."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.rows import BASELINES, Row
from kerbwatch.model.sizes import Grid
from tests.support.stations import KERBWATCH

GRID, WEEK_MIN = Grid.regular(64, 70, 100), 7 * 1440
PM_PER_NOX = 0.05
# How each form writes a time, and what it puts around every cell.
FORMS = {"clean": ("Z", ""), "quoted cells": ("Z", '"'), "`+01:00` stamps": ("+01:00", "")}


def write_site(folder: Path, site: str, years: int, form: str = "clean") -> list[Path]:
    """Write a site's gases and spectra, by repeating one week of random values."""
    zone, quote = FORMS[form]
    comma = f"{quote},{quote}"
    random, is_kerb = np.random.default_rng(len(site)), site == "kerbside"
    nox = 30 + is_kerb * 100 * random.lognormal(0, 0.5, WEEK_MIN)
    gases = np.column_stack([nox, 0.3 * nox, 0.2 + nox / 600, 15 + PM_PER_NOX * nox])
    log_nm = np.log10(GRID.midpoints_nm)
    shape = sum(  # two lognormal modes
        height * np.exp(-(((log_nm - np.log10(mode_nm)) / width) ** 2) / 2)
        for height, mode_nm, width in ((200, 19, 0.21), (110, 59, 0.29))
    )
    spectra = (
        nox.reshape(-1, 5).mean(axis=1)[:, None]
        * shape
        * random.lognormal(0, 0.1, (WEEK_MIN // 5, 100))
    )
    tables = {
        "gases": (1, "nox [ug/m3],no2 [ug/m3],co [mg/m3],pm10 [ug/m3]", gases),
        "spectra": (5, ",".join(f"{name} [1/cm3]" for name in GRID.names), spectra),
    }
    for name, (minutes, headings, values) in tables.items():
        week = [comma.join(f"{value:.5g}" for value in row) for row in values.tolist()]
        times = np.datetime64("2011-01-01T00:00:00") + np.arange(0, years * 525_600, minutes) * 60
        with (folder / f"{site}-{name}.csv").open("w") as file:
            file.write(f"{quote}time{comma}{headings.replace(',', comma)}{quote}\n")
            for first in range(0, len(times), len(week)):
                stamps = times[first : first + len(week)].astype(str).tolist()
                file.writelines(
                    f"{quote}{stamp}{zone}{comma}{row}{quote}\n"
                    for stamp, row in zip(stamps, week, strict=False)
                )
    return [folder / f"{site}-{name}.csv" for name in tables]


def analyse(kerbside: list[Path], background: list[Path]) -> tuple[float, float]:
    """Run the whole command, and return its CPU seconds and its peak memory in MB."""
    command = [*KERBWATCH, "analyse", "--kerbside", *kerbside, "--background", *background]
    with subprocess.Popen(
        [*command, "--ef-nox", "1", "--json"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        assert process.stdout
        factors = json.load(process.stdout)["factors"]
        usage = os.wait4(process.pid, 0)[2]
    (pm10,) = (one["value"] for one in factors if one["quantity"] == "pm10")
    assert abs(pm10 / PM_PER_NOX - 1) < 1e-3 and len(factors) > 100
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def read_with_pandas(paths: list[Path]) -> float:
    """Return the CPU seconds of the `read_csv` calls alone, in a fresh process like ours."""
    return float(subprocess.check_output([sys.executable, BASELINES / "with_pandas.py", *paths]))


def write_sites(folder: Path, years: int, form: str = "clean") -> list[list[Path]]:
    folder.mkdir(exist_ok=True)
    return [write_site(folder, site, years, form) for site in ("kerbside", "background")]


def measure(folder: Path) -> Iterator[Row]:
    sites = {form: write_sites(folder / str(at), 1, form) for at, form in enumerate(FORMS)}
    # The forms and the baseline take turns, since a shared computer's speed wanders.
    runs: dict[str, list[tuple[float, float]]] = {form: [] for form in FORMS}
    pandas_runs = []
    for _ in range(3):
        for form in FORMS:
            runs[form].append(analyse(*sites[form]))
        pandas_runs.append(read_with_pandas([path for site in sites["clean"] for path in site]))
    (seconds, mb), pandas_seconds = min(runs.pop("clean")), min(pandas_runs)
    found = f"{seconds:.1f} CPU s; read_csv {pandas_seconds:.1f} s: {seconds / pandas_seconds:.1f}×"
    yield Row("`analyse`, a year", found, "at most 3×", seconds <= 3 * pandas_seconds)
    for form, own_runs in runs.items():
        own, _ = min(own_runs)
        found = f"{own:.1f} CPU s: {own / seconds:.2f}× the clean form"
        yield Row(f"`analyse`, a year with {form}", found, "at most 1.3×", own <= 1.3 * seconds)
    yield Row("`analyse`, a year, memory", f"{mb:.0f} MB", "under 1 GB", mb < 1000)
    longer, mb = analyse(*write_sites(folder / "0", 10))
    found = f"{longer:.0f} CPU s: {longer / seconds:.1f}× one"
    yield Row("`analyse`, ten years", found, "at most 12×", longer <= 12 * seconds)
    yield Row("`analyse`, ten years, memory", f"{mb:.0f} MB", "under 1 GB", mb < 1000)
