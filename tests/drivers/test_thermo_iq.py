"""The streaming output of Thermo's iQ series.

`REAL` is a line of a real 49iQ, from the test data of Johns Hopkins APL's 49iQ driver. `HEADER` is
shortened from that of another 49iQ, in LinoCondori/GUI_TEI_49, which also shows the line end and
the labels of the alarms and the gas mode. Every other line is constructed from these.
"""

import tomllib

import pytest

from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.drivers.gas import thermo_iq
from kerbwatch.drivers.runtime.capture import decode_capture
from kerbwatch.model.errors import InputError
from kerbwatch.model.flags import is_valid
from kerbwatch.simulation.catalogue import device_for
from kerbwatch.simulation.street import Street
from tests.support.manual import docstring_examples
from tests.support.sessions import NOON_MS
from tests.support.stations import make_station
from tests.support.transcripts import decoded, driver

REAL = (
    "08:36:25 02-15-2023 Background_(ppb_or_ug/m3) 2.484316 Photometer_Lamp_Temperature_(degC)"
    " 60.027298 Concentration_(ppb_or_ug/m3) 29.439602 Photometer_Bench_Temperature_(degC)"
    " 25.873524 Cell_A_Photometer_Frequency_(Hz) 101891.000000 Cell_B_Photometer_Frequency_(Hz)"
    " 101066.000000 Photometer_Pressure_A_(mmHg) 744.874756 Calculated_Flow_A_(L/Min) 1.401253"
    " Photometer_Pressure_A_Alarm 0"
)
HEADER = "time date Concentration_(ppb_or_ug/m3) General_Alarm Instrument_Error_ Selected_Gas_Mode"
OZONE = {"label": "Concentration_(ppb_or_ug/m3)", "unit": "ppb"}
O3_UG_M3 = 58.741  # 29.439602 ppb × 47.998 g/mol / 24.055 l/mol
SAMPLING = {"Selected_Gas_Mode": "0"}


def analyser(**keys):
    return driver("thermo-iq", **{"values": {"o3": OZONE}, **keys})


def read(line, **keys):
    (sample,) = decoded(analyser(**keys), f"{line}\r\n".encode())
    return sample


def refusal(line, **keys):
    samples, (error,) = decode_capture(analyser(**keys), f"{line}\r\n".encode())
    assert samples == []
    return str(error)


def test_a_real_line_gives_ozone_and_a_diagnostic_whose_label_is_spelt_otherwise():
    sample = read(REAL, values={"o3": OZONE, "flow": {"label": "Calculated Flow A (L/min)"}})
    assert sample.values == pytest.approx({"o3": O3_UG_M3, "flow": 1.401253}, rel=1e-4)
    assert sample.flags == set()


def test_a_label_that_ends_like_the_wanted_one_is_not_taken_for_it():
    line = REAL.replace("Background_", "High_Concentration_")
    assert read(line).values["o3"] == pytest.approx(O3_UG_M3, rel=1e-4)


@pytest.mark.parametrize(
    ("appended", "flags"),
    [
        ("General_Alarm 0 Instrument_Error_ 0", set()),
        ("General_Alarm 1 Instrument_Error_ 0", {"general_alarm"}),
        ("General_Alarm 0 Instrument_Error_ 4", {"instrument_error"}),
        ("Bench_Temp_Alarm_Status High", {"bench_temp_alarm_status"}),
    ],
)
def test_an_alarm_that_is_not_zero_makes_the_reading_invalid(appended, flags):
    sample = read(f"{REAL} {appended}")
    assert (sample.flags, is_valid(sample.flags)) == (flags, not flags)


def test_an_ignored_alarm_raises_no_flag():
    line = f"{REAL} Ethernet_DNS_Configuration_Alarm 1"
    assert read(line, ignored_alarms=["Ethernet DNS Configuration Alarm"]).flags == set()


def test_a_stream_without_any_alarm_is_refused():
    assert "add General Alarm" in refusal(REAL.removesuffix(" Photometer_Pressure_A_Alarm 0"))
    assert "add General Alarm" in refusal(REAL, ignored_alarms=["Photometer_Pressure_A_Alarm"])


@pytest.mark.parametrize(("mode", "flags"), [("0", set()), ("2", {"calibration"})])
def test_any_gas_mode_but_the_stated_one_is_a_calibration(mode, flags):
    assert read(f"{REAL} Selected_Gas_Mode {mode}", ambient=SAMPLING).flags == flags


def test_a_gas_mode_must_be_both_streamed_and_stated():
    assert 'ambient = { selected_gas_mode = "3" }' in refusal(f"{REAL} Selected_Gas_Mode 3")
    assert "and not selected_gas_mode" in refusal(REAL, ambient=SAMPLING)


def test_a_wrong_label_is_answered_with_those_that_are_streamed():
    error = refusal(REAL, values={"o3": OZONE | {"label": "O3"}})
    assert "concentration_(ppb_or_ug/m3)" in error
    assert error.endswith("and not o3")


@pytest.mark.parametrize(
    "line",
    [
        "08:36:25 02-15-2023 29.439602 0 0 0",
        REAL.removeprefix("08:36:25 02-15-2023 "),
        REAL.removesuffix(" 0"),
        f"{REAL} Concentration_(ppb_or_ug/m3) 3.000000",
    ],
    ids=["no labels", "no time stamp", "no last value", "a label twice"],
)
def test_a_line_of_another_form_is_refused(line):
    assert "switch on the time stamp and the labels" in refusal(line)


def test_the_header_is_passed_over_and_so_is_a_line_that_lost_its_end():
    cut = REAL[: REAL.index("29.439602") + 1]
    sample = read(f"{HEADER}\r\n{cut}{REAL}")
    assert sample.values["o3"] == pytest.approx(O3_UG_M3, rel=1e-4)


def test_nan_is_no_value():
    sample = read(REAL.replace("29.439602", "-nan"))
    assert (sample.values, sample.flags) == ({}, {"no_value"})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"o3": OZONE | {"unit": "ppm"}}, "its label says ppb or ug/m3"),
        ({"o3": OZONE | {"unit": "ug/m3"}}, "mass_reference"),
        ({"no": OZONE, "nox": OZONE}, "another value has that label"),
        ({"o3": {"unit": "ppb"}}, "label"),
    ],
)
def test_mistakes_in_the_station_file_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        analyser(values=values)


def test_the_docstrings_42iq_is_simulated_with_its_gas_mode_and_alarm(tmp_path):
    (text,) = (text for text in docstring_examples(thermo_iq) if "thermo-iq" in text)
    instruments = tomllib.loads(text)["instruments"]
    (instrument,) = make_station(tmp_path, instruments).instruments.values()
    device = device_for(instrument, Street(), "kerbside", 1)

    def sample(after_s):
        (found,) = decoded(driver_for(instrument), device.emit(NOON_MS / 1000 + after_s))
        return found

    assert sample(0).flags == set()
    device.bench.switch("span", NOON_MS / 1000)
    device.general_alarm = 1
    on_span = sample(600)  # 400 ppb of NO
    assert on_span.flags == {"calibration", "general_alarm"}
    assert on_span.values == pytest.approx({"nox": 765, "no": 499, "no2": 0}, abs=15)
