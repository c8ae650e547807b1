"""The demo's live screen. It fits a terminal of 80 by 24."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rich.console import Group
from rich.table import Table
from rich.text import Text

from kerbwatch.config.station import Instrument
from kerbwatch.model.methods import CLASSES
from kerbwatch.model.pollutants import can_declare
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.readings import Reading
from kerbwatch.model.results import Factor, Factors, Increments, Withheld
from kerbwatch.model.sizes import MODES
from kerbwatch.model.time import format_duration, format_iso
from kerbwatch.views.text import significant

# There is room for only these of the built-in quantities. Declared pollutants are shown as well.
_INCREMENTS = ("co", "co2", "no2", "nox", "pn")
_FURTHER_FACTORS = ("bc", "no2", *MODES, "co", "pm10")  # after pn and the declared pollutants
_MAX_FACTOR_ROWS = 6
_MAX_INSTRUMENT_ROWS = 10


@dataclass(frozen=True, slots=True)
class InstrumentState:
    instrument: Instrument
    latest: Reading | None
    fault: str  # empty if it has none


@dataclass(frozen=True, slots=True)
class Screen:
    """Everything that the screen shows at one time."""

    now_ms: int
    instruments: Sequence[InstrumentState]
    increments: Increments | None
    windows: Sequence[Factors]  # of one method
    truth: Callable[[Factor], float]
    servers: str  # names the MQTT broker and InfluxDB
    page: str  # the live page's address


def draw(screen: Screen) -> Group:
    title = Text.assemble(
        ("kerbwatch demo  ", "bold"),
        (" SIMULATED DATA ", "black on yellow"),
        f"  {format_iso(screen.now_ms - screen.now_ms % 1000)}  Ctrl-C stops",
    )
    return Group(
        title,
        _instruments(screen),
        _increments(screen.increments),
        *_factors(screen),
        Text.assemble(("Live page: ", "bold"), screen.page, (f"  {screen.servers}", "dim")),
    )


def _empty_table(*headings: str) -> Table:
    return Table(*headings, box=None, pad_edge=False, padding=(0, 1), header_style="bold underline")


def _instruments(screen: Screen) -> Table:
    table = _empty_table("instrument", "model", "state", "latest reading")
    # Faulty instruments come first, so that they are not cut off.
    faulty_first = sorted(screen.instruments, key=lambda state: not state.fault)
    for state in faulty_first[:_MAX_INSTRUMENT_ROWS]:
        instrument, reading = state.instrument, state.latest
        if state.fault:
            health, text = Text("fault", "red"), state.fault
        elif reading is None:
            health = Text("waiting", "yellow")
            text = f"its first reading takes up to {format_duration(2 * instrument.interval_ms)}"
        elif reading.flags:
            health = Text(" ".join(reading.flags), "yellow")
            text = _describe_reading(instrument, reading)
        else:
            health, text = Text("ok", "green"), _describe_reading(instrument, reading)
        table.add_row(instrument.name, instrument.model.name, health, Text(text))
    return table


def _describe_reading(instrument: Instrument, reading: Reading) -> str:
    if "counts" in reading.values:  # a sizer's scan
        return f"scan of {_time_of_day(reading.time_ms)}, {reading.values['counts']:.0f} counts"
    amounts = []
    for name in instrument.quantities:
        # To fit the line, NO is left out and the wind's names are shortened.
        if name in reading.values and name != "no":
            unit = unit_of(name, instrument.declared)
            amounts.append(_amount(name.removeprefix("wind_"), reading.values[name], unit))
    return ", ".join(amounts)


def _increments(result: Increments | None) -> Text:
    if result is None or not result.increments:
        return Text("No increments")
    amounts = [
        _amount(name, increment.value, increment.unit)
        for name, increment in result.increments.items()
        if name in _INCREMENTS or can_declare(name)
    ]
    return Text.assemble(
        ("Kerbside minus background", "bold"),
        f", {format_duration(result.interval_ms)} from {_time_of_day(result.time_ms)} UTC,",
        f" wind {'in' if result.in_sector else 'outside'} the sector\n",
        ", ".join(amounts),
    )


def _factors(screen: Screen) -> list[Text | Table]:
    """Return a heading, the table of factors, and a line that names the cautions.

    Without cautions, that line has the reason for the first factor that is withheld.
    """
    if not screen.windows:
        return [Text("Computing the factors of the simulated history…")]
    first = screen.windows[0]
    has_total = any(f.total_high is not None for one in screen.windows for f in one.factors)
    legend = "± sampling ± total, 95 % (n)" if has_total else "± 95 % sampling interval (n)"
    heading = Text.assemble(("Emission factors", "bold"), f" {legend}, {first.method}")
    if first.ef_nox_g_km:
        heading.append(f" at {first.ef_nox_g_km:.3g} g NOx/km")
    quantities = _factor_quantities(screen.windows)
    parts: list[Text | Table] = [heading, _factor_table(screen, quantities)]
    cautions = dict.fromkeys(
        f"{caution.quantity} {caution.code}".strip()
        for window in screen.windows
        for caution in window.cautions
    )
    if cautions:
        text = f"! Cautions (see the live page): {', '.join(cautions)}"
        return [*parts, Text(text, "yellow", no_wrap=True, overflow="ellipsis")]
    for window in screen.windows:
        for withheld in window.withheld:
            if withheld.quantity in quantities:
                which = f"{withheld.quantity} {withheld.fleet}, {format_duration(window.window_ms)}"
                return [*parts, Text(f"{which}: {withheld.reason}", "yellow", no_wrap=True)]
    return parts


def _factor_quantities(windows: Sequence[Factors]) -> list[str]:
    """Return the quantities whose factors are shown, in the order of their rows."""
    names = {result.quantity for window in windows for result in _results(window)}
    return ["pn", *sorted(filter(can_declare, names)), *_FURTHER_FACTORS]


def _factor_table(screen: Screen, quantities: list[str]) -> Table:
    """Tabulate the factors, with a row for each quantity and fleet and a column for each window."""
    by_row: dict[tuple[str, str], dict[int, Factor | Withheld]] = {}
    for column, window in enumerate(screen.windows):
        for result in _results(window):
            # Only particle number has rows for light and heavy vehicles.
            has_row = result.quantity == "pn" or result.fleet not in CLASSES
            if result.quantity in quantities and has_row:
                by_row.setdefault((result.quantity, result.fleet), {})[column] = result
    table = _empty_table(
        "", *(format_duration(window.window_ms) for window in screen.windows), "truth"
    )
    in_order = sorted(by_row, key=lambda key: quantities.index(key[0]))
    for quantity, fleet in in_order[:_MAX_FACTOR_ROWS]:
        results = [by_row[quantity, fleet].get(column) for column in range(len(screen.windows))]
        factors = [result for result in results if isinstance(result, Factor)]
        name = quantity.removeprefix("pn_") if quantity in MODES else quantity
        if fleet != "all":
            name += f" {fleet}"
        truth = ""
        if factors:
            name += f" {factors[-1].unit}"
            truth = significant(screen.truth(factors[-1]), 3)
        table.add_row(name, *map(_factor_cell, results), truth)
    return table


def _results(window: Factors) -> list[Factor | Withheld]:
    return [*window.factors, *window.withheld]


def _factor_cell(result: Factor | Withheld | None) -> Text | str:
    if result is None:
        return ""
    if isinstance(result, Withheld):
        return "withheld"
    text = significant(result.value, 3)
    for high in (result.high, result.total_high):
        if high is not None:
            text += f" ±{(high - result.value) / abs(result.value or 1):.0%}"
    text += f" ({result.n})"
    return Text(f"{text} !", "yellow") if result.cautions else text


def _amount(name: str, value: float, unit: str) -> str:
    return f"{name} {value:.0f} {unit}" if abs(value) >= 100 else f"{name} {value:.3g} {unit}"


def _time_of_day(time_ms: int) -> str:
    return format_iso(time_ms)[11:16]
