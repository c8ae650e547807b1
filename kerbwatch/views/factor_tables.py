"""The report's tables of emission factors and their cautions, for a campaign and by period.

A function that can return None does so when its table would have no rows.
"""

from collections.abc import Iterator, Mapping, Sequence

from kerbwatch.config.methods import MethodSettings
from kerbwatch.model.quantities import is_size_resolved
from kerbwatch.model.results import Caution, Factor, PeriodMean
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing.periods import PeriodFactors
from kerbwatch.views.document import Cell, Table
from kerbwatch.views.figures.factors import Truth
from kerbwatch.views.headings import SAMPLING_HEADINGS
from kerbwatch.views.labels import (
    display_order,
    fleet_label,
    grouping_label,
    grouping_with_unit,
    method_label,
    quantity_label,
    unit_label,
)
from kerbwatch.views.methods_text import caveat, factor_notes, interval_note
from kerbwatch.views.places import Places
from kerbwatch.views.tables import caution_badge, table_folded_if_long

_CAUTION_HEADINGS = ("Caution", "Method", "Quantity", "What was found")
_MAX_UNFOLDED_PERIOD_ROWS = 24


def cautions(by_method: Mapping[str, Sequence[Caution]]) -> Table | None:
    """Tabulate every caution in full. The table is never folded."""
    rows = list(_caution_rows(by_method))
    caption = "Each code stands again beside the factors that it applies to."
    return Table("What the checks found", _CAUTION_HEADINGS, rows, caption) if rows else None


def _caution_rows(by_method: Mapping[str, Sequence[Caution]]) -> Iterator[list[Cell]]:
    for method, found in by_method.items():
        for caution in sorted(found, key=lambda caution: display_order(caution.quantity)):
            quantity = quantity_label(caution.quantity) if caution.quantity else "all"
            yield [caution_badge([caution.code]), method, quantity, caution.text]


def factors(
    results: Sequence[Factor], settings: MethodSettings, truth: Truth | None
) -> Iterator[Table]:
    """Yield each method's table of factors, and folded ones for its size classes and channels."""
    in_order = sorted(results, key=lambda f: (f.diameter_nm or 0, display_order(f.quantity)))
    for method in dict.fromkeys(factor.method for factor in results):
        by_subtitle: dict[str, list[Factor]] = {}
        for factor in in_order:
            if factor.method == method:
                by_subtitle.setdefault(_subtitle(factor), []).append(factor)
        for subtitle, own in by_subtitle.items():
            columns = _name_columns(own) | _value_columns(own)
            if truth:
                columns["True factor"] = [truth(factor) for factor in own]
            if subtitle:
                yield _table(
                    f"Factors: {method_label(method)}, {subtitle}", columns, is_folded=True
                )
            else:
                parts = interval_note(own), caveat(method, settings), factor_notes(own)
                caption = " ".join(filter(None, parts))
                yield _table(f"Factors: {method_label(method)}", columns, caption)


def _subtitle(factor: Factor) -> str:
    """Return the subtitle of the table that the factor belongs in; the main table has none."""
    if factor.diameter_nm:
        return "size channels as dEF/dlogDp"
    return "size classes and modes" if is_size_resolved(factor.quantity) else ""


def _name_columns(results: Sequence[Factor]) -> dict[str, list[Cell]]:
    return {
        "Quantity": [quantity_label(factor.quantity) for factor in results],
        "Vehicles": [fleet_label(factor.fleet) for factor in results],
    }


def _value_columns(results: Sequence[Factor]) -> dict[str, list[Cell]]:
    """Return the columns by heading, without those in which no factor has anything."""
    low, high = SAMPLING_HEADINGS
    columns: dict[str, list[Cell]] = {
        # The cautions come first, so that a narrow screen cannot show the factor without them.
        "Cautions": [caution_badge(factor.cautions) for factor in results],
        "Factor": [factor.value for factor in results],
        low: [factor.low for factor in results],
        high: [factor.high for factor in results],
        "95 % total from": [factor.total_low for factor in results],
        "95 % total to": [factor.total_high for factor in results],
        "Unit": [unit_label(factor.unit) for factor in results],
        "n": [factor.n for factor in results],
        "Mean NOx factor (g/km)": [factor.ef_nox for factor in results],
    }
    return {key: cells for key, cells in columns.items() if any(c is not None for c in cells)}


def _table(
    title: str, columns: Mapping[str, list[Cell]], caption: str = "", is_folded: bool = False
) -> Table:
    rows = list(zip(*columns.values(), strict=True))
    return Table(title, list(columns), rows, caption, is_folded=is_folded)


def intercepts(places: Places, results: Sequence[Factor]) -> Table | None:
    """Tabulate the intercept of each slope, except those of single size channels."""
    rows = [
        (
            quantity_label(factor.quantity),
            factor.of,
            factor.intercept,
            factor.intercept_low,
            factor.intercept_high,
            unit_label(places.unit_of(factor.quantity)),
        )
        for factor in sorted(results, key=lambda factor: display_order(factor.quantity))
        if factor.intercept is not None and not factor.diameter_nm
    ]
    headings = ("Quantity", "Line fitted to", "Intercept", *SAMPLING_HEADINGS, "Unit")
    caption = (
        "The line's value at zero NOx. Of the increment, it is what differs between the sites and"
        " does not follow the traffic. Of the kerbside, it includes the background, which for"
        " primary NO₂ is the regional oxidant."
    )
    return table_folded_if_long("Intercepts of the slopes", headings, rows, caption)


def increments(means: Mapping[str, PeriodMean]) -> Table | None:
    """Tabulate the mean increments, except those of single size channels."""
    rows = [
        (quantity_label(name), mean.mean, mean.low, mean.high, unit_label(mean.unit), mean.n)
        for name, mean in sorted(means.items(), key=lambda item: display_order(item[0]))
        if not channel_diameter(name)
    ]
    headings = ("Quantity", "Mean increment", *SAMPLING_HEADINGS, "Unit", "n")
    caption = (
        "Kerbside minus background, in the wind sector and at the selected times. A factor also"
        " needs its tracer, so it can have fewer intervals."
    )
    return table_folded_if_long("Mean increments", headings, rows, caption)


def by_period(by: str, groups: Sequence[PeriodFactors]) -> list[Table | None]:
    """Return the tables of one grouping: its factors, its cautions, and what is withheld."""
    caution_rows = [
        [group.period, *row] for group in groups for row in _caution_rows(group.cautions)
    ]
    headings = (grouping_with_unit(by), *_CAUTION_HEADINGS)
    return [
        _period_factors(by, groups),
        table_folded_if_long(f"Cautions for each {grouping_label(by)}", headings, caution_rows),
        _period_withheld(by, groups),
    ]


def _period_factors(by: str, groups: Sequence[PeriodFactors]) -> Table | None:
    every = [(group.period, factor) for group in groups for factor in group.factors]
    shown = [(period, factor) for period, factor in every if not is_size_resolved(factor.quantity)]
    if not shown:
        return None
    # The sort is stable, so the periods stay in their order.
    shown.sort(key=lambda row: (row[1].method, display_order(row[1].quantity), row[1].fleet))
    results = [factor for _, factor in shown]
    columns = _name_columns(results)
    columns[grouping_with_unit(by)] = [period for period, _ in shown]
    columns |= _value_columns(results)
    columns["Method"] = [factor.method for factor in results]
    caption = interval_note(results)
    if len(shown) < len(every):
        caption += " Factors by size are in the --json of kerbwatch analyse."
    is_folded = len(shown) > _MAX_UNFOLDED_PERIOD_ROWS
    return _table(f"Factors for each {grouping_label(by)}", columns, caption, is_folded)


def _period_withheld(by: str, groups: Sequence[PeriodFactors]) -> Table | None:
    """Tabulate why factors are withheld. A period's quantities with the same reason share a row."""
    names_by_reason: dict[tuple[str, str, str, str], list[str]] = {}
    for group in groups:
        for one in group.withheld:
            if not is_size_resolved(one.quantity):
                key = group.period, one.method, one.fleet, one.reason
                names_by_reason.setdefault(key, []).append(quantity_label(one.quantity))
    rows = [
        (period, method, fleet_label(fleet), ", ".join(names), reason)
        for (period, method, fleet, reason), names in names_by_reason.items()
    ]
    headings = grouping_with_unit(by), "Method", "Vehicles", "Quantities", "Why there is no factor"
    return table_folded_if_long(f"Withheld for each {grouping_label(by)}", headings, rows)
