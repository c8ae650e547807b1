import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.readings import Series
from kerbwatch.model.sector import Sector
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.wind import in_sector

NAN = math.nan


def series(span_ms, times_ms, flags=None, **values):
    return Series("it", span_ms, list(times_ms), values, flags or [()] * len(times_ms))


def means_of(*all_series, interval_ms=60):
    table = interval_means(all_series, interval_ms, 0.75)
    return {name: column.tolist() for name, column in table.values.columns.items()}


def near(*values):
    return pytest.approx(list(values), nan_ok=True)


def test_an_interval_includes_its_start_and_not_its_end():
    table = interval_means([series(30, [0, 30, 60, 90], nox=[1, 3, 10, 30])], 60, 0.75)
    assert table.values.start_ms.tolist() == [0, 60]
    assert table.values.columns["nox"].tolist() == [2, 20]


def test_a_mean_needs_three_quarters_of_its_interval():
    table = interval_means([series(15, [0, 15, 30, 60, 75], nox=[1, 2, 6, 5, 5])], 60, 0.75)
    assert table.values.columns["nox"].tolist() == near(3, NAN)
    assert table.averages["nox"].coverage.tolist() == [0.75, 0.5]


def test_a_flagged_reading_neither_counts_nor_covers_but_an_advisory_one_does():
    flags = [(), ("span",), ("system_reset",), ()]
    table = interval_means([series(15, [0, 15, 30, 45], flags, nox=[1, 800, 2, 6])], 60, 0.75)
    assert table.values.columns["nox"].tolist() == near(3)
    assert (table.averages["nox"].n.tolist(), table.flags) == ([3], {0: ["span", "system_reset"]})


def test_readings_that_crowd_together_do_not_cover_more():
    assert means_of(series(15, range(20), nox=[1] * 20))["nox"] == near(NAN)


def test_a_reading_across_a_boundary_counts_on_both_sides_by_its_share():
    assert means_of(series(40, [0, 40, 80], nox=[3, 6, 12]))["nox"] == near(4, 10)


def test_a_later_value_for_the_same_time_replaces_the_earlier():
    first, again = series(60, [0, 60], nox=[1, 2]), series(60, [0, 60], nox=[5, None])
    assert means_of(first, again)["nox"] == [5, 2]


def test_particles_are_brought_to_the_state_of_the_gases():
    state = {"sample_temperature": [0, 20], "sample_pressure": [1013.25, 900]}
    means = means_of(series(60, [0, 60], pn=[1000, 1000], nox=[50, 50], **state))
    assert means == {"pn": pytest.approx([931.78, 1125.83], rel=1e-5), "nox": [50, 50]}


DECLARED = {"nh3": Pollutant("ug/m3", 17.0305), "ldsa": Pollutant("um2/cm3")}


def test_a_declared_gas_is_averaged_as_it_is_and_a_declared_particle_measure_is_converted():
    values = {"nh3": [2, 4], "ldsa": [10, 30], "laser": [1, 1], "sample_temperature": [0, 0]}
    table = interval_means([Series("it", 30, [0, 30], values, [(), ()], DECLARED)], 60, 0.75)
    means = {name: column[0] for name, column in table.values.columns.items()}
    assert means == pytest.approx({"nh3": 3, "ldsa": 20 * 273.15 / 293.15})
    assert table.declared == DECLARED


def test_a_diagnostic_does_not_enter_the_mean_of_a_pollutant_with_the_same_name():
    analyser = Series("it", 60, [0], {"nh3": [2]}, [()], DECLARED)
    assert means_of(analyser, series(60, [0, 60], nh3=[900, 900]))["nh3"] == near(2, NAN)


def test_wind_is_averaged_as_a_vector():
    means = means_of(
        series(30, [0, 30, 60, 90], wind_speed=[2, 2, 3, 4], wind_direction=[350, 10, 90, 180])
    )
    assert means["wind_direction"] == near(0, 180 - math.degrees(math.atan(3 / 4)))
    assert means["wind_speed"] == near(2 * math.cos(math.radians(10)), 2.5)
    assert means["wind_speed_scalar"] == [2, 3.5]


def test_a_calm_counts_in_the_mean_but_has_no_direction():
    means = means_of(
        series(30, [0, 30, 60, 90], wind_speed=[0.02, 4, 0, 0], wind_direction=[None, 90, None, 45])
    )
    assert (means["wind_speed"], means["wind_direction"]) == (near(2, 0), near(90, NAN))


def test_speed_and_direction_may_come_from_different_files():
    speed, bearing = (
        series(30, [0, 30], wind_speed=[3, 4]),
        series(30, [0, 30], wind_direction=[0, 90]),
    )
    assert means_of(speed, bearing)["wind_speed"] == near(2.5)


def test_every_whole_degree_comes_back_exactly_so_that_a_sector_keeps_its_edges():
    degrees = list(range(360))
    one_each = series(60, range(0, 21600, 60), wind_speed=[3.7] * 360, wind_direction=degrees)
    assert means_of(one_each)["wind_direction"] == degrees


@pytest.mark.parametrize(
    ("sector", "inside"),
    [("105:225", [105, 180, 225]), ("225:105", [0, 104, 105, 225, 359]), ("0:104", [0, 104])],
)
def test_a_sector_has_both_edges_and_may_wrap_through_north(sector, inside):
    directions = np.array([0, 104, 105, 180, 225, 359, NAN])
    assert directions[in_sector(directions, Sector.parse(sector))].tolist() == inside


readings = st.lists(
    st.tuples(
        st.integers(0, 200), st.sampled_from([1, 7, 60, 130]), st.integers(-9, 99), st.booleans()
    ),
    min_size=1,
    max_size=25,
)


@pytest.mark.parametrize("instrument", ["it", "import"])
@given(readings)
def test_means_equal_a_count_made_millisecond_by_millisecond(instrument, rows):
    in_order = rows if instrument == "import" else sorted(rows, key=lambda row: row[:2])
    timeline = {}
    for time_ms, span_ms, value, bad in in_order:
        timeline |= dict.fromkeys(range(time_ms, time_ms + span_ms), None if bad else value)
    one_reading_each = [
        Series(instrument, span_ms, [time_ms], {"nox": [value]}, [("zero",) if bad else ()])
        for time_ms, span_ms, value, bad in rows
    ]
    table = interval_means(one_reading_each, 60, 0.5)
    starts = sorted({instant // 60 * 60 for instant in timeline})
    assert table.values.start_ms.tolist() == starts
    for row, start_ms in enumerate(starts):
        instants = range(start_ms, start_ms + 60)
        values = [timeline[instant] for instant in instants if timeline.get(instant) is not None]
        mean = np.mean(values) if len(values) >= 30 else NAN
        assert table.averages["nox"].coverage[row] == len(values) / 60
        assert table.values.columns["nox"][row] == pytest.approx(mean, nan_ok=True)
