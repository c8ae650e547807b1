import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.model.sizes import MODES, Grid, SizeClass
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.increments import mean_increments, subtract
from kerbwatch.processing.sizes.modes import fit_modes
from kerbwatch.processing.sizes.spectra import size_sums
from tests.support.campaigns import nox_tracer_results

URBAN = ((10, 1.25), (19, 1.61), (59, 1.96))
HIGHWAY = ((10, 1.25), (16, 1.59), (52, 1.79))


def site(grid, values, rows=1, **others):
    columns = dict(zip(grid.names, np.resize(values, len(grid.names)), strict=True)) | others
    return Frame(
        np.arange(rows), {k: np.resize(np.array(v, float), rows) for k, v in columns.items()}
    )


def difference(kerbside, background, *classes):
    increments = subtract(
        kerbside, background, Frame(), None, [*map(SizeClass.parse, classes)]
    ).increments
    return {name: column[0] for name, column in increments.columns.items()}


def lognormal(grid, numbers, shapes):
    logs = np.log10(grid.midpoints_nm)
    return sum(
        number
        / (math.sqrt(2 * math.pi) * math.log10(sigma))
        * np.exp(-((logs - math.log10(cmd)) ** 2) / (2 * math.log10(sigma) ** 2))
        for number, (cmd, sigma) in zip(numbers, shapes, strict=True)
    )


def test_printed_diameters_give_back_tsis_even_grid():
    grid = Grid.from_midpoints(
        [12.2, 12.6, 13.1, 13.6, 14.1, 14.6, 15.1, 15.7, 16.3, 16.8, 17.5, 18.1, 18.8]
    )
    assert grid.edges_nm[0] == pytest.approx(11.9709, rel=1e-5)
    assert np.diff(np.log10(grid.edges_nm)) == pytest.approx(1 / 64)


@pytest.mark.parametrize("printed", [[12.2, 12.6], [98.2, 101.8, 105.5], [21.7, 22.5, 23.3, 24.1]])
def test_a_few_printed_diameters_are_enough_to_recognise_the_grid(printed):
    assert np.diff(np.log10(Grid.from_midpoints(printed).edges_nm)) == pytest.approx(
        1 / 64, rel=0.11
    )


def test_other_grids_meet_halfway_and_one_with_a_hole_is_none():
    assert Grid.from_midpoints([10, 20, 40]).edges_nm == pytest.approx(
        [7.071, 14.14, 28.28, 56.57], rel=1e-3
    )
    assert Grid.from_midpoints([10, 20, 40, 160, 320]) is None


def test_sums_of_one_channel_by_hand():
    grid = Grid((100.0,), (100 / 10**0.05, 100 * 10**0.05))  # 1000 per cm3 of 0.1 µm
    found = size_sums(np.array([10_000.0]), grid, [], *grid.edges_nm)
    assert found == pytest.approx({"pn_sizer": 1000, "pa": 31.416, "pv": 0.5236}, rel=1e-4)


def test_a_class_takes_the_part_of_a_channel_inside_it_and_is_absent_beyond_the_range():
    grid = Grid.regular(4, 4, 8)  # 10 to 1000 nm
    classes = [
        *map(SizeClass.parse, ("pn_10_40", "pn_0_50", "pn_100_inf", "pn_5_100", "pn_50_2000"))
    ]
    found = size_sums(np.full(8, 100.0), grid, classes, 10, 1000)
    numbers = {name: value for name, value in found.items() if name.startswith("pn")}
    expected = {"pn_sizer": 200, "pn_10_40": 60.206, "pn_0_50": 69.897, "pn_100_inf": 100}
    assert numbers == pytest.approx(expected, rel=1e-5)


def test_different_grids_are_subtracted_on_the_coarser_within_the_common_range():
    fine, coarse = Grid.regular(8, 9, 11), Grid.regular(4, 2, 6)  # 13.3 to 316, 3.16 to 100 nm
    kerbside = site(fine, [900, 100, 300, 500, 700, 200, 200, 999, 999, 999, 999], pn_sizer=5)
    found = difference(
        kerbside, site(coarse, [9999, 9999, 50, 60, 70, 80], pn_sizer=1), "pn_10_100"
    )
    channels = {name: value for name, value in found.items() if name.startswith("dnd")}
    expected = {"dndlogdp_23.7": 140, "dndlogdp_42.2": 530, "dndlogdp_75": 120}
    assert channels == pytest.approx(expected)
    assert found["pn_sizer"] == pytest.approx(2900 / 8 - (50 / 8 + 210 / 4))
    assert "pn_10_100" not in found


@given(
    st.integers(5, 40), st.integers(5, 40), st.lists(st.floats(-100, 1e4), min_size=3, max_size=20)
)
def test_rebinning_conserves_number(one, other, values):
    near, far = (Grid.regular(per_decade, per_decade, per_decade) for per_decade in (one, other))
    found = difference(site(near, values), site(far, [0]))
    rebinned = sum(value for name, value in found.items() if name.startswith("dnd"))
    number = np.resize(values, one).sum() / one
    assert (rebinned / min(one, other), found["pn_sizer"]) == pytest.approx(
        (number, number), abs=1e-6
    )


def test_a_sizer_that_was_set_up_anew_is_compared_on_each_grid_in_turn():
    before, after = Grid.regular(8, 8, 8), Grid.regular(6, 6, 6)
    columns = {name: np.array([100, np.nan]) for name in before.names}
    columns |= {name: np.array([np.nan, 300]) for name in after.names}
    background = site(Grid.regular(4, 4, 4), [50], rows=2)
    increments = subtract(Frame(np.arange(2), columns), background, Frame(), None).increments
    assert increments.columns["pn_sizer"] == pytest.approx([50, 250])


@pytest.mark.parametrize("shapes", [URBAN, HIGHWAY, ((8.5, 1.35), (26, 1.5), (80, 1.7))])
def test_the_fit_finds_three_modes_though_the_first_is_half_outside(shapes):
    grid = Grid.regular(16, 16, 29)  # 10 to 650 nm, as in the study
    modes = fit_modes(grid, lognormal(grid, (3000, 12_000, 8000), shapes)[:, None])
    found = [(modes[name].diameter_nm, modes[name].sigma, modes[name].number[0]) for name in MODES]
    assert np.array(found) == pytest.approx(
        np.column_stack((shapes, (3000, 12_000, 8000))), rel=1e-3
    )


@pytest.mark.parametrize(
    ("grid", "values", "reason"),
    [
        (Grid.regular(16, 19, 26), None, "outside the measured sizes"),
        (Grid.regular(4, 4, 8), None, "8 size channels; 12 are needed"),
        (Grid.regular(16, 16, 24), [100], "does not have the shape"),
        (Grid.regular(16, 16, 29), [-5], "no size channel has a positive"),
        (Grid.regular(16, 16, 29), [100, 0], "miss the distribution by"),
    ],
)
def test_a_mode_that_cannot_be_fitted_has_a_reason(grid, values, reason):
    spectrum = lognormal(grid, (3000, 12_000, 8000), URBAN) if values is None else values
    modes = fit_modes(grid, np.resize(np.array(spectrum, float), (len(grid.names), 1)))
    assert any(reason in mode for mode in modes.values() if isinstance(mode, str))


def test_a_spectrum_gives_factors_by_channel_class_and_mode():
    grid = Grid.regular(16, 15, 30)
    traffic = lognormal(grid, (2000, 12_000, 8000), URBAN)
    kerbside, background = site(grid, traffic + 500, 12, nox=130), site(grid, [500], 12, nox=30)
    result = subtract(kerbside, background, Frame(), None)
    listed, withheld = nox_tracer_results(result.increments, result.in_sector, [], 0.5)
    factors = {factor.quantity: factor for factor in listed}
    assert withheld == []
    # Each particle per cm3 is 0.01 for each µg/m³ of NOx, and so 5e9 per km.
    channel = factors["dndlogdp_52.3"]
    assert (channel.value, channel.per_nox) == pytest.approx((traffic[12] * 5e9, traffic[12] / 100))
    assert [factors[name].value for name in MODES] == pytest.approx([1e13, 6e13, 4e13], rel=1e-3)
    assert (factors["pn_mode2"].mode.cmd_nm, factors["pn_mode2"].mode.sigma) == pytest.approx(
        (19, 1.61), rel=1e-3
    )
    # Above 100 nm lie 21.65 % of the third mode and 0.02 % of the second.
    assert factors["pn_100_inf"].value == pytest.approx(0.2165 * 4e13 + 0.00024 * 6e13, rel=3e-3)


def test_totals_over_different_ranges_are_not_averaged_and_a_class_out_of_reach_says_so():
    grid = Grid.regular(4, 4, 8)  # 10 to 1000 nm
    kerbside = site(grid, [100], 30, nox=1)
    kerbside.columns[grid.names[0]][::3] = np.nan
    classes = [*map(SizeClass.parse, ("pn_0_50", "pn_50_100", "pn_5_100"))]
    result = subtract(kerbside, site(grid, [0], 30, nox=0), Frame(), None, classes)
    listed, withheld = nox_tracer_results(result.increments, result.in_sector, ["pn_5_100"], 1)
    found = {factor.quantity: (round(factor.per_nox, 1), factor.n) for factor in listed}
    assert [found[name] for name in ("pn_sizer", "pn_0_50", "pn_50_100")] == [
        (200, 20),
        (69.9, 20),
        (30.1, 30),
    ]
    assert mean_increments(result.increments, result.in_sector)["pn_sizer"].mean == pytest.approx(
        200
    )
    assert (withheld[0].quantity, withheld[0].reason) == (
        "pn_5_100",
        "the size distributions cover only 10 to 1000 nm",
    )


def test_a_modes_interval_includes_the_uncertainty_of_the_shapes():
    grid, rng = Grid.regular(16, 15, 30), np.random.default_rng(3)
    traffic, covered = lognormal(grid, (3000, 12_000, 8000), URBAN), []
    for _ in range(150):
        spectra = traffic * rng.normal(1, 0.1, (200, 30))
        increments = Frame(
            np.arange(200), dict(zip(grid.names, spectra.T, strict=True)) | {"nox": np.ones(200)}
        )
        factors, _ = nox_tracer_results(increments, np.ones(200, bool), [], 1)
        (second,) = (factor for factor in factors if factor.quantity == "pn_mode2")
        number, shape = second.low <= 12_000e12 <= second.high, second.mode
        covered.append((number, shape.cmd_low_nm <= 19 <= shape.cmd_high_nm))
    assert all(0.9 <= share <= 0.99 for share in np.mean(covered, axis=0))


def test_modes_that_the_noise_leaves_unresolved_are_withheld():
    grid = Grid.regular(16, 15, 30)
    spectra = lognormal(grid, (3000, 12_000, 8000), URBAN) * np.ones((20, 1))
    spectra += np.repeat([1, -1], 10)[:, None] * lognormal(grid, (0, 30_000, 0), URBAN)
    columns = dict(zip(grid.names, spectra.T, strict=True)) | {"nox": np.ones(20)}
    _, withheld = nox_tracer_results(Frame(np.arange(20), columns), np.ones(20, bool), [], 1)
    assert [w.quantity for w in withheld if "cannot yet tell" in w.reason] == list(MODES)
