import math

import numpy as np
import pytest

from kerbwatch.model.sector import Sector
from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.increments import mean_increments, subtract
from kerbwatch.processing.nox_tracer import dilution_m2_s, fleet_factors


def frame(rows=12, **columns):
    """Each column is repeated to the number of rows."""
    columns = {name: np.resize(np.array(v, float), rows) for name, v in columns.items()}
    return Frame(np.arange(rows), columns)


def outcome(increments, ef_nox=1.0, in_sector=None, expected=()):
    in_sector = np.ones(len(increments.start_ms), bool) if in_sector is None else in_sector
    factors, withheld = fleet_factors(increments, in_sector, expected, ef_nox, 10)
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
    factor = outcome(WANG.increments, 0.93)[name]
    assert (float(f"{factor.value:.{digits}g}"), factor.unit, factor.n) == (value, unit, 12)


@pytest.mark.parametrize("traffic", [frame(traffic=2500), frame(ldv=2400, hdv=100)])
def test_wangs_means_give_the_reference_dilution(traffic):
    dilution = dilution_m2_s(WANG.increments, WANG.in_sector, traffic, 0.93, 10)
    assert (round(dilution.mean, 3), dilution.unit) == (5.991, "m2/s")


def test_mass_factors_allow_for_each_quantitys_unit():
    factors = outcome(frame(nox=100, co=0.2, pm10=5, co2=10), ef_nox=0.5)
    values = {name: factor.value for name, factor in factors.items()}
    assert values == pytest.approx({"co": 1.0, "pm10": 0.025, "co2": 91.477}, rel=1e-4)


def test_the_tracer_itself_and_ozone_get_no_factor():
    assert outcome(frame(nox=100, o3=-20, pm10=5), expected=["nox"]).keys() == {"pm10"}


def test_a_factor_is_a_ratio_of_sums_with_negative_increments_kept():
    factor = outcome(frame(30, nox=[100, 0.001, -10], pm10=[10, 1, -2]))["pm10"]
    assert factor.value == pytest.approx(9 / 90.001)


def test_a_factor_uses_only_intervals_that_have_both_increments():
    factor = outcome(frame(30, nox=[100, math.nan, 900], pm10=[10, 70, math.nan]))["pm10"]
    assert (factor.value, factor.n) == (pytest.approx(0.1), 10)


@pytest.mark.parametrize(
    ("increments", "reason"),
    [
        (frame(9, nox=100, pn=1), "too few intervals with both it and nox at both sites: 9"),
        (frame(nox=100), "both sites: 0; 10 are needed"),
        (frame(pn=100), "both sites: 0; 10 are needed"),
        (frame(nox=[50] * 5 + [-30] * 7, pn=1), "not distinguishable from zero"),
        (frame(nox=0, pn=1), "not distinguishable from zero"),
        (frame(nox=-50, pn=-1), "are the two sites swapped?"),
    ],
)
def test_a_factor_that_the_data_cannot_support_is_withheld_with_the_reason(increments, reason):
    assert reason in outcome(increments, expected=["pn"])["pn"]


def test_only_the_sector_counts_and_the_reason_says_what_it_cost():
    wind = frame(30, wind_direction=[180, 0, math.nan])
    sites = frame(30, nox=[110, 30, 50], pm10=[25, 15, 9]), frame(30, nox=10, pm10=5)
    difference = subtract(*sites, wind, Sector(105, 225))
    increments, in_sector = difference.increments, difference.in_sector
    assert outcome(increments, in_sector=in_sector)["pm10"].value == pytest.approx(0.2)
    assert mean_increments(increments, in_sector)["nox"].mean == 100
    fewer = outcome(increments.rows(slice(15)), in_sector=in_sector[:15])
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
