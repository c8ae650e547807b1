"""Transcripts and real records of counters, the TEOM and the black-carbon monitors."""

import pytest

from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.drivers.runtime.capture import decode_capture
from kerbwatch.model.flags import is_valid
from tests.support.transcripts import decoded, driver, play, polled


def older(model, shown, ready=b"READY", level=b"FULL", vacuum=b"VAC"):
    return polled(
        driver(model),
        (b"R5\r", ready + b"\r"),
        (b"R0\r", level + b"\r"),
        *[(b"RV\r", vacuum + b"\r")] * (model == "tsi-3010"),
        (b"RD\r", shown + b"\r"),
    )


@pytest.mark.parametrize(("share", "true"), [(0.9355, 1e4), (0.8187, 3e4), (0.5134, 1e5)])
def test_a_3010_is_corrected_for_coincidence(share, true):
    sample = older("tsi-3010", b"%.4E" % (share * true * 1.0001))
    assert (sample.values["pn"], sample.flags) == (pytest.approx(true, rel=2e-3), {"over_range"})


def test_a_3022a_corrects_its_own_display():
    sample = older("tsi-3022a", b"3.00E+04")
    assert (sample.values["pn"], sample.flags) == (30000, set())


def test_an_older_counters_states_become_flags():
    sample = older("tsi-3010", b"150", b"NOTREADY", b"NOTFULL", b"LOVAC")
    assert sample.flags == {"warm_up", "liquid_not_full", "vacuum"}


def test_counts_of_a_3010_become_a_concentration():
    samples = decoded(driver("tsi-3010"), b"1.0,2500\rFULL\rOK\r0.0,0\rNOTREADY\r1.0,2500\r")
    assert [sample.values["pn"] for sample in samples] == pytest.approx([150.15] * 2, rel=1e-4)
    assert [sample.flags for sample in samples] == [set(), {"warm_up"}]


def test_a_3750_has_its_coincidence_correction_switched_on():
    cpc = driver("tsi-3750")
    initialisation = [
        (b"\r", b""),
        (b"SCC,1\r", b"OK\r"),
        (b"RV\r", b"Model 3750 Ver 2.3.1 S/N 7\r"),
    ]
    assert "3750" in play(cpc, cpc.initialise_and_identify(), initialisation)


def test_a_streamed_line_of_a_377x_is_the_mean_of_its_tenths():
    line = b"U17," + b"5," * 10 + b"100,300," * 5 + b"5.22,3.65,40\r"
    (sample,) = decoded(driver("tsi-3775"), line)
    assert (sample.values, sample.flags) == ({"pn": 200}, {"liquid_level"})


def test_the_3786s_records_from_its_manual():
    sample = polled(
        driver("tsi-3786"),
        (b"RRD\r", b"D,2,0,2.27e3,6.0,5.875,66784,0,308\r"),
        (b"RRS\r", b"S,300,970,12.0,75.0,75.0\r"),
    )
    assert (sample.values["pn"], sample.values["sample_pressure"]) == (2270, 970)
    assert (sample.values["live_time"], sample.flags) == (5.875, set())


@pytest.mark.parametrize("command", [b"RDD\r", b"RRD\r"])
def test_a_3783_is_polled_with_the_command_that_it_knows(command):
    cpc, record = driver("tsi-3783"), b"D,2010/11/2,08:01:21,C00,1.04e4,6.0,4.4,769424,140,,0,0\r"
    tries = [(b"RDD\r", b"ERROR\r")] * (command == b"RRD\r") + [(command, record)]
    play(
        cpc,
        cpc.initialise_and_identify(),
        [(b"\r", b""), (b"SM,0,10\r", b"OK\r"), *tries, (b"RV\r", b"ERROR\r")],
    )
    sample = polled(cpc, (command, b"S,1003,20.0,60.0,60.0,20.0,124.0\r" + record))
    assert sample.values["pn"] == 10400
    assert sample.flags == {"nozzle_pressure", "separator_temperature"}


def areg(register, value, conditions=0):
    return b"\x024AREG K0 %d\x03" % register, b"\x024AREG %d %d %s\x03\r\n" % (
        conditions,
        register,
        value,
    )


def test_a_teom_is_read_register_by_register():
    assert areg(8, b"23.4") == (
        bytes.fromhex("02 34 41 52 45 47 20 4B 30 20 38 03"),
        b"\x024AREG 0 8 23.4\x03\r\n",
    )
    refused = (b"\x024AREG K0 14\x03", b"\x024AREG 0 SE\x03\r\n")
    teom = driver("thermo-teom1400", size="pm25")
    sample = polled(teom, areg(8, b"23.4"), areg(39, b"3.00"), areg(35, b"41"), refused)
    assert (sample.values["pm25"], sample.values["sample_temperature"]) == (23.4, 25)
    assert sample.flags == set()


def test_a_teom_with_a_status_condition_or_in_another_mode_is_flagged():
    sample = polled(
        driver("thermo-teom1400", reference_temperature="ambient"),
        *(areg(8, b"-3.1", 1), areg(39, b"3.00", 1), areg(35, b"95", 1)),
        *(areg(130, b"4.5"), areg(131, b"0.980"), areg(41, b"8"), areg(14, b"1")),
    )
    assert sample.flags == {"instrument_fault", "warm_up"}
    state = sample.values["sample_temperature"], sample.values["sample_pressure"]
    assert state == pytest.approx((4.5, 992.985))


def test_a_teom_reply_for_another_register_or_with_k0_is_no_answer():
    is_reply = next(driver("thermo-teom1400").poll(0)).is_reply
    assert not is_reply(b"\x024AREG 0 9 23.4\x03")
    assert not is_reply(b"\x024AREG K0 8 23.4\x03")


@pytest.fixture
def ae33(reference):
    return lambda name: (reference / "captures/magee-ae33" / name).read_bytes()


def test_every_normal_ae33_record_gives_field_56(ae33):
    data = ae33("ae33-normal.dat")
    samples = decoded(driver("magee-ae33"), data)
    printed = [line.split() for line in data.splitlines()[8:]]
    assert [s.values["bc"] for s in samples] == [int(fields[55]) / 1000 for fields in printed]
    assert (len(samples), sum(s.values["bc"] < 0 for s in samples)) == (120, 30)
    assert {(s.flags, s.span_ms, s.values["sample_temperature"]) for s in samples} == {
        (frozenset(), 60_000, 21.11)
    }


def test_the_zeros_of_a_starting_or_stopped_ae33_are_not_values(ae33):
    samples = decoded(driver("magee-ae33"), ae33("ae33-startup-stop-restart.dat"))
    invalid = [sample for sample in samples if not is_valid(sample.flags)]
    assert (len(samples), len(invalid), {s.values["bc"] for s in invalid}) == (120, 20, {0})
    assert set().union(*(s.flags for s in invalid)) == {
        "tape_advance",
        "warm_up",
        "stopped",
        "no_value",
    }


def test_an_ae33_is_polled_for_its_last_record(ae33):
    lines = ae33("ae33-startup-stop-restart.dat").splitlines()
    line = next(line for line in lines if line.startswith(b"2025/03/04 14:27:00"))
    assert polled(driver("magee-ae33"), (b"$AE33:D1\r", line + b"\r")).values["bc"] == 0.303
    with pytest.raises(ProtocolError, match="time base is 1min"):
        polled(driver("magee-ae33", port="/dev/x", interval="2 min"), (b"$AE33:D1\r", line + b"\n"))
    for status, flags in (
        (b"128", {"tape_low"}),
        (b"384", {"tape_error"}),
        (b"8192", {"unknown_fault"}),
    ):
        changed = line.replace(b" 26 33 0 ", b" 26 33 %s " % status)
        assert decoded(driver("magee-ae33"), changed)[0].flags == flags
    with pytest.raises(ProtocolError, match="damaged"):
        decoded(driver("magee-ae33"), line.replace(b" 795028", b""))


def test_the_ae33s_real_network_dialogue(ae33):
    data = ae33("ae33-tcp-dialogue.txt")

    def after(label):
        return data.partition(b"## " + label + b"\r\n")[2].partition(b"## ")[0]

    network = driver("magee-ae33", port="tcp://ae33:8002")
    assert (
        play(network, network.initialise_and_identify(), [(b"HELLO\r\n", after(b"HELLO"))])
        == "Magee AE33-S10-01394"
    )
    sample = polled(
        network,
        (b"MAXID Data\r\n", after(b"MAXID Data").replace(b"30304", b"30102")),
        (b"FETCH Data 30102 30102\r\n", after(b"FETCH Data 30101 30109")),
    )
    assert (sample.values["bc"], sample.values["sample_flow"], sample.flags) == (
        0.384,
        4.993,
        set(),
    )
    assert (sample.span_ms, sample.clock_ms) == (60_000, 1_666_195_080_000)
    assert [s.values["bc"] for s in decoded(network, data)] == [0.444, 0.384]


AE31 = (
    b' 337,"02-feb-17","16:10",  1883,  1901,  1748,  1720,  1798,  1732,  1739,  3.1, 0.0213,'
    b"  .7152, 0.0213, 2.4572, 1.00, 58.778, 0.0213, 1.5761, 0.0213, 4.5052, 1.00, 46.857, 0.0213,"
    b" 1.2703, 0.0213, 1.8239, 1.00, 40.449, 0.0213, 1.7885, 0.0213, 2.2641, 1.00, 36.526, 0.0213,"
    b" 1.3261, 0.0213, 4.1013, 1.00, 33.274, 0.0213, 1.2264, 0.0213, 1.8478, 1.00, 24.449, 0.0213,"
    b" 1.8168, 0.0213, 1.4863, 1.00, 22.242\r\n"
)


@pytest.mark.parametrize("line", [AE31, AE31[5:]], ids=["numbered", "unnumbered"])
def test_a_real_ae31_line_is_corrected_for_loading(line):
    (sample,) = decoded(driver("magee-ae31", loading_k=0.005), line)
    assert sample.values["bc"] == pytest.approx(1.732 * (1 + 0.005 * 24.449))
    assert (sample.values["bc0_880"], sample.values["sample_flow"]) == pytest.approx((1.732, 3.1))
    assert (sample.clock_ms, sample.flags) == (1_486_051_800_000, set())


def test_an_ae31_shows_a_tape_advance_and_a_wrong_unit():
    fresh = AE31.replace(b"16:10", b"16:25").replace(b"24.449", b"0.312")
    empty = AE31.replace(b"16:10", b"16:30").replace(b"1732", b"")
    samples = decoded(driver("magee-ae31"), AE31 + AE31 + fresh + empty)
    assert [sample.flags for sample in samples] == [set(), {"tape_advance"}, {"no_value"}]
    with pytest.raises(ProtocolError, match="check the key unit"):
        decoded(driver("magee-ae31", unit="ug/m3"), AE31)


MAAP_FIRST = (
    b"24-05-01 12:00:00 1021.00 1022.00 1024.00 1020.00 1121.00 1122.00 1124.00 1120.00 0.017"
)
MAAP_LAST = b"   17 0.994000 -12.345 0.93 2.50 2.31\r\n"
WELL = b" 0000 0000 0000 0000 000000\r\n"


@pytest.mark.parametrize("last", [MAAP_LAST, MAAP_LAST.replace(b" -12", b"-12")])
def test_a_maap_status_may_land_inside_a_record(last):
    maap, framer = driver("thermo-maap"), driver("thermo-maap").framer()
    maap.framer = lambda: framer  # one line, through all the polls
    assert polled(maap, (b"#\r\n", MAAP_FIRST + WELL)) is None
    sample = polled(maap, (b"#\r\n", last + WELL))
    assert (sample.values["bc"], sample.values["sample_temperature"], sample.flags) == (
        2.5,
        0,
        set(),
    )
    assert polled(maap, (b"#\r\n", WELL)) == sample  # which counts once


def test_a_maap_record_carries_what_happened_while_it_was_taken():
    maap = driver("thermo-maap")
    polled(maap, (b"#\r\n", b" 0000 0000 0000 0000 000081\r\n"))
    sample = polled(maap, (b"#\r\n", MAAP_FIRST + MAAP_LAST.replace(b"2.50", b"2500") + WELL))
    assert (sample.values["bc"], sample.flags) == (2.5, {"tape_advance"})


def test_a_sizers_export_is_no_counters_capture(reference):
    data = (reference / "captures/tsi-smps-3082-3750/aim11-export-10-scans.csv").read_bytes()
    assert decode_capture(driver("tsi-3750"), data)[0] == []
