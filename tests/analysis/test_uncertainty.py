"""The total interval, the NOx factor by date, and the comparison with an inventory."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kerbwatch
from kerbwatch.config.uncertainty import (
    parse_calibration_error,
    parse_inventory_factor,
    parse_percent,
)
from tests.support.stations import instrument, write_station

HOURS = pd.date_range("2008-04-03", periods=48, freq="h", tz="UTC")


def site(nox, pn):
    return pd.DataFrame({"nox [ug/m3]": nox, "pn [1/cm3]": pn}, HOURS)


KERB, ROOF = site(136.1, 27107), site(28.3, 5311)  # Wang's urban means


def factor(kerbside=KERB, background=ROOF, **options):
    return kerbwatch.analyse(kerbside, background, **options).to_dict()["factors"][0]


def test_the_budget_term_by_term():
    found = factor(
        ef_nox=0.93,
        ef_nox_error=25,
        span_error=["pn=10", "shared.nox=4"],
        zero_error="kerbside.nox=2 ug/m3",
    )
    expected = {
        "sampling": 0,
        "ef_nox": 0.25,
        "pn_span_kerbside": 0.1 * 27107 / 21796,
        "pn_span_background": 0.1 * 5311 / 21796,
        "nox_span_shared": 0.04,
        "nox_zero_kerbside": 2 / 107.8,
    }
    assert found["budget"] == pytest.approx(expected, abs=1e-9)
    total = 1.8804e14 * (1 - 0.28373), 1.8804e14 * (1 + 0.28373)
    assert (found["total_low"], found["total_high"]) == pytest.approx(total, rel=1e-4)
    assert {"nox_span_kerbside", "nox_zero_background"} < set(found["not_included"])
    assert not set(found["not_included"]) & set(expected)


def test_stated_errors_leave_the_sampling_interval_as_it_is():
    kerb = site(np.resize([100, 150, 170], 48), np.linspace(20_000, 30_000, 48))
    plain, total = factor(kerb, ef_nox=1), factor(kerb, ef_nox=1, ef_nox_error=20)
    assert "total_low" not in plain and plain.items() < total.items()
    sampling = (plain["high"] - plain["value"]) / plain["value"]
    assert total["total_high"] == pytest.approx(plain["value"] * (1 + np.hypot(sampling, 0.2)))


@pytest.mark.parametrize("method", ["nox-tracer", "slope"])
@pytest.mark.parametrize("role", ["kerbside", "background"])
@pytest.mark.parametrize("column", ["nox [ug/m3]", "pn [1/cm3]"])
def test_a_spans_term_is_what_a_wrong_span_does_to_the_factor(method, role, column):
    town, road, noise = np.random.default_rng(3).lognormal(0, 0.4, (3, 48))
    sites = {
        "kerbside": site(30 * town + 100 * road * town, 5000 * town + 20_000 * road * noise),
        "background": site(30 * town, 5000 * town),
    }
    name = column.split()[0]
    stated = factor(**sites, method=method, span_error=f"{role}.{name}=0.1%")
    sites[role][column] *= 1.001
    change = factor(**sites, method=method)["value"] / stated["value"] - 1
    assert stated["budget"][f"{name}_span_{role}"] == pytest.approx(abs(change), rel=0.01)


@pytest.mark.parametrize("method", ["nox-tracer", "slope"])
@pytest.mark.parametrize(
    ("role", "name"), [("kerbside", "pm10"), ("background", "pm25"), ("shared", "pm10")]
)
def test_coarse_pm_gets_the_errors_of_its_two_instruments(method, role, name):
    town, road, noise = np.random.default_rng(3).lognormal(0, 0.4, (3, 48))

    def pm_site(traffic):
        pm25 = 8 * town + 3 * traffic
        columns = {"nox": 30 * town + 100 * traffic * town, "pm25": pm25}
        columns["pm10"] = pm25 + 4 * town + 9 * traffic * noise
        return pd.DataFrame(columns, HOURS).add_suffix(" [ug/m3]")

    def coarse(**options):
        factors = kerbwatch.analyse(**sites, method=method, **options).to_dict()["factors"]
        return next(one for one in factors if one["quantity"] == "pm_coarse")

    sites = {"kerbside": pm_site(road), "background": pm_site(0)}
    stated = coarse(span_error=f"{role}.{name}=0.1%")
    assert "pm25_span_kerbside" in stated["not_included"]
    for one in sites if role == "shared" else [role]:
        sites[one][f"{name} [ug/m3]"] *= 1.001
    change = coarse()["value"] / stated["value"] - 1
    assert stated["budget"][f"{name}_span_{role}"] == pytest.approx(abs(change), rel=0.01)


def test_instruments_state_their_errors_in_the_station_file(tmp_path):
    instruments = {
        "cpc": instrument("kerb", "tsi-3775", span_error="10 %"),
        "roof-cpc": instrument("roof", "tsi-3775", span_error="10 %"),
        "nox": instrument("roof", "teledyne-200", zero_error="1 ppb"),
    }
    street = {"ef_nox_error": "25 %", "span_error": {"background.pn": "20 %"}}
    found = factor(station=write_station(tmp_path, instruments, street=street))
    assert found["budget"] == pytest.approx(
        {
            "sampling": 0,
            "ef_nox": 0.25,
            "pn_span_kerbside": 0.1 * 27107 / 21796,
            "pn_span_background": 0.2 * 5311 / 21796,
            "nox_zero_background": 1.9125 / 107.8,
        },
        abs=1e-6,
    )


@pytest.mark.parametrize("method", ["nox-tracer", "slope"])
@pytest.mark.parametrize(
    "text",
    [
        "2008,1,\n2008-04-04,0.5,\n",
        '# COPERT\n"date";"nox [mg/km]"\n2008-04-04;500,0\n2008-01;1000\n',
    ],
)
def test_a_cleaner_fleet_in_nox_does_not_change_the_particle_factor(tmp_path, method, text):
    vehicles = np.resize([50, 100, 150], 48)
    kerb = site(vehicles * np.repeat([1, 0.5], 24), 200 * vehicles)
    (path := tmp_path / "nox.csv").write_text(text)
    found = factor(kerb, site(0, 0), method=method, ef_nox_table=path)
    assert (found["value"], found["ef_nox"]) == pytest.approx((2e14, 0.75))
    table = {"2008-04-03": 1, "2008-04-04": 0.5}
    assert factor(kerb, site(0, 0), method=method, ef_nox_table=table) == found


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2008,930\n", "line 1: .*outside"),
        ("date,nox\n2008,0.9\n2008-01-01,0.8\n", "line 3: .*two factors"),
        ("2008,0.4,11\n", "3 columns"),
        ("2008,\n", "not a number"),
        ("date,nox\n", "no factor"),
    ],
)
def test_a_mistake_in_the_table_of_nox_factors_is_named(tmp_path, text, message):
    (path := tmp_path / "nox.csv").write_text(text)
    with pytest.raises(kerbwatch.InputError, match=message):
        factor(ef_nox_table=path)


def test_no_output_replaces_the_table_of_nox_factors(tmp_path):
    (path := tmp_path / "nox.csv").write_text("2008,1\n")
    with pytest.raises(kerbwatch.InputError, match="--series"):
        factor(ef_nox_table=path, series=path)
    assert path.read_text() == "2008,1\n"


def test_an_inventory_is_compared_within_the_total_interval():
    inventory = ["pn=1.6e14", "pm10=30 mg/km"]
    result = kerbwatch.analyse(KERB, ROOF, ef_nox=0.93, ef_nox_error=25, inventory=inventory)
    (row,) = result.details["inventory"].to_dict("records")
    assert (row["ratio"], row["agrees"]) == (pytest.approx(1.8804 / 1.6, rel=1e-4), True)
    assert "pm10 is not compared" in result.remarks[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ef_nox_error": 25}, "but no NOx factor"),
        ({"ef_nox": 1, "ef_nox_error": 0.25}, "may be a fraction"),
        ({"ef_nox": 1, "ef_nox_error": -3}, "not a percentage"),
        ({"ef_nox": 1, "ef_nox_table": {"2008": 1}}, "not both"),
        ({"span_error": "kerb.pn=3"}, 'did you mean "kerbside"'),
        ({"span_error": "10"}, "NAME=SIZE"),
        ({"zero_error": "co=0.05"}, "unit"),
        ({"inventory": "pm10=30"}, "unit"),
    ],
)
def test_a_wrong_statement_is_refused(options, message):
    with pytest.raises(kerbwatch.InputError, match=message):
        factor(**options)


_PIECES = [
    "pn",
    "co",
    "nh3",
    "kerbside",
    "hdv",
    ".",
    "=",
    "1",
    "e9",
    "-",
    "%",
    "ppb",
    "nan",
    "g/km",
]


@given(st.lists(st.sampled_from(_PIECES), max_size=6).map("".join))
def test_any_statement_is_a_finite_size_or_a_value_error(text):
    parsers = (
        parse_percent,
        lambda text: parse_calibration_error("span", text, {})[0].size,
        lambda text: parse_calibration_error("zero", text, {})[0].size,
        lambda text: parse_inventory_factor(text).value,
    )
    for parse in parsers:
        for prefix in ("", "co=", "pn="):
            try:
                size = parse(prefix + text)
            except ValueError:
                continue
            assert 0 <= size < np.inf
