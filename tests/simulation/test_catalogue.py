"""Which simulator an instrument gets, and what happens when there is none."""

from dataclasses import replace

import pytest

from kerbwatch.drivers.catalogue import BUILT_IN_MODELS
from kerbwatch.simulation import catalogue
from kerbwatch.simulation.catalogue import SIMULATORS, device_for
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Air, Street
from tests.support.manual import docstring_examples
from tests.support.stations import instrument, make_station


def with_model_name(original, name):
    return replace(original, model=replace(original.model, name=name))


def test_every_simulator_is_for_a_model_that_has_a_driver():
    assert set(SIMULATORS) <= set(BUILT_IN_MODELS)


# The T400 measures ozone, so it must not get the simulator of another Teledyne analyser.
@pytest.mark.parametrize("model", ["acme-7", "teledyne-t400"])
async def test_model_without_a_simulator_is_left_out_with_one_warning(tmp_path, caplog, model):
    keys = {"new": instrument("kerb", "teledyne-t300"), "cpc": instrument("kerb", "tsi-3775")}
    station = make_station(tmp_path, keys)
    new = with_model_name(station.instruments["new"], model)
    station = replace(station, instruments={**station.instruments, "new": new})
    with Rig(station, ["kerb"], SteppedClock(0)) as rig:
        assert list(rig.station.instruments) == list(rig.wires) == ["cpc"]
    assert caplog.messages == [
        'instrument "new" is left out, as it cannot be simulated:'
        f' the model "{model}" has a driver but no simulator'
    ]


def test_the_docstrings_example_is_a_working_simulator(tmp_path, monkeypatch):
    (source,) = docstring_examples(catalogue)
    module = {}
    exec(source, module)
    monkeypatch.setitem(SIMULATORS, "acme-7", module["SIMULATORS"]["acme-7"])
    monkeypatch.setattr(Street, "air", lambda *_: Air(0, 0, 0, 0, 20, 1013, 0, 0, 0, o3_ppb=31.5))
    ozone = make_station(tmp_path, {"it": instrument("kerb", "thermo-49i")}).instruments["it"]
    device = device_for(with_model_name(ozone, "acme-7"), Street(), "kerbside", 0)
    assert [device.receive(part, 0) for part in (b"RE", b"AD\r")] == [b"", b"31.5\r\n"]
