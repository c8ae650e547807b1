import math
from datetime import UTC, datetime

import pytest

from kerbwatch.simulation.particles import MODES, moment_between
from kerbwatch.simulation.street import Street

MONDAY = datetime(2024, 3, 4, tzinfo=UTC).timestamp()
WEEK = 604800


def test_number_within_one_geometric_deviation_is_68_percent():
    assert moment_between([0, 1000], 19 / 1.61, 19 * 1.61) == pytest.approx(682.69, abs=0.01)
    assert moment_between([1000], 0, 10) == pytest.approx(500)
    assert moment_between([1, 2, 3, 4, 5], 0, math.inf) == pytest.approx(15)


def test_third_moment_matches_a_sum_over_narrow_channels():
    width = math.log10(1.96)
    total = 0
    for channel in range(2000):
        diameter_nm = 10 ** (2 + (channel + 0.5) / 2000)
        bell = math.exp(-(math.log10(diameter_nm / 59) ** 2) / (2 * width**2))
        total += diameter_nm**3 * 70 * bell / (math.sqrt(2 * math.pi) * width) / 2000
    assert moment_between([0, 0, 70], 100, 1000, power=3) == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize("arguments", [([1], 20, 10), ([1], -1, 10), ([1] * 9, 10, 20)])
def test_impossible_moment_is_refused(arguments):
    with pytest.raises(ValueError):
        moment_between(*arguments)


@pytest.mark.parametrize("role", ["kerbside", "background"])
def test_modes_sum_to_the_number_and_only_the_kerbside_has_traffic_modes(role):
    air = Street(2).air(role, MONDAY + 30_017.3)
    assert len(air.modes_cm3) == len(MODES)
    assert sum(air.modes_cm3) == pytest.approx(air.pn_cm3, rel=1e-12)
    assert [number > 0 for number in air.modes_cm3] == [role == "kerbside"] * 3 + [True] * 2


def test_mode_factors_match_the_study_and_the_air():
    street = Street(1)
    factors = street.fleet_factors(MONDAY, MONDAY + 4 * WEEK)
    shares = [factors[f"pn_mode{number}"] / factors["pn"] for number in (1, 2, 3)]
    assert sum(shares) == pytest.approx(1, rel=1e-12)
    # 0.959 × 101 split as 23 : 40 : 31, and 0.041 × 2206 split as 208 : 1088 : 746
    assert shares == pytest.approx([0.1757, 0.4773, 0.3469], abs=0.003)
    airs = [street.air("kerbside", MONDAY + t) for t in range(0, 4 * WEEK, 293)]
    found = [sum(air.modes_cm3[mode] for air in airs) for mode in range(3)]
    assert [number / sum(found) for number in found] == pytest.approx(shares, abs=0.005)
