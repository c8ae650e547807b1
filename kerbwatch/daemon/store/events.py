"""What happened to a street's instruments that could pass for a change in its traffic."""

import textwrap
from collections.abc import Iterator, Mapping
from itertools import permutations

from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.analysed import instruments_to_average
from kerbwatch.daemon.store.identities import identity_changes
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import flags
from kerbwatch.model.amendments import COLOCATION, SPECTRUM, Correction, Corrections
from kerbwatch.model.log import Swap
from kerbwatch.model.periods import merged
from kerbwatch.model.quantities import DERIVED_FROM, is_size_resolved
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.results import InstrumentEvent, Means
from kerbwatch.model.time import LAST_TIME_MS

_Event = tuple[int, tuple[str, ...], str]  # its time, its quantities and its text
_AUTOMATIC_FLAGS = (flags.STUCK, flags.CLOCK)
_MAX_REASON_LENGTH = 100


def instrument_events(store: Store, station: Station, street: Street) -> list[InstrumentEvent]:
    """List the flags, corrections and exchanges of the analysed instruments, in order of time.

    Zero and span checks flag single readings and no period, and so are not among them.
    """
    events = [
        InstrumentEvent(time_ms, role, _with_derived(quantities), text)
        for role, site in (("kerbside", street.kerbside), ("background", street.background))
        if site
        for time_ms, quantities, text in _site_events(store, station, site)
        if 0 < time_ms < LAST_TIME_MS  # an undated correction neither begins nor ends
    ]
    return sorted(events, key=lambda event: (event.time_ms, event.text))


def _with_derived(quantities: tuple[str, ...]) -> tuple[str, ...]:
    derived = {name for name, parts in DERIVED_FROM.items() if set(parts) & set(quantities)}
    return tuple(sorted({*quantities, *derived}))


def _site_events(store: Store, station: Station, site: str) -> Iterator[_Event]:
    amendments = Amendments(store)
    analysed: dict[str, tuple[str, ...]] = {}
    first_ms: dict[str, int] = {}
    for name, ignored in instruments_to_average(store, station, site).items():
        key = ResultKey(Stage.MEANS, site, name, station.analysis.interval_ms)
        extent = store.result_extent(key)
        if extent is None:
            continue
        if name in station.instruments:
            measured = set(station.instruments[name].quantities)
        else:  # imports, or an instrument that the station no longer has
            ends = (one for ms in extent for one in store.results(key, ms, ms + 1))
            measured = {q for one in ends if isinstance(one, Means) for q in one.means}
        quantities = tuple(sorted(q for q in measured - ignored if not is_size_resolved(q)))
        if quantities:
            analysed[name], first_ms[name] = quantities, extent[0]

    yield from _flag_events(amendments, site, analysed)
    for name, quantities in analysed.items():
        yield from _correction_events(name, quantities, amendments.corrections(name))
        yield from _logged_correction_events(name, quantities, amendments.logged_steps(name))
        yield from _identity_events(store, site, name, quantities)
    for old, new in permutations(analysed, 2):
        shared = tuple(name for name in analysed[new] if name in analysed[old])
        if shared and first_ms[old] < first_ms[new]:
            yield first_ms[new], shared, f"the data of {_label(new)} follows that of {_label(old)}"


def _label(instrument: str) -> str:
    return "imported files" if instrument == IMPORTED else f'"{instrument}"'


def _flag_events(
    amendments: Amendments, site: str, analysed: Mapping[str, tuple[str, ...]]
) -> Iterator[_Event]:
    for period in amendments.flagged_periods(site, 0, LAST_TIME_MS):
        name = period.instrument
        if period.flag in _AUTOMATIC_FLAGS or (name and name not in analysed):
            continue
        subject = _label(name) if name else f'site "{site}"'
        reason = " ".join(textwrap.wrap(period.reason, _MAX_REASON_LENGTH, max_lines=1))
        for time_ms, verb in ((period.from_ms, "begins"), (period.to_ms, "ends")):
            text = f"a flagged period of {subject} {verb} ({reason or period.flag})"
            yield time_ms, analysed[name] if name else (), text


def _correction_events(
    instrument: str, analysed: tuple[str, ...], corrections: Corrections
) -> Iterator[_Event]:
    """Yield an event wherever a kind of correction differs from what applied just before."""
    entries: dict[tuple[str, str], list[tuple[int, int, object]]] = {}
    for step in corrections.steps:
        name = "pn_sizer" if step.quantity == SPECTRUM else step.quantity
        entry = (step.from_ms, step.to_ms, (step.gain, step.offset))
        entries.setdefault((f"{step.kind} correction", name), []).append(entry)
    for name in analysed:
        entries["lag correction", name] = [(g.from_ms, g.to_ms, g.lag_ms) for g in corrections.lags]

    affected_by: dict[tuple[int, str], list[str]] = {}
    for (kind, name), own in entries.items():
        for time_ms in {edge for entry in own for edge in entry[:2]} if name in analysed else ():
            before = [value for start, end, value in own if start < time_ms <= end]
            after = [value for start, end, value in own if start <= time_ms < end]
            if before != after:
                verb = "changes" if before and after else "begins" if after else "ends"
                text = f'a {kind} of "{instrument}" {verb}'
                affected_by.setdefault((time_ms, text), []).append(name)
    for (time_ms, text), names in affected_by.items():
        yield time_ms, tuple(sorted(names)), text


def _logged_correction_events(
    instrument: str, analysed: tuple[str, ...], steps: list[Correction]
) -> Iterator[_Event]:
    """Yield an event where a co-location begins or ends, and where scaling does.

    From one check to the next, scaling changes smoothly.
    """
    for kind in {step.kind for step in steps}:
        own = [step for step in steps if step.kind == kind]
        periods = own if kind == COLOCATION else merged(own)
        for from_ms, to_ms in {(period.from_ms, period.to_ms) for period in periods}:
            yield from_ms, analysed, f'a {kind} correction of "{instrument}" begins'
            yield to_ms, analysed, f'a {kind} correction of "{instrument}" ends'


def _identity_events(
    store: Store, site: str, instrument: str, analysed: tuple[str, ...]
) -> Iterator[_Event]:
    for identity, before in identity_changes(store, site, instrument):
        if before:
            text = f'"{instrument}" reports itself as "{identity.text}" in place of "{before}"'
            yield identity.time_ms, analysed, text
    for entry, swap in SiteLog(store).in_force(Swap, site, instrument):
        yield entry.time_ms, analysed, f'"{instrument}" is swapped for the unit "{swap.unit}"'
