"""The demo's live screen. It fits a terminal of 80 by 24."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rich.console import Group
from rich.table import Table
from rich.text import Text

from kerbwatch.config.station import Instrument
from kerbwatch.model.methods import CLASSES
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.readings import Reading
from kerbwatch.model.results import Factor, Factors, Increments
from kerbwatch.model.sizes import MODES
from kerbwatch.model.time import iso, label
from kerbwatch.views.text import figure

_INCREMENTS = ("co", "co2", "no2", "nox", "pn")
_FACTORS = ("pn", "bc", "no2", *MODES, "co", "pm10")
_FACTOR_ROWS, _INSTRUMENT_ROWS = 6, 10


@dataclass(frozen=True, slots=True)
class InstrumentState:
    instrument: Instrument
    latest: Reading | None
    fault: str


@dataclass(frozen=True, slots=True)
class Screen:
    now_ms: int
    instruments: Sequence[InstrumentState]
    increments: Increments | None
    windows: Sequence[Factors]
    truth: Callable[[Factor], float]
    delivery: str
    page: str


def draw(screen: Screen) -> Group:
    title = Text.assemble(
        ("kerbwatch demo  ", "bold"),
        (" SIMULATED DATA ", "black on yellow"),
        f"  {iso(screen.now_ms - screen.now_ms % 1000)}  Ctrl-C stops",
    )
    return Group(
        title,
        _instruments(screen),
        _increments(screen.increments),
        *_factors(screen),
        Text.assemble(("Live page: ", "bold"), screen.page, (f"  {screen.delivery}", "dim")),
    )


def _table(*headings: str) -> Table:
    return Table(*headings, box=None, pad_edge=False, padding=(0, 1), header_style="bold underline")


def _instruments(screen: Screen) -> Table:
    table = _table("instrument", "model", "state", "latest reading")
    # Of more than fit, those in trouble come first.
    shown = sorted(screen.instruments, key=lambda state: not state.fault)[:_INSTRUMENT_ROWS]
    for state in shown:
        reading, values = state.latest, ""
        if state.fault:
            health, values = Text("fault", "red"), state.fault
        elif reading is None:
            health = Text("waiting", "yellow")
            values = f"its first reading takes up to {label(2 * state.instrument.interval_ms)}"
        else:
            health = (
                Text(" ".join(reading.flags), "yellow") if reading.flags else Text("ok", "green")
            )
            values = ", ".join(
                _amount(
                    name.removeprefix("wind_"),
                    reading.values[name],
                    unit_of(name, state.instrument.declared),
                )
                for name in state.instrument.quantities
                if name in reading.values and name != "no"
            )
            if "counts" in reading.values:
                values = (
                    f"scan of {iso(reading.time_ms)[11:16]}, {reading.values['counts']:.0f} counts"
                )
        table.add_row(state.instrument.name, state.instrument.model.name, health, Text(values))
    return table


def _increments(result: Increments | None) -> Text:
    if result is None or not result.increments:
        return Text("No increments")
    sector = "in" if result.in_sector else "outside"
    values = (
        _amount(name, one.value, one.unit)
        for name, one in result.increments.items()
        if name in _INCREMENTS
    )
    return Text.assemble(
        ("Kerbside minus background", "bold"),
        f", {label(result.interval_ms)} from {iso(result.time_ms)[11:16]} UTC,",
        f" wind {sector} the sector\n",
        ", ".join(values),
    )


def _factors(screen: Screen) -> list[Text | Table]:
    if not screen.windows:
        return [Text("Working out the factors of the preloaded past…")]
    first = screen.windows[0]
    nox = f" at {first.ef_nox_g_km:.3g} g NOx/km" if first.ef_nox_g_km else ""
    heading = Text.assemble(
        ("Emission factors", "bold"), f" ± 95 % (intervals), {first.method}{nox}"
    )
    table = _table("", *(label(w.window_ms) for w in screen.windows), "truth")
    cells: dict[tuple[str, str], dict[int, str]] = {}
    shown, reasons = {}, []
    for column, window in enumerate(screen.windows):
        for f in (f for f in window.factors if f.quantity in _FACTORS):
            shown[f.quantity, f.fleet] = f
            spread = (f.high - f.value) / abs(f.value or 1)
            cell = f"{figure(f.value, 3)} ±{spread:.0%} ({f.n})"
            cells.setdefault((f.quantity, f.fleet), {})[column] = cell
        for w in (w for w in window.withheld if w.quantity in _FACTORS):
            cells.setdefault((w.quantity, w.fleet), {})[column] = "withheld"
            reasons.append(f"{w.quantity} {w.fleet}, {label(window.window_ms)}: {w.reason}")
    keys = [key for key in cells if key[1] not in CLASSES or key[0] == "pn"]
    for name, fleet in sorted(keys, key=lambda key: _FACTORS.index(key[0]))[:_FACTOR_ROWS]:
        factor, row = shown.get((name, fleet)), cells[name, fleet]
        words = (name.removeprefix("pn_"), fleet * (fleet != "all"), factor.unit if factor else "")
        table.add_row(
            " ".join(filter(None, words)),
            *(row.get(column, "") for column in range(len(screen.windows))),
            figure(screen.truth(factor), 3) if factor else "",
        )
    return [heading, table, *(Text(why, "yellow", no_wrap=True) for why in reasons[:1])]


def _amount(name: str, value: float, unit: str) -> str:
    return f"{name} {value:.0f} {unit}" if abs(value) >= 100 else f"{name} {value:.3g} {unit}"
