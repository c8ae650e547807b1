import pytest

from kerbwatch.model.quantities import QUANTITIES
from kerbwatch.model.time import format_duration, format_iso, parse_duration
from kerbwatch.model.units import UnitError, conversion_for, convert, parse_amount


@pytest.mark.parametrize(
    ("name", "unit", "expected"),
    [
        ("no2", "ppb", 1.9125),
        ("nox", "ppb", 1.9125),
        ("no", "ppb", 1.2474),
        ("o3", "ppb", 1.9953),
        ("co", "ppm", 1.1644),
        ("co", "ppb", 1.1644e-3),
        ("co", "µg/m³", 1e-3),
        ("nox", "PPM", 1912.5),
        ("co2", "mg/m3", 1 / 1.8295),
        ("bc", "ng/m3", 1e-3),
        ("pn", "cm⁻³", 1),
        ("pn", "1/m3", 1e-6),
        ("wind_speed", "knots", 0.51444),
        ("traffic", "1/min", 60),
    ],
)
def test_one_of_a_unit_is_the_published_amount_at_20_degrees(name, unit, expected):
    assert conversion_for(QUANTITIES[name], unit) == pytest.approx((expected, 0), rel=5e-5)


def test_a_mass_referred_to_0_degrees_is_7_percent_less_at_20():
    gain, _ = conversion_for(QUANTITIES["co"], "mg/m3", kelvin=273.15)
    assert gain == pytest.approx(0.93178, rel=1e-5)


def test_temperatures_have_an_offset():
    assert convert(273.15, "K", "degC") == 0
    assert convert(212, "°F", "degC") == pytest.approx(100)


@pytest.mark.parametrize(("name", "unit"), [("pm10", "ppb"), ("pn", "ug/m3"), ("nox", "m/s")])
def test_a_unit_of_something_else_is_refused_with_the_right_ones(name, unit):
    with pytest.raises(UnitError, match=f"use one of .*{QUANTITIES[name].unit}"):
        conversion_for(QUANTITIES[name], unit)


def test_an_amount_is_converted():
    assert parse_amount("930 mg/km", "g/km") == pytest.approx(0.93)


@pytest.mark.parametrize("text", ["0.93", "0,93 g/km", "g/km", "1e999 g/km", "0.93 g/kg", "10"])
def test_a_doubtful_amount_is_refused(text):
    with pytest.raises(UnitError):
        parse_amount(text, "g/km")


@pytest.mark.parametrize(
    ("text", "ms", "short"),
    [
        ("50 ms", 50, "50ms"),
        ("0.5 h", 1_800_000, "30min"),
        ("1 day", 86_400_000, "24h"),
        ("28d", 2_419_200_000, "28d"),
    ],
)
def test_durations_are_read_and_labelled(text, ms, short):
    assert (parse_duration(text), format_duration(ms)) == (ms, short)


def test_times_are_written_in_utc():
    assert format_iso(1_230_768_000_000) == "2009-01-01T00:00:00Z"
    assert format_iso(1_230_768_000_050) == "2009-01-01T00:00:00.050Z"
