"""Results as text for people, and as the JSON of `--json`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec

from kerbwatch.model.results import Detail, Factor, PeriodMean, Withheld
from kerbwatch.model.sizes import channel_diameter

_MOST_ROWS = 80


@dataclass(frozen=True, slots=True)
class Summary:
    """The increments and factors of one period."""

    title: str
    increments: Mapping[str, PeriodMean]
    factors: Sequence[Factor]
    withheld: Sequence[Withheld]
    about: Mapping[str, Any]  # further keys of the JSON
    dilution: PeriodMean | None = None
    truth: Callable[[Factor], float] | None = None  # in a simulation
    details: Mapping[str, Sequence[Detail]] = field(default_factory=dict)  # by method


def as_json(summary: Summary) -> str:
    factors = msgspec.to_builtins(list(summary.factors))
    if summary.truth:
        pairs = zip(factors, summary.factors, strict=True)
        factors = [plain | {"truth": summary.truth(factor)} for plain, factor in pairs]
    details: dict[str, list[dict[str, Any]]] = {}
    for method, own in summary.details.items():
        for one in own:
            details.setdefault(one.name, []).append({"method": method, **one.about, **one.values})
    document = {
        **summary.about,
        "increments": summary.increments,
        **({"dilution": summary.dilution} if summary.dilution else {}),
        "factors": factors,
        "withheld": summary.withheld,
        "details": details,
    }
    return msgspec.json.format(msgspec.json.encode(document), indent=2).decode()


def as_text(summary: Summary) -> str:
    sections = [[summary.title], _increments(summary), *_factors(summary), _withheld(summary)]
    sections += (
        lines for method, own in summary.details.items() for lines in _details(method, own)
    )
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _increments(summary: Summary) -> list[str]:
    rows = [
        (name, f"{mean.mean:.6g}", mean.unit, str(mean.n))
        for name, mean in summary.increments.items()
        if not channel_diameter(name)
    ]
    lines = _table(("quantity", "mean", "unit", "intervals"), rows)
    if dilution := summary.dilution:
        lines += ["", f"Dilution {dilution.mean:.4g} {dilution.unit}, from {dilution.n} intervals"]
    return ["Mean increments, kerbside minus background", *lines] if rows else []


def _factors(summary: Summary) -> Iterator[list[str]]:
    evidence = ("95 % interval", "unit", "n", *(("truth",) if summary.truth else ()))
    if others := [factor for factor in summary.factors if not factor.diameter_nm]:
        rows = [(f.method, f.quantity, f.fleet, *_numbers(f, summary.truth)) for f in others]
        headings = ("method", "quantity", "fleet", "factor", *evidence)
        yield ["Emission factors, per vehicle and km or per kg of fuel", *_table(headings, rows)]
    shapes = [
        (
            f.quantity,
            f"{m.cmd_nm:.1f}",
            f"{m.cmd_low_nm:.1f} to {m.cmd_high_nm:.1f}",
            f"{m.sigma:.2f}",
        )
        for f in others
        if (m := f.mode)
    ]
    if shapes:
        headings = ("quantity", "median, nm", "95 % interval", "sigma")
        yield ["Modes of the increment", *_table(headings, shapes)]
    # One table by size is as much as a terminal takes.
    channels = [factor for factor in summary.factors if factor.diameter_nm]
    first = [f for f in channels if (f.method, f.fleet) == (channels[0].method, channels[0].fleet)]
    if first:
        rows = [
            (
                f"{f.diameter_nm:g}",
                figure(mean.mean) if (mean := summary.increments.get(f.quantity)) else "",
                "" if f.per_nox is None else figure(f.per_nox),
                *_numbers(f, summary.truth),
            )
            for f in first
        ]
        yield [
            f"By size ({first[0].method}, {first[0].fleet}), as dN/dlogDp: what traffic adds in"
            f" 1/cm3, and its factor{'; others in --json' * (len(first) < len(channels))}",
            *_table(("nm", "increment", "per ug/m3 NOx", "dEF/dlogDp", *evidence), rows),
        ]


def _withheld(summary: Summary) -> list[str]:
    by_reason: dict[str, dict[str, None]] = {}
    for w in summary.withheld:
        name = "size channels" if channel_diameter(w.quantity) else w.quantity
        by_reason.setdefault(f"({w.method}, {w.fleet}): {w.reason}", {})[name] = None
    lines = [f"  {', '.join(names)} {reason}" for reason, names in by_reason.items()]
    return ["Withheld", *lines] if lines else []


def _details(method: str, details: Sequence[Detail]) -> Iterator[list[str]]:
    """Those that fit on a screen or two."""
    in_json = []
    for name in dict.fromkeys(one.name for one in details if one.name != "mean_dilution"):
        own = [one.about | one.values for one in details if one.name == name]
        rows = [row for row in own if not channel_diameter(str(row.get("quantity")))]
        if name == "regression":
            kept = ("quantity", "model", "f", "p", "r2", "cp")
            rows = [{key: row[key] for key in kept} for row in rows if row["is_valid"]]
        if name == "profile":  # as the share of each species that each source has
            shares: dict[object, dict[str, Any]] = {}
            for row in rows:
                line = shares.setdefault(row["quantity"], {"share of": row["quantity"]})
                line[str(row["source"])] = f"{row['share']:.0%}"
            rows = list(shares.values())
        if len(rows) < len(own) or len(rows) > _MOST_ROWS:
            in_json.append(name)
        if 0 < len(rows) <= _MOST_ROWS:
            headings = list(dict.fromkeys(key for row in rows for key in row))
            cells = [[_cell(row.get(key, "")) for key in headings] for row in rows]
            yield [f"{method}: {name.replace('_', ' ')}", *_table(headings, cells)]
    yield [f"{method}: --json has all of {', '.join(in_json)}"] if in_json else []


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else figure(value)
    return "".join(c if c.isprintable() else "?" for c in str(value))


def figure(value: float, digits: int = 4) -> str:
    """1.880e14 and 0.09300: as many digits as asked for, and no padding in the exponent."""
    return f"{value:#.{digits}g}".replace("e+0", "e").replace("e+", "e").removesuffix(".")


def _numbers(factor: Factor, truth: Callable[[Factor], float] | None) -> tuple[str, ...]:
    interval = f"{figure(factor.low, 3)} to {figure(factor.high, 3)}"
    row = (figure(factor.value), interval, factor.unit, str(factor.n))
    if truth is None:
        return row
    true = truth(factor)
    return (*row, figure(true) + (f" ({factor.value / true - 1:+.1%})" if true else ""))


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """A column that is empty in every row is left out."""
    columns = [one for one in zip(headings, *rows, strict=True) if any(one[1:]) or not rows]
    widths = [max(map(len, column)) for column in columns]
    lines = zip(*columns, strict=True)
    return [("  " + "  ".join(map(str.ljust, line, widths))).rstrip() for line in lines]
