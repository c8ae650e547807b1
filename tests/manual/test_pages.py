"""The manual as a whole, and the commands of the README and the pages for developers."""

import shlex

from tests.manual import test_analysis_commands, test_station_commands
from tests.support.example_files import write_files
from tests.support.manual import (
    README,
    commands,
    commands_to_type,
    every_page,
    examples,
    unused_patterns,
)

PAGES = [README, "performance.md", "reference/python.md"]
# What is not run here, and what runs it.
ELSEWHERE = {
    r"make test\b": ".ci/run",
    r"make bench\b": "nothing: speed is not for a test to judge",
    r"make demo\b": "tests/cli/test_demo.py",
    r".* station\.toml": "tests/manual/test_station_commands.py",
}


def test_every_page_with_commands_or_python_is_taken_by_one_test_file():
    taken = PAGES + test_analysis_commands.PAGES + test_station_commands.PAGES
    with_code = [page for page in every_page() if commands(page) or examples(page, "python")]
    assert [page for page in with_code if taken.count(page) != 1] == []


def test_each_exception_is_of_a_command_that_the_pages_have():
    assert unused_patterns(PAGES, ELSEWHERE) == []


def test_the_commands_on_files(tmp_path, reference, cli, monkeypatch):
    write_files(tmp_path, reference)
    monkeypatch.chdir(tmp_path)
    for command in commands_to_type(PAGES, ELSEWHERE):
        program, *arguments = shlex.split(command, comments=True)
        code, _, errors = cli(*arguments)
        assert (program, code) == ("kerbwatch", 0), f"{command}\n{errors}"
    assert {"all.html", "kerb.nc"} <= {path.name for path in tmp_path.iterdir()}
