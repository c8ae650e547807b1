"""The commands on the manual's pages about analysing files, typed into a shell."""

from tests.support.example_files import write_files
from tests.support.manual import commands_to_type, examples, typed, unused_patterns

TUTORIAL = "tutorials/first-factor.md"  # test_first_factor.py follows it
PAGES = [
    TUTORIAL,
    "campaigns.md",
    "carbon.md",
    "change.md",
    "dilution-model.md",
    "export.md",
    "files.md",
    "methods.md",
    "pmf.md",
    "report.md",
    "single-site.md",
    "sources.md",
    "uncertainty.md",
]
# What is not run here, and what runs it.
ELSEWHERE = {
    r"kerbwatch demo ": "tests/cli/test_demo.py",
    r".*(--stamp end --by month|wood-smoke)": "tests/cli/test_methods_on_real_data.py",
    r".*(polar_data|London_|example_airquality.*--ef-nox)": "tests/cli/test_campaigns.py",
    r".*(--method (pmf|plume|single-site)|hornsgatan)": "tests/cli/test_methods_on_real_data.py",
    r".* --method change": "tests/processing/methods/test_change.py",
    r".* station\.toml": "tests/manual/test_station_commands.py, which has a running station",
}


def test_each_exception_is_of_a_command_that_the_pages_have():
    assert unused_patterns(PAGES, ELSEWHERE) == []


def test_the_commands_on_files(tmp_path, reference):
    write_files(tmp_path, reference)
    (tmp_path / "ebas.toml").write_text(examples("export.md", "toml")[0])
    for command in commands_to_type([page for page in PAGES if page != TUTORIAL], ELSEWHERE):
        typed(command, tmp_path)
    written = {path.suffix for path in tmp_path.iterdir() if path.stat().st_size}
    assert written >= {".html", ".nc", ".nas"}
