"""Pairs of a simulated instrument and a request that it answers, for the polled instruments."""

from functools import partial

from kerbwatch.simulation.instruments.ecophysics import Cld700
from kerbwatch.simulation.instruments.ecotech import Ecotech
from kerbwatch.simulation.instruments.hessen import HessenAnalyser
from kerbwatch.simulation.instruments.licor import Licor
from kerbwatch.simulation.instruments.maap import Maap
from kerbwatch.simulation.instruments.magee_ae33 import Ae33
from kerbwatch.simulation.instruments.modbus import ModbusAnalyser
from kerbwatch.simulation.instruments.teledyne import TeledyneAnalyser
from kerbwatch.simulation.instruments.teom import Teom1400
from kerbwatch.simulation.instruments.thermo import ThermoAnalyser
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.instruments.tsi_older import OlderCpc
from kerbwatch.simulation.instruments.tsi_water import WaterCpc

RD3 = bytes.fromhex("02 30 31 52 44 33 03 25")  # asks the CLD 700 at address 1 for its gases
CO = {97: ("co", "ppm")}
Hessen = partial(HessenAnalyser, address=97, channels=CO)
T200 = partial(ModbusAnalyser, preset="teledyne-t200", unit="ppb", rtu=False)
I42 = partial(ModbusAnalyser, preset="thermo-42i", unit="ppb", rtu=False)
GAS_POLLS = [
    (partial(ThermoAnalyser, number=49, instrument_id=49), b"\xb1o3\r"),
    (partial(TeledyneAnalyser, series=300), b"T CO\r\n"),
    (Cld700, RD3),
    (Ecotech, b"DCONC,001\r"),
    (Hessen, b"\x02DA097\x033A"),
    (partial(T200, rtu=True), bytes.fromhex("01 04 00 1E 00 0A 10 0B")),
    (I42, bytes.fromhex("0007 0000 0006 01 03 0000 0002")),
    (Licor, b"<li820><data>?</data></li820>\n"),
]
BASIC_POLLS = [
    (TeledyneAnalyser, b"T NOX\r\n"),
    (ThermoAnalyser, b"\xb0co\r"),
    (Tsi377x, b"RALL\r"),
]
PARTICLE_POLLS = [
    (partial(Tsi377x, model="3750"), b"RALL\r"),
    (OlderCpc, b"RD\r"),
    (WaterCpc, b"RDD\r"),
    (Teom1400, b"\x024AREG K0 8\x03"),
    (Ae33, b"$AE33:D1\r"),
    (partial(Ae33, network=True), b"MAXID Data\r\n"),
    (Maap, b"#\r\n"),
]
