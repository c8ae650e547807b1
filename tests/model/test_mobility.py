"""Expected values are TSI's own, and those of the DMA reference sheet."""

import math

import pytest

from kerbwatch.config.hardware import DMAS
from kerbwatch.model.mobility import Dma, Gas
from kerbwatch.model.scans import Ramp

AIR = Gas.air(23, 1013)
LONG = DMAS["tsi-3081"].dma


@pytest.mark.parametrize(
    ("celsius", "hpa", "free_path_m", "viscosity_pa_s"),
    [
        (30.0, 1015, 6.91888e-8, 1.86568e-5),
        (24.5, 1019, 6.73347e-8, 1.83960e-5),
        (26.6, 982, 7.04984e-8, 1.84959e-5),
    ],
)
def test_air_is_as_in_tsis_software_to_six_digits(celsius, hpa, free_path_m, viscosity_pa_s):
    gas = Gas.air(celsius, hpa)
    assert float(f"{gas.free_path_m:.6g}") == free_path_m
    assert float(f"{gas.viscosity_pa_s:.6g}") == viscosity_pa_s


@pytest.mark.parametrize(
    ("nm", "slip", "mobility", "diffusivity", "per_decade"),
    [
        (10, 22.718, 2.10754e-6, 5.37849e-8, 4.549),
        (20, 11.643, 5.40081e-7, 1.37830e-8, 4.490),
        (50, 5.0340, 9.34003e-8, 2.38360e-9, 4.300),
        (100, 2.8780, 2.66996e-8, 6.81381e-10, 3.989),
        (203, 1.8437, 8.42541e-9, 2.15018e-10, None),
        (500, 1.3168, 2.44323e-9, 6.23517e-11, 2.877),
        (1000, 1.1568, 1.07321e-9, 2.73885e-11, None),
    ],
)
def test_slip_mobility_and_diffusivity(nm, slip, mobility, diffusivity, per_decade):
    found = AIR.slip(nm), AIR.mobility(nm), AIR.diffusivity(nm), AIR.diameter_nm(mobility)
    assert found == pytest.approx((slip, mobility, diffusivity, nm), rel=1e-4, abs=0)
    assert per_decade in (None, round(AIR.steepness(nm) * math.log(10), 3))


@pytest.mark.parametrize(
    "sizes_nm",
    [
        (20, 28.595, 35.327),
        (50, 72.91, 91.565),
        (100, 151.27, 195.82),
        (200, 323.57, 439.89),
        (500, 892.85, 1278.8),
        (131.19, 203),
    ],
)
def test_particles_with_more_charges_share_a_mobility(sizes_nm):
    found = [AIR.diameter_nm(AIR.mobility(sizes_nm[0]) / (n + 1)) for n in range(len(sizes_nm))]
    assert found == pytest.approx(sizes_nm, rel=1e-4)


@pytest.mark.parametrize("gas", [AIR, Gas.air(-40, 500), Gas.air(50, 1100)])
def test_a_diameter_comes_back_from_its_mobility_at_any_size(gas):
    sizes_nm = [10 ** (step / 10) for step in range(-10, 60)]
    found = [gas.diameter_nm(gas.mobility(nm)) for nm in sizes_nm]
    assert found == pytest.approx(sizes_nm, rel=1e-14, abs=0)


def test_the_same_voltage_selects_larger_particles_in_thinner_air():
    assert round(Gas.air(23, 900).diameter_nm(AIR.mobility(100)), 1) == 105.2


@pytest.mark.parametrize(
    ("name", "sheath_lpm", "volts", "ends_nm"),
    [
        ("tsi-3081", 3, (6.2849, 24.525, 141.82, 496.10, 1572.1, 5421.4), (12.65, 832.4)),
        ("tsi-3081", 5, (10.475, 40.876, 236.36, 826.84, 2620.2, 9035.7), (9.768, 542.6)),
        ("tsi-3085", 15, (268.62, 1048.2, 6061.2), (1.911, 65.57)),
        ("hauke-short", 20, (64.116, 250.20, 1446.7, 5061.0), (3.920, 150.1)),
        ("hauke-medium", 5, (6.2398, 24.350, 140.80, 492.54, 1560.8, 5382.5), (12.70, 837.6)),
    ],
)
def test_each_dmas_voltages_and_range(name, sheath_lpm, volts, ends_nm):
    dma = DMAS[name].dma
    found = [dma.voltage(nm, sheath_lpm, AIR) for nm in (10, 20, 50, 100, 203, 500)[: len(volts)]]
    assert found == pytest.approx(volts, rel=1e-4)
    ends = (AIR.diameter_nm(dma.mobility_volts(sheath_lpm) / v) for v in (10, 10_000))
    assert tuple(float(f"{nm:.4g}") for nm in ends) == ends_nm


def test_half_a_millimetre_on_a_hauke_raises_every_voltage():
    wider, usual = Dma(0.025, 0.0335, 0.28), DMAS["hauke-medium"].dma
    assert round(wider.mobility_volts(5) / usual.mobility_volts(5), 3) == 1.054


def test_residence_times_are_those_of_tsis_exports():
    assert (LONG.residence_s(4, 1), LONG.residence_s(1.7, 0.3)) == pytest.approx(
        (4.96374, 12.4094), rel=1e-5
    )


def test_a_ramp_gives_tsis_diameters():
    ramp = Ramp(10.3413, 9596.36, 120, 1.779)
    volts = [ramp.mean_voltage(time_s, LONG.residence_s(4, 1)) for time_s in (10, 30, 60, 90, 120)]
    assert [AIR.diameter_nm(LONG.mobility_volts(4) / v) for v in volts] == pytest.approx(
        [13.153231, 23.548710, 57.861365, 154.497010, 518.000595], rel=1e-5
    )
