"""The progress of `analyse` and `report`: a bar on a terminal, and otherwise a rare log line."""

import logging
import os
import pty
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import kerbwatch
from kerbwatch.cli.progress import ProgressLog

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


@pytest.fixture
def options(tmp_path):
    """Those of an analysis with two periods, 2020 and 2021."""
    times = pd.date_range("2020-12-29", periods=144, freq="h", tz="UTC", name="time")
    nox = np.resize([50.0, 100, 150, 200], len(times))
    pd.DataFrame({"nox [ug/m3]": nox, "pm10 [ug/m3]": nox / 10}, times).to_csv(tmp_path / "k.csv")
    return "--kerbside", tmp_path / "k.csv", "--method", "slope", "--by", "year"


def read_until_closed(descriptor):
    shown = b""
    with open(descriptor, "rb", buffering=0) as screen:
        try:
            while part := screen.read(4096):
                shown += part
        except OSError:  # Linux reports the end of a pty as an error
            pass
    return shown.decode()


def on_a_terminal(monkeypatch, function, term="xterm"):
    """Call the function with stderr on a pty. Return its result and what the pty was sent."""
    screen, program = pty.openpty()
    with ThreadPoolExecutor(1) as pool:
        shown = pool.submit(read_until_closed, screen)
        with os.fdopen(program, "w", encoding="utf-8") as stderr, monkeypatch.context() as patch:
            patch.setenv("TERM", term)
            patch.setattr(sys, "stderr", stderr)
            result = function()
        return result, shown.result()


def test_a_terminal_gets_a_bar_and_stdout_stays_the_same(cli, monkeypatch, options):
    code, piped, remarks = cli("analyse", *options, "--json")
    assert (code, "Factors by year" in remarks) == (0, False)
    result, shown = on_a_terminal(monkeypatch, lambda: cli("analyse", *options, "--json"))
    assert result[:2] == (0, piped)
    assert all(words in shown for words in ("Factors by year", "0/2", "2/2"))
    assert shown.rindex(SHOW_CURSOR) > shown.rindex(HIDE_CURSOR)


def test_an_interrupted_report_gives_the_cursor_back(cli, monkeypatch, options, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("kerbwatch.processing.periods.run_method", interrupt)
    command = "report", *options, "--output", tmp_path / "it.html"
    result, shown = on_a_terminal(monkeypatch, lambda: cli(*command))
    assert result[:2] == (130, "") and "0/2" in shown
    assert shown.rindex(SHOW_CURSOR) > shown.rindex(HIDE_CURSOR)


def test_a_terminal_that_cannot_redraw_gets_no_bar(cli, monkeypatch, options):
    _, shown = on_a_terminal(monkeypatch, lambda: cli("analyse", *options), term="dumb")
    assert "per gram of NOx" in shown and "\x1b" not in shown and "Factors by year" not in shown


def test_the_python_interface_shows_no_progress(monkeypatch, options):
    result, shown = on_a_terminal(
        monkeypatch, lambda: kerbwatch.analyse(kerbside=options[1], method="slope", by="year")
    )
    assert (set(result.periods["period"]), shown) == ({"2020", "2021"}, "")


def test_without_a_terminal_only_slow_work_is_logged_now_and_then(caplog):
    caplog.set_level(logging.INFO, "kerbwatch")
    seconds = [0, 2, 4, 100, 103, 106, 112, 122, 200]
    progress = ProgressLog(iter(seconds).__next__)
    for description, total in (("Quick", 2), ("Slow", 5)):
        for done in range(total + 1):
            progress.report(description, done, total)
    assert caplog.messages == ["Slow: 2 of 5", "Slow: 4 of 5"]
