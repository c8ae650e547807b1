"""Tests that apply to all simulated instruments."""

import pytest

from kerbwatch.simulation.instruments.ecophysics import Cld700
from kerbwatch.simulation.instruments.ecotech import Ecotech
from kerbwatch.simulation.instruments.gill import GillSonic
from kerbwatch.simulation.instruments.licor import Licor
from kerbwatch.simulation.instruments.maap import Maap
from kerbwatch.simulation.instruments.magee_ae31 import Ae31
from kerbwatch.simulation.instruments.magee_ae33 import Ae33
from kerbwatch.simulation.instruments.metek import MetekUsa1
from kerbwatch.simulation.instruments.nmea import NmeaWind
from kerbwatch.simulation.instruments.teledyne import TeledyneAnalyser
from kerbwatch.simulation.instruments.teom import Teom1400
from kerbwatch.simulation.instruments.thermo import ThermoAnalyser
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.instruments.tsi_older import OlderCpc
from kerbwatch.simulation.instruments.tsi_water import WaterCpc
from kerbwatch.simulation.instruments.vaisala import Wxt
from kerbwatch.simulation.street import Street
from tests.support.simulators import BASIC_POLLS, GAS_POLLS, PARTICLE_POLLS, T200, Hessen

NOW = 1_714_564_800
AIR = Street().air("kerbside", NOW)


@pytest.mark.parametrize(("model", "poll"), BASIC_POLLS + GAS_POLLS + PARTICLE_POLLS)
def test_requests_may_be_split_or_joined(model, poll):
    whole = model(lambda _: AIR).receive(poll, NOW)
    assert whole
    for next_start in (poll[:1], poll[:2].removesuffix(b"\r")):  # the start of a further request
        device = model(lambda _: AIR)
        assert b"".join(device.receive(bytes([byte]), NOW) for byte in poll) == whole
        assert device.receive(2 * poll + next_start, NOW) == 2 * whole
        assert getattr(device, "bench", device).overwrites == []


@pytest.mark.parametrize(
    ("model", "option"),
    [
        (ThermoAnalyser, {"number": 43}),
        (ThermoAnalyser, {"instrument_id": 128}),
        (ThermoAnalyser, {"series": "iq"}),
        (TeledyneAnalyser, {"series": 400}),
        (TeledyneAnalyser, {"instrument_id": 10_000}),
        (Cld700, {"order": ("no", "no", "nox")}),
        (Ecotech, {"gases": ("no",)}),
        (Hessen, {"profile": "horiba"}),
        (T200, {"unit": "ppt"}),
        (Licor, {"model": "7000"}),
        (Tsi377x, {"model": "3010"}),
        (Tsi377x, {"streaming": True, "model": "3750"}),
        (OlderCpc, {"model": "3775"}),
        (WaterCpc, {"record_command": "RD"}),
        (Teom1400, {"size": "tsp"}),
        (Ae31, {"unit": "ppb"}),
        (Ae33, {"timebase_s": 0}),
        (Maap, {"unit": "ppb"}),
        (GillSonic, {"model": "r3"}),
        (GillSonic, {"form": "tunnel"}),
        (GillSonic, {"unit": "S"}),
        (GillSonic, {"v_towards": "north"}),
        (MetekUsa1, {"axes": ("north", "south")}),
        (MetekUsa1, {"axes": ("north", "up")}),
        (NmeaWind, {"unit": "P"}),
        (NmeaWind, {"talker": "W"}),
        (Wxt, {"address": "10"}),
        (Wxt, {"selection": ["Zz"]}),
    ],
)
def test_impossible_option_is_refused_by_name(model, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        model(lambda _: AIR, **option)
