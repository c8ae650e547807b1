"""Results as text for people, and as the JSON of `--json`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from kerbwatch.model.results import Factor, PeriodMean, Withheld
from kerbwatch.model.sizes import channel_diameter


@dataclass(frozen=True, slots=True)
class Summary:
    """The increments and factors of one period."""

    title: str
    increments: Mapping[str, PeriodMean]
    factors: Sequence[Factor]
    withheld: Sequence[Withheld]
    about: Mapping[str, Any]  # further keys of the JSON
    dilution: PeriodMean | None = None
    truth: Callable[[str], float] | None = None  # by quantity, in a simulation


def as_json(summary: Summary) -> str:
    factors = msgspec.to_builtins(list(summary.factors))
    if summary.truth:
        factors = [factor | {"truth": summary.truth(factor["quantity"])} for factor in factors]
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
    rows = [
        (name, f"{mean.mean:.6g}", mean.unit, str(mean.n))
        for name, mean in summary.increments.items()
        if not channel_diameter(name)
    ]
    lines += _table(("quantity", "mean", "unit", "intervals"), rows) if rows else ["  none"]
    if dilution := summary.dilution:
        lines += ["", f"Dilution {dilution.mean:.4g} {dilution.unit}, from {dilution.n} intervals"]
    evidence = ("95 % interval", "unit", "intervals", *(("truth",) if summary.truth else ()))
    channels = [factor for factor in summary.factors if channel_diameter(factor.quantity)]
    if others := [factor for factor in summary.factors if factor not in channels]:
        lines += ["", "Emission factors, per vehicle"]
        lines += _table(
            ("method", "quantity", "fleet", "factor", *evidence),
            [(f.method, f.quantity, f.fleet, *_numbers(f, summary.truth)) for f in others],
        )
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
        lines += ["", "Modes of the increment"]
        lines += _table(("quantity", "median, nm", "95 % interval", "sigma"), shapes)
    if channels:
        lines += [
            "",
            "By size: the increment dN/dlogDp in 1/cm3, the same per ug/m3 NOx, the factor",
        ]
        lines += _table(
            ("nm", "increment", "per NOx", "dEF/dlogDp", *evidence),
            [
                (
                    f"{f.diameter_nm:g}",
                    figure(summary.increments[f.quantity].mean),
                    figure(f.per_nox),
                    *_numbers(f, summary.truth),
                )
                for f in channels
            ],
        )
    if summary.withheld:
        lines += ["", "Withheld"]
        by_reason: dict[str, dict[str, None]] = {}
        for w in summary.withheld:
            name = "size channels" if channel_diameter(w.quantity) else w.quantity
            by_reason.setdefault(f"({w.method}, {w.fleet}): {w.reason}", {})[name] = None
        lines += [f"  {', '.join(names)} {reason}" for reason, names in by_reason.items()]
    return "\n".join(lines)


def figure(value: float, digits: int = 4) -> str:
    """1.880e14 and 0.09300: as many digits as asked for, and no padding in the exponent."""
    return f"{value:#.{digits}g}".replace("e+0", "e").replace("e+", "e").removesuffix(".")


def _numbers(factor: Factor, truth: Callable[[str], float] | None) -> tuple[str, ...]:
    interval = f"{figure(factor.low, 3)} to {figure(factor.high, 3)}"
    row = (figure(factor.value), interval, factor.unit, str(factor.n))
    if truth is None:
        return row
    true = truth(factor.quantity)
    return (*row, f"{figure(true)} ({factor.value / true - 1:+.1%})")


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in (headings, *rows)]
