"""The report's sections on change, on a street whose PM10 increment is halved on a known date."""

import numpy as np
import pandas as pd
import pytest

import kerbwatch
from tests.processing.methods.test_change import step, street
from tests.support.browser import item_titled, open_report
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import load, write_station
from tests.support.times import DAY, T0


def test_the_verdicts_come_first_and_folded_figures_are_drawn_when_opened(tmp_path):
    times = pd.date_range("2021-03-01", periods=12 * 168, freq="h", tz="UTC")
    noise = np.random.default_rng(1).normal(1, 0.02, len(times))
    pm10 = 10 + np.where(times < "2021-04-12", 20, 10) * noise
    result = kerbwatch.analyse(
        kerbside=pd.DataFrame({"pm10 [ug/m3]": pm10}, times),
        background=pd.DataFrame({"pm10 [ug/m3]": 10.0}, times),
        method="change",
        split="2021-04-12",
    )
    assert result.figures["all-changes"].data[0].x == pytest.approx([-33.3, -50], abs=0.5)
    measured, expected = result.figures["pm10-increment-measured-and-expected"].data
    assert (measured.y[-1], expected.y[-1]) == pytest.approx((10, 20), rel=0.02)
    result.to_html(tmp_path / "it.html")
    with open_report(tmp_path / "it.html") as page:
        headings = page.locator("h2").all_inner_texts()
        assert headings[0] == "Did it change?" and "Emission factors" not in headings
        assert "too little data on the wind" in item_titled(page, "In short").inner_text()
        verdicts = item_titled(page, "What changed").inner_text()
        assert "(the increment) fell by 50\u00a0% on 12 April 2021" in verdicts
        assert item_titled(page, "Weekly levels").locator("tr").count() == 0
        points = item_titled(page, "PM10 increment, adjusted").locator(".scatterlayer .point")
        assert points.count() == 0
        page.get_by_text("PM10 increment: fell").click()
        points.first.wait_for()
        assert points.count() == 12


@pytest.mark.parametrize(
    ("days", "words"),
    [
        (84, "NOx added by the street (the increment) fell by 50\u00a0% around"),
        (10, "NOx (concentration and increment).</strong> The record cannot tell"),
    ],
)
def test_a_stores_report_gives_the_verdict_or_the_reason_for_none(cli, tmp_path, days, words):
    path, output = write_station(tmp_path, analysis=HOURLY), tmp_path / "it.html"
    with open_bench(load(path)) as bench:
        bench.add_readings("kerb", T0, nox=[110.0] * 12 * days + [60.0] * 12 * days)
        bench.add_readings("roof", T0, nox=[10.0] * 24 * days)
        bench.compute_all(T0 + days * DAY)
        code, out, errors = cli(
            "report", "--station", path, "--method", "change", "--output", output
        )
    assert (code, out) == (0, ""), errors
    is_shown = words in output.read_text("utf-8")  # a failure must not print the whole page
    assert is_shown


def test_each_intervention_has_its_own_sections_and_figures(tmp_path):
    station = write_station(tmp_path, analysis={"interval": "1 h"})
    with station.open("a") as file:
        file.write('[streets.main.interventions]\n"zone <b>" = 2021-03-15\nbuses = 2021-04-26\n')
    kerbside = street(18, particles=step(42, 0.5))[0]
    result = kerbwatch.analyse(kerbside, station=station, method="change")
    result.to_html(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    zone, buses = page.split(">Did it change? (zone &lt;b&gt;)</h2>")[1].split("(buses)</h2>")[:2]
    assert "on 15 March 2021" in zone and "What changed" in zone
    assert "on 26 April 2021" in buses and "What changed" not in buses
    assert sum(name.startswith("all-changes") for name in result.figures) == 2
