import re

import pytest

from kerbwatch.config.ports import Line, SerialPort, TcpPort, VisaPort
from kerbwatch.config.servers import influx_from_url
from kerbwatch.config.shipped import station_template
from kerbwatch.config.station import Influx
from kerbwatch.model.errors import InputError
from kerbwatch.model.sector import Sector
from tests.support.stations import instrument, load, make_station
from tests.support.times import HOUR

TEMPLATE = station_template("street").read_text()


def edited(tmp_path, old, new):
    assert old in TEMPLATE
    path = tmp_path / "station.toml"
    path.write_text(TEMPLATE.replace(old, new, 1))
    return path


def test_the_template_describes_a_street(tmp_path):
    station = load(edited(tmp_path, "", ""))
    street = station.streets["main"]
    assert (street.sites, street.sector) == (("kerb", "roof"), Sector(105, 285))
    assert station.analysis.interval_ms == HOUR / 2
    assert station.analysis.windows_ms == (24 * HOUR, 168 * HOUR, 672 * HOUR)
    assert station.instruments["kerb-cpc"].ports["main"].line == Line(115200, 8, "N", 1)
    assert station.instruments["kerb-cpc"].port == SerialPort("/dev/serial/by-id/usb-kerb-cpc")
    assert station.instruments["roof-nox"].port == TcpPort("roof-nox.invalid", 3000)
    assert station.instruments["kerb-co"].port == VisaPort("TCPIP::kerb-co.invalid::9880::SOCKET")
    assert station.data_dir == tmp_path / "kerbwatch-state" / "my-station" / "real"


def test_every_key_that_the_template_comments_out_is_a_real_one(tmp_path):
    (tmp_path / "secrets").mkdir()
    (tmp_path / "secrets/processor").write_text("hunter2\n")
    text, count = re.subn(r"(?m)^# (\w+ = |\[+[\w.-]+\]+$)", r"\1", TEMPLATE)
    text = re.sub(r"(?m)^ef_nox = .*", "", text)  # ef_nox_table takes its place
    (tmp_path / "station.toml").write_text(text)
    station = load(tmp_path / "station.toml")
    assert count > 20
    assert station.broker.login.password == "hunter2"
    assert "hunter2" not in repr(station)
    assert station.molar_masses_g == {"styrene": 104.15}
    assert [one.tag for one in station.streets["main"].change.interventions] == ["2026-04-01"]


NOX_PORT = "/dev/serial/by-id/usb-kerb-nox"
CPC_PORT = "/dev/serial/by-id/usb-kerb-cpc"


@pytest.mark.parametrize(
    ("old", "new", "place", "advice"),
    [
        ("wind_sector =", "wind_secter =", 'street "main"', 'did you mean "wind_sector"?'),
        ("ef_nox =", "efnox =", 'street "main"', 'did you mean "ef_nox"?'),
        ("# id = 48", "north_offset = 4", 'instrument "kerb-co"', 'unknown key "north_offset"'),
        ("[analysis]", "[analyses]", "", 'did you mean "analysis"?'),
        ('"teledyne-200"', '"tapi200"', 'instrument "kerb-nox"', 'did you mean "teledyne-200'),
        ('"0.93 g/km"', '"0.93 g/kg"', 'street "main"', "use one of g/km, mg/km"),
        ('"0.93 g/km"', "0.93", 'street "main"', 'write it like "0.93 g/km"'),
        ('"0.93 g/km"', '"930 g/km"', 'street "main"', "from 0.001 to 50"),
        ('"30 min"', '"30 m"', "[analysis]", "use one of s, us, ms, min, h, d"),
        ('# min_coverage = "75 %"', "min_coverage = 0.75", "[analysis]", 'like "75 %"'),
        ("# url =", "url =", "[analysis]", "belongs to [influxdb], take the # off"),
        ('"30 min"', '"7 min"', "[analysis]", "divide a day"),
        ('"24 h", "7 d"', '"1 h", "7 d"', "[analysis]", "at least 10"),
        ('"105:285"', '"105-285"', 'street "main"', "write FROM:TO"),
        ('"105:285"', '"0:0"', 'street "main"', '"0:360" takes every direction'),
        ('role = "kerbside"', 'role = "curbside"', 'site "kerb"', 'did you mean "kerbside"?'),
        ('site = "kerb"', 'site = "krb"', 'instrument "kerb-nox"', "add [sites.krb], or did you"),
        ('["kerb", "roof"]', '["kerb"]', 'street "main"', 'add a site with role = "background"'),
        ('["kerb", "roof"]', '["kerb", "park"]', 'street "main"', 'there is no site "park"'),
        (CPC_PORT, NOX_PORT, 'instrument "kerb-cpc"', 'also that of "kerb-nox"; give each'),
        (CPC_PORT, f"ASRL{NOX_PORT}::INSTR", 'instrument "kerb-cpc"', 'also that of "kerb-nox"'),
        ("roof-nox.invalid:3000", "KERB-CO.invalid:9880", 'instrument "roof-nox"', '"kerb-co"'),
        ("by-id/usb-roof-cpc", "by-id/usb-kerb-cpc", 'instrument "roof-cpc"', 'computer = "NAME"'),
        (NOX_PORT, "ttyUSB0", 'instrument "kerb-nox"', "write a device"),
        ("# baud = 9600", 'baud = "9600"', 'instrument "kerb-nox"', "a whole number"),
        ('# framing = "8N1"', 'framing = "8-N-1"', 'instrument "kerb-nox"', 'like "8N1"'),
        ('"100 ms"', '"10 ms"', 'instrument "roof-wind"', "use 50ms to"),
        ('"Europe/Copenhagen"', '"Europe/Copenhagn"', "[station]", '"Europe/Copenhagen"?'),
        ('"my-station"', '"my/station #1"', "[station]", "only letters, digits"),
        ("[sites.roof]", '[sites."roof top"]', "[sites]", "only letters, digits"),
        ('label = "Kerbside"', 'label = "a\\u001b[2J"', 'site "kerb"', "control character"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_advice(tmp_path, old, new, place, advice):
    line = TEMPLATE[: TEMPLATE.index(old)].count("\n") + 1
    path = edited(tmp_path, old, new)
    with pytest.raises(InputError) as refusal:
        load(path)
    where = ", ".join(filter(None, (str(path), f"line {line}", place)))
    assert str(refusal.value).startswith(f"{where}: ")
    assert advice in str(refusal.value)


def test_broken_toml_is_refused_with_its_line(tmp_path):
    with pytest.raises(InputError, match=r"not valid TOML.*line 10,.*straight quotes"):
        load(edited(tmp_path, '"my-station"', "“my-station”"))


def test_two_names_for_one_device_are_a_duplicate(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    instruments = {
        "nox": instrument("kerb", "teledyne-200", str(tmp_path / "by-id")),
        "cpc": instrument("kerb", "tsi-3775", str(tmp_path / "ttyUSB0")),
    }
    with pytest.raises(InputError, match='also that of "nox"'):
        make_station(tmp_path, instruments)


def test_separate_computers_may_use_the_same_device_name(tmp_path):
    instruments = {site: instrument(site, "tsi-3775", "/dev/ttyUSB0") for site in ("kerb", "roof")}
    sites = {"sites.roof": {"role": "background", "computer": "cabin-2"}}
    assert len(make_station(tmp_path, instruments, **sites).instruments) == 2


def test_two_instruments_for_one_quantity_are_refused_unless_one_is_not_analysed(tmp_path):
    instruments = {"a": instrument("kerb", "tsi-3775"), "b": instrument("kerb", "tsi-3776")}
    with pytest.raises(InputError, match=r'"a" also measures pn.*analyse = false'):
        make_station(tmp_path, instruments)
    instruments["b"]["analyse"] = False
    assert not make_station(tmp_path, instruments).instruments["b"].analyse


def test_a_sector_without_wind_data_is_refused(tmp_path):
    with pytest.raises(InputError, match="wind_sector needs wind data"):
        make_station(tmp_path, street={"wind_sector": "225:105"})


def test_two_streets_may_share_a_background(tmp_path):
    tables = {
        "sites.ring": {"role": "kerbside"},
        "streets.ring": {"sites": ["ring", "roof"], "ef_nox": "1400 mg/km"},
    }
    streets = make_station(tmp_path, street={"sites": ["kerb", "roof"]}, **tables).streets
    assert [(s.kerbside, s.background, s.ef_nox_g_km) for s in streets.values()] == [
        ("kerb", "roof", 1),
        ("ring", "roof", pytest.approx(1.4)),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = edited(tmp_path, "", "")
    plain = load(path)
    path.write_text(TEMPLATE, encoding=encoding, newline="\r\n")
    assert load(path) == plain


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"url": "http://localhost:8086"}, "no database or bucket"),
        ({"url": "http://localhost", "database": "a", "token": "hunter2"}, "two InfluxDB versions"),
        ({"url": "http://me:hunter2@localhost", "database": "a"}, "only the server's address"),
        ({"url": "http://localhost", "bucket": "a", "token": "hunter2\r\nX: y"}, "line break"),
        ({"url": "http://localhost", "bucket": "a", "ca_file": "ca.crt"}, "start with https"),
    ],
)
def test_wrong_influx_settings_are_refused_without_showing_a_secret(tmp_path, keys, advice):
    with pytest.raises(InputError, match=advice) as refusal:
        make_station(tmp_path, influxdb=keys)
    assert "hunter2" not in str(refusal.value)


def test_an_influx_url_chooses_the_write_api():
    assert influx_from_url("http://me:p%40ss@localhost:8086/", {}) == Influx(
        "http://localhost:8086", "kerbwatch", "me", "p@ss"
    )
    assert influx_from_url("https://localhost?bucket=b&org=o", {"INFLUX_TOKEN": "t"}) == Influx(
        "https://localhost", bucket="b", org="o", token="t"
    )
