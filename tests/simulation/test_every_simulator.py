"""What holds for all simulated instruments."""

from functools import partial

import pytest

from kerbwatch.simulation.instruments.ecophysics import Cld700
from kerbwatch.simulation.instruments.ecotech import Ecotech
from kerbwatch.simulation.instruments.gill import GillSonic
from kerbwatch.simulation.instruments.hessen import HessenAnalyser
from kerbwatch.simulation.instruments.licor import Licor
from kerbwatch.simulation.instruments.maap import Maap
from kerbwatch.simulation.instruments.magee_ae31 import Ae31
from kerbwatch.simulation.instruments.magee_ae33 import Ae33
from kerbwatch.simulation.instruments.metek import MetekUsa1
from kerbwatch.simulation.instruments.modbus import ModbusAnalyser
from kerbwatch.simulation.instruments.nmea import NmeaWind
from kerbwatch.simulation.instruments.teledyne import TeledyneAnalyser
from kerbwatch.simulation.instruments.teom import Teom1400
from kerbwatch.simulation.instruments.thermo import ThermoAnalyser
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.instruments.tsi_older import OlderCpc
from kerbwatch.simulation.instruments.tsi_water import WaterCpc
from kerbwatch.simulation.instruments.vaisala import Wxt
from kerbwatch.simulation.street import Street

NOW = 1_714_564_800
AIR = Street().air("kerbside", NOW)
Hessen = partial(HessenAnalyser, address=97, channels={97: ("co", "ppm")})
Modbus = partial(ModbusAnalyser, preset="teledyne-t200", unit="ppb", rtu=True)


@pytest.mark.parametrize(
    ("model", "poll"),
    [
        (ThermoAnalyser, b"\xb0co\r"),
        (partial(ThermoAnalyser, number=49, instrument_id=49), b"\xb1o3\r"),
        (TeledyneAnalyser, b"T NOX\r\n"),
        (partial(TeledyneAnalyser, series=300), b"T CO\r\n"),
        (Cld700, b"\x0201RD3\x03\x25"),
        (Ecotech, b"DCONC,001\r"),
        (Hessen, b"\x02DA097\x033A"),
        (Modbus, bytes.fromhex("01 04 00 1E 00 0A 10 0B")),
        (
            partial(Modbus, preset="thermo-42i", rtu=False),
            bytes.fromhex("0007 0000 0006 01 03 0000 0002"),
        ),
        (Licor, b"<li820><data>?</data></li820>\n"),
        (Tsi377x, b"RALL\r"),
        (partial(Tsi377x, model="3750"), b"RALL\r"),
        (OlderCpc, b"RD\r"),
        (WaterCpc, b"RDD\r"),
        (Teom1400, b"\x024AREG K0 8\x03"),
        (Ae33, b"$AE33:D1\r"),
        (partial(Ae33, network=True), b"MAXID Data\r\n"),
        (Maap, b"#\r\n"),
    ],
)
def test_requests_may_be_split_or_joined(model, poll):
    whole, device = model(lambda _: AIR).receive(poll, NOW), model(lambda _: AIR)
    assert whole
    assert b"".join(device.receive(bytes([byte]), NOW) for byte in poll) == whole
    assert device.receive(2 * poll + poll[:1], NOW) == 2 * whole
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
        (Modbus, {"unit": "ppt"}),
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
