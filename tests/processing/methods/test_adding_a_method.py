"""The docstring on adding a method, followed to the letter: one file and one entry in a list."""

import json
import sys

import pytest

from kerbwatch.model.methods import METHODS, Method
from kerbwatch.processing import methods
from kerbwatch.processing.methods.dispatch import run_method
from tests.support.campaigns import campaign, frame
from tests.support.manual import docstring_examples
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import make_station
from tests.support.times import T0

# 2 µg/m³ of black carbon for 10 ppm of CO2, which is 18.2953 mg/m³, at 180 g of CO2 per km.
BC_G_KM = 2e-6 / 18.2953e-3 * 180


@pytest.fixture
def new_method(tmp_path, monkeypatch):
    source, declaration = docstring_examples(methods)
    (tmp_path / "co2_tracer.py").write_text(source)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    monkeypatch.setitem(METHODS, "co2-tracer", eval(declaration, {"Method": Method}))
    yield
    sys.modules.pop(f"{methods.__name__}.co2_tracer", None)


def write_site(path, co2, bc):
    rows = [f"2026-01-05T{hour:02}:00Z,{co2},{bc}" for hour in range(12)]
    path.write_text("\n".join(["time,co2 [ppm],bc [ug/m3]", *rows]))
    return path


def test_analyse_and_the_report_take_the_new_method(new_method, cli, tmp_path):
    options = ["--method", "co2-tracer"]
    options += ["--kerbside", write_site(tmp_path / "kerb.csv", 430, 3)]
    options += ["--background", write_site(tmp_path / "roof.csv", 420, 1)]
    code, out, err = cli("analyse", *options, "--json")
    assert code == 0, err
    (factor,) = json.loads(out)["factors"]
    assert (factor["method"], factor["quantity"], factor["unit"]) == ("co2-tracer", "bc", "g/km")
    assert factor["value"] == pytest.approx(BC_G_KM, rel=1e-5)
    code, _, err = cli("report", *options, "--output", tmp_path / "report.html")
    assert code == 0, err
    assert METHODS["co2-tracer"].description in (tmp_path / "report.html").read_text()


def test_a_station_takes_the_new_method(new_method, tmp_path):
    station = make_station(tmp_path, street={"methods": ["co2-tracer"]}, analysis=HOURLY)
    with open_bench(station) as bench:
        bench.add_readings("kerb", T0, co2=[430.0] * 24, bc=[3.0] * 24)
        bench.add_readings("roof", T0, co2=[420.0] * 24, bc=[1.0] * 24)
        bench.compute_all()
        (factor,) = bench.window(method="co2-tracer").factors
    assert (factor.quantity, factor.value) == ("bc", pytest.approx(BC_G_KM, rel=1e-5))


@pytest.mark.parametrize("name", METHODS)
def test_every_listed_method_labels_its_results_with_its_name(name):
    assert run_method(name, campaign(name, frame(nox=1))).method == name
