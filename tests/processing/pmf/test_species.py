"""A PMF of a table of species: categories, uncertainties and the tables that it gives."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kerbwatch
from kerbwatch.files.formats.detection_limits import read_detection_limits
from kerbwatch.files.source import Source
from kerbwatch.model.errors import InputError
from kerbwatch.processing.pmf.factorisation import Problem
from kerbwatch.processing.pmf.matrix import signal_to_noise, uncertainty_by_equation
from tests.release.pinned import RELEASE
from tests.support.sources import analyse_mixture, mixture

KNOWN = mixture("species with markers", 3)
QUICK = {"pmf_resamples": 20, "pmf_starts": 2}


def test_epas_equations_by_hand():
    # Up to the limit, 5/6 of it. Above, √((0.1 × 40)² + (6 / 2)²) = 5.
    assert list(uncertainty_by_equation(np.array([-1.0, 6, 40]), 6, 0.1)) == [5, 5, 5]
    # (3 − 1) / 1, then 0 for a value below its σ, then (8 − 4) / 4.
    assert signal_to_noise(np.array([3, 0.5, 8, np.nan]), np.array([1.0, 1, 4, 1])) == 1


@pytest.mark.parametrize(
    ("factors", "best_known"), [(3, 8.33), (4, 5.76), (5, 3.74), (6, 2.29), (7, 0.98), (8, 0.70)]
)
def test_st_louis_reaches_the_lowest_q_that_is_known(reference, factors, best_known):
    folder = reference / "data/epa-pmf-examples"
    x, sigma = (
        pd.read_csv(folder / f"Dataset-StLouis-{part}.csv", index_col=0).to_numpy()
        for part in ("con", "unc")
    )
    best = Problem(x, sigma, is_robust=False).fit_from_random_starts(factors, 20)
    q = (((x - best.g[0].T @ best.f[0]) / sigma) ** 2).sum()
    assert q / (x.size - factors * sum(x.shape)) <= 1.02 * best_known


def test_rounding_does_not_choose_between_rotations_that_fit_equally_well():
    """Neither source is ever absent, so each start ends in another rotation with the same Q."""
    x, sigma = (
        pd.read_csv(RELEASE / f"analyses/{name}.csv.gz", index_col=0).to_numpy()
        for name in ("species", "species-uncertainty")
    )
    starts = Problem(x, sigma).fit_from_random_starts(2, 3)
    profiles = np.sort(starts.f, axis=1)
    assert np.ptp(Problem(x, sigma).q(starts)[1]) < 1e-9
    assert np.ptp(profiles, axis=0).max() > 0.1
    for rounding in np.random.default_rng(1).normal(1, 1e-15, (10, *x.shape)):
        best = Problem(x * rounding, sigma).fit_from_random_starts(2, 3).f[0]
        assert np.sort(best, axis=0) == pytest.approx(profiles[0], rel=1e-6)


def test_the_series_give_back_the_residuals_and_q():
    result = analyse_mixture(KNOWN, 3, **QUICK)
    series, (fit,) = result.series, result.to_dict()["details"]["fit"]
    f = result.details["profile"]["value"].to_numpy().reshape(3, -1)
    fitted = series.filter(like="pmf_source").to_numpy() @ f
    assert series.filter(like="pmf_fitted").to_numpy() == pytest.approx(fitted)
    residuals = (KNOWN.concentrations.to_numpy() - fitted) / KNOWN.uncertainties.to_numpy()
    assert series.filter(like="pmf_scaled").to_numpy() == pytest.approx(residuals)
    assert (fit["q_true"], fit["q_expected"]) == (pytest.approx((residuals**2).sum()), 2880 - 756)
    for ratios in (series["pmf_q_ratio"], result.details["species"]["q_ratio"]):
        assert ratios.mean() == pytest.approx(fit["q_true_ratio"])
    assert fit["q_true_ratio"] == pytest.approx(1, abs=0.1)


def test_a_weak_species_has_three_times_its_uncertainty():
    tripled = KNOWN.uncertainties.assign(species4=3 * KNOWN.uncertainties["species4"])
    by_hand = analyse_mixture(KNOWN, 3, uncertainty=tripled, **QUICK).details
    weak = analyse_mixture(KNOWN, 3, pmf_weak="Species4", **QUICK).details
    assert weak["profile"]["value"].to_numpy() == pytest.approx(by_hand["profile"]["value"])
    assert weak["fit"]["q_expected"].item() == 11 * 240 - 3 * (240 + 11)


def test_a_bad_species_is_regressed_and_a_negative_share_has_a_caution():
    outside = 10 + np.array([5, 3, -2]) @ KNOWN.g
    known = KNOWN._replace(concentrations=KNOWN.concentrations.assign(mass=outside))
    result = analyse_mixture(known, 3, pmf_bad="mass", **QUICK)
    assert "mass" not in set(result.details["profile"]["quantity"])
    parts = result.details["apportionment"].sort_values("value")
    assert list(parts["value"]) == pytest.approx([-2, 3, 5, 10], abs=0.3)
    assert list(parts["cautions"].fillna("")) == ["negative_share", "", "", ""]
    assert parts["source"].iloc[-1] == "none"
    assert list(result.cautions["code"]) == ["negative_share"]


def test_detection_limits_give_the_fit_of_the_uncertainties_that_follow_from_them():
    names, x = KNOWN.concentrations.columns, KNOWN.concentrations
    limits = pd.DataFrame({"species": names, "detection limit": 0.06, "error [%]": 10})
    sigma = np.sqrt((0.1 * x) ** 2 + 0.03**2).where(x > 0.06, 0.05)
    fits = [analyse_mixture(KNOWN, 3, uncertainty=one, **QUICK) for one in (limits, sigma)]
    assert fits[0].details["fit"]["q_true"].item() == pytest.approx(
        fits[1].details["fit"]["q_true"].item()
    )


def test_uncertainties_in_a_smaller_unit_get_a_caution():
    result = analyse_mixture(KNOWN, 3, uncertainty=1000 * KNOWN.uncertainties, **QUICK)
    assert "in another unit" in " ".join(result.cautions["text"])


def test_an_episode_can_be_left_out():
    period = {"start": "2024-03-05", "exclude": "2024-03-06/2024-03-08"}
    assert len(analyse_mixture(KNOWN, 3, **period, **QUICK).series) == 240 - 3 * 24


def limits_in(tmp_path, text):
    path = tmp_path / "limits.csv"
    path.write_text(text)
    return read_detection_limits(Source(path))


@pytest.mark.parametrize(
    "text",
    [
        "Fe,Cu\n0.5,0.02\n10,15\n",
        "Fe\tCu\n0.5\t0.02\n10%\t15%\n",
        "species;Fe;Cu\nMDL;0,5;0,02\nerror %;10;15\n",
        "species,detection limit,error [%]\nFe,0.5,10\nCu,0.02,15\n",
        "error [%],,species,MDL\n10,,Fe,0.5\n15,,Cu,0.02\n",
        "species,error fraction,LOD\nFe,0.1,0.5\nCu,0.15,0.02\n",
    ],
)
def test_each_layout_of_detection_limits(tmp_path, text):
    assert limits_in(tmp_path, text) == {"Fe": (0.5, 0.1), "Cu": (0.02, 0.15)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Fe,Cu\n0.5,0.02\n0.1,0.15\n", "fractions or percentages"),
        ("Fe,Cu\n0.5,0\n10,15\n", 'the detection limit of "Cu" is 0'),
        ("Fe,Cu\n0.5,-1\n10,15\n", 'the detection limit of "Cu" is "-1"'),
        ("Fe,Fe\n0.5,1\n10,15\n", '"Fe" is there twice'),
        ("species,MDL,error %\nFe,0.5\nCu,1,10\n", 'the error of "Fe" is missing'),
    ],
)
def test_doubtful_detection_limits_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        limits_in(tmp_path, text)


@given(
    st.dictionaries(
        st.from_regex(r"[A-Z][a-z]\d?", fullmatch=True).filter(lambda name: name[:2] != "Dl"),
        st.tuples(st.floats(1e-6, 1e4), st.integers(0, 100)),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(",;\t"),
    st.booleans(),
)
def test_detection_limits_read_back_either_way_up(tmp_path_factory, species, separator, is_turned):
    rows = [("species", "detection limit", "error [%]")]
    rows += [(name, repr(limit), str(error)) for name, (limit, error) in species.items()]
    lines = map(separator.join, zip(*rows, strict=True) if is_turned else rows)
    found = limits_in(tmp_path_factory.mktemp("limits"), "\n".join(lines) + "\n")
    assert found == {name: (limit, error / 100) for name, (limit, error) in species.items()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pmf_weak": "species44"}, 'no species is "species44"'),
        ({"pmf_weak": "species1", "pmf_bad": "species1"}, "both weak and bad"),
        ({"pmf_scan": "8-3"}, "write it like 3-8"),
        ({"pmf_error_estimates": "dsip"}, "unknown error estimate"),
        ({"pmf_fpeak": "0"}, "other than 0"),
        ({"pmf_error": "10"}, "does not go with --uncertainty"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(kerbwatch.InputError, match=message):
        analyse_mixture(KNOWN, 3, **options)


def test_report_takes_the_uncertainties_and_has_every_figure(cli, tmp_path):
    hostile = {"species0": "<img src=x>"}
    KNOWN.concentrations.rename(columns=hostile).to_csv(tmp_path / "x.csv")
    KNOWN.uncertainties.rename(columns=hostile).to_csv(tmp_path / "u.csv")
    options = ["--method", "pmf", "--kerbside", tmp_path / "x.csv", "--pmf-starts", "2"]
    options += ["--uncertainty", tmp_path / "u.csv", "--pmf-resamples", "20", "--pmf-fpeak", "1"]
    code, _, err = cli("report", *options, "--pmf-scan", "2-3", "--output", tmp_path / "pmf.html")
    assert code == 0, err
    page = (tmp_path / "pmf.html").read_text()
    for title in (
        *("shares of each species", "profiles with their intervals", "contributions", "G-space"),
        *("by number of factors", "Q of each start", "residuals by species"),
        *("observed against fitted", "profiles by Fpeak"),
    ):
        assert f"PMF {title}" in page
    assert "<img src=x>" not in page
    _, out, _ = cli("analyse", *options, "--json")
    assert json.loads(out)["details"]["species"][0]["quantity"] == "<img src=x>"
