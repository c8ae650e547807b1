"""The table [simulation]: what is imperfect about a simulated station. A real run ignores it.

Concentrations are in each quantity's standard unit.

This one has a counter that reads 10 % low, a NOx analyser that drifts, and a CO zero that was set
wrongly at a visit:

    [simulation]
    service_interval = "14 d"
    serviced = 2026-03-01
    background_source = { pn = "3000 1/cm3", nox = "10 ug/m3" }
    per_degree = { pn = "-3 %" }

    [[simulation.drift]]
    instrument = "kerb-cpc"
    span = "-10 %"

    [[simulation.drift]]
    instrument = "kerb-nox"
    quantities = ["no", "nox"]
    zero_per_day = "0.2 ppb"
    span_per_day = "-0.1 %"

    [[simulation.step]]
    instrument = "kerb-co"
    at = 2026-03-01T09:30:00Z
    zero = "0.1 mg/m3"

    [[simulation.fleet_change]]
    at = 2026-04-01
    ratios = { pn = 0.4, bc = 0.8 }

An instrument reads (1 + span error) × true value + zero error, adds its noise, and raises no flag.
It reads zero air and span gas with the same errors, so a check finds them. Drift is linear, and
starts again at each service. A step stays through later services; to end it, add an opposite one.
The errors of several tables add up, and a span error stops at −100 %. NO2 is found by difference,
so it shows an error in only one of NO and NOx. A sizer (as `pn`) and a traffic counter take only a
span error, and weather sensors none.

The background source varies over about three hours, between nothing and four times its mean,
whatever the traffic and the wind. Its NOx is 80 % NO, its particles have the background's sizes,
and a PM fraction gets at least as much as a finer one.

A fleet change multiplies the factors of both classes of vehicles, and is complete at the first
multiple of five minutes from `at` on. Several multiply. `per_degree` is compounded: −3 % gives 0.74
times the factor at 20 °C, and 1.36 times at 0 °C. In `rooftop` it comes on top of the design's own.
NO2 changes with NOx unless it is named, and NO is the rest. A PM fraction that is not named changes
by the same mass as the next finer one. NO2 is capped at NOx, and each PM fraction at the coarser
ones. True factors follow the fleet and the temperature, and are those of the tailpipe. They do not
depend on an instrument's errors, the background or `ozone_chemistry`.

A benchmark can put these classes on a station with `replace(station, simulation=Simulation(…))`,
and give that to `streets_by_site`, `past_readings`, `Truth` or `Rig`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial

from kerbwatch.config.section import Section
from kerbwatch.model.errors import suggest
from kerbwatch.model.quantities import QUANTITIES
from kerbwatch.model.time import DAY_MS, HOUR_MS, format_duration
from kerbwatch.model.units import parse_difference

SOURCE_QUANTITIES = ("nox", "co", "co2", "bc", "pm1", "pm25", "pm10", "pn")
FLEET_QUANTITIES = (*SOURCE_QUANTITIES, "no2")
_TRAFFIC_COUNTS = ("ldv", "hdv", "traffic")
_MEASURED = (*FLEET_QUANTITIES, "no", "o3", *_TRAFFIC_COUNTS)


@dataclass(frozen=True, slots=True)
class Drift:
    """An instrument's error in one quantity: what a service leaves, and how that grows daily.

    reading = (1 + span error / 100) · true value + zero error
    """

    instrument: str
    quantity: str  # "pn" for a sizer
    zero: float = 0.0
    zero_per_day: float = 0.0
    span_percent: float = 0.0  # -10 reads 10 % low
    span_percent_per_day: float = 0.0


@dataclass(frozen=True, slots=True)
class Step:
    """A lasting change in an instrument's error in one quantity, as after a faulty calibration."""

    instrument: str
    quantity: str
    at_ms: int
    zero: float = 0.0
    span_percent: float = 0.0


@dataclass(frozen=True, slots=True)
class FleetChange:
    """A lasting change in the emission factors of all vehicles."""

    at_ms: int
    ratios: Mapping[str, float]  # by quantity, the factor afterwards divided by the factor before


@dataclass(frozen=True, slots=True)
class Simulation:
    """The table [simulation]. By default the instruments are exact and the fleet is constant."""

    drifts: tuple[Drift, ...] = ()
    steps: tuple[Step, ...] = ()
    service_interval_ms: int = 28 * DAY_MS  # each routine service takes the drift back to nothing
    serviced_ms: int = 0  # the time of any one routine service
    background_source: Mapping[str, float] = field(default_factory=dict)  # its mean, by quantity
    fleet_changes: tuple[FleetChange, ...] = ()
    percent_per_degree: Mapping[str, float] = field(default_factory=dict)  # of emission factors
    has_ozone_chemistry: bool = False  # whether the ozone that NO consumes becomes NO2


def quantities_with_errors(measured: Collection[str]) -> list[str]:
    """Return the quantities in which an instrument that measures these can be given an error."""
    if "pn_sizer" in measured:
        return ["pn"]  # all the channels of a sizer share one span error
    # An analyser that measures NOx finds NO2 by difference, so NO2 has no error of its own.
    derived = "no2" if "nox" in measured else ""
    return [name for name in measured if name in _MEASURED and name != derived]


def read_simulation(
    section: Section, measured: Mapping[str, Collection[str]], zone: str
) -> Simulation:
    """Read the table [simulation]. `measured` has each instrument's quantities, by its name."""
    default_interval = format_duration(Simulation().service_interval_ms)
    measures_ozone = any("o3" in quantities for quantities in measured.values())
    return Simulation(
        drifts=tuple(one for row in section.rows("drift") for one in _read_drifts(row, measured)),
        steps=tuple(
            one for row in section.rows("step") for one in _read_steps(row, measured, zone)
        ),
        #: service_interval, serviced: How often a service resets the drift, and the time of one.
        service_interval_ms=section.duration_ms("service_interval", default_interval, HOUR_MS),
        serviced_ms=section.time_ms("serviced", zone, 0),
        background_source=_read_background_source(section),
        fleet_changes=tuple(_read_fleet_change(row, zone) for row in section.rows("fleet_change")),
        percent_per_degree=_read_percent_per_degree(section),
        #: ozone_chemistry [`true` if measured]: Whether consumed ozone becomes NO2.
        has_ozone_chemistry=section.switch("ozone_chemistry", measures_ozone),
    )


def _read_drifts(row: Section, measured: Mapping[str, Collection[str]]) -> list[Drift]:
    instrument, names = _read_instrument_and_quantities(row, measured)
    drifts = [
        Drift(
            instrument,
            name,
            #: zero, span: The errors straight after a service.
            zero=_read_zero(row, "zero", name, measured[instrument]),
            #: zero_per_day, span_per_day: Their daily growth.
            zero_per_day=_read_zero(row, "zero_per_day", name, measured[instrument]),
            span_percent=row.amount("span", "%", "0 %", -100, 1000),
            span_percent_per_day=row.amount("span_per_day", "%", "0 %", -100, 100),
        )
        for name in names
    ]
    _finish_with_one_of(row, "zero", "zero_per_day", "span", "span_per_day")
    return drifts


def _read_steps(row: Section, measured: Mapping[str, Collection[str]], zone: str) -> list[Step]:
    instrument, names = _read_instrument_and_quantities(row, measured)
    at_ms = _read_time_ms(row, zone)
    #: zero, span: A lasting change in the errors.
    steps = [
        Step(
            instrument,
            name,
            at_ms,
            zero=_read_zero(row, "zero", name, measured[instrument]),
            span_percent=row.amount("span", "%", "0 %", -100, 1000),
        )
        for name in names
    ]
    _finish_with_one_of(row, "zero", "span")
    return steps


def _finish_with_one_of(row: Section, *keys: str) -> None:
    row.finish()
    if not any(row.has(key) for key in keys):
        row.fail(None, f'it changes nothing; give any of {", ".join(keys)}, like span = "-10 %"')


def _read_instrument_and_quantities(
    row: Section, measured: Mapping[str, Collection[str]]
) -> tuple[str, list[str]]:
    if not measured:
        row.fail(None, "the station has no instrument; add one, or remove this table")
    #: instrument (text): Which instrument.
    instrument = row.choice("instrument", measured, "instrument")
    possible = quantities_with_errors(measured[instrument])
    if not possible:
        row.fail(
            "instrument",
            f'"{instrument}" cannot be given an error; that is simulated only for instruments that'
            f" measure {', '.join(_MEASURED)} or sizes",
        )
    #: quantities [all]: Which of its quantities.
    names = row.texts("quantities", possible)
    if not names:
        row.fail("quantities", f'quantities is empty; write it like ["{possible[0]}"]')
    for name in names:
        if name == "no2" and "nox" in possible:
            row.fail("quantities", 'no2 is nox minus no; give the error to "nox", "no" or both')
        if name not in possible:
            advice = suggest(name, possible)
            row.fail("quantities", f'"{instrument}" cannot be given an error in "{name}"; {advice}')
    return instrument, list(dict.fromkeys(names))


def _read_zero(row: Section, key: str, name: str, measured: Collection[str]) -> float:
    if not row.has(key):
        return 0.0
    if "pn_sizer" in measured or name in _TRAFFIC_COUNTS:
        row.fail(key, "a sizer or a traffic counter has no zero error; give it only a span error")
    return _read_concentration(row, key, name)


def _read_concentration(section: Section, key: str, name: str) -> float:
    return section.parsed(key, partial(parse_difference, quantity=QUANTITIES[name]), "")


def _read_time_ms(row: Section, zone: str) -> int:
    #: at: When it happens.
    row.need("at", "2026-03-01T09:30:00Z")
    return row.time_ms("at", zone, 0)


def _read_background_source(section: Section) -> dict[str, float]:
    means = {}
    #: background_source (table): Mean concentrations added everywhere but at the kerbside.
    with section.table("background_source") as table:
        for name in filter(table.has, SOURCE_QUANTITIES):
            means[name] = _read_concentration(table, name, name)
            if means[name] < 0:
                table.fail(name, f"{name} is what the source adds, so it must not be negative")
    return means


def _read_fleet_change(row: Section, zone: str) -> FleetChange:
    at_ms = _read_time_ms(row, zone)
    #: ratios (table): What multiplies the emission factors, like `{ pn = 0.4 }`.
    row.need("ratios", "{ pn = 0.4 }")
    with row.table("ratios") as table:
        names = filter(table.has, FLEET_QUANTITIES)
        ratios = {name: table.number(name, 1, 0.001, 1000) for name in names}
    if not ratios:
        row.fail("ratios", "ratios is empty; write it like { pn = 0.4 }")
    row.finish()
    return FleetChange(at_ms, ratios)


def _read_percent_per_degree(section: Section) -> dict[str, float]:
    #: per_degree (table): A factor's change per degree above 10 °C, like `{ pn = "-3 %" }`.
    with section.table("per_degree") as table:
        names = filter(table.has, FLEET_QUANTITIES)
        return {name: table.amount(name, "%", "-3 %", -20, 20) for name in names}
