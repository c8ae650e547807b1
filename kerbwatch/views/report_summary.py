"""The report's opening: what the vehicles emit, how sure that is, and what it rests on.

It gives each pollutant by the first chosen method that has a factor for it, and names any other
method whose interval does not overlap.
"""

from collections.abc import Iterator, Sequence

from kerbwatch.analysis.input_checks import TIMES_WARNING
from kerbwatch.model.methods import METHODS
from kerbwatch.model.quantities import PRIMARY_NO2
from kerbwatch.model.results import Factor
from kerbwatch.views import change_words
from kerbwatch.views.change_series import changes_by_series
from kerbwatch.views.document import Badge, ReportSection, Statement, Statements
from kerbwatch.views.labels import (
    display_order,
    format_number,
    listed,
    method_label,
    quantity_in_sentence,
    quantity_label,
    unit_label,
)
from kerbwatch.views.methods_text import caveat, selection_note
from kerbwatch.views.report_methods import wind_note
from kerbwatch.views.report_sections import STATUS, Report

_VEHICLES = {
    "all": "the average vehicle",
    "ldv": "a light vehicle",
    "hdv": "a heavy vehicle",
    "gasoline": "a gasoline vehicle",
    "diesel": "a diesel vehicle",
}
_PER = {"km": "per km", "kg": "per kg of fuel", "g": "per gram of NOx"}


def summary_section(report: Report) -> ReportSection:
    leading = _leading_factors(report)
    parts = {
        "What the vehicles emit": list(_emissions(report, leading)),
        "How sure that is": list(_certainty(report, leading)),
        "What was assumed": list(_assumptions(report, leading)),
        "Whether it has changed": list(_changes(report)),
    }
    return ReportSection("Summary", [Statements(title, own) for title, own in parts.items() if own])


def _leading_factors(report: Report) -> list[Factor]:
    """Return each main pollutant's factors by the first of the chosen methods that gives any."""
    factors = report.result.factors
    leading = []
    for name in sorted(report.places.main_factors, key=display_order):
        own = [factor for factor in factors if factor.quantity == name]
        leading += [factor for factor in own if factor.method == own[0].method]
    return leading


def _emissions(report: Report, leading: Sequence[Factor]) -> Iterator[Statement]:
    result = report.result
    for text in result.remarks:
        if TIMES_WARNING in text:
            yield Statement(text, Badge("Take care", "critical"))
    if not leading:
        yield Statement(_why_there_is_no_factor(report))
    for name in dict.fromkeys(factor.quantity for factor in leading):
        own = [factor for factor in leading if factor.quantity == name]
        badge = Badge("Caution", "warning") if any(factor.cautions for factor in own) else None
        sentences = [_sentence(own[0]), _other_methods(result.factors, own[0])]
        sentences += map(_sentence, own[1:])
        if any(_interval(factor)[0] <= 0 for factor in own):
            sentences.append("A range that reaches zero or below shows no emission.")
        yield Statement(" ".join(filter(None, sentences)), badge, f"{quantity_label(name)}.")
    lacking = {one.quantity for one in result.withheld if one.method != "change"}
    lacking -= {factor.quantity for factor in leading}
    names = [quantity_in_sentence(name) for name in report.places.main_factors if name in lacking]
    if leading and names:
        yield Statement(f'There is no factor for {listed(names)}; the table "Withheld" says why.')


def _why_there_is_no_factor(report: Report) -> str:
    result = report.result
    if not any(method.gives_factors for method in result.campaign.settings.chosen_methods):
        return "No method that gives emission factors was chosen."
    if result.factors:
        return 'There are only factors by particle size, which are under "Emission factors".'
    reasons = [one.reason for one in result.withheld if one.method != "change"]
    because = f" The commonest reason: {max(reasons, key=reasons.count)}." if reasons else ""
    return f"This data gives no emission factor.{because}"


def _sentence(factor: Factor) -> str:
    low, high = map(_number, _interval(factor))
    amount = f"{_number(factor.value)} ({low} to {high})"
    if factor.quantity == PRIMARY_NO2:
        return f"A share of {amount} of the NOx is emitted as NO₂."
    emitted, _, per = factor.unit.rpartition("/")
    emitted = "particles" if emitted == "1" else unit_label(emitted)
    return f"{_VEHICLES[factor.fleet].capitalize()} emits {amount} {emitted} {_PER[per]}."


def _number(value: float) -> str:
    return format_number(value).replace(" ", "\u00a0")  # a power of ten stays on its line


def _interval(factor: Factor) -> tuple[float, float]:
    if factor.total_low is None or factor.total_high is None:
        return factor.low, factor.high
    return factor.total_low, factor.total_high


def _other_methods(factors: Sequence[Factor], first: Factor) -> str:
    """Name the methods whose range for the same factor does not overlap with that of `first`."""
    low, high = _interval(first)
    others = [
        f"the {method_label(other.method)} method gives {_number(other.value)}"
        for other in factors
        if (other.quantity, other.fleet, other.unit) == (first.quantity, first.fleet, first.unit)
        and (other.high < low or other.low > high)
    ]
    return f"By contrast, {listed(others)}." if others else ""


def _certainty(report: Report, leading: Sequence[Factor]) -> Iterator[Statement]:
    result = report.result
    if leading:
        totals = [factor.total_low is not None for factor in leading]
        holds = (
            "the scatter of the data only. An error of an instrument or of an assumption comes on"
            " top, and may well be larger."
        )
        if any(totals):
            holds = (
                f"the scatter of the data and, {'as' if all(totals) else 'where'} they are known,"
                " the errors of the instruments and of the NOx factor. The uncertainty budgets say"
                " what is still not included."
            )
        fewest, most = min(f.n for f in leading), max(f.n for f in leading)
        count = str(most) if fewest == most else f"{fewest} to {most}"
        uses_plumes = {METHODS[factor.method].uses_plumes for factor in leading}
        things = " or ".join("plumes" if one else "intervals" for one in sorted(uses_plumes))
        yield Statement(
            f"The ranges in brackets are 95 % intervals, from {count} {things}. They hold {holds}"
        )
    codes = [caution.code for own in result.cautions.values() for caution in own]
    if codes:
        text = (
            'The checks found reasons for doubt, which no range allows for. Read "Cautions" before'
            " you quote a factor."
        )
        yield Statement(
            text, Badge("1 caution" if len(codes) == 1 else f"{len(codes)} cautions", "warning")
        )
    elif leading:
        yield Statement("The checks of the methods' assumptions raised no caution.")
    if result.provenance.status:
        yield Statement(STATUS[result.provenance.status])


def _assumptions(report: Report, leading: Sequence[Factor]) -> Iterator[Statement]:
    settings, remarks = report.result.campaign.settings, report.result.remarks
    methods = list(dict.fromkeys(factor.method for factor in leading))
    for method in methods:
        names = dict.fromkeys(
            quantity_in_sentence(f.quantity) for f in leading if f.method == method
        )
        subject = f"The factors for {listed(list(names))}" if len(methods) > 1 else "The factors"
        source = f"{subject} are from the {method_label(method)} method."
        yield Statement(f"{source} {caveat(method, settings)}".strip())
    if any(METHODS[method].subtracts_background for method in methods):
        yield Statement(
            "All that the kerbside has above the background is put down to the traffic."
        )
    if any(METHODS[method].tracer == "co2" for method in methods):
        fuel = f"The fuel is taken to be {settings.fuel}"
        if settings.fuel_use_g_km and "carbon-balance" in methods:
            fuel = (
                "A light vehicle is taken to burn {:g} g of gasoline per km, and a heavy one {:g} g"
                " of diesel"
            ).format(*settings.fuel_use_g_km)
        yield Statement(f"{fuel}. All the fuel's carbon is taken to leave as CO₂ and CO.")
    selection = f"{wind_note(report)} {selection_note(settings)}".strip()
    if leading and selection:
        yield Statement(selection)
    if remarks:
        yield Statement(
            '"Remarks on the inputs", at the end, lists what was assumed in reading the data.'
        )


def _changes(report: Report) -> Iterator[Statement]:
    result = report.result
    if "change" not in result.campaign.settings.methods:
        yield Statement("This was not tested. To test it, add --method change.")
    elif not result.changes:
        yield Statement('This record cannot tell; "Did it change?" says why.')
    for name in dict.fromkeys(change.name for change in result.changes):
        tested = changes_by_series(result, name)
        yield Statement(change_words.question(tested), lead=f"{name}." if name else "")
        yield from change_words.short_answer(tested)
