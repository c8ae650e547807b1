"""`kerbwatch report`, in real Chromium."""

import csv
import hashlib
import io
from dataclasses import replace
from pathlib import Path

import pytest

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.model.amendments import PeriodFlag
from tests.cli.test_campaigns import LONDON_2009
from tests.support.browser import HTML_INJECTION, blank_figures, item_titled, open_report, saved
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import load, write_station
from tests.support.times import HOUR, T0


def table(page, title):
    return list(csv.DictReader(io.StringIO(saved(page, title, "CSV")[1].decode("utf-8-sig"))))


# The places of the dots, and of the lines' values between two gaps, as plotly has computed them.
DOTS = """(plot) => ["markers", "lines"].map((mode) => plot.calcdata
    .filter((points) => points[0].trace.mode === mode)
    .flatMap((points) => points.filter((point, i) => {
        const [before, own, after] = [i - 1, i, i + 1].map((at) => Number.isFinite(points[at]?.y));
        return mode === "markers" || (own && !before && !after);
    }))
    .map((point) => [point.x, point.y]))"""


def test_london_2009(cli, reference, monkeypatch, tmp_path):
    """Expected values are from its SOURCE.md."""
    monkeypatch.chdir(reference / "data/london-2009-number")
    assert cli("report", *LONDON_2009[1:], "--output", tmp_path / "london.html")[:2] == (0, "")
    with open_report(tmp_path / "london.html") as page:
        assert (blank_figures(page), page.locator(".plot").count()) == ([], 13)
        pn = table(page, "Factors: NOx tracer")[0]
        assert (float(pn["Factor"]), pn["n"]) == (pytest.approx(9.66991e13, rel=1e-5), "3678")
        capture = table(page, "Data capture")[1]
        assert float(capture["Increment (%)"]) == pytest.approx(100 * 8402 / 8760)
        shown = item_titled(page, "Factors: NOx tracer").inner_text()
        assert "9.67 × 10¹³" in shown and "NOx factor: 1 g/km for the fleet" in shown
        text = page.inner_text("main")
        assert hashlib.sha256(Path("polar_data.csv").read_bytes()).hexdigest() in text
        assert all(words in text for words in ("kerbwatch 0.", "times are UTC (assumed", "1 g/km"))
        assert "SIMULATED" not in page.inner_text("body")
        # Only a value between two gaps has a dot, at the time and height that the line gives it.
        dots, in_lines = item_titled(page, "Time series").locator(".plot").evaluate(DOTS)
        assert sorted(dots) == sorted(in_lines) != []
        assert item_titled(page, "Time series").locator(".scatterlayer .point").count() == len(dots)
        assert saved(page, "Wind rose", "PNG")[1].startswith(b"\x89PNG")


def test_a_stores_report_shows_users_text_as_text_and_gaps_as_gaps(cli, tmp_path):
    sites = {"sites.kerb": {"role": "kerbside", "label": HTML_INJECTION}}
    path = write_station(tmp_path, analysis=HOURLY, **sites)
    reason = f"=1+1 {HTML_INJECTION}".removesuffix(";")
    with open_bench(replace(load(path), simulated=True)) as bench:
        bench.add_a_day()
        flag = PeriodFlag(T0 + 5 * HOUR, T0 + 7 * HOUR, reason=reason)
        bench.ingest(Block(1, True, "kerb", "flag", 1, 1, marks=[flag]))
        bench.compute_all()
        command = (
            "report",
            "--station",
            path,
            "--output",
            tmp_path / "it.html",
            "--title",
            HTML_INJECTION,
        )
        assert "add --simulate" in cli(*command)[2]
        assert cli(*command, "--simulate")[0] == 0  # while the store is in use
    with open_report(tmp_path / "it.html") as page:
        assert (page.title(), page.inner_text("h1"), blank_figures(page)) == (
            HTML_INJECTION,
            HTML_INJECTION,
            [],
        )
        assert page.locator("img, main b").count() == 0
        assert reason in item_titled(page, "Flagged periods").inner_text()
        series = item_titled(page, "Time series")
        assert series.locator(".legendtext").first.text_content() == HTML_INJECTION
        assert series.locator(".scatterlayer .trace").first.locator(".js-line").count() == 2
        assert "00:00May 1, 2008" in series.locator(".xaxislayer-above").last.text_content()
        (row,) = table(page, "Flagged periods")
        assert (row["Reason"], row["simulated"]) == (f"'{reason}", "true")
        name, picture = saved(page, "Time series", "SVG")
        assert (name, b"SIMULATED" in picture) == ("simulated-time-series.svg", True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "give files in --kerbside, or a station"),
        (["--station", "station.toml", "--met", "a.csv"], "--met is for files"),
        (["--station", "station.toml", "--from", "2020-01-01"], "no valid mean"),
        (["--kerbside", "out.html", "--method", "statistics"], "that is one of the inputs"),
    ],
)
def test_wrong_input_is_refused_and_no_file_is_touched(
    cli, tmp_path, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    Path("out.html").write_text("mine")
    with open_bench(load(write_station(tmp_path, analysis=HOURLY))) as bench:
        bench.add_a_day()
    code, _, err = cli("report", "--output", "out.html", *options)
    assert (code, message in err, Path("out.html").read_text()) == (2, True, "mine")


@pytest.mark.parametrize("rows", [2, 30])
@pytest.mark.parametrize("columns", ["nox [ug/m3]", "wind_speed [m/s]", "dndlogdp_10,dndlogdp_20"])
def test_hardly_any_data_still_gives_a_report(cli, tmp_path, rows, columns):
    cells = ",0" * len(columns.split(","))
    lines = (f"2020-01-01T00:{minute:02}:00Z{cells}\n" for minute in range(rows))
    (tmp_path / "a.csv").write_text(f"time,{columns}\n{''.join(lines)}")
    options = ("--kerbside", tmp_path / "a.csv", "--method", "single-site", "--method", "pmf")
    code, _, err = cli("report", *options, "--output", tmp_path / "it.html")
    assert (code, "<h2" in (tmp_path / "it.html").read_text()) == (0, True), err
