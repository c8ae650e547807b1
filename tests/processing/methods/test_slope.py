import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import linregress

from kerbwatch.processing.frame import Frame
from kerbwatch.processing.regression import fit_line
from tests.support.campaigns import frame, run_on_frames

NOX = np.array([20.0, 80, 50, 140, 110, 35, 170])


@given(st.integers(0, 10_000), st.integers(20, 300), st.floats(-1e6, 1e6))
def test_a_line_is_that_of_scipy_wherever_its_origin_lies(seed, n, shift):
    x, noise = np.random.default_rng(seed).normal(size=(2, n))
    y = 3 * x + noise + shift
    line, expected = fit_line(x, y), linregress(x, y)
    assert (line.slope.value, line.r2) == pytest.approx((expected.slope, expected.rvalue**2))
    assert line.intercept.value == pytest.approx(expected.intercept, abs=1e-6)
    assert line.reduced_major_axis.value == pytest.approx(y.std() / x.std())


def test_the_slopes_interval_holds_on_autocorrelated_data():
    random, covered = np.random.default_rng(1), 0
    for _ in range(200):
        x, noise = (np.convolve(row, np.ones(12), "valid") for row in random.normal(size=(2, 700)))
        slope = fit_line(x, 2 * x + noise).slope
        covered += slope.low < 2 < slope.high
    assert 180 <= covered <= 198


def test_an_offset_goes_into_the_intercept_and_not_into_the_factor():
    kerbside = frame(70, nox=NOX + 30, co=0.0012 * NOX + 0.3)
    found = run_on_frames("slope", kerbside, frame(70, nox=[30], co=[0.2]), ef_nox_g_km=0.5)("co")
    assert (found.value, found.unit, found.of) == (pytest.approx(0.6), "g/km", "increment")
    assert (found.intercept, found.per_nox) == pytest.approx((0.1, 0.0012))


def test_one_site_gives_the_slope_of_its_concentrations_per_gram_of_nox():
    kerbside = frame(70, nox=NOX, pn=200 * NOX + 9000)
    found = run_on_frames("slope", kerbside, Frame())("pn")
    assert (found.value, found.intercept) == pytest.approx((2e14, 9000))
    assert (found.unit, found.of, found.cautions) == ("1/g", "kerbside", [])


def test_a_pollutant_that_the_background_lacks_is_marked_as_of_one_site():
    kerbside = frame(70, nox=NOX, pn=200 * NOX)
    found = run_on_frames("slope", kerbside, frame(70, nox=[10]))("pn")
    assert (found.of, found.cautions) == ("kerbside", ["no_background"])


@pytest.mark.parametrize(
    ("nox", "reason"),
    [([100], "varies too little"), ([100] * 69 + [200], "varies too little"), (-NOX, "swapped")],
)
def test_a_slope_that_the_data_cannot_give_is_withheld(nox, reason):
    assert reason in run_on_frames("slope", frame(70, nox=nox, pn=NOX))("pn")
