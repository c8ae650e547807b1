"""The scientist's tutorial, followed in order on copies of the two files that it downloads."""

import code
import re
import shlex
import shutil
from pathlib import Path

import pytest

import kerbwatch
from tests.support.manual import DOCS, commands

PAGE = "tutorials/first-factor.md"
TEXT = (DOCS / PAGE).read_text()
# The tests already run in an environment with kerbwatch installed.
INSTALLING = r"python3 -m venv |\. \.venv/bin/activate|pip install |mkdir "
# Each sentence that repeats a figure, and the output that it is taken from.
SENTENCES = {
    "adds 0.134 g of PM10 per km, over the 7923 hours": r"pm10 +all +0\.134\d .* 7923 ",
    "March gives twelve times as much as December": r"(?s)2010-12 +0\.033\d.*2011-03 +0\.40",
    "from 17 % to 7 %": r"nox +increment +7\.\d+ +1(6\.[5-9]|7\.[0-4])",
    "it finds a change at one of two": r"nox +increment +2 +1\n",
    "a dry road three times as much": r"pm10 +all +dry +0\.(19|20).*\n.* wet +0\.06[5-9]",
    "a fall of 37 %": r"ratio of pm10 to NOx .*: -37 %",
    "could easily miss even a halving": r"-37 % .*\n.* a fall of 6\d % or more",
}


class PastedInto(code.InteractiveConsole):
    """Python's prompt, which unlike a script needs an empty line after a function."""

    def showtraceback(self, *_, **__):
        raise

    showsyntaxerror = showtraceback


@pytest.fixture
def copies(reference):
    return reference / "data/stockholm-hornsgatan"


def test_the_addresses_are_those_that_the_copies_came_from(copies):
    source = r"From github.com/(\S+), commit (\w+), `(\S+)/\S+`, unchanged"
    address = "/".join(re.search(source, (copies / "SOURCE.md").read_text()).groups())
    assert f"data=https://raw.githubusercontent.com/{address}" in commands(PAGE)


def test_a_search_of_the_whole_year_does_not_judge_the_noisy_pm25_increment(copies):
    """Its weekly means in July are 1 to 6 µg/m³, but the weather model makes 0.1 of them."""
    air, weather = (
        copies / f"NORTRIP_input_data_example_{n}.txt" for n in ("airquality", "meteorology")
    )
    kerb, roof = (
        kerbwatch.read(air, select=site, timezone="UTC+1")[["pm25 [ug/m3]"]]
        for site in ("obs", "background")
    )
    met = kerbwatch.read(weather, timezone="UTC+1")
    result = kerbwatch.analyse(kerb, roof, met=met, method="change")
    assert list(result.changes.of) == ["kerbside"]
    assert "increment: the model misses the weekly means" in result.withheld.reason[0]


def test_each_step_prints_what_the_page_shows(copies, cli, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    python = PastedInto()

    def type_in(command):
        if download := re.fullmatch(r"curl -fL -o (\S+) \$data/(\S+)", command):
            shutil.copy(copies / download[2], download[1])
            return ""
        if re.match(f"{INSTALLING}|data=", command):
            return ""
        command, _, file = command.partition(" > ")
        program, *words = shlex.split(command)
        status, out, err = cli(*words)
        assert (program, status) == ("kerbwatch", 0), err
        if file:
            Path(file).write_text(out)
            return err
        return err + out

    printed, everything = "", ""
    for language, block in re.findall(r"(?s)```(\w+)\n(.*?)```", TEXT):
        if language == "text":
            shown = [line for line in block.splitlines() if line]
            assert [line for line in printed.splitlines() if line in shown][: len(shown)] == shown
            continue
        if language == "sh":
            printed = "".join(map(type_in, block.replace("\\\n", "").splitlines()))
        else:
            for line in block.splitlines():
                python.push(line)
            printed = capsys.readouterr().out
        everything += printed

    for sentence, output in SENTENCES.items():
        assert sentence in " ".join(TEXT.split()) and re.search(output, everything), sentence
    assert "Scatter" in Path("report.html").read_text()
    # The ratio of the increments is from the files' SOURCE.md.
    factor = python.locals["result"].factors.set_index("quantity").loc["pm10", "value"]
    assert factor == pytest.approx(0.18752 * 0.716, rel=1e-5)
    wet = python.locals["weather"]["road_wetness [a.u.]"] > 0.5
    assert wet["2010-10-01":"2010-11-25"].mean() > 3 * wet["2010-08-06":"2010-09-30"].mean()
