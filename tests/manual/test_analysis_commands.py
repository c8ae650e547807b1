"""The commands and tables on the manual's pages about analysing files."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import kerbwatch
from tests.support.example_files import write_files
from tests.support.manual import DOCS, PROJECT, commands_to_type, examples, unused_patterns

HOW_TO = [
    "how-to/analyse-a-campaign.md",
    "how-to/find-sources.md",
    "how-to/read-files.md",
    "how-to/report-and-export.md",
    "how-to/test-for-change.md",
]
PAGES = [*HOW_TO, "tutorials/first-factor.md"]  # test_first_factor.py follows the tutorial
# What is not run here, and what runs it.
ELSEWHERE = {
    r".* --method (pmf|wood-smoke)": "tests/cli/test_methods_on_real_data.py",
    r".*polar_data": "tests/cli/test_campaigns.py",
    r".* --method change": "tests/processing/methods/test_change.py",
    r".* station\.toml": "tests/manual/test_station_commands.py, which has a running station",
}


@pytest.fixture
def files(tmp_path, reference, monkeypatch):
    write_files(tmp_path, reference)
    monkeypatch.chdir(tmp_path)


def test_each_exception_is_of_a_command_that_the_pages_have():
    assert unused_patterns(HOW_TO, ELSEWHERE) == []


def test_the_commands_on_files(files, cli):
    Path("ebas.toml").write_text(examples("how-to/report-and-export.md", "toml")[0])
    for command in commands_to_type(HOW_TO, ELSEWHERE):
        program, *words = shlex.split(command.partition(" > ")[0])
        status, _, err = cli(*words)
        assert (program, status) == ("kerbwatch", 0), f"{command}\n{err}"
    written = {path.suffix for path in Path().iterdir() if path.stat().st_size}
    assert written >= {".html", ".nc", ".nas"}


def test_the_table_of_nox_factors(files):
    Path("factors.csv").write_text(*examples("how-to/analyse-a-campaign.md", "csv"))
    result = kerbwatch.analyse("kerb.csv", "roof.csv", ef_nox_table="factors.csv")
    # The files have 200 particles/cm³ for each µg/m³ of NOx, in 2026.
    assert list(result.factors["value"]) == pytest.approx([2e14 * 0.61])


def test_the_weekly_profile(tmp_path):
    (start,) = examples("how-to/read-files.md", "csv")
    (tmp_path / "week.csv").write_text(start + "".join(f"{h},1,1,1\n" for h in range(1, 24)))
    week = {"start": "2026-03-02", "end": "2026-03-09"}
    counts = kerbwatch.read(tmp_path / "week.csv", daily_total=10_000, **week)["traffic [1/h]"]
    assert counts.sum() == pytest.approx(70_000)
    assert counts.iloc[0] == pytest.approx(0.8 * counts.iloc[1])
    assert counts.index[0] == pd.Timestamp("2026-03-02", tz="UTC")


def test_the_page_on_cautions_has_every_code():
    sources = "".join(path.read_text() for path in (PROJECT / "kerbwatch/processing").rglob("*.py"))
    listed = re.findall(r"(?m)^\| `(\w+)` \|", (DOCS / "reference/cautions.md").read_text())
    assert set(listed) == set(re.findall(r'Caution\(\s*"(\w+)"', sources))
