"""Inversion of 1000 scans of 64 channels at varying temperature and pressure, beside aerosolpy."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from msgspec import structs

from benchmarks.rows import Row, baseline
from kerbwatch.model.mobility import Dma, Gas
from kerbwatch.model.scans import CORRECTIONS, Scan, Sizer, Steps
from kerbwatch.model.sizes import DEFAULT_CLASSES
from kerbwatch.processing.sizes.inversion import invert
from kerbwatch.processing.sizes.scans import scan_series
from kerbwatch.simulation.hardware import Hardware
from kerbwatch.simulation.particles import moment_between
from kerbwatch.simulation.response import integrated_shares

SCANS, STATES, STEP_S, PASSES = 1000, 50, 2.0, 20
DMA = Dma(0.00937, 0.01961, 0.44369)
# With no losses, which both would only divide out. We correct for six charges, and not three.
SIZER = Sizer(DMA, 5.0, 0.5, 0.5, 1, 32, 32, 64, ("multiple_charges", "transfer_area"))
# As a station has it unless told otherwise. aerosolpy's time is without such corrections.
AS_AT_A_STATION = structs.replace(
    SIZER,
    corrections=CORRECTIONS,
    internal_length_m=7.1,
    inlet_length_m=1.0,
    d50_nm=4.0,
    d0_nm=2.0,
    dead_time_s=2.5e-6,
)


def scans() -> Iterator[tuple[Scan, float]]:
    """Yield scans from the simulator's physics, each with its true total.

    No two have the same temperature and pressure.
    """
    random, grid = np.random.default_rng(0), SIZER.grid
    for _ in range(STATES):
        celsius, hpa = random.uniform(10, 30), random.uniform(950, 1040)
        volts = DMA.voltage(np.array(grid.midpoints_nm), SIZER.sheath_lpm, Gas.air(celsius, hpa))
        hardware = Hardware(*structs.astuple(DMA), 5.0, 0.5, 0.5, -1, 0, 0, 1, 1, 1, 0, 0, celsius)
        shares = integrated_shares(hardware, volts, hpa)
        for index in range(SCANS // STATES):
            modes = random.lognormal(np.log([4000, 12_000, 8000, 3000, 1000]), 0.5)
            counts = random.poisson(shares @ modes * hardware.counted_cm3_s * STEP_S)
            steps = Steps(volts.tolist(), [STEP_S] * len(volts))
            air = celsius + index / 1000, hpa + index / 1000
            scan = Scan("sizer", 0, 1, SIZER, *air, steps, counts.astype(float).tolist())
            yield scan, moment_between(modes.tolist(), grid.edges_nm[0], grid.edges_nm[-1])


def mean_seconds(all_scans: Sequence[Scan]) -> float:
    began = time.process_time()
    for scan in [*all_scans] * PASSES:
        invert(scan)
    return (time.process_time() - began) / PASSES


def seconds_at_a_station(all_scans: Sequence[Scan]) -> float:
    """Time what the processor does with each scan: all corrections, size sums and flags."""
    corrected = [structs.replace(scan, sizer=AS_AT_A_STATION) for scan in all_scans]
    began = time.process_time()
    for scan in corrected:
        assert "pn_sizer" in scan_series(scan, DEFAULT_CLASSES).values
    return time.process_time() - began


def measure(folder: Path) -> Iterator[Row]:
    all_scans, true = zip(*scans(), strict=True)
    ours = [invert(scan).dndlogdp.sum() / SIZER.per_decade for scan in all_scans]
    np.savez(
        folder / "scans.npz",
        volts=[scan.sweep.volts for scan in all_scans],
        seen=[
            np.array(scan.counts) / (SIZER.counted_lpm * 1000 / 60 * STEP_S) for scan in all_scans
        ],
        kelvin=[scan.temperature_c + 273.15 for scan in all_scans],
        hpa=[scan.pressure_hpa for scan in all_scans],
        dma=[
            SIZER.aerosol_lpm,
            SIZER.sheath_lpm,
            DMA.length_m,
            DMA.inner_radius_m,
            DMA.outer_radius_m,
        ],
        per_decade=SIZER.per_decade,
    )
    # A shared computer's speed wanders, so ours is averaged over a while, before and after theirs.
    before_s = mean_seconds(all_scans)
    theirs = baseline("with_aerosolpy.py", folder / "scans.npz")
    seconds = (before_s + mean_seconds(all_scans)) / 2
    ratio = theirs["seconds"] / seconds
    found = f"{seconds:.2f} s; aerosolpy {theirs['seconds']:.1f} s: {ratio:.0f}×"
    yield Row("Inversion, time", found, "at least 90× faster", ratio >= 90)
    seconds = seconds_at_a_station(all_scans)
    ratio = theirs["seconds"] / seconds
    found = f"{seconds:.2f} s; aerosolpy, with fewer corrections: {ratio:.0f}×"
    yield Row("Inversion with all corrections, time", found, "at least 15× faster", ratio >= 15)
    own, other = (np.sqrt(np.mean((np.divide(t, true) - 1) ** 2)) for t in (ours, theirs["totals"]))
    yield Row(
        "Inversion, RMS error of the total",
        f"{own:.3%}; aerosolpy {other:.3%}",
        "no higher",
        own <= other,
    )
