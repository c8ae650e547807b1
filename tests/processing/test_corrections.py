import pytest

from kerbwatch.model.amendments import Correction, Corrections, Lag, PeriodFlag
from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.readings import Series
from kerbwatch.processing.averaging.corrections import corrected, with_flagged_periods


def series(**values):
    return Series("it", 10, [100, 110, 120], values, [()] * 3)


def always(quantity, gain, offset=0.0, kind="calibration"):
    return Correction(0, 1000, kind, quantity, gain, offset)


def test_a_diluter_with_dates_comes_before_the_stockholm_harmonisation():
    steps = (
        Correction(110, 120, "diluter", "pn", 15.2),
        always("pn", 1.1316, 1779.6, "harmonisation"),
    )
    result = corrected(series(pn=[1000.0, 1000.0, None], laser=[3.0] * 3), Corrections(steps))
    assert result.values == {"pn": pytest.approx([2911.2, 18979.92, None]), "laser": [3.0] * 3}


@pytest.mark.parametrize(
    ("steps", "ppb"),
    [
        ([always("nox", 1.1), always("no", 1.1)], (110, 66, 44)),
        ([always("no", 1.1)], (100, 66, 34)),
        ([always("no2", 1.25)], (110, 60, 50)),  # a converter of 80 %
    ],
)
def test_nox_stays_the_sum_of_no_and_no2(steps, ppb):
    masses = {"nox": 1.91250, "no": 1.24739, "no2": 1.91250}
    reported = series(
        **{n: [m * v] * 3 for (n, m), v in zip(masses.items(), (100, 60, 40), strict=True)}
    )
    values = corrected(reported, Corrections(tuple(steps))).values
    assert [values[name][0] / mass for name, mass in masses.items()] == pytest.approx(ppb, rel=1e-5)


def test_a_gain_scales_all_of_a_spectrum_and_none_of_its_diagnostics():
    names = (
        "dndlogdp_51.4",
        "pn_sizer",
        "pv_0_300",
        "counts_51.4",
        "pn_0_30_share",
        "sample_pressure",
    )
    values = corrected(
        series(**{name: [1.0] * 3 for name in names}), Corrections((always("spectrum", 4),))
    ).values
    assert [values[name][0] for name in names] == [4, 4, 4, 1, 1, 1]


@pytest.mark.parametrize("quantity", ["ldsa", "spectrum"])
def test_a_gain_scales_a_declared_pollutant(quantity):
    declared = {"ldsa": Pollutant("um2/cm3")}
    reported = Series("it", 10, [100], {"ldsa": [3.0]}, [()], declared)
    result = corrected(reported, Corrections((always(quantity, 4),)))
    assert (result.values, result.declared) == ({"ldsa": [12]}, declared)


def test_a_turned_mast_wraps_through_north():
    turned = Corrections((always("wind_direction", 1, 20),))
    assert corrected(series(wind_direction=[350.0, 10.0, None]), turned).values[
        "wind_direction"
    ] == [10, 30, None]


def test_a_lag_moves_readings_back_from_its_date():
    assert corrected(series(pn=[1.0] * 3), Corrections(lags=(Lag(110, 1000, 4),))).time_ms == [
        100,
        106,
        116,
    ]


def test_a_flagged_period_flags_every_reading_that_overlaps_it():
    assert with_flagged_periods(series(pn=[1.0] * 3), [PeriodFlag(109, 120)]).flags == [
        ("excluded",),
        ("excluded",),
        (),
    ]
