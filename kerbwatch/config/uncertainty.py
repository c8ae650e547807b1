"""The errors that a user states for the instruments, and the values of the user's inventory.

An error is the half-width of a 95 % interval. If a street or any of its instruments states one,
each factor gets a total interval beside its sampling interval.

A pollutant's name alone gives each site an independent error of that size. `kerbside.` or
`background.` before it means one site. Either way it replaces what the instrument there states.
`shared.` is a further span error that both sites have in common, as from one gas cylinder. An
inventory's factor is for the fleet, or for a class as in `hdv.pn = 2e15`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from kerbwatch.config.section import Section
from kerbwatch.model.errors import suggest
from kerbwatch.model.methods import CLASSES, FUELS
from kerbwatch.model.pollutants import can_declare, declare
from kerbwatch.model.quantities import QUANTITIES, is_emitted, is_pollutant, quantity
from kerbwatch.model.units import parse_amount, parse_difference

SITES = ("kerbside", "background")
_FLEETS = ("all", *CLASSES, *FUELS)


@dataclass(frozen=True, slots=True)
class CalibrationError:
    """The half-width of the 95 % interval of an instrument's span or zero."""

    kind: str  # "span" or "zero"
    quantity: str
    site: str  # "kerbside" or "background", or "shared" for a span error that both sites have
    size: float  # a span's as a fraction, and a zero's in the quantity's unit


@dataclass(frozen=True, slots=True)
class InventoryFactor:
    quantity: str
    fleet: str
    value: float  # per km, in the unit of the quantity's factors


def parse_percent(text: str) -> float:
    """Parse "25" or "25 %", and return the fraction."""
    try:
        percent = float(text.strip().removesuffix("%"))
    except ValueError:
        percent = -1
    if not 0 <= percent <= 100:
        raise ValueError(f'"{text}" is not a percentage from 0 to 100; write it like 25')
    if 0 < percent < 1 and "%" not in text:
        raise ValueError(f'"{text}" may be a fraction; write "{percent * 100:g} %" or "{text} %"')
    return percent / 100


def parse_calibration_error(
    kind: str, text: str, molar_masses_g: Mapping[str, float]
) -> list[CalibrationError]:
    """Parse `[SITE.]NAME=SIZE`. Without a site, each site has an error of its own of that size."""
    key, _, amount = text.partition("=")
    site, _, name = key.strip().rpartition(".")
    sites = (*SITES, "shared") if kind == "span" else SITES
    if not amount:
        example = "pn=10 or kerbside.nox=5" if kind == "span" else '"co=0.05 mg/m3"'
        raise ValueError(f'write "{text}" as NAME=SIZE, like {example}')
    if site and site not in sites:
        raise ValueError(f'"{site}" is no site here; {suggest(site, sites)}')
    _require_pollutant(name)
    size = parse_percent(amount) if kind == "span" else _parse_zero(name, amount, molar_masses_g)
    return [CalibrationError(kind, name, own, size) for own in ([site] if site else SITES)]


def _parse_zero(name: str, text: str, molar_masses_g: Mapping[str, float]) -> float:
    unit = text.strip().lstrip("+-.0123456789eE").strip()
    pollutant = declare(name, unit, molar_masses_g)
    known = quantity(name, {name: pollutant} if pollutant else {})
    if known is None:
        raise ValueError(f'"{text}" is not a concentration; write it like "0.5 ug/m3"')
    size = parse_difference(text, known)
    if size < 0:
        raise ValueError(f'"{text}" is negative; give the half-width of the zero\'s interval')
    return size


def parse_inventory_factor(text: str) -> InventoryFactor:
    """Parse `[FLEET.]NAME=VALUE`. A mass has a unit, like mg/km, and a number has none."""
    key, _, amount = text.partition("=")
    fleet, _, name = key.strip().rpartition(".")
    if not amount:
        raise ValueError(f'write "{text}" as NAME=VALUE, like "pm10=30 mg/km" or hdv.pn=2e15')
    if fleet and fleet not in _FLEETS:
        raise ValueError(f'"{fleet}" is no fleet; {suggest(fleet, _FLEETS)}')
    _require_pollutant(name)
    known = quantity(name)
    if known and not is_emitted(name):
        raise ValueError(f"{name} has no emission factor")
    unit = known.emission.unit if known and known.emission else "g/km"
    if unit == "g/km":
        value = parse_amount(amount, unit)
    else:
        try:
            value = float(amount.strip().removesuffix(f" {unit}").removesuffix("/km"))
        except ValueError:
            raise ValueError(f'"{amount}" is not a number in {unit}') from None
    if not 0 < value < 1e20:
        raise ValueError(f'"{text}" is not a positive factor')
    return InventoryFactor(name, fleet or "all", value)


def _require_pollutant(name: str) -> None:
    if not (is_pollutant(name) or can_declare(name)):
        pollutants = [known for known in QUANTITIES if is_pollutant(known)]
        raise ValueError(f'"{name}" is no pollutant; {suggest(name, pollutants)}')


def read_calibration_errors(street: Section) -> tuple[CalibrationError, ...]:
    """Read a street's tables `span_error` and `zero_error`, whose entries are like the options'."""
    errors = []
    #: span_error, zero_error (table): Errors by pollutant, like `{ pn = "10 %", shared.nox = "3 %"
    #:   }`.
    for kind in ("span", "zero"):
        for text in _entries(street, f"{kind}_error"):
            parse = partial(parse_calibration_error, kind, molar_masses_g=street.molar_masses_g)
            errors += street.parse(f"{kind}_error", parse, text)
    return tuple(errors)


def read_inventory(street: Section) -> tuple[InventoryFactor, ...]:
    #: inventory (table): Factors to compare with, like `{ pm10 = "30 mg/km" }`.
    texts = _entries(street, "inventory")
    return tuple(street.parse("inventory", parse_inventory_factor, text) for text in texts)


def _entries(street: Section, key: str) -> Iterator[str]:
    """Yield the table's entries as `NAME=VALUE`. TOML makes a further table of a dotted name."""
    table = street.peek(key) if street.has(key) else {}
    if not isinstance(table, dict):
        street.fail(key, f"{key} is a table by pollutant, like {key} = {{ pn = … }}")
    for name, value in table.items():
        if isinstance(value, dict):
            yield from (f"{name}.{inner}={own}" for inner, own in value.items())
        else:
            yield f"{name}={value}"
