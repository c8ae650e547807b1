"""An instrument's dated corrections in the station file."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from kerbwatch.config.section import Section
from kerbwatch.model.amendments import CORRECTION_KINDS, SPECTRUM, Correction, Corrections, Lag
from kerbwatch.model.errors import suggest
from kerbwatch.model.quantities import Declared, is_pollutant, quantity
from kerbwatch.model.time import HOUR_MS, LAST_TIME_MS, format_iso
from kerbwatch.model.units import parse_difference


class _DatedTable(NamedTuple):
    """One table of a list such as [[instruments.NAME.calibration]], and when it applies."""

    from_ms: int
    to_ms: int
    section: Section


def read_corrections(
    instrument: Section, quantities: Sequence[str], declared: Declared, zone: str
) -> Corrections:
    """Read an instrument's calibrations, diluters, harmonisations and lags.

    Each applies until its `until`, or until the next of its kind for the same quantity.
    """
    if "pn_sizer" in quantities:
        quantities = [SPECTRUM]  # all the values of a sizer are corrected together
    steps = []
    for kind in CORRECTION_KINDS:
        tables = [_read_dates(section, zone) for section in instrument.rows(kind)]
        tables_by_name: dict[str, list[_DatedTable]] = {name: [] for name in quantities}
        for table in tables:
            for name in set(_read_corrected_names(table.section, quantities, declared)):
                tables_by_name[name].append(table)
        for name in quantities:
            for from_ms, to_ms, section in _without_overlaps(tables_by_name[name]):
                gain, offset = _read_gain_and_offset(section, kind, name, declared)
                steps.append(Correction(from_ms, to_ms, kind, name, gain, offset))
        for table in tables:
            table.section.finish()
    return Corrections(tuple(steps), _read_lags(instrument, zone))


def _read_lags(instrument: Section, zone: str) -> tuple[Lag, ...]:
    tables = [_read_dates(section, zone) for section in instrument.rows("lag")]
    lags = []
    for from_ms, to_ms, section in _without_overlaps(tables):
        #: delay: For a lag, the air's time in the inlet.
        section.need("delay", '"12 s"')
        lag_ms = section.duration_ms("delay", "", least_ms=0)
        if lag_ms > HOUR_MS:
            section.fail("delay", "delay must not exceed 1 h")
        section.finish()
        lags.append(Lag(from_ms, to_ms, lag_ms))
    return tuple(lags)


def _read_dates(section: Section, zone: str) -> _DatedTable:
    #: note: Free text.
    section.text("note")  # it is only for people, but reading it makes it a known key
    #: from, until: When it applies; by default until the next of its kind.
    from_ms = section.time_ms("from", zone, 0)
    to_ms = section.time_ms("until", zone, LAST_TIME_MS)
    if to_ms <= from_ms:
        section.fail("until", "until must be later than from")
    return _DatedTable(from_ms, to_ms, section)


def _without_overlaps(tables: Iterable[_DatedTable]) -> list[_DatedTable]:
    """Sort the tables by their start, and end each one no later than the start of the next."""
    ordered = sorted(tables, key=lambda table: table.from_ms)
    shortened = []
    for earlier, later in pairwise(ordered):
        if earlier.from_ms == later.from_ms:
            when = f"at {format_iso(later.from_ms)}" if later.from_ms else "from the start"
            later.section.fail("from", f"another one also applies {when}; give each its own from")
        shortened.append(earlier._replace(to_ms=min(earlier.to_ms, later.from_ms)))
    return shortened + ordered[-1:]


def _read_corrected_names(
    section: Section, measured: Sequence[str], declared: Declared
) -> list[str]:
    """Read which quantities a table corrects. By default these are the concentrations."""
    default = [name for name in measured if is_pollutant(name, declared) or name == SPECTRUM]
    if {"nox", "no"} <= set(default):
        # NO2 is recalculated from the corrected NOx and NO.
        default = [name for name in default if name != "no2"]
    #: quantities [its concentrations]: What it corrects.
    names = section.texts("quantities", default)
    if not names:
        section.fail("quantities", f'name what it corrects, like quantities = ["{measured[0]}"]')
    for name in names:
        if name not in measured:
            advice = suggest(name, measured)
            section.fail("quantities", f'the instrument does not measure "{name}"; {advice}')
    return names


def _read_gain_and_offset(
    section: Section, kind: str, name: str, declared: Declared
) -> tuple[float, float]:
    """Read a correction's gain, and its offset in the standard unit of the quantity `name`."""
    if kind == "diluter":
        #: ratio: For a diluter, what multiplies the value.
        section.need("ratio", "15.2")
        return section.number("ratio", 1, 1, 100_000), 0.0
    #: gain, offset [optional]: The corrected value is gain × value + offset.
    offset = 0.0
    if section.has("offset"):
        if name == SPECTRUM:
            section.fail("offset", "an offset cannot be shared among size channels; give only gain")
        corrected = quantity(name, declared)
        if corrected is None:
            section.fail("offset", f"{name} has no unit, so it can have no offset; give only gain")
        offset = section.parsed("offset", partial(parse_difference, quantity=corrected), "")
    else:
        section.need("gain", "1.04")
    return section.number("gain", 1, 0.001, 1000), offset
