from zoneinfo import ZoneInfo

import numpy as np
import pytest

from kerbwatch.config.methods import Road
from kerbwatch.model.calendar import Calendar
from kerbwatch.processing.local_times import local_times
from tests.support.campaigns import MONDAY, frame, run_on_frames


def test_wangs_dilution_gives_wangs_factors_nox_included():
    result = run_on_frames(
        "dilution-model", frame(nox=107.8, pn=21_796, traffic=2500, dilution=5.991)
    )
    assert [result(n).value for n in ("nox", "pn")] == pytest.approx([0.93, 1.8804e14], rel=1e-4)
    assert "ldv, hdv" in result("nox", "hdv")


def highway(rows, **more):
    """At Wang's factors for it."""
    ldv, hdv, dilution = (
        np.resize(v, rows) for v in ([2000, 900, 3000], [300, 40], [4, 9, 6, 5, 7])
    )
    nox = (ldv * 700 + hdv * 9800) / 3600 / dilution
    return frame(rows, ldv=ldv, hdv=hdv, **{"dilution": dilution, "nox": nox} | more)


def test_the_classes_and_a_perfect_model():
    result = run_on_frames("dilution-model", highway(60), ef_nox_by_class_g_km=(0.7, 9.8))
    assert [result("nox", fleet).value for fleet in ("ldv", "hdv")] == pytest.approx([0.7, 9.8])
    assert result.detail("model_against_tracer")["r2"] == pytest.approx(1)


def test_a_street_model_gives_no_classes_from_a_week():
    week = highway(168, wind_speed=[2, 5, 3], wind_direction=[180])
    result = run_on_frames("dilution-model", week, geometry=Road(0, 10))
    assert "data over 10 days" in result("nox", "hdv")


def test_r2_is_that_of_the_two_dilutions():
    # Modelled 1, 2, 3 and traced 1, 3, 2 correlate at one half.
    result = run_on_frames(
        "dilution-model", frame(30, traffic=100, dilution=[1, 2, 3], nox=[6, 2, 3])
    )
    assert result.detail("model_against_tracer")["r2"] == pytest.approx(0.25)


def test_factors_by_hour_follow_the_local_clock():
    result = run_on_frames(
        "dilution-model", highway(168), calendar=Calendar(ZoneInfo("Europe/Berlin"))
    )
    one = result.detail("factor_by_hour", day_type="weekday", hour="07")  # 06:00 UTC
    expected = (2000 * 0.7 + 300 * 9.8) / 2300, 300 / 2300, 5
    assert (one["value"], one["hdv_share"], one["n"]) == pytest.approx(expected)


def test_a_public_holiday_is_a_sunday():
    epiphany_ms = MONDAY + 36 * 3_600_000
    types = [
        local_times(Calendar(region=region), np.array([epiphany_ms])).day_type[0]
        for region in ("", "DK", "SE", "DE-BY")
    ]
    assert types == [0, 0, 2, 2]


def test_without_a_shape_or_a_dilution_it_says_what_is_lacking():
    assert "give the street's shape" in run_on_frames("dilution-model", frame(nox=9, traffic=9))(
        "nox"
    )


def test_the_least_squares_value_is_wangs_equation_5():
    columns = dict(highway(60).columns)
    columns["nox"] = columns["nox"] * np.random.default_rng(1).normal(1, 0.05, 60)
    result = run_on_frames("dilution-model", frame(60, **columns))
    counts = np.column_stack((columns["ldv"], columns["hdv"]))
    expected = np.linalg.lstsq(counts, columns["nox"] * columns["dilution"] * 3.6)[0]
    assert [result("nox", one).least_squares for one in ("ldv", "hdv")] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("nox", "wind_direction", "reason"),
    [
        ([-50], [180], "are the two sites swapped?"),
        ([50], [0, 20], "nearly always upwind"),
        ([50, 5], [0, 180], "NOx is low when the model has it high"),
    ],
)
def test_sites_or_sides_that_were_mixed_up_give_no_factor(nox, wind_direction, reason):
    site = frame(60, nox=nox, wind_speed=4, wind_direction=wind_direction, ldv=900, hdv=[9, 50, 99])
    result = run_on_frames("dilution-model", site, geometry=Road(0, 10))
    assert reason in result("nox") and reason in result("nox", "hdv")


def test_one_day_cannot_tell_a_slow_error_of_the_model_from_the_classes():
    """The model is right on average, and a tenth off in step with the heavy share."""
    swing = np.sin(np.arange(24) * np.pi / 12)
    ldv, hdv = np.full(24, 2000), 100 + 60 * swing
    noise = np.random.default_rng(0).normal(1, 0.03, 24)
    nox = (ldv * 700 + hdv * 9800) / 3600 / 6 * (1 - 0.1 * swing) * noise
    result = run_on_frames("dilution-model", frame(24, ldv=ldv, hdv=hdv, nox=nox, dilution=6))
    assert all("uncertain" in result("nox", fleet) for fleet in ("ldv", "hdv"))
    assert result("nox").value == pytest.approx((2000 * 0.7 + 100 * 9.8) / 2100, rel=0.03)


@pytest.mark.parametrize(
    ("scatter", "independent", "allowance"), [(0.7, 0.15261, 1.1316), (1.5, 0.32701, 2)]
)
def test_blocks_that_agree_by_chance_do_not_narrow_a_class_interval(
    scatter, independent, allowance
):
    """The classes drive in alternate hours, and the lorries' scatter cancels within each block.

    Leaving out each of their 84 hours gives a half-width of t(167) × scatter × √84 / 83. The
    allowance is 1 + (that / 0.3)³, and at most 2.
    """
    ldv, hdv = np.array([1000, 0, 1000, 0]), np.array([0, 100, 0, 100])
    nox = (ldv * 700 + hdv * 9800 * np.array([1, 1 + scatter, 1, 1 - scatter])) / 3600 / 6
    result = run_on_frames("dilution-model", frame(168, ldv=ldv, hdv=hdv, nox=nox, dilution=6))
    ends = np.array([1 - independent * allowance, 1 + independent * allowance])
    heavy, ratio = result("nox", "hdv"), result.detail("hdv_ldv_ratio", quantity="nox")
    assert [heavy.low, heavy.high] == pytest.approx(9.8 * ends, rel=1e-3)
    assert [ratio["low"], ratio["high"]] == pytest.approx(9.8 / 0.7 * ends, rel=1e-3)
