"""The simulated Teledyne 200, Thermo 48, TSI 377x and Gill anemometers."""

from dataclasses import replace
from datetime import UTC, datetime
from statistics import fmean, pstdev

import pytest

from kerbwatch.simulation.instruments.gill import GillSonic
from kerbwatch.simulation.instruments.teledyne import TeledyneAnalyser
from kerbwatch.simulation.instruments.thermo import ThermoAnalyser
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.street import Air
from tests.support.memory import retained_bytes
from tests.support.simulators import BASIC_POLLS

NOW = datetime(2023, 7, 13, 11, 29, 5, tzinfo=UTC).timestamp()  # day 194
AIR = Air(
    no_ppb=30.5,
    no2_ppb=11.2,
    co_ppm=0.25,
    pn_cm3=20_000,
    temperature_c=20.63,
    pressure_hpa=1013.25,
    wind_speed_ms=2.74,
    wind_direction_deg=229,
    wind_up_ms=-0.06,
)


def steady(**changes):
    air = replace(AIR, **changes)
    return lambda time_s: air


@pytest.mark.parametrize(("model", "poll"), BASIC_POLLS)
def test_endless_line_uses_little_memory_and_later_polls_still_work(model, poll):
    device, junk = model(steady()), b"x\xff" * 25_000
    assert retained_bytes(device, junk, NOW) < 10_000
    device.receive(b"\r", NOW)
    assert device.receive(poll, NOW) == model(steady()).receive(poll, NOW)


@pytest.mark.parametrize(
    ("model", "read", "truth"),
    [
        (TeledyneAnalyser, lambda d, t: d.receive(b"T NO\r", t).split(b"=")[1].split()[0], 30.5),
        (ThermoAnalyser, lambda d, t: d.receive(b"\xb0co\r", t).split()[1], 0.25),
        (Tsi377x, lambda d, t: d.receive(b"RD\r", t), 20_000),
        (GillSonic, lambda d, t: d.emit(t).split(b",")[2], 2.74),
    ],
)
def test_noise_is_unbiased_and_depends_only_on_seed_and_time(model, read, truth):
    times = [NOW + second for second in range(1600)]
    device, other = model(steady(), 1), model(steady(), 2)
    values = [float(read(device, t)) for t in times]
    assert 0 < pstdev(values) < 0.1 * truth
    assert fmean(values) == pytest.approx(truth, abs=4 * pstdev(values) / 40)
    assert [float(read(device, t)) for t in times[19::-1]] == values[19::-1]
    assert [float(read(other, t)) for t in times[:20]] != values[:20]


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        (b"T NOX\r\n", b"T 194:11:29 0200 NOX=41.7 PPB\r\n"),
        (b"T 200 NO\r\n", b"T 194:11:29 0200 NO=30.5 PPB\r\n"),
        (b"T 0200 NOX\x08\r", b"T 194:11:29 0200 NO=30.5 PPB\r\n"),
        (b"C ZERO\r\n", b"C 194:11:29 0200 START ZERO CALIBRATION\r\n"),
        (b"T 300 NO\r\n", b""),
        (b"T NO2\r\nW LIST\r\nV MODE\r\n\r\n", b""),
    ],
)
def test_teledyne_transcript(sent, reply):
    assert TeledyneAnalyser(steady(), noisy=False).receive(sent, NOW) == reply


def test_teledyne_executes_on_lf_in_computer_mode_and_on_cr_in_terminal_mode():
    device = TeledyneAnalyser(steady())
    assert device.receive(b"\x03T NO\r", NOW) == b""
    assert b" NO=" in device.receive(b"\n", NOW)
    assert device.receive(b"\x14T NO\n", NOW) == b""
    assert b" NO=" in device.receive(b"\r", NOW)


def test_teledyne_echo_setting_applies_only_to_terminal_mode():
    device = TeledyneAnalyser(steady(), terminal_echo=True)
    assert device.receive(b"T NO\r", NOW).startswith(b"T NO\rT 194")
    assert device.receive(b"\x03T NO\n", NOW).startswith(b"T 194")


def test_teledyne_list_mixes_gases_with_other_labels():
    lines = TeledyneAnalyser(steady(), noisy=False).receive(b"T LIST\r\n", NOW).splitlines()
    messages = {line.removeprefix(b"T 194:11:29 0200 ") for line in lines}
    assert {b"NOX=41.7 PPB", b"NO=30.5 PPB", b"PMT TEMP=7.0 C", b"TIME=11:29:05"} <= messages


def test_teledyne_warning_is_sent_once_unsolicited_or_ahead_of_a_reply():
    device, warning = TeledyneAnalyser(steady()), b"W 194:11:29 0200 SAMPLE FLOW WARN\r\n"
    device.warn("SAMPLE FLOW WARN")
    assert [device.emit(NOW), device.emit(NOW)] == [warning, b""]
    device.warn("SAMPLE FLOW WARN")
    assert device.receive(b"T NO\r\n", NOW).startswith(warning + b"T 194")


def test_teledyne_calibration_runs_through_zero_span_and_hold():
    device = TeledyneAnalyser(steady(), noisy=False, hold_s=60)

    def ask(command, after_s=0):
        return [line[17:] for line in device.receive(command + b"\r\n", NOW + after_s).splitlines()]

    device.calibrate("zero")
    assert ask(b"T NOX") == [b"START ZERO CALIBRATION", b"NOX=41.7 PPB"]
    assert ask(b"T NOX", 300) == [b"NOX=0.0 PPB"]
    assert ask(b"C SPAN", 300) == [b"FINISH ZERO CALIBRATION", b"START SPAN CALIBRATION"]
    assert ask(b"C EXITZ", 300) == []
    assert ask(b"T NO", 600) == [b"NO=400.0 PPB"]
    assert ask(b"C EXIT", 600) == [b"FINISH SPAN CALIBRATION", b"START CALIBRATION HOLD"]
    assert ask(b"T NO", 610) == [b"NO=166.4 PPB"]  # 30.5 + 369.5 / e
    assert device.emit(NOW + 659) == b""
    assert ask(b"T NO", 660) == [b"FINISH CALIBRATION HOLD", b"NO=31.4 PPB"]  # 369.5 / e⁶ is left


def test_teledyne_new_calibration_ends_the_hold():
    device = TeledyneAnalyser(steady())
    device.receive(b"C ZERO\r\nC EXIT\r\n", NOW)
    assert device.receive(b"C SPAN\r\n", NOW) == (
        b"C 194:11:29 0200 FINISH CALIBRATION HOLD\r\nC 194:11:29 0200 START SPAN CALIBRATION\r\n"
    )
    assert device.emit(NOW + 3600) == b""


def test_thermo_i_series_ends_with_star_and_sum():
    # The captured "flags 0D800500*" sums to 03f8; zeros in place of D, 8 and 5 take off 33.
    assert ThermoAnalyser(steady()).receive(b"\xb0flags\r", NOW) == b"flags 00000000*\nsum 03d7\r"
    reply = ThermoAnalyser(steady(co_ppm=12.34), noisy=False).receive(b"\xb0co\r", NOW)
    # "no 1.234E+01 ppb*" sums to 0452; c for n takes off 11, and m for b adds 11.
    assert reply == b"co 1.234E+01 ppm*\nsum 0452\r"


def test_thermo_formats_switch_the_sum_only_on_the_c_series():
    old, new = ThermoAnalyser(steady(), series="c"), ThermoAnalyser(steady())
    old.mode = new.mode = "remote"
    assert old.receive(b"\xb0set format 01\r", NOW) == b"set format 01 ok\nsum 0570\r"
    assert old.receive(b"\xb0set format 00\r", NOW) == b"set format 00 ok\r"
    assert new.receive(b"\xb0set format 00\r", NOW) == b"set format 00 ok*\nsum 0599\r"


@pytest.mark.parametrize(
    ("co_ppm", "number"), [(505.7, b"5057E-1"), (-841.3, b"-8413E-1"), (0.09, b"0090E-3")]
)
def test_thermo_c_series_prints_an_integer_mantissa(co_ppm, number):
    device = ThermoAnalyser(steady(co_ppm=co_ppm), series="c", noisy=False)
    assert device.receive(b"\xb0co\r", NOW) == b"co " + number + b" ppm\r"


def test_thermo_transcript():
    device = ThermoAnalyser(steady(pressure_hpa=1004.45), series="c", noisy=False)
    device.flow_lpm, time_s = 0.608, NOW
    for command, answer in [
        (b"FLOW", b"0.608 l/m"),
        (b"pres", b"753.4 mm Hg, actual 753.4"),
        (b"o3", b"bad cmd"),
        (b"mode", b"local"),
        (b"set zero", b"can't, wrong settings"),
        (b"gas mode", b"sample"),
        (b"set mode remote", b"ok"),
        (b"set zero", b"ok"),
        (b"gas mode", b"zero"),
        (b"co", b"0000E-3 ppm"),
        (b"set span", b"ok"),
        (b"co", b"8000E-3 ppm"),
        (b"set sample", b"ok"),
        (b"co", b"0250E-3 ppm"),
    ]:
        time_s += 300  # long enough to flush the cell
        assert device.receive(b"\xb0" + command + b"\r", time_s) == command + b" " + answer + b"\r"


def test_thermo_refuses_every_setting_in_service_mode():
    device = ThermoAnalyser(steady(), series="c")
    device.mode = "service"
    reply = device.receive(b"\xb0set mode remote\r", NOW)
    assert reply == b"set mode remote can't, mode is service\r"


@pytest.mark.parametrize(
    ("instrument_id", "address", "answers"),
    [
        (42, b"\xaa", True),
        (0, b"", True),
        (0, b"\xb0", False),
        (48, b"\xaa", False),
        (48, b"", False),
        (48, b"\xc2\xb0", False),  # the address encoded as UTF-8
    ],
)
def test_thermo_answers_only_its_own_address(instrument_id, address, answers):
    device = ThermoAnalyser(steady(), instrument_id=instrument_id, series="c")
    assert device.receive(address + b"mode\r", NOW) == (b"mode local\r" if answers else b"")


def test_cpc_reproduces_a_real_rall_reply():
    device = Tsi377x(steady(pn_cm3=32.3, pressure_hpa=988), noisy=False)  # × 988 / 1013.25 = 31.5
    assert device.receive(b"RALL\r", NOW) == (
        b"3.15E+01,0000,39.0,14.0,40.0,33.0,98.8,54.9,0.054,31,FULL (2475)\r"
    )


def test_cpc_counts_per_actual_volume():
    device = Tsi377x(steady(pressure_hpa=990), sample_temperature_c=35, noisy=False)
    # 20000 × 990 / 1013.25 × 293.15 / 308.15 = 18590
    assert device.receive(b"RD\r", NOW) == b"1.86E+04\r"


def test_cpc_transcript():
    device = Tsi377x(steady(), model="3772")
    for command, answer in [
        (b"RV", b"Model 3772 Ver 2.3.1 S/N 70514396"),
        (b"rmn", b"3772"),
        (b"RSN", b"70514396"),
        (b"RFV", b"2.3.1"),
        (b"SCM,2", b"OK"),
        (b"SCM", b"2"),
        (b"SCM,7", b"ERROR"),
        (b"RD,1", b"ERROR"),
    ]:
        assert device.receive(command + b"\r", NOW) == answer + b"\r"


@pytest.mark.parametrize(
    ("model", "pn_cm3", "word"),
    [("3772", 9e3, b"4A"), ("3772", 2e4, b"CA"), ("3775", 4e5, b"4A"), ("3776", 4e5, b"CA")],
)
def test_cpc_adds_the_out_of_range_bit_above_its_limit(model, pn_cm3, word):
    device = Tsi377x(steady(pn_cm3=pn_cm3), model=model)
    device.error_word = 0x4A
    assert device.receive(b"RIE\r", NOW) == word + b"\r"
    assert device.receive(b"RALL\r", NOW).split(b",")[1] == b"00" + word


def test_cpc_streams_a_record_a_second_until_stopped():
    device = Tsi377x(steady(), noisy=False)
    # 0.3 L/min is 0.5 cm³ in a tenth of a second.
    record = 10 * b"10000," + 10 * b"2.00E+04," + b"0.00,0.00,0\r"
    assert device.emit(NOW) == b""
    assert device.receive(b"SSTART,1\r", NOW) == b"OK\r"
    assert device.emit(NOW + 2.5) == b"U1," + record + b"U2," + record
    assert device.emit(NOW + 3) == b"U3," + record
    assert device.emit(NOW + 86400).count(b"\r") == 60
    assert device.receive(b"SSTART,0\r", NOW + 86400) == b"OK\r"
    assert device.emit(NOW + 86405) == b""


def test_cpc_can_start_out_streaming():
    assert Tsi377x(steady(), streaming=True).emit(NOW).startswith(b"U1,")


@pytest.mark.parametrize(
    ("model", "changes", "frame"),
    [
        ("windsonic", {}, b"\x02Q,229,002.74,M,00,\x0316\r\n"),
        ("windsonic", {"wind_speed_ms": 0.04}, b"\x02Q,,000.04,M,00,\x032A\r\n"),
        (
            "windobserver",
            {"wind_speed_ms": 9.31, "wind_direction_deg": 325},
            b"\x02A,325,009.31,M,+344.00,+020.63,60,\x0303\r\n",
        ),
        # The bytes of "-000.06," XOR to 19, and 16 XOR 19 is 0F.
        ("windmaster", {}, b"\x02Q,229,002.74,-000.06,M,00,\x030F\r\n"),
    ],
)
def test_gill_frame(model, changes, frame):
    assert GillSonic(steady(**changes), model=model, noisy=False).emit(NOW) == frame


@pytest.mark.parametrize(("offset_deg", "shown"), [(30, b"199"), (240, b"349"), (229.2, b"000")])
def test_gill_direction_is_relative_to_its_north_mark(offset_deg, shown):
    device = GillSonic(steady(), north_offset_deg=offset_deg, noisy=False)
    assert device.emit(NOW).split(b",")[1] == shown


def test_gill_empties_its_values_only_for_a_failing_status():
    device = GillSonic(steady(), noisy=False)
    device.status = "04"
    assert device.emit(NOW) == b"\x02Q,,,M,04,\x0334\r\n"
    device.status = "51"
    assert device.emit(NOW) == b"\x02Q,229,002.74,M,51,\x0312\r\n"
