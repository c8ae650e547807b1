import csv
import gzip

import pytest

from tests.support.models import setup
from tests.support.stations import write_station


@pytest.fixture
def decode(cli, tmp_path):
    def run(model, data, *options):
        (tmp_path / "capture").write_bytes(data)
        code, out, err = cli("decode", model, tmp_path / "capture", *options)
        return code, list(csv.DictReader(out.splitlines())), err

    return run


def test_a_loggers_capture_of_a_sonic_has_the_loggers_times(decode, reference):
    data = (reference / "captures/gill-windobserver/polar-1hz.txt").read_bytes()
    code, rows, err = decode("gill-windobserver", data)
    assert (code, len(rows), err) == (0, 1200, "")
    first = rows[0]
    assert (first["wind_speed [m/s]"], first["wind_direction [deg]"]) == ("9.31", "325")
    assert first["time"][:22] == data[:22].decode()


def test_the_zeros_of_a_stopped_ae33_are_empty_and_the_table_reads_back(
    decode, cli, reference, tmp_path
):
    path = reference / "captures/magee-ae33/ae33-startup-stop-restart.dat"
    _, rows, err = decode("magee-ae33", gzip.compress(path.read_bytes()))
    by_time = {row["time"]: row["bc [ug/m3]"] for row in rows}
    assert (len(by_time), list(by_time.values()).count("")) == (120, 20)
    assert by_time["2025-03-04T14:27:00Z"] == "0.303"
    assert "taken as UTC" in err
    assert "no_value 20" in err
    _, table, _ = cli("decode", "magee-ae33", path)
    (tmp_path / "table.csv").write_text(table)
    assert cli("read", tmp_path / "table.csv")[0] == 0


def test_the_thermo_capture_gives_its_records_with_their_flow_alarm(decode, reference):
    data = (reference / "captures/thermo-49i/clink-replies.txt").read_bytes()
    code, rows, _ = decode("thermo-49i", data, "--all")
    by_time = {row["time"]: row for row in rows}
    assert (code, len(by_time)) == (0, len(rows))  # a repeated record counts once
    for time, ppb in (
        ("2021-07-28T14:38", 0.367),
        ("2020-08-25T15:17", -0.331),
        ("2021-07-28T00:08", 0.162),
    ):
        assert float(by_time[f"{time}:00Z"]["o3 [ug/m3]"]) == pytest.approx(ppb * 1.9953, rel=1e-4)
    assert {row["flags"] for row in rows} == {"sample_flow"}


def test_replies_for_no_and_nox_make_one_row_and_a_zero_check_is_empty(decode):
    poll = b"T 194:11:29 0200 NO=10.0 PPB\r\nT 194:11:29 0200 NOX=41.7 PPB\r\n"
    _, rows, _ = decode(
        "teledyne-t200", poll + b"C 194:11:30 0200 START ZERO CALIBRATION\r\n" + poll
    )
    assert [row["time"] for row in rows] == ["", ""]
    assert float(rows[0]["no2 [ug/m3]"]) == pytest.approx(31.7 * 1.9125, rel=1e-4)
    assert set(rows[1].values()) == {""}


def test_damaged_frames_are_counted(decode):
    good = b"3.15E+01,0000,39.0,14.0,40.0,33.0,98.8,54.9,0.054,31,FULL (2475)\r"
    code, rows, err = decode("tsi-3775", good[20:] + b"OK\r" + good)
    assert (code, rows) == (0, [{"time": "", "pn [1/cm3]": "31.5"}])
    assert "1 frames were left out" in err


def test_settings_come_from_options_or_from_a_station(decode, tmp_path):
    reply = b"\x024AREG 0 8 23.4\x03\r\n"
    assert "assuming size = pm10" in decode("thermo-teom1400", reply)[2]
    assert decode("thermo-teom1400", reply, "--set", "size=pm1")[1:] == (
        [{"time": "", "pm1 [ug/m3]": "23.4"}],
        "",
    )
    path = write_station(tmp_path, {"dust": setup("generic-ascii")})
    assert decode("dust", b"PM,7.5,x\n", "--station", path)[1] == [
        {"time": "", "pm10 [ug/m3]": "7.5"}
    ]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("tsi3775", b""), 'did you mean "tsi-3775"'),
        (("tsi-3775", b""), "holds no reading"),
        (("gill-windsonic", b"\x02Q,1,\x0300"), "wrong checksum"),
        (("smps", b"1\r"), "reprocess"),
        (("bayern-hessen", b""), '"profile" is missing'),
        (("tsi-3775", b"", "--set", "colour=red"), 'unknown key "colour"'),
    ],
)
def test_wrong_input_exits_2(decode, arguments, complaint):
    code, rows, err = decode(*arguments)
    assert (code, rows, complaint in err) == (2, [], True), err


def test_a_missing_value_does_not_pair_gases_of_different_polls(decode):
    polls = ((b"29.0", b"58.0"), (b"XXXX", b"60.0"), (b"31.0", b"62.0"))
    lines = b"T 194:11:29 0200 NO=%s PPB\r\nT 194:11:29 0200 NOX=%s PPB\r\n"
    _, rows, _ = decode("teledyne-t200", b"".join(lines % poll for poll in polls))
    no2 = [float(row["no2 [ug/m3]"] or 0) / 1.9125 for row in rows]
    assert no2 == pytest.approx([29, 0, 31], rel=1e-4)


def test_a_terminals_stamps_echoes_and_cut_last_line(decode):
    capture = b"RD\r\n[2026-03-01 10:00:00.250] 1234.5\r\nR1\r\n10.0\r\nRD\r\n1300\r\n12"
    _, rows, err = decode("tsi-3022a", capture)
    assert [list(row.values()) for row in rows] == [
        ["2026-03-01T10:00:00.250Z", "1234.5"],
        ["", "1300"],
    ]
    assert "may be cut" in err
