import math

import numpy as np
import pytest
from scipy.optimize import curve_fit

from kerbwatch.model.sector import Sector
from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.increments import mean_increments, subtract
from kerbwatch.processing.methods.nox_tracer import dilution_m2_s, mean_dilution
from tests.support.campaigns import (
    MethodResults,
    campaign,
    frame,
    nox_tracer_results,
    run_on_frames,
)


def factors_or_reasons(increments, ef_nox=1.0, in_sector=None, expected=()):
    in_sector = np.ones(len(increments.start_ms), bool) if in_sector is None else in_sector
    factors, withheld = nox_tracer_results(increments, in_sector, expected, ef_nox)
    return {f.quantity: f for f in factors} | {w.quantity: w.reason for w in withheld}


# Wang et al. 2009, Table 3, urban means.
WANG = subtract(
    frame(nox=136.1, pn=27107, pv=17.5, pa=476),
    frame(nox=28.3, pn=5311, pv=7.2, pa=178),
    Frame(),
    None,
)


@pytest.mark.parametrize(
    ("name", "value", "digits", "unit"),
    [("pn", 1.8804e14, 5, "1/km"), ("pv", 0.08886, 4, "cm3/km"), ("pa", 2.571, 4, "m2/km")],
)
def test_wangs_means_give_the_reference_factors(name, value, digits, unit):
    factor = factors_or_reasons(WANG.increments, 0.93)[name]
    assert (float(f"{factor.value:.{digits}g}"), factor.unit, factor.n) == (value, unit, 12)


@pytest.mark.parametrize("traffic", [{"traffic": 2500}, {"ldv": 2400, "hdv": 100}])
def test_wangs_means_give_the_reference_dilution(traffic):
    dilution = mean_dilution(campaign("nox-tracer", frame(nox=107.8, **traffic), ef_nox_g_km=0.93))
    assert (round(dilution.mean, 3), dilution.unit) == (5.991, "m2/s")


def test_mass_factors_allow_for_each_quantitys_unit():
    factors = factors_or_reasons(frame(nox=100, co=0.2, pm10=5, co2=10), ef_nox=0.5)
    values = {name: factor.value for name, factor in factors.items()}
    assert values == pytest.approx({"co": 1.0, "pm10": 0.025, "co2": 91.477}, rel=1e-4)


def test_the_tracer_itself_and_ozone_get_no_factor():
    assert factors_or_reasons(frame(nox=100, o3=-20, pm10=5), expected=["nox"]).keys() == {"pm10"}


def test_a_factor_is_a_ratio_of_sums_with_negative_increments_kept():
    factor = factors_or_reasons(frame(30, nox=[100, 0.001, -10], pm10=[10, 1, -2]))["pm10"]
    assert factor.value == pytest.approx(9 / 90.001)


def test_a_factor_uses_only_intervals_that_have_both_increments():
    factor = factors_or_reasons(frame(30, nox=[100, math.nan, 900], pm10=[10, 70, math.nan]))[
        "pm10"
    ]
    assert (factor.value, factor.n) == (pytest.approx(0.1), 10)


@pytest.mark.parametrize(
    ("increments", "reason"),
    [
        (frame(9, nox=100, pn=1), "intervals with this pollutant and nox at both sites: 9"),
        (frame(nox=100), "both sites: 0; 10 are needed"),
        (frame(pn=100), "both sites: 0; 10 are needed"),
        (frame(nox=[50] * 5 + [-30] * 7, pn=1), "not distinguishable from zero"),
        (frame(nox=0, pn=1), "not distinguishable from zero"),
        (frame(nox=-50, pn=-1), "are the two sites swapped?"),
    ],
)
def test_a_factor_that_the_data_cannot_support_is_withheld_with_the_reason(increments, reason):
    assert reason in factors_or_reasons(increments, expected=["pn"])["pn"]


def test_only_the_sector_counts_and_the_reason_says_how_many_intervals_were_outside():
    wind = frame(30, wind_direction=[180, 0, math.nan])
    sites = frame(30, nox=[110, 30, 50], pm10=[25, 15, 9]), frame(30, nox=10, pm10=5)
    difference = subtract(*sites, wind, Sector(105, 225))
    increments, in_sector = difference.increments, difference.in_sector
    assert factors_or_reasons(increments, in_sector=in_sector)["pm10"].value == pytest.approx(0.2)
    assert mean_increments(increments, in_sector)["nox"].mean == 100
    fewer = factors_or_reasons(increments.rows(slice(15)), in_sector=in_sector[:15])
    assert "5 (and 10 outside the wind sector or without wind data)" in fewer["pm10"]


def test_nox_is_made_from_no_and_no2_as_no2_mass():
    kerbside = frame(no=12.474, no2=19.125)  # 10 ppb each
    increments = subtract(kerbside, frame(nox=8.25), Frame(), None).increments
    assert increments.columns["nox"][0] == pytest.approx(30, rel=1e-4)


def test_the_interval_is_students_t_on_the_block_sums():
    # Five blocks with means 1 to 5: standard error √(2.5 / 5), and t(4) = 2.776.
    value, low, high = bootstrap.mean(np.repeat([1.0, 2, 3, 4, 5], 2))
    assert (value, high - value, value - low) == pytest.approx((3, 1.963, 1.963), rel=0.04)


@pytest.mark.parametrize("n", [48, 336, 1344])
def test_the_95_percent_interval_covers_the_truth_though_errors_are_autocorrelated(n):
    campaigns, rng = 1000, np.random.default_rng(n)
    noise = rng.normal(size=(2, campaigns, n + 50))
    for step in range(1, n + 50):
        noise[..., step] = 0.7 * noise[..., step - 1] + 0.51**0.5 * noise[..., step]
    nox = 100 * np.exp(0.5 * noise[0, :, 50:])
    pn = 200 * nox * (1 + 0.2 * noise[1, :, 50:])
    estimates = [bootstrap.ratio_of_sums(*campaign) for campaign in zip(pn, nox, strict=True)]
    assert 0.90 <= np.mean([low <= 200 <= high for _, low, high in estimates]) <= 0.99


LDV, HDV = np.array([2000, 2400, 900, 1500, 3000]), np.array([40, 220, 20, 160, 90])
DILUTION_M2_S = np.array([4, 9, 3, 6, 7, 5, 8])
WANGS_CLASSES = {"ef_nox_by_class_g_km": (0.46, 11.9)}


def street(rows=70, hdv=HDV, **factors):
    """Increments from factors in ug/m or 1/m; the particles' in 1/cm3."""
    ldv, hdv, dilution = (np.resize(one, rows) for one in (LDV, hdv, DILUTION_M2_S))
    factors = {"nox": (460, 11_900), "pn": (101e3, 2206e3), **factors}
    columns = {n: (ldv * f[0] + hdv * f[1]) / 3600 / dilution for n, f in factors.items()}
    return frame(rows, ldv=ldv, hdv=hdv, **columns)


def test_counts_give_each_hours_dilution_and_the_factors_of_both_classes():
    whole = campaign("nox-tracer", street(pm1=(11, 342), pm10=(49, 703)), **WANGS_CLASSES)
    result = MethodResults(whole)
    assert dilution_m2_s(whole)[:7] == pytest.approx(DILUTION_M2_S)
    expected = {"pn": (101e12, 2206e12), "pm1": (0.011, 0.342), "pm_nonexhaust": (0.038, 0.361)}
    for name, factors in expected.items():
        assert [result(name, fleet).value for fleet in ("ldv", "hdv")] == pytest.approx(factors)
    assert result.detail("hdv_ldv_ratio", quantity="pn")["value"] == pytest.approx(2206 / 101)
    assert result("pn").value == pytest.approx((9800 * 101e12 + 530 * 2206e12) / 10_330)


def test_the_least_squares_value_and_its_standard_error_are_the_textbooks():
    columns = street().columns
    noisy = columns["pn"] + np.random.default_rng(1).normal(0, 500, 70)
    result = run_on_frames("nox-tracer", frame(70, **columns | {"pn": noisy}), **WANGS_CLASSES)
    x = np.array([columns["ldv"], columns["hdv"]]) / 3600 / np.resize(DILUTION_M2_S, 70) / 1e9
    values, covariance = curve_fit(lambda x, a, b: (a * x[0] + b * x[1]) * 1e14, x, noisy)
    for at, fleet in enumerate(("ldv", "hdv")):
        ours = result("pn", fleet).least_squares, result("pn", fleet).standard_error
        assert ours == pytest.approx(
            (values[at] * 1e14, covariance[at, at] ** 0.5 * 1e14), rel=1e-4
        )


def test_lorries_whose_nox_scatters_do_not_pull_a_small_heavy_factor_down():
    columns = dict(street(7000, co=(1.5, 3)).columns)
    from_heavy = columns["hdv"] * 11_900 / 3600 / np.resize(DILUTION_M2_S, 7000)
    columns["nox"] = columns["nox"] + from_heavy * np.random.default_rng(2).normal(0, 0.3, 7000)
    heavy = run_on_frames("nox-tracer", frame(7000, **columns), **WANGS_CLASSES)("co", "hdv")
    assert heavy.value == pytest.approx(3, rel=0.1) and heavy.least_squares < 2.4


@pytest.mark.parametrize(
    ("increments", "reason"),
    [
        (street(hdv=0.03 / 0.97 * LDV), "collinear: the heavy share is always near 3.0%"),
        (street(hdv=[0]), "one of the two classes has no vehicles"),
        (street(hdv=[100] * 5 + [0] * 65), "too short a part of the time"),
        (
            street(pn=(101e3, -200e3)),
            "it is negative; its 95 % interval is -2e+14",
        ),
        (frame(70, nox=100, pn=1), "too few intervals with vehicles counted as ldv and hdv"),
    ],
)
def test_classes_that_cannot_be_told_apart_are_withheld(increments, reason):
    assert reason in run_on_frames("nox-tracer", increments, **WANGS_CLASSES)("pn", "hdv")


def test_sites_on_both_sides_swap_roles_with_the_wind():
    north = frame(30, nox=[110, 20, 60], pn=[3000, 2000, 0], wind_direction=[180, 0, 90])
    south = frame(30, nox=[10, 70, 60], pn=[1000, 3000, 9000])
    settings = {"ef_nox_g_km": 1, "sector": Sector(135, 225), "both_sides": True}
    factor = run_on_frames("nox-tracer", north, south, **settings)("pn")
    assert (factor.value, factor.n) == (pytest.approx(20e12), 20)
