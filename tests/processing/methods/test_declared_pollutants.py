"""A pollutant that has no built-in name gets its factor from every method, in the right unit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kerbwatch.config.methods import MethodSettings, Pmf
from kerbwatch.config.station import Analysis
from kerbwatch.model.calendar import Calendar
from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.table import Table
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.plumes import plumes_by_hour
from tests.processing.methods.test_pmf import canyon
from tests.support.campaigns import MONDAY, MethodResults, campaign_of, frame
from tests.support.times import HOUR

DECLARED = {
    "nh3": Pollutant("ug/m3", 17.0305),
    "ldsa": Pollutant("um2/cm3"),
    "ufp": Pollutant("1/cm3"),
    "soot_volume": Pollutant("um3/cm3"),
}
# A concentration of 1 is this much in a cubic metre: 1 µg is 1e-6 g, 1 µm²/cm³ is 1e-12 m² in
# 1e-6 m³, and 1 µm³/cm³ is 1e-12 cm³ in 1e-6 m³.
PER_M3 = {"nh3": (1e-6, "g"), "ldsa": (1e-6, "m2"), "ufp": (1e6, "1"), "soot_volume": (1e-6, "cm3")}


def each_at(concentrations):
    return dict.fromkeys(DECLARED, concentrations)


def campaign(method, kerbside, **settings):
    """The background is zero. Weather and traffic stand among the kerbside's columns."""
    zeros = {name: np.zeros(len(kerbside.start_ms)) for name in kerbside.columns}
    basics = MethodSettings(methods=(method,), **settings), Analysis(HOUR), Calendar()
    return campaign_of(
        *basics, kerbside, Frame(kerbside.start_ms, zeros), kerbside, [kerbside], declared=DECLARED
    )


def assert_factors(result, air_m3, per="km", fleet="all", rel=1e-6):
    """Each pollutant's factor is its amount in `air_m3` of air at a concentration of 1."""
    for name, (amount, unit) in PER_M3.items():
        factor = result(name, fleet)
        assert factor.value == pytest.approx(amount * air_m3, rel=rel), name
        assert factor.unit == f"{unit}/{per}"


def test_nox_tracer():
    # 0.5 g of NOx fills 5000 m³ at 100 µg/m³. So 4 µg/m³ of NH3 is 0.02 g/km.
    result = MethodResults(campaign("nox-tracer", frame(nox=100, **each_at(4)), ef_nox_g_km=0.5))
    assert_factors(result, 4 * 5000)


@pytest.mark.parametrize("method", ["nox-tracer", "dilution-model"])
def test_light_and_heavy_vehicles(method):
    # At D = 5 m²/s, one vehicle an hour that emits 1 g/km makes 1/18 µg/m³.
    ldv, hdv = np.resize([2000, 900, 3000], 60), np.resize([300, 40], 60)
    nox, pollutant = (0.5 * ldv + 10 * hdv) / 18, (0.02 * ldv + 0.06 * hdv) / 18
    street = frame(60, ldv=ldv, hdv=hdv, dilution=5, nox=nox, **each_at(pollutant))
    result = MethodResults(campaign(method, street, ef_nox_by_class_g_km=(0.5, 10)))
    assert_factors(result, 0.02e6, fleet="ldv")
    assert_factors(result, 0.06e6, fleet="hdv")


def test_dilution_model():
    # 5 m²/s along 1000 m, with a vehicle each second, is 5000 m³ for each vehicle and km.
    street = frame(traffic=3600, dilution=5, **each_at(4))
    assert_factors(MethodResults(campaign("dilution-model", street)), 4 * 5000)


def test_single_site():
    # The freshest record exceeds the cleanest by 100 µg/m³ of NOx, and by 4 of the pollutant.
    records = {"no": [1, 5, 10, 60, 70], "no2": [9, 20, 30, 20, 90], "nox": [10, 28, 45, 110, 200]}
    site = frame(100, **records, **each_at([1, 9, 9, 5, 9]))
    assert_factors(MethodResults(campaign("single-site", site, ef_nox_g_km=0.5)), 4 * 5000)


def test_single_site_regresses_a_number_factor_whatever_its_name():
    random = np.random.default_rng(5)
    celsius, no = random.uniform(-9, 5, 3000), random.exponential(30, 3000)
    number = 4000 + 1.5332 * no * (1810 - 5.88 * (celsius + 273.15))
    site = frame(3000, no=no, no2=20, temperature=celsius, **each_at(number))
    regression = MethodResults(campaign("single-site", site, ef_nox_g_km=1)).detail("regression")
    assert regression["quantity"] == "ufp"
    assert regression["temperature"] == pytest.approx(-5.88e12, rel=0.05)


def test_carbon_balance_with_two_bores():
    # 100 ppm of CO2 is 0.049931 g/m³ of carbon, and a kg of gasoline has 850 g, of diesel 870 g.
    light = campaign("carbon-balance", frame(co2=100, **each_at(4)))
    assert_factors(MethodResults(light), 4 * 850 / 0.049931, "kg", rel=2e-5)
    # Half of this bore's 200 ppm is from gasoline, which explains 4 of the pollutant's 10.
    bore = frame(co2=200, ldv=5 / 0.85, hdv=1 / 0.87, **each_at(10))
    mixed = campaign("carbon-balance", bore, fuel_use_g_km=(80, 400))
    result = MethodResults(replace(mixed, light_bore=light))
    assert_factors(result, 4 * 850 / 0.049931, "kg", "gasoline", rel=2e-5)
    assert_factors(result, 6 * 870 / 0.049931, "kg", "diesel", rel=2e-5)


def test_plume():
    seconds = np.arange(3600)
    peaks = np.maximum(1 - np.abs(seconds % 300 - 150) / 5, 0)
    values = {"co2": 420 + 100 * peaks, **each_at(1 + 4 * peaks)}
    table = Table(Path(), 1000, MONDAY + 1000 * seconds, values, declared=DECLARED)
    plumes = plumes_by_hour([table], MethodSettings())
    result = MethodResults(replace(campaign("plume", frame(co2=1)), plumes=plumes))
    assert_factors(result, 4 * 850 / 0.049931, "kg", rel=2e-5)


def test_pmf():
    site = canyon(nox=(50, 40, 15), **each_at((4, 2, 1)))
    result = MethodResults(campaign("pmf", site, ef_nox_by_fuel_g_km=(0.25, 2), pmf=Pmf(starts=4)))
    assert_factors(result, 4 * 0.25 / 50e-6, fleet="gasoline", rel=0.01)
    assert_factors(result, 2 * 2 / 40e-6, fleet="diesel", rel=0.01)
    diesel = result.detail("apportionment", quantity="ldsa", origin="diesel")
    assert diesel["unit"] == "um2/cm3"


def test_statistics():
    result = MethodResults(campaign("statistics", frame(**each_at([1, 2, 6]))))
    for name, pollutant in DECLARED.items():
        for place in ("kerbside", "increment"):
            summary = result.detail("summary", place=place, quantity=name)
            assert (summary["mean"], summary["median"], summary["unit"]) == (3, 2, pollutant.unit)
