"""Expected values are the worked examples of the methods sheet."""

from dataclasses import replace

import numpy as np
import pytest

from kerbwatch.model.sizes import Grid
from tests.support.campaigns import MethodResults, campaign, frame, run_on_frames

LIGHT = frame(pn=1.625e5, co2=700, co=8 * 1.16441)


def test_the_worked_example_of_a_light_duty_bore():
    factor = run_on_frames("carbon-balance", LIGHT)("pn")
    assert (factor.value, factor.unit) == (pytest.approx(3.9072e14, rel=2e-5), "1/kg")
    diesel = run_on_frames("carbon-balance", LIGHT, fuel="diesel")("pn")
    assert diesel.value == pytest.approx(3.9072e14 * 0.87 / 0.85, rel=2e-5)


def test_mass_and_volume_are_per_kg_too():
    result = run_on_frames("carbon-balance", frame(co2=100, nox=499.31, pv=49.931))
    assert (result("nox").value, result("nox").unit) == (pytest.approx(8.5, rel=2e-5), "g/kg")
    assert (result("pv").value, result("pv").unit) == (pytest.approx(0.85, rel=2e-5), "cm3/kg")
    assert result("co2") is None and not result.detail("carbon")["with_co"]


def mixed_bore(**settings):
    # With these counts and fuel uses, 60 % of the carbon is from gasoline.
    bore = frame(pn=1.98e5, co2=500, ldv=600 / 0.85 * 5, hdv=400 / 0.87)
    mixed = campaign("carbon-balance", bore, **settings)
    return MethodResults(replace(mixed, light_bore=campaign("carbon-balance", LIGHT)))


def test_diesel_is_what_gasoline_leaves_of_the_mixed_bore():
    result = mixed_bore(fuel_use_g_km=(80, 400))
    factors = [result("pn", fuel).value for fuel in ("gasoline", "diesel")]
    assert factors == pytest.approx([3.9072e14, 1.1182e15], rel=5e-5)
    assert factors[1] * 200 * 0.49931 / 0.87e12 == pytest.approx(128_357, rel=2e-5)
    assert "fuel use" in mixed_bore()("pn", "diesel")


def test_bores_that_were_swapped_give_no_diesel_factor():
    bore = campaign("carbon-balance", frame(pn=1e3, co2=500, ldv=9, hdv=1), fuel_use_g_km=(80, 400))
    result = MethodResults(replace(bore, light_bore=campaign("carbon-balance", LIGHT)))
    assert "are the bores swapped?" in result("pn", "diesel")


def test_the_interval_is_from_the_spread_between_days():
    # Five days with ratios 1 to 5: standard error √(2.5 / 5), and t(4) = 2.776.
    factor = run_on_frames(
        "carbon-balance", frame(120, co2=100, pn=np.repeat([1, 2, 3, 4, 5], 24))
    )("pn")
    assert factor.high / factor.value - 1 == pytest.approx(1.963 / 3, rel=0.04)


def test_size_fractions_of_a_flat_spectrum():
    grid = Grid.regular(16, 16, 32)  # 10 to 1000 nm
    result = run_on_frames("carbon-balance", frame(co2=100, **dict.fromkeys(grid.names, 500)))
    shares = [one["value"] for one in result.details("size_fraction", quantity="pn_sizer")]
    assert shares == pytest.approx(np.log10([3, 5, 10]) / 2)
    volume = result.detail("size_fraction", quantity="pv", below_nm="100")["value"]
    assert volume == pytest.approx((100**3 - 10**3) / (1000**3 - 10**3))


def test_co2_that_does_not_rise_gives_no_factor():
    assert "CO2 increment is negative" in run_on_frames("carbon-balance", frame(co2=-5, pn=9))("pn")
