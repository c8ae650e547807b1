"""Results as text for people, and as the JSON of `--json`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec

from kerbwatch.model.results import Factor, PeriodMean, Withheld


@dataclass(frozen=True, slots=True)
class Summary:
    """The increments and factors of one period."""

    title: str
    increments: Mapping[str, PeriodMean]
    factors: Sequence[Factor]
    withheld: Sequence[Withheld]
    about: Mapping[str, Any]  # further keys of the JSON
    dilution: PeriodMean | None = None
    truth: Mapping[str, float] = field(default_factory=dict)  # by quantity, in a simulation


def as_json(summary: Summary) -> str:
    factors = msgspec.to_builtins(list(summary.factors))
    for factor in factors if summary.truth else ():
        factor["truth"] = summary.truth[factor["quantity"]]
    document = {
        **summary.about,
        "increments": summary.increments,
        **({"dilution": summary.dilution} if summary.dilution else {}),
        "factors": factors,
        "withheld": summary.withheld,
    }
    return msgspec.json.format(msgspec.json.encode(document), indent=2).decode()


def as_text(summary: Summary) -> str:
    lines = [summary.title, "", "Mean increments, kerbside minus background"]
    rows = [(name, f"{m.mean:.6g}", m.unit, str(m.n)) for name, m in summary.increments.items()]
    lines += _table(("quantity", "mean", "unit", "intervals"), rows) if rows else ["  none"]
    if dilution := summary.dilution:
        lines += ["", f"Dilution {dilution.mean:.4g} {dilution.unit}, from {dilution.n} intervals"]
    if summary.factors:
        headings = ("method", "quantity", "fleet", "factor", "95 % interval", "unit", "intervals")
        lines += ["", "Emission factors, per vehicle"]
        lines += _table(
            (*headings, "truth") if summary.truth else headings,
            [_factor_row(factor, summary.truth.get(factor.quantity)) for factor in summary.factors],
        )
    if summary.withheld:
        lines += ["", "Withheld"]
        lines += [f"  {w.quantity} ({w.method}, {w.fleet}): {w.reason}" for w in summary.withheld]
    return "\n".join(lines)


def figure(value: float, digits: int = 4) -> str:
    """1.880e14 and 0.09300: as many digits as asked for, and no padding in the exponent."""
    return f"{value:#.{digits}g}".replace("e+0", "e").replace("e+", "e").removesuffix(".")


def _factor_row(factor: Factor, truth: float | None) -> tuple[str, ...]:
    row = (
        factor.method,
        factor.quantity,
        factor.fleet,
        figure(factor.value),
        f"{figure(factor.low, 3)} to {figure(factor.high, 3)}",
        factor.unit,
        str(factor.n),
    )
    return row if truth is None else (*row, f"{figure(truth)} ({factor.value / truth - 1:+.1%})")


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in (headings, *rows)]
