"""Pollutants without a built-in name in the station file."""

import re
import tomllib

import pytest

from kerbwatch.config import pollutants as pollutant_settings
from kerbwatch.config.load import load_station
from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import MOLAR_MASSES_G
from kerbwatch.model.quantities import Pollutant
from tests.support.manual import docstring_examples
from tests.support.stations import instrument, write_station

NH3_UG_PER_PPB = 0.708  # 17.031 g/mol in 24.055 l/mol


def load_analysers(folder, kerb, roof=("no2",), molar_masses=None, **keys):
    """Load a station with an analyser of another package at each site, given its quantities."""
    models = {
        site: Model(site, tuple(quantities), Line(9600), "5 s", lambda _: None, None, True)
        for site, quantities in (("kerb", kerb), ("roof", roof))
    }
    instruments = {"kerb": instrument("kerb", "kerb", **keys), "roof": instrument("roof", "roof")}
    return load_station(write_station(folder, instruments, molar_masses=molar_masses), models)


def test_a_name_is_a_pollutant_only_with_a_unit(tmp_path):
    station = load_analysers(tmp_path, ["no2", "nh3 [ppb]", "so2"], ["ldsa [um2/cm3]"])
    kerb = station.instruments["kerb"]
    assert kerb.quantities == ("no2", "nh3", "so2")
    assert kerb.conversions == {"nh3": pytest.approx((NH3_UG_PER_PPB, 0), rel=1e-4)}
    assert list(kerb.declared) == ["nh3"]
    assert station.declared == {**kerb.declared, "ldsa": Pollutant("um2/cm3")}


def test_ranges_checks_and_corrections_apply_to_a_declared_gas(tmp_path):
    check = {"at": "02:00", "zero": "10 min", "zero_limit": "2 ppb", "span": "10 min"}
    kerb = load_analysers(
        tmp_path,
        ["nh3 [ppb]"],
        range="1 ppm",
        check=check | {"span_gas": {"nh3": "400 ppb"}},
        calibration=[{"gain": 1.1, "offset": "-10 ppb"}],
        ignore=["nh3"],
    ).instruments["kerb"]
    (zero, span), (calibration,) = kerb.check.phases, kerb.corrections.steps
    assert kerb.range_limits == {"nh3": pytest.approx(708, rel=1e-4)}
    assert zero.targets == {"nh3": pytest.approx((0, 1.416), rel=1e-4)}
    assert span.targets == {"nh3": pytest.approx((283.2, 14.16), rel=1e-4)}
    assert (calibration.quantity, calibration.offset) == ("nh3", pytest.approx(-7.08, rel=1e-4))
    assert kerb.analysed == []


def test_the_docstrings_molar_masses_are_used(tmp_path):
    (example,) = (one for one in docstring_examples(pollutant_settings) if "[molar_masses]" in one)
    molar_masses = tomllib.loads(example)["molar_masses"]
    molar_masses["thc"] = 13.9
    station = load_analysers(tmp_path, ["styrene [ppb]"], ["nh3 [ug/m3]"], molar_masses)
    assert station.molar_masses_g == {"styrene": 104.15, "nh3": 14.007, "thc": 13.9}
    assert station.declared == {
        "styrene": Pollutant("ug/m3", 104.15),
        "nh3": Pollutant("ug/m3", 14.007),
    }


def test_check_shows_how_each_pollutant_is_treated(tmp_path, cli):
    analyser = instrument(
        "kerb",
        "generic-ascii",
        interval="1 min",
        line="{styrene [ppb]},{ldsa [um2/cm3]}",
        reference_temperature="20 degC",
        calibration=[{"quantities": ["styrene"], "offset": "1 ppb"}],
    )
    path = write_station(tmp_path, {"voc": analyser}, molar_masses={"styrene": 104.15})
    output = cli("check", path)[1]
    assert "pollutant: styrene in ug/m3, treated as a gas of 104.15 g/mol" in output
    assert "pollutant: ldsa in um2/cm3, treated as particles" in output
    assert "calibration: 1 × styrene +4.3296 ug/m3" in output  # 104.15 / 24.0551


def test_the_docstring_lists_the_known_gases():
    listed = re.search(r"These\sare\sknown:([^.]*)", pollutant_settings.__doc__)[1]
    assert set(re.findall(r"\w+", listed)) == set(MOLAR_MASSES_G)


@pytest.mark.parametrize(
    ("kerb", "keywords", "message"),
    [
        ("styrene [ppb]", {}, r'"kerb": styrene is in ppb.*\[molar_masses\] with a line styrene ='),
        ("nh3 [m/s]", {}, "is not a pollutant"),
        ("soot [ug/m3]", {"roof": ["soot [1/cm3]"]}, '"roof": it disagrees with "kerb": soot is'),
        ("no2", {"molar_masses": {"no2": 30}}, '"no2" cannot be given a molar mass'),
        ("no2", {"molar_masses": {"Styrene": 104}}, "in lower case"),
        ("no2", {"molar_masses": {"styrene": 0.104}}, r"line \d+, \[molar_masses\].*1 to 1000"),
        ("nh3 [ppb]", {"check": {"at": "02:00", "zero": "5 min"}}, '"zero_limit" is missing'),
        ("ldsa [um2/cm3]", {"range": "100 ppb"}, "use one of um2/cm3"),
    ],
)
def test_a_mistake_is_refused_with_advice(tmp_path, kerb, keywords, message):
    with pytest.raises(InputError, match=message):
        load_analysers(tmp_path, [kerb], **keywords)
