"""The table [simulation] of the station file."""

import pytest

from kerbwatch.config import simulation as simulation_settings
from kerbwatch.config.shipped import station_template
from kerbwatch.config.simulation import Drift, FleetChange, Simulation, Step
from kerbwatch.model.errors import InputError
from tests.support.manual import docstring_examples
from tests.support.stations import load

MARCH_MS = 1_772_323_200_000  # 1 March 2026
DAY_MS = 86_400_000


def simulation_of(tmp_path, text):
    path = tmp_path / "station.toml"
    path.write_text(station_template("street").read_text() + text)
    return load(path).simulation


def test_the_template_has_no_faults(tmp_path):
    assert simulation_of(tmp_path, "") == Simulation()


def test_the_docstrings_example_is_read_in_standard_units(tmp_path):
    (text,) = docstring_examples(simulation_settings)
    assert simulation_of(tmp_path, text) == Simulation(
        drifts=(
            Drift("kerb-cpc", "pn", span_percent=-10),
            Drift("kerb-nox", "no", 0, pytest.approx(0.24948, rel=1e-4), 0, -0.1),
            Drift("kerb-nox", "nox", 0, pytest.approx(0.3825, rel=1e-4), 0, -0.1),
        ),
        steps=(Step("kerb-co", "co", MARCH_MS + 34_200_000, zero=0.1),),
        service_interval_ms=14 * DAY_MS,
        serviced_ms=MARCH_MS,
        background_source={"pn": 3000, "nox": 10},
        fleet_changes=(FleetChange(MARCH_MS + 31 * DAY_MS, {"pn": 0.4, "bc": 0.8}),),
        percent_per_degree={"pn": -3},
    )


@pytest.mark.parametrize(
    ("table", "keys", "advice"),
    [
        ("drift", 'instrument = "kerb-c0"', 'did you mean "kerb-co"?'),
        ("drift", 'instrument = "kerb-co"', "it changes nothing"),
        ("drift", 'instrument = "kerb-co", spam = "1 %"', 'did you mean "span"?'),
        ("drift", 'instrument = "kerb-co", zero = 0.1', 'write it like "0.1 mg/m3"'),
        ("drift", 'instrument = "kerb-cpc", zero = "1 ppb"', "use one of 1/cm3"),
        ("drift", 'instrument = "kerb-co", span = "-110 %"', "from -100 to"),
        ("drift", 'instrument = "kerb-co", quantities = ["nox"]', 'an error in "nox"'),
        ("drift", 'instrument = "kerb-nox", quantities = ["no2"]', "no2 is nox minus no"),
        ("drift", 'instrument = "kerb-sizer", zero = "5 1/cm3"', "only a span error"),
        ("drift", 'instrument = "roof-wind", span = "5 %"', "cannot be given an error"),
        ("step", 'instrument = "kerb-co", zero = "1 ppm"', '"at" is missing'),
        ("fleet_change", "at = 2026-03-01, ratios = {}", "ratios is empty"),
        ("fleet_change", "at = 2026-03-01, ratios = { pn = -1 }", "from 0.001 to"),
        ("fleet_change", "at = 2026-03-01, ratios = { pm100 = 2 }", 'did you mean "pm10"?'),
        ("background_source", 'co = "-1 ppm"', "must not be negative"),
        ("per_degree", "pn = -3", 'write it like "-3 %"'),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_advice(tmp_path, table, keys, advice):
    value = f"[{{ {keys} }}]" if table in ("drift", "step", "fleet_change") else f"{{ {keys} }}"
    with pytest.raises(InputError, match=r"station.toml, line \d+, simulation") as error:
        simulation_of(tmp_path, f"[simulation]\n{table} = {value}\n")
    assert advice in str(error.value)
