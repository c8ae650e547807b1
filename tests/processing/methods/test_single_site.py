import numpy as np
import pytest
from scipy.stats import linregress

import kerbwatch
from kerbwatch.processing.methods.best_subsets import best_subsets
from tests.support.campaigns import frame, run_on_frames

# By NO/NO2 the fourth record is the freshest, though the fifth has the most NOx.
RECORDS = {"no": [1, 5, 10, 60, 70], "no2": [9, 20, 30, 20, 90], "nox": [10, 28, 45, 110, 200]}


def test_the_freshest_quintile_is_compared_with_the_cleanest():
    site = frame(100, **RECORDS, pn=[3000, 9, 9, 21_000, 9])
    factor = run_on_frames("single-site", site, ef_nox_g_km=0.5)("pn")
    assert (factor.value, factor.n) == (pytest.approx(180e12 * 0.5), 100)


def two_periods(hours):
    """Each gives 180e12 per g. The second has 100 µg/m³ more NOx, and no more particles."""
    first = RECORDS | {"pn": [3000, 9, 9, 21_000, 9]}
    second = first | {"nox": np.add(RECORDS["nox"], 100)}
    columns = {
        name: np.append(np.resize(first[name], hours), np.resize(second[name], hours))
        for name in first
    }
    return frame(2 * hours, **columns, precipitation=0)


def test_a_long_record_has_its_fifths_formed_within_stretches_and_so_have_its_subsets():
    result = run_on_frames("single-site", two_periods(670), ef_nox_g_km=1)
    assert result("pn").value == pytest.approx(180e12)
    assert result.detail("subset", quantity="pn", part="dry")["value"] == pytest.approx(180e12)


def test_a_record_of_under_six_weeks_is_one_stretch():
    # The background is then the first period's two cleanest records.
    expected = (21_000 - (3000 + 9) / 2) / ((110 + 210) / 2 - (10 + 28) / 2) * 1e12
    factor = run_on_frames("single-site", two_periods(500), ef_nox_g_km=1)("pn")
    assert factor.value == pytest.approx(expected)


def test_stretches_without_data_or_with_a_single_interval_do_no_harm():
    pn = np.resize([3000.0, 9, 9, 21_000, 9], 4000)
    pn[600:-1] = np.nan
    factor = run_on_frames("single-site", frame(4000, **RECORDS, pn=pn), ef_nox_g_km=1)("pn")
    assert (factor.value, factor.n) == (pytest.approx(180e12), 601)


def test_five_years_at_marylebone_road_give_the_mean_of_the_single_years(reference):
    site = kerbwatch.read(reference / "data/london-2005-2009-sulphur/marylebone-road.csv")

    def factors(rows):
        result = kerbwatch.analyse(kerbside=rows, method="single-site", ef_nox=1)
        return result.factors.set_index("quantity")[["value", "n"]]

    years = [factors(rows) for _, rows in site.groupby(site.index.year)]
    for name, (value, _) in factors(site).iterrows():
        values, counts = np.array([year.loc[name] for year in years]).T
        assert values.min() < value < values.max()
        assert value == pytest.approx(np.average(values, weights=counts), rel=0.03)


@pytest.mark.parametrize(
    ("site", "reason"),
    [
        (frame(40, **RECORDS, pn=1), "no and no2: 40; 50 are needed"),
        (frame(100, nox=[1, 2], pn=1), "too few intervals with this pollutant, no and no2: 0"),
        (frame(100, no=5, no2=5, pn=1), "not distinguishable"),
    ],
)
def test_data_that_cannot_support_a_factor_gets_a_reason(site, reason):
    assert reason in run_on_frames("single-site", site, ef_nox_g_km=1)("pn")


def test_subsets_and_regressions_find_a_dependence_on_temperature():
    random = np.random.default_rng(5)
    celsius, no = random.uniform(-9, 5, 3000), random.exponential(30, 3000)
    columns = {"co": random.uniform(0, 0.3, 3000), "pm10": random.uniform(5, 40, 3000)}
    columns |= {"rh": random.uniform(50, 99, 3000), "precipitation": [0, 0, 0, 1]}
    pn = 4000 + 1.5332 * no * (1810 - 5.88 * (celsius + 273.15))
    site = frame(3000, no=no, no2=20, temperature=celsius, pn=pn, **columns)
    result = run_on_frames("single-site", site, ef_nox_g_km=1)
    assert len(result.details("subset", quantity="pn")) == 4 * 5 + 2
    coldest = result.detail("subset", quantity="pn", variable="temperature", part="1")
    assert (coldest["n"], coldest["temperature"]) == (600, pytest.approx(-7.6, abs=0.2))
    assert coldest["value"] == pytest.approx(1.81e15 - 5.88e12 * (273.15 - 7.6), rel=0.01)
    models = result.details("regression", quantity="pn")
    best = models[0]
    assert (len(models), best["n"], best["is_valid"], best["model"]) == (
        15,
        15,
        True,
        "temperature",
    )
    assert (best["intercept"], best["temperature"]) == pytest.approx((1.81e15, -5.88e12), rel=0.05)


def test_the_regressions_statistics_are_the_textbooks():
    random = np.random.default_rng(8)
    a, b = random.normal(size=(2, 15))
    y = 5 + 2 * a + random.normal(size=15)
    models, line = best_subsets(y, {"a": a, "b": b}), linregress(a, y)
    t = line.slope / line.stderr
    expected = {"a": line.slope, "r2": line.rvalue**2, "t_a": t, "f": t**2, "p": line.pvalue}
    assert {key: models["a"][key] for key in expected} == pytest.approx(expected)
    assert models["a"]["t_intercept"] == pytest.approx(line.intercept / line.intercept_stderr)
    # The full model's Cp is its number of coefficients; one less has Cp = t² + 1.
    assert (models["a-b"]["cp"], models["a"]["cp"]) == pytest.approx(
        (3, models["a-b"]["t_b"] ** 2 + 1)
    )
    assert [name for name, model in models.items() if model["is_valid"]] == ["a"]
    assert not best_subsets(y - 5 - (y - 5 - 2 * a).mean(), {"a": a})["a"]["is_valid"]


def predicted(celsius):
    site = frame(temperature=celsius, co=0.128, pm10=21)
    return run_on_frames("single-site", site, ef_nox_g_km=1).details("prediction")


def test_the_published_models_at_the_campaigns_mean_conditions():
    expected = [1.8669e14, 1.5365e14, 1.8508e14, 1.2341e14, 3.9e13]
    assert [one["value"] for one in predicted(-0.8)] == pytest.approx(expected, rel=5e-5)
    assert all(one["in_range"] for one in predicted(-0.8))


def test_predictions_for_summer_are_out_of_range():
    assert predicted(21.5)[1]["value"] < 0 < predicted(21)[1]["value"]
    assert not any(one["in_range"] for one in predicted(5.7))
