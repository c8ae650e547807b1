"""The pages that are generated from the code."""

import pytest

from docgen import keys
from docgen.descriptions import descriptions_in
from docgen.pages import COMMITTED, REFERENCE, commands_page, committed_pages
from kerbwatch.config.station import Model
from kerbwatch.drivers.catalogue import BUILT_IN_MODELS


@pytest.fixture(scope="module")
def pages():
    return committed_pages()


def test_every_key_has_a_description():
    assert keys.problems() == []


@pytest.mark.parametrize("name", COMMITTED)
def test_the_committed_page_is_current(pages, name):
    assert (REFERENCE / name).read_text() == pages[name], "run make docs"


@pytest.mark.parametrize(
    "row",
    [
        "`name` | text, required |",
        '`keep_journal` | duration, `"30 d"` |',
        "`ef_nox` | g/km |",
        "`valves` | `remote` (default) `own` |",
        '`timeout` `command_gap` | duration, `"2 s"`; `"0 s"` |',
    ],
)
def test_types_and_defaults_come_from_the_code_that_reads_a_key(pages, row):
    assert row in pages["station-file.md"]


def test_a_key_without_a_description_is_found_though_another_model_has_one(monkeypatch):
    licor = BUILT_IN_MODELS["licor-820"]

    def read_settings(section):
        section.amount("min_flow", "l/min", "1 l/min", 0, 5)
        return licor.read_settings(section)

    changed = Model(licor.name, ("co2",), licor.line, "1 s", read_settings, licor.driver)
    monkeypatch.setitem(BUILT_IN_MODELS, licor.name, changed)
    monkeypatch.setattr(keys, "every_key", keys.every_key.__wrapped__)
    (problem,) = keys.problems()
    assert problem.startswith("instruments.NAME.min_flow has no description")


def test_a_malformed_description_is_refused_with_its_line(tmp_path):
    (tmp_path / "driver.py").write_text("\n#: The lowest flow.\n")
    with pytest.raises(ValueError, match="line 2: write this like"):
        descriptions_in(tmp_path / "driver.py")


def test_the_page_of_commands_has_required_and_shared_options():
    page = commands_page()
    assert "kerbwatch import STATION.toml FILE ... --site NAME [OPTIONS]\n" in page
    assert "`--ef-nox-error PERCENT` | the NOx factor's 95 % uncertainty" in page
    assert page.count("`--timezone ZONE`") == 1
