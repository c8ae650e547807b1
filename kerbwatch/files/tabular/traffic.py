"""Counts by class or by length as light and heavy vehicles, summed over lanes and directions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kerbwatch.files.source import Source, listed
from kerbwatch.files.tabular.names import Heading, key
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import HOUR_MS, MINUTE_MS

_USUAL_HEAVY_M = 6.6  # of British road authorities
_BOUNDS_DIFFER_M = 0.11  # "0 - 520 cm" is followed by "521 - 660 cm"
_LONGEST_LULL_MS = HOUR_MS
_MOST_MISSED = 5  # vehicles, that may be expected between a row's edge and where a record ends
_TOTALS = {
    *("total", "sum", "all", "both", "combined", "twoway", "alllanes", "bothdirections"),
    *("alldirections", "gesamt", "summe", "beide", "querschnitt", "totaal", "totalt"),
}


def heavy_from_m(source: Source, classes: Sequence[Heading] = ()) -> float:
    """Studies put the line anywhere from 5.8 to 12.5 m, so it is not guessed."""
    bounds = sorted({one.lengths_m[0] for one in classes if one.name == "length"} - {0})
    told = source.options.heavy_from
    if near := [b for b in bounds if abs(b - (told or _USUAL_HEAVY_M)) < _BOUNDS_DIFFER_M]:
        if not told:
            source.note(f"vehicles over {_USUAL_HEAVY_M} m are taken as heavy; see --heavy-from")
        return near[0]
    if told and not bounds:
        return told
    choices = " or ".join(f"--heavy-from {bound:g}m" for bound in bounds or [_USUAL_HEAVY_M])
    source.fail(None, f"from which length is a vehicle heavy? Give {choices}")


def by_class(source: Source, counts: Sequence[tuple[Heading, str, Floats]]) -> dict[str, Floats]:
    """Each is a class, its heading as written, and its vehicles an hour in one lane."""
    classes = [heading for heading, _, _ in counts]
    limit_m = heavy_from_m(source, classes) if any(c.name == "length" for c in classes) else 0
    found: dict[str, list[tuple[str, Floats]]] = {}
    for heading, text, column in counts:
        name = heading.name
        if name == "length":
            name = "+hdv" if heading.lengths_m[0] >= limit_m else "+ldv"
        found.setdefault(name, []).append((text, column))
    values = {}
    for name in ("ldv", "hdv", "traffic"):
        whole, parts = found.get(name, []), found.get(f"+{name}", [])
        if len(texts := [text for text, _ in (parts if not whole else ())]) > 1:
            source.note(f"{name} is the sum of {', '.join(texts)}")
        if whole and parts:
            source.note(f"not added to {name}, which holds them: {', '.join(t for t, _ in parts)}")
        if whole or parts:
            values[name] = np.sum([column for _, column in whole or parts], axis=0)
    if "traffic" in values and ("ldv" in values) != ("hdv" in values):
        known, other = ("ldv", "hdv") if "ldv" in values else ("hdv", "ldv")
        if known == "hdv" or "ldv" in found:  # cars alone are not all that is light
            values[other] = np.maximum(values["traffic"] - values[known], 0)
            source.note(f"{other} is taken as the total less {known}")
    elif len(values) == 3:
        whole, classed = (
            np.nansum(one + 0 * sum(values.values()))
            for one in (values["traffic"], values["ldv"] + values["hdv"])
        )
        if abs(classed - whole) > 0.03 * whole:
            source.note(
                f"its classes add up to {classed / (whole or 1):.0%} of its total; see --column"
            )
    return values


def over_lanes(source: Source, lanes: Mapping[str, Table]) -> Table:
    """A "lane" that is the total of the others, by its name or its numbers, is not added."""
    totals = [name for name in lanes if _TOTALS.intersection(map(key, name.split(" / ")))]
    totals = totals or [name for name in lanes if _is_sum_of_others(name, lanes)]
    parts = {name: table for name, table in lanes.items() if name not in totals} or dict(lanes)
    if len(parts) < len(lanes):
        source.note(f"not added, being the total of the other lanes: {listed(totals)}")
    table = added_up(list(parts.values()))
    if len(parts) > 1:
        source.note(f"the counts of {listed(list(parts))} are added up")
        if lacking := len(table.time_ms) - min(len(part.time_ms) for part in parts.values()):
            source.note(f"{lacking} or more times have no count, as one of those has no row")
    return replace(table, lanes=frozenset(filter(None, parts)))


def _is_sum_of_others(name: str, lanes: Mapping[str, Table]) -> bool:
    if len(lanes) < 3:
        return False
    own, others = lanes[name], added_up([lanes[other] for other in lanes if other != name])
    ours, theirs = (
        np.array([t.column_at(n, own.time_ms) for n in own.values]) for t in (own, others)
    )
    is_telling = ours + theirs > 0
    return bool(is_telling.sum() > 3 and np.allclose(ours[is_telling], theirs[is_telling], 0.01))


def added_up(tables: Sequence[Table], site: str = "") -> Table:
    """Lanes, directions or detectors together. A time that one of them lacks has no count."""
    time_ms = np.unique(np.concatenate([table.time_ms for table in tables]))
    names = dict.fromkeys(name for table in tables for name in table.values)
    values = {n: np.sum([t.column_at(n, time_ms) for t in tables], axis=0) for n in names}
    return replace(tables[0], time_ms=time_ms, values=values, site=site)


def counted(source: Source, time_ms: Times, is_heavy: Floats, site: str = "") -> Table:
    """From one time for each vehicle. `is_heavy` is 1, 0, or NaN for one that has no class."""
    span_ms = source.options.row_interval or MINUTE_MS
    rows, inverse = np.unique(time_ms // span_ms, return_inverse=True)
    # A short lull is a count of none. A long one is more likely a dead counter.
    lulls = np.diff(rows, append=rows[-1] + 1)
    is_dead = (lulls - 1) * span_ms > _LONGEST_LULL_MS
    lengths = np.where(is_dead, 1, lulls)
    if is_dead.any():
        source.note(f"{is_dead.sum()} spells of over an hour without a vehicle are taken as gaps")
    firsts = np.cumsum(lengths) - lengths
    every = np.repeat(rows - firsts, lengths) + np.arange(lengths.sum())
    weights = {"ldv": is_heavy == 0, "hdv": is_heavy == 1, "traffic": np.ones(len(time_ms))}
    values = {
        name: np.bincount(firsts[inverse], weight, len(every)).astype(np.float64)
        * (HOUR_MS / span_ms)
        for name, weight in weights.items()
    }
    # A record starts and stops inside a row, whose count is then too low.
    ordered_ms = np.sort(time_ms)
    for ends in np.split(
        ordered_ms, np.searchsorted(ordered_ms // span_ms, rows[is_dead], "right")
    ):
        for edge_ms, unseen_ms in ((ends[0], ends[0] % span_ms), (ends[-1], -ends[-1] % span_ms)):
            row = np.searchsorted(every, edge_ms // span_ms)
            if unseen_ms * len(ends) > _MOST_MISSED * max(ends[-1] - ends[0], span_ms):
                source.note("rows that its record covers only in part are left empty")
                for column in values.values():
                    column[row] = np.nan
    return Table(source.path, span_ms, every * span_ms, values, site)
