"""The simulated particle counters, TEOM and black-carbon monitors."""

import random
import re
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from statistics import fmean, pstdev

import pytest

from kerbwatch.simulation.instruments.maap import Maap
from kerbwatch.simulation.instruments.magee_ae31 import Ae31
from kerbwatch.simulation.instruments.magee_ae33 import Ae33
from kerbwatch.simulation.instruments.teom import Teom1400
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.instruments.tsi_older import OlderCpc
from kerbwatch.simulation.instruments.tsi_water import WaterCpc
from kerbwatch.simulation.street import Air
from tests.support.memory import retained_bytes
from tests.support.simulators import PARTICLE_POLLS

NOW = datetime(2024, 5, 1, 12, tzinfo=UTC).timestamp()
AIR = Air(30, 11, 0.25, 30_000, 10, 1013.25, 2, 229, 0)
AIR = replace(AIR, bc_ug_m3=2, pm1_ug_m3=10, pm25_ug_m3=15, pm10_ug_m3=23.4)


def steady(**changes):
    air = replace(AIR, **changes)
    return lambda time_s: air


def rising(field):
    """Air in which a quantity is 10 at NOW and grows by 1 a minute."""
    return lambda time_s: replace(AIR, **{field: 10 + (time_s - NOW) / 60})


def ask(device, command, after_s=0, end="\r"):
    return device.receive((command + end).encode(), NOW + after_s).decode()


def reply_line(device, command, after_s=0):
    """Send a command, and return the reply without its CR."""
    reply = ask(device, command, after_s)
    assert reply.endswith("\r")
    return reply[:-1]


def register(device, number, after_s=0):
    """Return the value of a TEOM's register."""
    return float(ask(device, f"\x024AREG K0 {number}\x03", after_s).split()[3][:-1])


def shape(fields):
    """Keep the punctuation and the decimal points of fields, but not their digits."""
    return [re.sub(r"-?[0-9]+", "9", field) for field in fields]


@pytest.mark.parametrize(("model", "poll"), PARTICLE_POLLS)
def test_garbage_uses_little_memory_and_later_polls_still_work(model, poll):
    device, junk = model(steady()), b"\x02" + b"x\xff" * 25_000
    device.receive(random.Random(1).randbytes(20_000), NOW)
    for start in "SM,0,", "SR,", "V", "FETCH Data ", "$AE33:T", "$AE33:D", "\x024AREG K0 ", "":
        for rest in b"9" * 5000 + b":", b"\xb2", b"20241399000000", b"9999,12,31,23,59,59":
            device.receive(start.encode() + rest + b"\r\x03\r", NOW)
    assert retained_bytes(device, junk, NOW) < 10_000
    device.receive(b"\r", NOW)
    assert device.receive(poll, NOW) == model(steady()).receive(poll, NOW)


@pytest.mark.parametrize(
    ("model", "read", "truth"),
    [
        (partial(OlderCpc, model="3025a"), lambda d, s: reply_line(d, "RD", s), 30_000),
        (WaterCpc, lambda d, s: reply_line(d, "RDD", s).split(",")[4], 30_000),
        (partial(Teom1400, reference_c=20), lambda d, s: register(d, 8, s), 23.4),
        (Ae33, lambda d, s: ask(d, "$AE33:D1", s).split()[55], 1992.5),
        (partial(Ae31, loading_k=0, advance_s=0), lambda d, s: d.emit(s).split(b",")[8], 2000),
        (partial(Maap, reference_c=20), lambda d, s: ask(d, "D 12\rP", s).split()[15], 2),
    ],
)
def test_noise_is_unbiased_and_follows_the_seed(model, read, truth):
    first, again, other = (
        [float(read(device, 600 * step)) for step in range(400)]
        for device in (model(steady(), seed) for seed in (1, 1, 2))
    )
    assert first == again != other
    assert 0 < pstdev(first) < 0.1 * truth
    assert fmean(first) == pytest.approx(truth, abs=4 * pstdev(first) / 20)


@pytest.mark.parametrize("model", ["3750", "3752", "3756", "3789"])
def test_3750_family_accepts_only_some_commands(model):
    device = Tsi377x(steady(), model=model, noisy=False)
    assert [reply_line(device, one) for one in ("RMN", "RD", "SCC")] == [model, "3.00E+04", "1"]
    assert len(reply_line(device, "RALL").split(",")) == 11
    assert len(reply_line(device, "D").split("\r")) == 17
    assert {reply_line(device, one) for one in ("SSTART,0", "SCM,0", "RFV", "RSF")} == {"ERROR"}


@pytest.mark.parametrize("model", ["3772", "3750"])
def test_coincidence_correction_can_be_switched_off(model):
    device = Tsi377x(steady(), model=model, noisy=False)
    replies = [reply_line(device, one) for one in ("SCC,0", "SCC", "RD", "SCC,1", "RD")]
    assert replies == ["OK", "0", "2.46E+04", "OK", "3.00E+04"]  # 81.9 % of 3e4
    assert device.overwrites == ["SCC,0"]
    assert reply_line(Tsi377x(steady(), model="3775"), "SCC,0") == "ERROR"


@pytest.mark.parametrize(
    ("model", "refused", "share"),
    [("3010", "I RC R3 R4 D", 0.819), ("3022a", "RV RB", 1), ("3025a", "RV RC D", 1)],
)
def test_older_counters_differ_in_refusals_and_coincidence(model, refused, share):
    device = OlderCpc(steady(pressure_hpa=990), model=model, sample_temperature_c=13.3, noisy=False)
    commands = ["RD", "RB", "DC", "D", "RV", "I", "RC", *(f"R{digit}" for digit in range(6))]
    assert {one for one in commands if reply_line(device, one) == "ERROR"} == set(refused.split())
    # 990 / 1013.25 × 293.15 / 286.45 = 1.000
    assert float(reply_line(device, "RD")) == pytest.approx(share * 3e4, rel=0.001)


def test_3010_accumulates_counts_and_reports_its_status():
    device = OlderCpc(steady(pn_cm3=150.15), noisy=False)  # 0.1 % is lost to coincidence
    reply_line(device, "DC")
    assert [reply_line(device, "DC", 1), reply_line(device, "DC", 1)] == ["1.0,2500", "0.0,0"]
    assert [reply_line(device, one) for one in ("R0", "R5", "RV")] == ["FULL", "READY", "VAC"]
    device.full = device.ready = device.vacuum = False
    assert [reply_line(device, one) for one in ("R0", "R5", "RV")] == [
        "NOTFULL",
        "NOTREADY",
        "LOVAC",
    ]
    assert (reply_line(device, "X5"), device.overwrites) == ("OK", ["X5"])


def test_3786_reproduces_the_records_of_its_manual():
    air = steady(pn_cm3=2273.5 * 1013.25 / 970, pressure_hpa=970)
    device = WaterCpc(air, model="3786", noisy=False)
    assert reply_line(device, "SM,2,60") == "OK"
    assert device.emit(NOW + 5) == b""
    assert device.emit(NOW + 12) == 2 * b"D,2,0,2.27e3,6.0,5.875,66784,0,308\r"
    replies = [reply_line(device, one) for one in ("RRS", "RD", "RDD", "SV,1")]
    assert replies == ["S,300,970,12.0,75.0,75.0", "2.27E3", "ERROR", "ERROR"]
    assert device.overwrites == ["SV,1"]
    reply_line(device, "SM,3,10")
    assert [line[:1] for line in device.emit(NOW + 9).split()] == [b"D", b"S"]
    assert device.emit(NOW + 20) == b""


def test_3783_reports_until_silenced_and_flags_over_range():
    device = WaterCpc(steady(pn_cm3=1.2e6), record_command="RRD", noisy=False)
    device.flags = 0xC00
    fields = device.emit(NOW).decode().split(",")
    assert fields[:6] == ["D", "2024/05/01", "12:00:00", "C80", "1.20e6", "1.0"]
    assert (len(fields), fields[9]) == (12, "")
    assert int(fields[7]) / float(fields[6]) / 2 == pytest.approx(1.2e6)  # 2 cm³/s
    assert device.emit(NOW + 86400).count(b"\r") == 60
    replies = [reply_line(device, one) for one in ("SM,0,0", "SM,0,10", "RIE", "RDD")]
    assert replies == ["ERROR", "OK", "C80", "ERROR"]
    assert device.emit(NOW + 86405) == b""


def test_teom_transcript():
    device = Teom1400(steady(), reference_c=20, noisy=False)
    assert ask(device, "\x024AREG K0 8\x03", end="\r\n") == "\x024AREG 0 8 23.4\x03\r\n"
    for wrong in "K0 08", "K0 999", "K1 8":
        assert ask(device, f"\x024AREG {wrong}\x03") == "\x024AREG 0 SE\x03\r\n"
    assert ask(device, "\x025AREG K0 8\x03") == ask(device, "4AREG K0 8\x03") == ""
    device.status = 12
    assert ask(device, "\x024AREG K0 41\x03") == "\x024AREG 2 41 12\x03\r\n"
    ask(device, "\x024EREG K0 42 1\x03")
    assert device.overwrites == ["4EREG K0 42 1"]


# 15 × 293.15 / 298.15, and 15 × 293.15 / 283.15 × 950 / 1013.25
@pytest.mark.parametrize(("reference_c", "expected"), [(25, 14.7), (None, 14.6), (0, 16.1)])
def test_teom_reports_at_its_reference_state(reference_c, expected):
    device = Teom1400(steady(pressure_hpa=950), size="pm25", reference_c=reference_c, noisy=False)
    assert register(device, 8) == expected


def test_teom_lags_and_its_frequency_follows_the_mass():
    assert register(Teom1400(rising("pm10_ug_m3"), reference_c=20, noisy=False), 8) == 7.5
    device = Teom1400(steady(temperature_c=20))
    before, after = register(device, 12), register(device, 12, 3600)
    grams = register(device, 42) * (after**-2 - before**-2)
    assert grams * 1e6 / 0.18 == pytest.approx(23.4, rel=0.005)


def test_ae33_record_is_laid_out_like_a_real_one(reference):
    real = (reference / "captures/magee-ae33/ae33-normal.dat").read_text("utf-8").splitlines()[8]
    fields = ask(Ae33(steady()), "$AE33:D1").split()
    assert shape(fields) == shape(real.split())
    assert fields[27:29] + fields[32:37] == real.split()[27:29] + real.split()[32:37]


def test_ae33_repeats_the_mean_of_the_last_time_base():
    device = Ae33(rising("bc_ug_m3"), noisy=False)
    first = ask(device, "$AE33:D1")
    assert first.startswith("2024/05/01 11:59:00 60 ")
    assert first.split()[55] == "9464"  # 9500 × 293.15 / 294.26
    assert (ask(device, "$AE33:D1", 59), ask(device, "$ae33:d1", 59)) == (first, "")
    device.status, device.clock_offset_s = 17, 3600
    old, new = ask(device, "$AE33:D2", 60).splitlines(keepends=True)
    assert (old, [new.split()[i] for i in (1, 32, 55)]) == (first, ["13:00:00", "17", "0"])
    device.frozen = True
    assert ask(device, "$AE33:D1", 600) == new


def test_ae33_needs_minutes_after_a_restart():
    device = Ae33(steady())
    statuses = []
    for command, after_s in ("$AE33:X0", 0), ("$AE33:X1", 60), ("", 120), ("", 600):
        assert ask(device, command, after_s) == ""
        statuses.append(ask(device, "$AE33:D1", after_s + 60).split()[32])
    assert (statuses, device.overwrites) == (["3", "1", "1", "0"], ["$AE33:X0", "$AE33:X1"])


def test_ae33_network_dialogue_is_laid_out_like_a_real_one(reference):
    text = (reference / "captures/magee-ae33/ae33-tcp-dialogue.txt").read_bytes().decode()
    real = dict(part.split("\r\n", 1) for part in text.replace("\r\r", "\r").split("## ")[1:])
    device = Ae33(steady(), network=True, noisy=False)
    ask_crlf = partial(ask, device, end="\r\n")
    assert ask_crlf("FETCH Data 1MINID Data") == real["FETCH NDTest 1MINID Data"]
    assert shape([ask_crlf("HELLO").replace("May", "Oct")]) == shape([real["HELLO"]])
    assert shape([ask_crlf("MAXID Data")]) == shape([real["MAXID Data"]])
    last = int(ask_crlf("MAXID Data").split()[0].removeprefix("AE33>"))
    *rows, prompt = ask_crlf(f"FETCH Data {last - 1} {last + 5}").split("\r\n")
    real_rows = real["FETCH Data 30101 30109"].split("\r\n")[:2]
    assert shape([row.replace("AM", "PM") for row in rows]) == shape(
        [row.replace("AM", "PM") for row in real_rows]
    )
    fields = rows[1].split("|")
    assert fields[1:4] == [str(last), "5/1/2024 11:59:00 AM", "5/1/2024 12:00:00 PM"]
    assert (fields[44], prompt) == ("1992", "AE33>")
    assert ask_crlf("MAXID Data", 180) == f"AE33>{last + 3}\r\nAE33>"
    assert ask_crlf("$AE33:T20221021180719", 180) == real["$AE33:T20221021180719"]
    assert "Time: 21/Oct/2022 18:07:19" in ask_crlf("HELLO", 180)


def test_ae31_line_has_the_widths_of_a_real_one():
    device = Ae31(steady(), loading_k=0, noisy=False)
    line = device.emit(NOW).decode()
    assert line.startswith(' 337,"01-may-24","11:55",' + 7 * "  2000,")
    assert [len(field) for field in line.rstrip().split(",")[10:]] == [5, *7 * [7, 7, 7, 7, 5, 7]]
    assert device.emit(NOW + 299) == device.receive(b"\r", NOW) == b""
    other = Ae31(steady(), unit="ug/m3", instrument_number=None, reference_c=0, loading_k=0)
    fields = other.emit(NOW).split(b",")
    assert (len(fields), float(fields[7])) == (52, pytest.approx(2.146, abs=0.1))


def test_ae31_reads_lower_as_the_spot_darkens_until_the_tape_advances():
    device = Ae31(steady(bc_ug_m3=10), noisy=False)
    lines = [device.emit(NOW + 300 * step) for step in range(40)]
    gap = lines.index(b"")
    rows = [[float(field) for field in line.split(b",")[3:]] for line in lines if line]
    for row in rows:
        for bc, atn in zip(row[:7], row[13::6], strict=True):
            assert bc * (1 + 0.005 * atn) == pytest.approx(10_000, abs=1)
    assert len(rows) == 38
    assert rows[gap - 2][13] < 100 <= rows[gap - 1][13]
    assert rows[gap] == rows[0]
    assert rows[0][13] / rows[0][43] == pytest.approx(880 / 370, rel=0.01)
    assert float(device.emit(NOW + 1e6).split(b",")[16]) < 105


# 2.329 × 293.15 / 273.15 = 2.500
@pytest.mark.parametrize(("unit", "bc"), [("ug/m3", "2.50"), ("ng/m3", "2500")])
def test_maap_reply_can_arrive_inside_a_record(unit, bc):
    device = Maap(steady(bc_ug_m3=2.3294), unit=unit, noisy=False)
    assert device.emit(NOW - 60) == b""
    assert ask(device, "D 12", -50, "\r\n") == ""
    assert device.emit(NOW - 10) == b""
    start = device.emit(NOW).decode()
    assert ask(device, "#", 1, "\r\n") == " 0000 0000 0000 0000 000000\r\n"
    rest = device.emit(NOW + 10).decode()
    assert re.fullmatch(r"24-05-01 12:00:00( [0-9]{4}\.[0-9]{2}){8} 0\.017", start)
    assert re.fullmatch(rf"   17 0\.994000 -[0-9.]+ [0-9.]+ {bc} [0-9.]+\r\n", rest)
    assert device.emit(NOW + 20) == b""


def test_maap_counts_rejected_commands_and_checks_case_and_address():
    device = Maap(steady())
    ask_crlf = partial(ask, device, end="\r\n")
    assert {ask_crlf(one) for one in ("V", "jk", "D 99", "2:#", "F", "KN 0")} == {""}
    assert [int(ask_crlf("N")), int(ask_crlf("1:N"))] == [3, 0]
    assert device.overwrites == ["F", "KN 0"]
    assert ask_crlf("v").count("\r\n") > 1
    assert [float(ask_crlf(one)) for one in ("?", "J0", "JK")] == [1, 10, 1000]
    device.status, device.errors = 0x080001, (0, 0x1A, 0, 0)
    assert ask_crlf("#") == " 0000 001A 0000 0000 080001\r\n"
