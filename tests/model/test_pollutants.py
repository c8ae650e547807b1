from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import (
    MOLAR_MASSES_G,
    NoMolarMass,
    all_declared,
    can_declare,
    declare,
    parse_molar_mass,
    parse_quantities,
)
from kerbwatch.model.quantities import Kind, Pollutant, is_plausible, quantity
from kerbwatch.model.units import UnitError

# Added up by hand from H 1.008, C 12.011, N 14.007, O 15.999, F 18.998, S 32.06 and Cl 35.45.
MOLAR_MASSES_BY_HAND = {
    "nh3 ammonia": 17.031,
    "so2": 64.058,
    "h2s": 34.076,
    "ch4 methane": 16.043,
    "n2o": 44.013,
    "hono": 47.013,
    "hno3": 63.012,
    "hnco": 43.025,
    "hcn": 27.026,
    "hcl": 36.458,
    "hf": 20.006,
    "h2": 2.016,
    "sf6": 146.048,
    "hcho formaldehyde": 30.026,
    "c2h6 ethane": 30.070,
    "c6h6 benzene": 78.114,
    "ethene": 28.054,
    "ethyne": 26.038,
    "propane": 44.097,
    "propene": 42.081,
    "butadiene": 54.092,
    "isoprene": 68.119,
    "toluene": 92.141,
    "ethylbenzene xylene o_xylene mp_xylene": 106.168,
    "acetaldehyde": 44.053,
    "methanol": 32.042,
    "ethanol": 46.069,
    "acetone": 58.080,
}


def test_every_molar_mass_agrees_with_a_hand_calculation():
    expected = {}
    for names, molar_mass_g in MOLAR_MASSES_BY_HAND.items():
        expected |= dict.fromkeys(names.split(), molar_mass_g)
    # The atomic weights above are rounded, those of sulphur and chlorine to four digits.
    assert pytest.approx(expected, rel=2e-4) == MOLAR_MASSES_G


@pytest.mark.parametrize(
    ("entry", "unit", "gain"),
    [
        # A mole of air takes up 24.055 litres at 20 °C and 1013.25 hPa.
        ("nh3 [ppb]", "ug/m3", 17.031 / 24.055),
        ("so2[ nmol/mol ]", "ug/m3", 64.06 / 24.055),
        ("benzene [ppt]", "ug/m3", 0.078114 / 24.055),
        ("ch4 [ppm]", "ug/m3", 16_043 / 24.055),
        ("styrene [ppb]", "ug/m3", 104.15 / 24.055),
        ("lead [ng/m3]", "ug/m3", 1e-3),
        ("pollen [1/m3]", "1/cm3", 1e-6),
        ("ldsa [nm²/cm³]", "um2/cm3", 1e-6),
        ("soot [nm3/cm3]", "um3/cm3", 1e-9),
    ],
)
def test_a_name_with_a_unit_is_declared_and_converted(entry, unit, gain):
    measured = parse_quantities([entry], {"styrene": 104.15})
    (name,) = measured.names
    assert measured.declared[name].unit == unit
    assert measured.conversions[name] == pytest.approx((gain, 0), rel=1e-4)


def test_built_in_and_bare_names_are_not_declared():
    measured = parse_quantities(["no2", "so2", "co [ppb]", "temperature [K]", "pn [1/cm3]"], {})
    assert measured.names == ("no2", "so2", "co", "temperature", "pn")
    assert measured.declared == {}
    assert measured.conversions == {
        "co": pytest.approx((1.1644e-3, 0), rel=1e-4),
        "temperature": (1, -273.15),
    }


@pytest.mark.parametrize(
    "entries",
    [["nh3 [m/s]"], ["NH3 [ppb]"], ["pm10 [ppb]"], ["site [ug/m3]"], ["nh3 [ppb]", "nh3 [ppm]"]],
)
def test_an_entry_that_is_no_pollutant_is_refused(entries):
    with pytest.raises(UnitError):
        parse_quantities(entries, {})


def test_a_mixing_ratio_needs_a_molar_mass():
    with pytest.raises(NoMolarMass, match="styrene is in ppb, and its molar mass is not known"):
        declare("styrene", "ppb", {})


def test_a_given_molar_mass_replaces_the_known_one():
    assert declare("nh3", "ppb", {"nh3": 14.007}) == Pollutant("ug/m3", 14.007)


def test_only_a_pollutant_with_a_molar_mass_is_a_gas():
    declared = parse_quantities(["benzene [ug/m3]", "lead [ug/m3]"], {}).declared
    assert [quantity(name, declared).kind for name in declared] == [Kind.GAS, Kind.PARTICLE]


@pytest.mark.parametrize(
    "name", ["nox", "pn_10_100", "pn_sizer", "sample_pressure", "time", "", "a b", "a\n", "a" * 65]
)
def test_a_name_that_is_in_use_or_unsafe_cannot_be_declared(name):
    assert not can_declare(name)
    assert declare(name, "ug/m3", {}) is None


def test_one_name_cannot_be_declared_in_units_that_do_not_convert():
    mass, number = (
        SimpleNamespace(declared={"soot": Pollutant(unit)}) for unit in ("ug/m3", "1/cm3")
    )
    assert all_declared([mass, mass]) == mass.declared
    with pytest.raises(InputError, match="soot is given both in ug/m3 and in 1/cm3"):
        all_declared([mass, number])


@given(st.floats(1.001, 999), st.sampled_from([("", 1), (" g/mol", 1), ("kg/mol", 1000)]))
def test_a_molar_mass_is_read_in_any_of_its_units(molar_mass_g, unit_and_size):
    unit, size = unit_and_size
    assert parse_molar_mass(f"{molar_mass_g / size}{unit}") == pytest.approx(molar_mass_g)


@given(st.text() | st.from_regex(r"[-+.,\deE]{1,6} ?(k?g/mol|mol|g)?", fullmatch=True))
def test_any_text_is_a_molar_mass_in_range_or_a_unit_error(text):
    try:
        molar_mass_g = parse_molar_mass(text)
    except UnitError:
        return
    assert 1 <= molar_mass_g <= 1000


@pytest.mark.parametrize("text", ["0.017", "17 kg/mol", "17,03", "-17", "nan", "17 g", ""])
def test_a_doubtful_molar_mass_is_refused(text):
    with pytest.raises(UnitError):
        parse_molar_mass(text)


@pytest.mark.parametrize(
    ("value", "expected"), [(-9999, False), (-999, False), (-3, True), (2e6, True)]
)
def test_an_error_code_is_no_measurement_of_a_declared_pollutant(value, expected):
    assert is_plausible("nh3", value, {"nh3": declare("nh3", "ppb", {})}) == expected
