"""The table [alarms]."""

from datetime import time

import pytest

from kerbwatch.model.errors import InputError
from tests.support.inboxes import SECRET
from tests.support.manual import examples
from tests.support.stations import load, make_station, write_station

URL = f"json://127.0.0.1/{SECRET}"


def test_the_manuals_example_with_the_secrets_as_systemd_passes_them(tmp_path, monkeypatch):
    path = write_station(tmp_path)
    path.write_text(path.read_text() + examples("how-to/watch-a-station.md", "toml")[0])
    (tmp_path / "secrets_alarms").write_text(examples("how-to/watch-a-station.md", "text")[0])
    (tmp_path / "secrets_heartbeat").write_text(f"https://example.org/{SECRET}\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    station = load(path)
    alarms = station.alarms
    assert [(str(one), one.url.partition("to=")[2]) for one in alarms.destinations] == [
        ("destination 1 (mailtos, recipient 1)", "ann@example.org"),
        ("destination 1 (mailtos, recipient 2)", "bo@example.org"),
        ("destination 2 (jsons)", ""),
    ]
    assert (alarms.daily_summary, alarms.heartbeat_url[-10:]) == (time(7), SECRET)
    assert SECRET not in repr(station) and "PASSWORD" not in repr(station)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({}, "there is nobody to tell"),
        ({"sendto": URL}, 'did you mean "send_to"'),
        ({"heartbeat": "http://127.0.0.1", "daily_summary": "07:00"}, "nobody to tell"),
        ({"send_to": [URL, SECRET]}, "destination 2 is not one URL"),
        ({"send_to": f"{URL}, {URL}2"}, "destination 1 is not one URL"),
        ({"send_to": f"# {URL}"}, "has only comments"),
        ({"send_to": [URL], "send_to_file": "x"}, "keep one"),
        ({"send_to": URL, "daily_summary": "7 am"}, 'like "07:00"'),
        ({"send_to": URL, "start_after": 5}, 'write it like "3min"'),
        ({"heartbeat": SECRET}, "starts with https://"),
    ],
)
def test_a_mistake_is_explained_without_the_secret(tmp_path, keys, advice):
    with pytest.raises(InputError, match=advice) as error:
        make_station(tmp_path, alarms=keys)
    assert SECRET not in str(error.value)


def test_only_the_processor_needs_the_secret_file(tmp_path, cli):
    instruments = {"cpc": {"site": "kerb", "model": "tsi-3775", "port": "/dev/absent"}}
    path = write_station(tmp_path, instruments, alarms={"send_to_file": "secrets/alarms"})
    path.write_text(path.read_text() + '[broker]\nhost = "localhost"\n')
    assert cli("check", path)[0] == 0
    assert cli("run", path, "--only", "acquire", "--dry-run")[0] == 0
    for command in (("run", path, "--dry-run"), ("check", path, "--test-alarm")):
        code, _, errors = cli(*command)
        assert code == 2 and "secrets/alarms" in errors
