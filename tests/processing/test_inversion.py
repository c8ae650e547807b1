import math

import numpy as np
import pytest
from msgspec.structs import replace

from kerbwatch.config.hardware import DMAS
from kerbwatch.model.mobility import Gas
from kerbwatch.model.scans import Ramp, Scan, Sizer, Steps, TotalCount
from kerbwatch.model.sizes import DEFAULT_CLASSES
from kerbwatch.processing.sizes.inversion import invert, kernel
from kerbwatch.processing.sizes.scans import scan_series

AIR = Gas.air(23, 1013)
LONG = DMAS["tsi-3081"].dma
# 24 channels from 10 to 316 nm.
SIZER = Sizer(LONG, 5, 1, 1, 1, 16, 16, 24, (), 4.6, 1, 1, 10, 6, 0.4e-6)


def stepped(counts, sizer=SIZER, seconds=3.0, **changes):
    volts = [LONG.voltage(nm, 5, AIR) for nm in sizer.grid.midpoints_nm]
    counts = np.resize(np.array(counts, float), sizer.channels).tolist()
    scan = Scan("it", 0, 300_000, sizer, 23, 1013, Steps(volts, [seconds] * len(volts)), counts)
    return replace(scan, **changes)


def reading(scan):
    series = scan_series(scan, DEFAULT_CLASSES)
    return {name: column[0] for name, column in series.values.items()}, set(series.flags[0])


@pytest.mark.parametrize(
    ("corrections", "seen_cm3"),
    [((), [5.14, 58.74, 57.42, 11.19]), (("multiple_charges",), [5.26, 65.26, 65.23, 12.00])],
)
def test_the_kernel_gives_the_worked_example(corrections, seen_cm3):
    sizer = Sizer(LONG, 5, 1, 1, 1, 128, 128, 320, corrections)

    def mode(nm):
        width = math.log10(1.8)
        return (
            5000
            / (math.sqrt(2 * math.pi) * width)
            * np.exp(-(np.log10(nm / 60) ** 2) / (2 * width**2))
        )

    channels_nm = np.array([20.0, 50, 100, 200])
    assert mode(channels_nm).round(1).tolist() == [1362.4, 7447.0, 5356.4, 959.0]
    found = kernel(sizer, AIR.mobility(channels_nm), AIR) @ mode(np.array(sizer.grid.midpoints_nm))
    assert found == pytest.approx(seen_cm3, abs=0.012)


def at_10_nm(corrections=(), **changes):
    """The response at 10 nm to a flat distribution of 1."""
    sizer = replace(SIZER, first_edge=12, corrections=corrections, **changes)
    return kernel(sizer, AIR.mobility(np.array([10.0])), AIR).sum()


def test_each_correction_has_its_own_effect():
    plain = at_10_nm()
    assert plain == pytest.approx(0.2 * 0.04111 / 4.549, rel=2e-4)
    assert at_10_nm(particle_charge=-1) / plain == pytest.approx(0.05142 / 0.04111, rel=2e-4)
    assert at_10_nm(("internal_losses",)) / plain == pytest.approx(0.7249, abs=1e-4)
    assert at_10_nm(("inlet_losses",)) / plain == pytest.approx(0.8921, abs=1e-4)
    assert at_10_nm(("counter_efficiency",)) / plain == pytest.approx(0.5)
    # ∫ Ω/x dx = ((1 + β) ln(1 + β) + (1 − β) ln(1 − β)) / β, which is 1.00678 β at β = 0.2.
    assert at_10_nm(("transfer_area",)) / plain == pytest.approx(1.00678, abs=2e-4)
    # The mean of 1/x over the transfer function alone adds β²/6 + σ², about 1.5 %.
    assert 1.015 < at_10_nm(("transfer_diffusion",)) / plain < 1.04
    assert at_10_nm(("transfer_area", "transfer_diffusion")) == at_10_nm(("transfer_diffusion",))


def test_particles_above_the_last_channel_are_none_or_follow_a_power_law():
    def response(channels, *corrections):
        sizer = Sizer(LONG, 5, 1, 1, 1, 128, 128, channels, corrections)
        return kernel(sizer, AIR.mobility(np.array([200.0])), AIR)[0], np.array(
            sizer.grid.midpoints_nm
        )

    # 200 nm has the mobility of 324 nm with two charges, and these channels end at 213 nm.
    assert response(170, "multiple_charges")[0].sum() == response(170)[0].sum()
    assumed, short_nm = response(170, "multiple_charges", "oversize_particles")
    measured, long_nm = response(320, "multiple_charges")
    tail = np.minimum(short_nm[-1] / long_nm, 1) ** 3.7
    assert assumed.sum() == pytest.approx(measured @ tail, rel=1e-4)


def test_coincidence_raises_high_counts_and_saturation_is_flagged():
    shown = 0.819 * 3e4 * 50  # in 3 s at 1 L/min, of a true 3e4 per cm3
    corrected = replace(SIZER, corrections=("coincidence",))
    ratio = invert(stepped([shown], corrected)).dndlogdp / invert(stepped([shown])).dndlogdp
    assert ratio == pytest.approx(1 / 0.819, rel=1e-3)
    assert reading(stepped([60_000 * 50], corrected))[1] == {"over_range"}


def test_the_direction_of_stepping_makes_no_difference():
    up = stepped(range(100, 124))
    down = replace(up, counts=up.counts[::-1], sweep=Steps(up.sweep.volts[::-1], up.sweep.seconds))
    assert invert(down).dndlogdp.tolist() == invert(up).dndlogdp.tolist()


def test_negative_channels_are_kept_so_that_the_mean_of_scans_is_unbiased():
    sizer = replace(SIZER, corrections=("multiple_charges",))
    small, large = [200] * 18 + [0] * 6, [0] * 18 + [200] * 6
    spectra = [invert(stepped(counts, sizer)).dndlogdp for counts in (small, large)]
    assert spectra[1].min() < 0
    assert np.mean(spectra, axis=0) == pytest.approx(invert(stepped([100], sizer)).dndlogdp)


def test_the_uncertainty_is_the_scatter_of_poisson_counts():
    sizer, rng = replace(SIZER, corrections=("multiple_charges",)), np.random.default_rng(1)
    repeats = [invert(stepped(rng.poisson(400, 24), sizer)).dndlogdp for _ in range(600)]
    stated = invert(stepped([400], sizer)).uncertainty
    assert np.std(repeats, axis=0) == pytest.approx(stated, rel=0.1)
    of_sum = invert(stepped([400], sizer)).uncertainty_of_sum
    assert np.std(np.sum(repeats, axis=1)) == pytest.approx(of_sum, rel=0.1)
    assert stated[-1] == pytest.approx(np.mean(repeats, axis=0)[-1] / 20, rel=0.01)


def test_a_scan_records_its_counts_corrections_sums_and_shares():
    values, flags = reading(stepped([100], replace(SIZER, corrections=("inlet_losses",))))
    assert not flags
    assert (values["corrected_inlet_losses"], values["corrected_coincidence"]) == (1, 0)
    assert (values["counts_10.7"], values["sample_pressure"]) == (100, 1013)
    channels = [value for name, value in values.items() if name.startswith("dndlogdp")]
    assert (len(channels), values["pn_sizer"]) == (24, pytest.approx(sum(channels) / 16))
    assert values["pn_0_50"] + values["pn_50_100"] + values["pn_100_inf"] == pytest.approx(
        values["pn_sizer"]
    )
    assert values["pn_0_30_share"] == pytest.approx(values["pn_0_30"] / values["pn_sizer"])


@pytest.mark.parametrize(
    ("scan", "flag"),
    [
        (stepped([100], flags=("broken_scan",)), "broken_scan"),
        (Scan("it", 0, 1, SIZER, 23, 1013, Steps([12.0], [3.0]), [100.0]), "broken_scan"),
        (stepped([100], pressure_hpa=700), "size_range"),
        (Scan("it", 0, 1, SIZER, 23, 1013, Ramp(10, 9000, 120, 2), [1.0] * 1200), "broken_scan"),
        (Scan("it", 0, 1, SIZER, 23, 1013, Ramp(10, 2000, 120, 2), [1.0] * 1350), "size_range"),
    ],
)
def test_an_incomplete_scan_has_no_spectrum(scan, flag):
    values, flags = reading(scan)
    assert (flags, [name for name in values if name.startswith(("dndlogdp", "pn"))]) == ({flag}, [])


@pytest.mark.parametrize(("channels", "flags"), [(0.32, set()), (0.35, {"size_range"})])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_step_may_lie_a_third_of_a_channel_from_its_midpoint(sign, channels, flags):
    scan = stepped([100])
    scan.sweep.volts[5] = LONG.voltage(10 ** ((21.5 + sign * channels) / 16), 5, AIR)
    assert reading(scan)[1] == flags


@pytest.mark.parametrize(
    ("cpc_share", "during", "flags"),
    [
        (0.95, (), set()),
        (0.7, (), {"above_cpc", "sizer_fault"}),
        (0.7, ("unsteady",), {"above_cpc", "unsteady"}),
    ],
)
def test_a_total_above_the_cpcs_is_flagged(cpc_share, during, flags):
    number = reading(stepped([10_000]))[0]["pn_sizer"]
    scan = stepped([10_000], flags=during, total=TotalCount(number * cpc_share, 0.1))
    assert reading(scan)[1] == flags
