"""Checks and corrections in the station file."""

import pytest

from kerbwatch.model.amendments import Correction, Lag
from kerbwatch.model.errors import InputError
from kerbwatch.model.time import LAST_TIME_MS
from tests.support.manual import examples
from tests.support.stations import instrument, load, sizer, write_station
from tests.support.times import HOUR

MARCH, APRIL = 1_772_323_200_000, 1_775_001_600_000
INSTRUMENTS = {
    "kerb-nox": instrument("kerb", "teledyne-200"),
    "kerb-cpc": instrument("kerb", "tsi-3775"),
    "wind": instrument("roof", "gill-windsonic"),
    "smps": sizer("kerb", "smps", "tsi-3775", "tsi-3080"),
}


@pytest.fixture
def with_lines(tmp_path):
    def make(*texts):
        path = write_station(tmp_path, INSTRUMENTS)
        path.write_text(path.read_text() + "\n".join(texts))
        return path

    return make


def test_the_manuals_examples_mean_what_it_says(with_lines, cli):
    path = with_lines(*examples("how-to/correct-and-ratify.md", "toml"))
    nox, cpc, *_ = load(path).instruments.values()
    start = MARCH + 9.5 * HOUR
    assert [(s.quantity, s.from_ms, s.gain, round(s.offset, 3)) for s in nox.corrections.steps] == [
        ("nox", start, 1.04, -2.295),
        ("no", start, 1.04, -1.497),
    ]
    assert nox.corrections.lags == (Lag(0, LAST_TIME_MS, 12_000),)
    assert cpc.corrections.steps == (
        Correction(MARCH - 28 * 24 * HOUR, APRIL, "diluter", "pn", 15.2),
        Correction(0, LAST_TIME_MS, "harmonisation", "pn", 1.1316, 1779.6),
    )
    gases = [
        nox.check.phase_at(MARCH + minute * 60_000) for minute in (119, 120, 129, 130, 139, 140)
    ]
    assert [phase and phase.gas for phase in gases] == [None, "zero", "zero", "span", "span", None]
    # 402 ppb at 1.9125 µg/m³ per ppb, and 15 % of that
    assert gases[3].targets["nox"] == pytest.approx((768.8, 115.32), rel=1e-4)
    assert (
        "diluter: 15.2 × pn, from 2026-02-01T00:00:00Z, until 2026-04-01" in cli("check", path)[1]
    )


def test_span_gas_may_be_given_without_a_cylinder_and_its_limit_is_5_percent(with_lines):
    keys = 'at = "02:00"\nspan = "10 min"\nspan_gas = { no = "400 ppb", nox = "400 ppb" }'
    check = load(with_lines("[instruments.kerb-nox.check]", keys)).instruments["kerb-nox"].check
    assert check.phase_at(MARCH + 2 * HOUR).targets["nox"] == pytest.approx((765, 38.25), rel=1e-4)


def test_a_calibration_applies_until_the_next_for_the_same_quantity(with_lines):
    head = "[[instruments.kerb-nox.calibration]]"
    path = with_lines(
        head, 'from = "2026-04-01T02:00+02:00"\nquantities = ["no"]\ngain = 3', head, "gain = 2"
    )
    steps = load(path).instruments["kerb-nox"].corrections.steps
    assert [(s.quantity, s.from_ms, s.to_ms, s.gain) for s in steps] == [
        ("nox", 0, LAST_TIME_MS, 2),
        ("no", 0, APRIL, 2),
        ("no", APRIL, LAST_TIME_MS, 3),
    ]


CALIBRATION, CHECK = (
    "[[instruments.kerb-nox.calibration]]\n",
    '[instruments.kerb-nox.check]\nat = "02:00"\n',
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"{CALIBRATION}gain = 1\n{CALIBRATION}gain = 2",
            "calibration 2: another one also applies",
        ),
        (
            f"{CALIBRATION}gain = 1\nfrom = 2026-03-01T10:00:00",
            r"no zone.*10:00:00\+01:00 for Europe",
        ),
        (f"{CALIBRATION}gain = 1\nfrom = 2026-03-02\nuntil = 2026-03-01", "later than from"),
        (f"{CALIBRATION}gian = 1", 'did you mean "gain"'),
        (f"{CALIBRATION}offset = 2", "has no unit"),
        (f"{CALIBRATION}gain = 0", "gain must be a number"),
        (f'{CALIBRATION}gain = 1\nquantities = ["co"]', 'does not measure "co"'),
        (
            "[instruments.kerb-nox.calibration]\ngain = 1",
            r"\[\[instruments.kerb-nox.calibration\]\]",
        ),
        ("[[instruments.wind.calibration]]\ngain = 1", "name what it corrects"),
        ('[[instruments.smps.calibration]]\noffset = "1 1/cm3"', "give only gain"),
        ("[[instruments.kerb-cpc.diluter]]\nratio = 0.066", "ratio must be a number from 1"),
        (CHECK, '"zero" is missing'),
        (f'{CHECK}span = "10 min"\ncylinder = "a"', r"add \[cylinders.NAME\]"),
        (f'{CHECK}zero = "10 min"\nspan_warning = "6 %"', "must not exceed span_limit"),
        ('[cylinders.a]\ngas = { no = "400" }', "has no unit"),
        ('[cylinders.a]\ngas = { rh = "40 %" }', "no concentration of a pollutant"),
        ('[cylinders.a]\ngas = { no = "4 ppb" }\nuncertainty = "2 %"', '"expires" is missing'),
        (f'{CHECK}span = "10 min"', "what the span gas holds"),
        (f'{CHECK}zero = "10 s"', "out of range"),
        (f'{CHECK}zero = "10 min"\nevery = "15 min"', "at least twice"),
        ('[instruments.kerb-cpc.check]\nat = "02:00"\nzero = "5 min"', 'valves = "own"'),
        ('[instruments.wind.check]\nat = "02:00"\nzero = "5 min"', "takes no zero or span gas"),
    ],
)
def test_a_wrong_check_or_correction_is_refused(with_lines, text, message):
    with pytest.raises(InputError, match=message):
        load(with_lines(text))


def test_a_mistake_in_the_second_of_a_list_is_named_by_its_own_line(with_lines):
    path = with_lines(f"{CALIBRATION}gain = 1\n{CALIBRATION}from = 2026-03-01\ngain = -1")
    with pytest.raises(InputError, match=f"line {len(path.read_text().splitlines())}, "):
        load(path)


def test_ignoring_its_wind_lets_a_weather_station_stand_beside_a_sonic(tmp_path):
    both = {"wind": INSTRUMENTS["wind"], "wxt": instrument("roof", "vaisala-wxt")}
    with pytest.raises(InputError, match=r'ignore = \["wind_speed"\]'):
        load(write_station(tmp_path, both))
    both["wxt"]["ignore"] = ["wind_speed"]
    analysed = load(write_station(tmp_path, both)).instruments["wxt"].analysed
    assert analysed == ["temperature", "rh", "pressure", "precipitation"]
