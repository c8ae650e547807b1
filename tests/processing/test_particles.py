"""Expected values are those of the DMA and particle-instrument reference sheets."""

import math

import numpy as np
import pytest

from kerbwatch.config.hardware import DMAS
from kerbwatch.model.mobility import Gas
from kerbwatch.processing.sizes import particles

AIR = Gas.air(23, 1013)


def fractions(nm, charges):
    return list(
        particles.charged_fractions(np.full(len(charges), float(nm)), tuple(charges), 296.15)
    )


@pytest.mark.parametrize(
    ("nm", "shares"),
    [
        (10, (0, 0, 0.05142, 0.91243, 0.04111, 0, 0)),
        (20, (0, 0.00020, 0.10956, 0.79307, 0.08465, 0.00010, 0)),
        (50, (0.00003, 0.01142, 0.22286, 0.58144, 0.16959, 0.00655, 0.00002)),
        (100, (0.00391, 0.05608, 0.27932, 0.42589, 0.21380, 0.03171, 0.00176)),
        (200, (0.03476, 0.12113, 0.26409, 0.29909, 0.20426, 0.07187, 0.01560)),
        (500, (0.09849, 0.14900, 0.18158, 0.18180, 0.14033, 0.08910, 0.04420)),
        (1000, (0.11125, 0.12607, 0.13845, 0.12348, 0.10390, 0.07535, 0.04993)),
    ],
)
def test_charge_fractions(nm, shares):
    assert fractions(nm, range(-3, 4)) == pytest.approx(shares, abs=1e-5)


@pytest.mark.parametrize(
    ("nm", "shares"),
    [(52.33, (0.0131, 0.2282, 0.1737, 0.0075)), (93.06, (0.0497, 0.2766, 0.2115, 0.0280))],
)
def test_charge_fractions_are_those_of_tsis_table(nm, shares):
    assert fractions(nm, (-2, -1, 1, 2)) == pytest.approx(shares, abs=1e-4)


def test_beyond_a_micrometre_the_fit_is_not_followed_upward():
    assert 0.03 < fractions(3000, [2])[0] < fractions(1000, [2])[0]  # the fit gives 0.30


@pytest.mark.parametrize(
    ("length_m", "flow_lpm", "shares"),
    [
        (1, 1, [0.7472, 0.8921, 0.9547, 0.9855, 0.9936]),
        (4.6, 1, [0.4187, 0.7249, 0.8803, 0.9609, 0.9827]),
        (7.1, 1, [0.2893, 0.6489, 0.8431, 0.9483, 0.9770]),
        (7.1, 0.3, [0.0255, 0.3407, 0.6787, 0.8888, 0.9498]),
    ],
)
def test_tube_penetration(length_m, flow_lpm, shares):
    found = particles.penetration(
        AIR.diffusivity(np.array([5.0, 10, 20, 50, 100])), length_m, flow_lpm
    )
    assert found.round(4).tolist() == shares


def test_diffusion_widens_and_lowers_the_transfer_function_but_keeps_its_area():
    sigma = particles.diffusive_width(
        AIR.diffusivity(np.array([10.0, 20, 100])), DMAS["tsi-3081"].dma, 3, 0.3
    )
    assert sigma.round(4).tolist() == [0.1128, 0.0571, 0.0127]
    assert particles.transfer(np.ones(3), 0.1, sigma).round(3).tolist() == [0.332, 0.563, 0.899]
    x = np.linspace(0, 2, 2001)
    assert np.trapezoid(particles.transfer(x, 0.1, sigma[:, None]), x) == pytest.approx([0.1] * 3)


def test_without_diffusion_the_transfer_function_is_a_triangle():
    found = particles.transfer(np.array([0.85, 0.95, 1, 1.075]), 0.1, np.array(1e-9))
    assert found == pytest.approx([0, 0.5, 1, 0.25], abs=1e-6)


def test_a_counter_sees_none_below_its_onset_and_half_at_d50():
    assert particles.counter_efficiency(np.array([4.0, 6, 10, 14]), 10, 6).tolist() == [
        0,
        0,
        0.5,
        0.75,
    ]


def test_a_3010s_coincidence_is_undone_up_to_its_saturation():
    shown_cm3 = np.array([0.936e4, 0.819 * 3e4, 0.513e5, 55_181, 55_183])
    true_cm3 = particles.without_coincidence(shown_cm3 * 1000 / 60, 0.4e-6) * 60 / 1000
    assert true_cm3 == pytest.approx([1e4, 3e4, 1e5, 1.49e5, math.nan], rel=3e-3, nan_ok=True)
