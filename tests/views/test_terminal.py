from rich.console import Console

from kerbwatch.model.results import Caution, Factor, Factors
from kerbwatch.views import terminal
from tests.support.times import DAY, HOUR


def test_a_factor_with_a_caution_is_marked_and_the_caution_is_named_once():
    total = {"total_low": 1.4, "total_high": 2.6}
    factors = [
        Factor("nox-tracer", "co", "all", "g/km", 2.0, 1.8, 2.2, 48, cautions=["offset"], **total),
        Factor("nox-tracer", "no2", "all", "g/km", 0.1, 0.09, 0.11, 48),
    ]
    cautions = [Caution("offset", "co", "The co increment has an offset.")]
    windows = [
        Factors("main", "nox-tracer", HOUR, days * DAY, DAY, 1.0, factors, [], [], cautions)
        for days in (1, 7)
    ]
    console = Console(width=80, color_system=None)
    with console.capture() as screen:
        console.print(terminal.draw(terminal.Screen(DAY, [], None, windows, lambda _: 1.0, "", "")))
    lines = {line.split()[0]: line.strip() for line in screen.get().splitlines()}
    assert "± sampling ± total" in lines["Emission"]
    assert lines["co"].count("2.00 ±10% ±30% (48) !") == 2
    assert lines["no2"].count("0.100 ±10% (48)") == 2 and "!" not in lines["no2"]
    assert lines["!"] == "! Cautions (see the live page): co offset"
