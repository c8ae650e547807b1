"""The manual's Bayern-Hessen table for a Teledyne T500U.

Teledyne's manual (083730510A, pages 70 and 71) says that the analyser has the protocol, and that
its status bits can be assigned. No telegram of a T500U was found. The replies are constructed in
the protocol's usual form, with the unit bits of the T400's manual (06870C, table 6-6).
"""

import tomllib
from functools import reduce
from operator import xor

import pytest

from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.drivers.gas import hessen
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.model.flags import is_valid
from tests.support.manual import docstring_examples
from tests.support.stations import make_station
from tests.support.transcripts import polled

PPB = 0x4000


def framed(text):
    checked = b"\x02" + text.encode() + b"\x03"
    return checked + b"%02X" % reduce(xor, checked)


@pytest.mark.parametrize(
    ("bits", "flags"),
    [
        (0x0000, set()),
        (0x0200, {"calibration"}),
        (0x0400, {"zero"}),
        (0x0800, {"span"}),
        (0x0020, {"unknown_fault"}),
    ],
)
def test_it_gives_no2_and_each_assigned_bit_makes_that_invalid(tmp_path, bits, flags):
    (text,) = docstring_examples(hessen)
    instruments = tomllib.loads(text)["instruments"]
    (instrument,) = make_station(tmp_path, instruments).instruments.values()
    operating, errors = divmod(PPB | bits, 0x100)
    reply = framed(f"MD01 500 +2150+01 {operating:02X} {errors:02X} 500 000000 ")
    sample = polled(driver_for(instrument), (framed("DA500"), reply))
    assert sample.values == pytest.approx({"no2": 41.119}, rel=1e-4)  # 21.5 ppb × 1.9125
    assert (sample.flags, is_valid(sample.flags)) == (flags, not bits)


def teledyne_sample(tmp_path, gas, unit, status):
    table = {"model": "bayern-hessen", "profile": "teledyne", "port": "/dev/null", "site": "kerb"}
    table["values"] = {gas: {"channel": 400, "unit": unit}}
    if "g/m3" in unit:
        table["mass_reference"] = "20 degC"
    (instrument,) = make_station(tmp_path, {"gas": table}).instruments.values()
    reply = framed(f"MD01 400 +2150+01 {status} 400 000000 ")
    return polled(driver_for(instrument), (framed("DA400"), reply))


@pytest.mark.parametrize("unit", ["ug/m3", "mg/m3", "ppb", "ppm"])
def test_a_status_that_gives_another_unit_is_refused(tmp_path, unit):
    for sent, bits in {"ug/m3": "00", "mg/m3": "20", "ppb": "40", "ppm": "60"}.items():
        if sent == unit:
            teledyne_sample(tmp_path, "co", unit, f"{bits} 00")
        else:
            with pytest.raises(ProtocolError, match=f"the unit is not {unit}"):
                teledyne_sample(tmp_path, "co", unit, f"{bits} 00")


def test_the_t400s_sample_temperature_warning_makes_ozone_invalid(tmp_path):
    """The same bit is the harmless box temperature on a NOx analyser."""
    assert teledyne_sample(tmp_path, "o3", "ppb", "40 08").flags == {"sample_temperature"}
    assert is_valid(teledyne_sample(tmp_path, "nox", "ppb", "40 08").flags)
