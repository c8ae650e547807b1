"""The Python interface."""

import json
import logging
import subprocess
import sys
from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import kerbwatch
from kerbwatch.cli.options import command_parser
from kerbwatch.config.analysis_options import ANALYSE_KEYWORDS, READ_KEYWORDS
from tests.support.browser import HTML_INJECTION
from tests.support.files import other_remarks
from tests.support.manual import examples
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import load, write_station

HOURS = pd.date_range("2008-04-03", periods=48, freq="h", tz="UTC", name="time")
NOX = np.resize([90.0, 130, 180, 110, 150], 48)
WIND = {"wind_direction [deg]": np.resize([150.0, 300], 48), "wind_speed [m/s]": 3.0}
# The kerbside has 200 more particles/cm³ for each further µg/m³ of NOx: 2e14 for each gram.
KERB = pd.DataFrame({"nox [ug/m3]": NOX, "pn [1/cm3]": 200 * NOX}, HOURS)
ROOF = pd.DataFrame({"nox [ug/m3]": 30.0, "pn [1/cm3]": 6000.0, **WIND}, HOURS)
FILES = {"kerbside": "kerb.csv", "background": "roof.csv"}
ANALYSE = ["analyse", "--kerbside", "kerb.csv", "--background", "roof.csv"]


@pytest.fixture(autouse=True)
def in_a_folder_with_both_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    KERB.to_csv("kerb.csv")
    ROOF.to_csv("roof.csv")


def test_london_2009_from_frames_equals_the_json_of_its_files(cli, reference):
    """The factor is from the record's SOURCE.md."""
    folder = reference / "data/london-2009-number"
    files = [
        folder / "polar_data.csv",
        f"{folder}/Defra_Particle_Network_CPC_2009.xls::quantity=pn::stamp=end",
    ]
    kerb, roof = (
        kerbwatch.read(files, select=s, unit="ug/m3") for s in ("Marylebone", "Kensington")
    )
    result = kerbwatch.analyse(kerbside=kerb, background=roof, ef_nox=1)
    sites = "--kerbside-site", "Marylebone", "--background-site", "Kensington"
    _, out, _ = cli("analyse", "--kerbside", *files, *sites, "--unit=ug/m3", "--ef-nox=1", "--json")
    assert result.to_dict() == json.loads(out)
    pn = result.factors.set_index("quantity").loc["pn"]
    assert (pn["value"], pn["unit"], pn["n"]) == (pytest.approx(9.66991e13, rel=1e-5), "1/km", 3678)


@pytest.mark.parametrize(
    ("keywords", "flags"),
    [
        ({"ef_nox": np.float64(0.93)}, "--ef-nox 0.93"),
        ({"ef_nox": (0.46, 11.9)}, "--ef-nox 0.46,11.9"),
        ({"ef_nox": [0.93, (0.46, 11.9)]}, "--ef-nox 0.93 --ef-nox 0.46,11.9"),
        ({"ef_nox": ["0.93", "0.46,11.9"]}, "--ef-nox 0.93 --ef-nox 0.46,11.9"),
        ({"wind_sector": (100, 200), "both_sides": True}, "--wind-sector 100:200 --both-sides"),
        ({"interval": timedelta(hours=2)}, "--interval 2h"),
        ({"interval": np.timedelta64(2, "h")}, "--interval 2h"),
        ({"start": date(2008, 4, 4)}, "--from 2008-04-04"),
        (
            {"from": HOURS[5], "to": np.datetime64("2008-04-04")},
            "--from 2008-04-03T05:00Z --to 2008-04-04",
        ),
        ({"end": HOURS[30].tz_convert("Asia/Tokyo")}, "--to 2008-04-04T06:00Z"),
        ({"column": {"pn [1/cm3]": None}}, "--column|pn [1/cm3]="),
        ({"volume_at": ("0degC", "1000hPa")}, "--volume-at 0degC,1000hPa"),
        (
            {"method": ("nox-tracer", "statistics"), "local_time": ZoneInfo("Asia/Tokyo")},
            "--method nox-tracer --method statistics --local-time Asia/Tokyo",
        ),
    ],
)
def test_a_python_value_means_the_same_as_its_flag(cli, keywords, flags):
    code, out, _ = cli(*ANALYSE, *flags.split("|" if "|" in flags else " "), "--json")
    result = kerbwatch.analyse(KERB, ROOF, **keywords).to_dict()
    assert (code, result) == (0, json.loads(out))
    assert result != kerbwatch.analyse(KERB, ROOF).to_dict()


@pytest.mark.parametrize(
    ("words", "keywords"), [(["analyse"], ANALYSE_KEYWORDS), (["read", "x"], READ_KEYWORDS)]
)
def test_every_flag_is_a_keyword(words, keywords):
    assert (
        vars(command_parser().parse_args(words)).keys() - {"command", "version"} == keywords.keys()
    )


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("ef_nox", "930", "in g/km"),
        ("method", "guess", 'unknown method "guess"'),
        ("wind_sector", "south", "write FROM:TO"),
        ("wind_site", "mast", "--wind-site"),
        ("interval", "30", "has no unit"),
        ("local_time", "Mars", '--local-time: "Mars" is no time zone'),
        ("timezone", "Mars", '--timezone: "Mars" is no time zone'),
        ("met", "nowhere.csv", "nowhere.csv: No such file"),
        ("station", "nowhere.toml", "nowhere.toml"),
        ("series", "kerb.csv", "one of the inputs"),
    ],
)
def test_wrong_input_raises_the_commands_message(cli, keyword, value, message):
    with pytest.raises(kerbwatch.InputError, match=message) as raised:
        kerbwatch.analyse(**FILES, **{keyword: value})
    flag = f"--{keyword.replace('_', '-')}"
    code, out, err = cli(*ANALYSE, flag, value)
    assert (code, out, other_remarks(err)) == (2, "", [f"kerbwatch: {raised.value}"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"efnox": 1}, 'did you mean "ef_nox"'),
        ({"ef_nox": True}, "as text or a number"),
        ({"both_sides": "no"}, "either True or False"),
        ({"interval": ["1h", "2h"]}, "takes one value"),
        ({"start": "2008-04-03", "from_": "2008-04-04"}, "give only one"),
        ({"start": pd.NaT}, "is not a time"),
        ({"met": {"wind_speed": [1]}}, "not dict"),
        ({"met": np.zeros(3)}, "not float64"),
        ({"kerbside": KERB.reset_index(drop=True)}, "kerbside DataFrame: it has no times"),
        ({"background": KERB}, "the very same"),
        ({"kerbside": None}, "give files in --kerbside"),
    ],
)
def test_a_wrong_python_value_is_an_input_error(keywords, message):
    with pytest.raises(kerbwatch.InputError, match=message):
        kerbwatch.analyse(**{"kerbside": KERB, "background": ROOF} | keywords)


def test_the_result_as_frames():
    before = KERB.copy()
    result = kerbwatch.analyse(KERB, ROOF, ef_nox=0.5, wind_sector="100:200")
    (factor,) = result.factors.to_dict("records")
    assert (factor["quantity"], factor["value"], factor["n"]) == ("pn", pytest.approx(1e14), 24)
    mean, unit, n, low, high = result.increments.loc["nox"]
    assert (mean, unit, n) == (pytest.approx(NOX[::2].mean() - 30), "ug/m3", 24)
    assert low < mean < high
    assert result.series.loc[HOURS[1]].tolist() == [100, 20_000, 0]
    series = result.series
    series.iloc[:] = 0
    assert result.series.iloc[1, 0] == 100 and KERB.equals(before)


def test_a_result_without_factors_keeps_its_columns_and_says_why():
    result = kerbwatch.analyse(KERB[:5], ROOF, ef_nox=1)
    assert result.factors.empty and {"value", "low", "high", "n"} < set(result.factors.columns)
    assert "too few intervals" in result.withheld.reason[0]
    for shown in (repr(result), result._repr_html_()):
        assert "too few intervals" in shown


def test_jupyters_display_shows_users_text_as_text():
    html = kerbwatch.analyse(KERB.assign(**{HTML_INJECTION: 1}), ROOF, ef_nox=1)._repr_html_()
    assert "2.000e14" in html and "1 g/km for the fleet" in html
    assert "&lt;" in html and "<img" not in html


def test_every_figure_is_one_that_plotly_accepts():
    figures = kerbwatch.analyse(KERB, ROOF, ef_nox=1, wind_sector="100:200").figures
    assert {"scatter", "time-series", "wind-rose"} < {
        name for name in figures if figures[name].data
    }
    points, line, _ = figures["scatter"].data
    assert (list(points.x), list(line.y)) == (list(NOX[::2] - 30), [0, 30_000])
    with pytest.raises(KeyError, match='did you mean "scatter"'):
        figures["scater"]


def test_a_report_does_not_vouch_for_a_file_that_has_changed_since(tmp_path):
    result = kerbwatch.analyse(**FILES, ef_nox=1)
    KERB[:5].to_csv("kerb.csv")
    result.to_html("report.html")
    assert (tmp_path / "report.html").read_text().count("<td>changed since it was analysed") == 1
    with pytest.raises(kerbwatch.InputError, match="one of the inputs"):
        result.to_html("roof.csv")


def test_the_import_is_light_and_nothing_is_printed():
    program = (
        "import sys, kerbwatch\n"
        "assert not {'pandas', 'numpy'} & sys.modules.keys()\n"
        "assert kerbwatch.analyse('kerb.csv', 'roof.csv').remarks"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_read_keeps_its_remarks_with_the_frame(caplog):
    with caplog.at_level(logging.WARNING, "kerbwatch"):
        frame = kerbwatch.read(KERB.assign(note="x"), end="2008-04-04")
    assert frame.to_dict() == KERB[:24].to_dict()
    assert frame.attrs["remarks"] == caplog.messages
    assert 'columns used: nox, pn; not used: "note"' in caplog.messages[1]
    assert kerbwatch.analyse(frame, ROOF, ef_nox=1).remarks[:2] == frame.attrs["remarks"]


@pytest.fixture
def station(tmp_path):
    with open_bench(load(write_station(tmp_path, analysis=HOURLY))) as bench:
        bench.add_a_day()
    return kerbwatch.Station("station.toml")


def test_a_station_reads_a_site_by_name_or_by_role(station):
    by_role = station.read("kerbside", start="2008-05-01T12:00Z", interval="6h")
    assert by_role.round(9).to_dict("list") == {"nox [ug/m3]": [110] * 2, "pm10 [ug/m3]": [25] * 2}
    assert len(station.read("kerb")) == 24
    with pytest.raises(kerbwatch.InputError, match='did you mean "kerb"'):
        station.read("curb")


def test_the_examples_of_the_manual(station, tmp_path):
    names = {}
    for example in examples("../README.md", "python") + examples("reference/python.md", "python"):
        exec(example, names)
    assert names["pn"]["value"] == pytest.approx(0.93 * 2e14)
    assert names["stored"].factors.value.tolist() == [pytest.approx(0.2)]
    assert (tmp_path / "report.html").stat().st_size
