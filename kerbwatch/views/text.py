"""Results as text for people, and as the JSON of `--json`."""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from kerbwatch.model.methods import METHODS
from kerbwatch.model.quantities import PRIMARY_NO2, is_size_resolved
from kerbwatch.model.results import Caution, Change, Detail, Factor, PeriodMean, Withheld
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import format_iso
from kerbwatch.processing.periods import PeriodFactors

_MAX_DETAIL_ROWS = 80  # a screen or two; longer tables are only in the JSON
_DETAILS_ONLY_IN_JSON = ("start", "g_space", "fpeak_profile")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")


@dataclass(frozen=True, slots=True)
class Summary:
    """The increments and factors of one period."""

    title: str
    increments: Mapping[str, PeriodMean]
    factors: Sequence[Factor]
    withheld: Sequence[Withheld]
    about: Mapping[str, Any]  # further keys of the JSON
    dilution: PeriodMean | None = None
    truth: Callable[[Factor], float] | None = None  # gives a simulated factor's true value
    details: Mapping[str, Sequence[Detail]] = field(default_factory=dict)  # by method
    cautions: Mapping[str, Sequence[Caution]] = field(default_factory=dict)  # by method
    periods: Sequence[PeriodFactors] | None = None  # None without --by
    changes: Sequence[Change] | None = None  # None unless the method that gives them was chosen


def as_json(summary: Summary) -> str:
    factors = msgspec.to_builtins(list(summary.factors))
    if summary.truth:
        for record, factor in zip(factors, summary.factors, strict=True):
            record["truth"] = summary.truth(factor)
    details_by_name: dict[str, list[dict[str, Any]]] = {}
    for method, details in summary.details.items():
        for detail in details:
            record = {"method": method, **detail.about, **detail.values}
            details_by_name.setdefault(detail.name, []).append(record)
    document = {**summary.about, "increments": summary.increments}
    if summary.dilution:
        document["dilution"] = summary.dilution
    document |= {"factors": factors, "cautions": _caution_records(summary.cautions)}
    document["withheld"] = summary.withheld
    if summary.periods is not None:
        document |= {"periods": [], "periods_cautions": [], "periods_withheld": []}
        for group in summary.periods:
            label = {"by": group.by, "period": group.period}
            document["periods"] += [label | one for one in msgspec.to_builtins(group.factors)]
            document["periods_cautions"] += [
                label | one for one in _caution_records(group.cautions)
            ]
            document["periods_withheld"] += [
                label | one for one in msgspec.to_builtins(group.withheld)
            ]
    if summary.changes is not None:
        document["changes"] = [change_record(change) for change in summary.changes]
    document["details"] = details_by_name
    return msgspec.json.format(msgspec.json.encode(document), indent=2).decode()


def change_record(change: Change) -> dict[str, Any]:
    """Return the change as it is in the JSON, with ISO times and all its lists."""
    record = {"notes": [], "coincides_with": []} | msgspec.to_builtins(change)
    return {
        key.removesuffix("_ms"): format_iso(record[key]) if key.endswith("_ms") else record[key]
        for key in Change.__struct_fields__
        if key in record
    }


def _caution_records(by_method: Mapping[str, Sequence[Caution]]) -> list[dict[str, str]]:
    records = []
    for method, cautions in by_method.items():
        for caution in cautions:
            record = {"code": caution.code, "quantity": caution.quantity, "text": caution.text}
            at = {} if caution.time_ms is None else {"at": format_iso(caution.time_ms)}
            records.append(record | {"method": method} | at)
    return records


def as_text(summary: Summary) -> str:
    # A section is a list of lines, and is empty if there is nothing to say.
    sections = [
        [summary.title],
        *_change_sections(summary),
        _increments_section(summary),
        _factors_section(summary),
        _cautions_section(summary),
        _intercepts_section(summary),
        _budget_section(summary),
        *_period_sections(summary),
        _modes_section(summary),
        _size_channels_section(summary),
        _withheld_section(summary),
    ]
    for method, details in summary.details.items():
        sections += _detail_sections(method, details)
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def significant(value: float, digits: int = 4) -> str:
    """Format with trailing zeros and a short exponent, as in 1.880e14 and 0.09300."""
    return f"{value:#.{digits}g}".replace("e+0", "e").replace("e+", "e").removesuffix(".")


def _change_sections(summary: Summary) -> Iterator[list[str]]:
    """Yield the table of changes, their verdicts in words, and each note once."""
    changes = summary.changes or []
    rows = [
        (
            *(change.quantity, change.of, format_iso(change.at_ms)[:16]),
            *(significant(change.before), significant(change.after), change.unit),
            *(f"{change.percent:+.1f} %", f"{change.low:+.1f} to {change.high:+.1f}"),
            change.verdict,
        )
        for change in changes
    ]
    headings = "quantity", "of", "at (UTC)", "before", "after", "unit", "change", "95 % interval"
    yield aligned_table("Changes, after against before", (*headings, "verdict"), rows)
    yield [line for change in changes for line in _wrapped(change.text)]
    subjects: dict[str, list[str]] = {}
    for change in changes:
        adjusted = f"Adjusted for {', '.join(change.adjusted_for).replace('_', ' ')}."
        for note in (adjusted, *change.notes):
            subjects.setdefault(note, []).append(f"{change.quantity} {change.of}")
    lines = []
    for note, own in subjects.items():
        which = "" if len(own) == len(changes) else f" ({', '.join(dict.fromkeys(own))})"
        lines += _wrapped(note + which)
    yield lines


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        text, 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
    )


def _increments_section(summary: Summary) -> list[str]:
    rows = [
        (name, f"{mean.mean:.6g}", _range(mean.low, mean.high), mean.unit, str(mean.n))
        for name, mean in summary.increments.items()
        if not channel_diameter(name)
    ]
    title = "Mean increments, kerbside minus background"
    lines = aligned_table(title, ("quantity", "mean", "95 % interval", "unit", "intervals"), rows)
    dilution = summary.dilution
    if lines and dilution:
        lines += ["", f"Dilution {dilution.mean:.4g} {dilution.unit}, from {dilution.n} intervals"]
    return lines


def _factors_section(summary: Summary) -> list[str]:
    rows = [
        (factor.method, factor.quantity, factor.fleet, *_factor_cells(factor, summary))
        for factor in summary.factors
        if not factor.diameter_nm
    ]
    headings = ("method", "quantity", "fleet", *_factor_headings("factor", summary))
    title = "Emission factors, per vehicle and km, per kg of fuel or per g of NOx"
    notes = dict.fromkeys(f"{f.quantity}: {f.note}" for f in summary.factors if f.note)
    return aligned_table(title, headings, rows) + [
        line for note in notes for line in _wrapped(note)
    ]


def _cautions_section(summary: Summary) -> list[str]:
    lines = list(_caution_lines(summary.cautions))
    return ["CAUTIONS", *lines] if lines else []


def _caution_lines(by_method: Mapping[str, Sequence[Caution]]) -> Iterator[str]:
    for method, cautions in by_method.items():
        for caution in cautions:
            yield from _wrapped(f"{caution.code} ({method}): {caution.text}")


def _period_caution_lines(groups: Iterable[PeriodFactors]) -> Iterator[str]:
    """Yield each caution's finding, and of its further sentences those that are new."""
    printed: set[tuple[str, str]] = set()
    for group in groups:
        for method, cautions in group.cautions.items():
            for caution in cautions:
                finding, *further = _SENTENCE_END.split(caution.text)
                new = [one for one in further if (caution.code, one) not in printed]
                printed.update((caution.code, one) for one in new)
                text = " ".join([finding, *new])
                yield from _wrapped(f"{group.period}, {caution.code} ({method}): {text}")


def _intercepts_section(summary: Summary) -> list[str]:
    rows = [
        (
            f.quantity,
            f.of or "",
            significant(f.intercept),
            _range(f.intercept_low, f.intercept_high),
        )
        for f in summary.factors
        if f.intercept is not None and not f.diameter_nm
    ]
    title = "Intercepts of the slopes, in each quantity's own unit"
    if any(row[0] == PRIMARY_NO2 for row in rows):
        title += f"; that of {PRIMARY_NO2} is NO2 + O3 in ppb"
    lines = aligned_table(title, ("quantity", "of", "intercept", "95 % interval"), rows)
    if lines:
        lines += ["", *textwrap.wrap(METHODS["slope"].caveat, 100)]
    return lines


def _budget_section(summary: Summary) -> list[str]:
    """List each term of the fleet factors' total intervals, and those that they lack."""
    lines = []
    for factor in summary.factors:
        if factor.budget and factor.fleet == "all" and not is_size_resolved(factor.quantity):
            terms = ", ".join(f"{term} {size * 100:.1f} %" for term, size in factor.budget.items())
            lines.append(f"  {factor.quantity} ({factor.method}): {terms}")
            if factor.not_included:
                lines.append(f"    not included: {', '.join(factor.not_included)}")
    return ["Terms of the total interval, each at 95 %", *lines] if lines else []


def _period_sections(summary: Summary) -> Iterator[list[str]]:
    """Yield a table for each grouping. A withheld fleet factor has a row with its reason."""
    periods = summary.periods or []
    for by in dict.fromkeys(group.by for group in periods):
        rows, reasons = [], []
        groups = [group for group in periods if group.by == by]
        cautions = list(_period_caution_lines(groups))
        for group in groups:
            for f in group.factors:
                if not is_size_resolved(f.quantity):
                    cells = _factor_cells(f, replace(summary, truth=None))
                    rows.append((f.method, f.quantity, f.fleet, group.period, *cells))
            for one in group.withheld:
                if (one.fleet == "all" or not group.factors) and not is_size_resolved(one.quantity):
                    reasons.append(f"  {group.period}, {one.quantity} ({one.method}): {one.reason}")
        reasons = list(dict.fromkeys(reasons))
        rows.sort(key=lambda row: row[:3])
        headings = (
            "method",
            "quantity",
            "fleet",
            by,
            *_factor_headings("factor", replace(summary, truth=None)),
        )
        yield aligned_table(f"Factors by {by}", headings, rows)
        yield [f"Cautions by {by}, without repeated advice", *cautions] if cautions else []
        yield [f"Withheld by {by}", *reasons] if reasons else []


def _range(low: float | None, high: float | None) -> str:
    return "" if low is None or high is None else f"{significant(low, 3)} to {significant(high, 3)}"


def _modes_section(summary: Summary) -> list[str]:
    rows = []
    for factor in summary.factors:
        mode = factor.mode
        if mode:
            interval = f"{mode.cmd_low_nm:.1f} to {mode.cmd_high_nm:.1f}"
            rows.append((factor.quantity, f"{mode.cmd_nm:.1f}", interval, f"{mode.sigma:.2f}"))
    headings = ("quantity", "median, nm", "95 % interval", "sigma")
    return aligned_table("Modes of the increment", headings, rows)


def _size_channels_section(summary: Summary) -> list[str]:
    """Tabulate the factors by size of the first method and fleet; more would flood a terminal."""
    channels = [factor for factor in summary.factors if factor.diameter_nm]
    if not channels:
        return []
    method, fleet = channels[0].method, channels[0].fleet
    rows = []
    for factor in channels:
        if (factor.method, factor.fleet) == (method, fleet):
            mean = summary.increments.get(factor.quantity)
            increment = significant(mean.mean) if mean else ""
            per_nox = "" if factor.per_nox is None else significant(factor.per_nox)
            diameter = f"{factor.diameter_nm:g}"
            rows.append((diameter, increment, per_nox, *_factor_cells(factor, summary)))
    title = f"By size ({method}, {fleet}), as dN/dlogDp: what traffic adds in 1/cm3, and its factor"
    if len(rows) < len(channels):
        title += "; others in --json"
    headings = ("nm", "increment", "per ug/m3 NOx", *_factor_headings("dEF/dlogDp", summary))
    return aligned_table(title, headings, rows)


def _factor_headings(value_heading: str, summary: Summary) -> list[str]:
    headings = [value_heading, "95 % sampling", "95 % total", "unit", "n"]
    return [*headings, "truth", "cautions"] if summary.truth else [*headings, "cautions"]


def _factor_cells(factor: Factor, summary: Summary) -> list[str]:
    """Return the cells that go under `_factor_headings`."""
    intervals = _range(factor.low, factor.high), _range(factor.total_low, factor.total_high)
    cells = [significant(factor.value), *intervals, factor.unit, str(factor.n)]
    if summary.truth:
        true_value = summary.truth(factor)
        error = f" ({factor.value / true_value - 1:+.1%})" if true_value else ""
        cells.append(significant(true_value) + error)
    return [*cells, " ".join(factor.cautions)]


def _withheld_section(summary: Summary) -> list[str]:
    """List why factors are withheld. Quantities with the same reason share a line."""
    names_by_reason: dict[str, list[str]] = {}
    for withheld in summary.withheld:
        name = "size channels" if channel_diameter(withheld.quantity) else withheld.quantity
        reason = f"({withheld.method}, {withheld.fleet}): {withheld.reason}"
        names = names_by_reason.setdefault(reason, [])
        if name not in names:
            names.append(name)
    lines = [f"  {', '.join(names)} {reason}" for reason, names in names_by_reason.items()]
    return ["Withheld", *lines] if lines else []


def _detail_sections(method: str, details: Sequence[Detail]) -> Iterator[list[str]]:
    """Yield a table for each name of detail, and then a note on those that were cut or left out."""
    incomplete = []
    for name in dict.fromkeys(detail.name for detail in details):
        if name == "mean_dilution":  # it is printed with the increments
            continue
        if name in _DETAILS_ONLY_IN_JSON:
            incomplete.append(name)
            continue
        records = [detail.about | detail.values for detail in details if detail.name == name]
        rows = _shorten(name, records)
        is_too_long = len(rows) > _MAX_DETAIL_ROWS
        if is_too_long or len(rows) < len(records):
            incomplete.append(name)
        if not is_too_long:
            keys = list(dict.fromkeys(key for row in rows for key in row if key != "note"))
            cells = [_detail_cells(row, keys) for row in rows]
            lines = aligned_table(f"{method}: {name.replace('_', ' ')}", keys, cells)
            for note in dict.fromkeys(row["note"] for row in rows if "note" in row):
                lines += _wrapped(f"Note: {note}.")
            yield lines
    if incomplete:
        yield [f"{method}: --json has all of {', '.join(incomplete)}"]


def _shorten(name: str, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Reduce the details of one name to the rows and columns that are worth printing."""
    records = [record for record in records if not channel_diameter(str(record.get("quantity")))]
    if name == "regression":
        keys = ("quantity", "model", "f", "p", "r2", "cp")
        valid = [record for record in records if record["is_valid"]]
        return [{key: record[key] for key in keys} for record in valid]
    if name == "profile":
        # Each species gets one row, with a column for each source's share of it.
        by_species: dict[str, dict[str, Any]] = {}
        for record in records:
            row = by_species.setdefault(record["quantity"], {"share of": record["quantity"]})
            row[str(record["source"])] = f"{record['share']:.0%}"
        return list(by_species.values())
    return records


def _detail_cells(row: Mapping[str, object], keys: Sequence[str]) -> list[str]:
    cells = []
    for key in keys:
        value = row.get(key, "")
        if isinstance(value, float):
            cells.append(f"{value:.0f}" if 1000 <= abs(value) < 1e6 else significant(value))
        else:
            cells.append("".join(char if char.isprintable() else "?" for char in str(value)))
    return cells


def aligned_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of an aligned table without its empty columns, or none if it has no rows."""
    if not rows:
        return []
    columns = [column for column in zip(headings, *rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    lines = [title]
    for cells in zip(*columns, strict=True):
        lines.append(("  " + "  ".join(map(str.ljust, cells, widths))).rstrip())
    return lines
