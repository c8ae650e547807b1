"""The live page's first screen: what a street's vehicles emit, how surely, and if that changed.

All text is escaped here.

It shows one factor for each pollutant: that of the first of the street's methods that gives any,
over the longest window in which it does. It is for all vehicles, or by fuel if the method has only
that.
"""

from collections.abc import Iterator, Sequence
from html import escape

from kerbwatch.config.station import Analysis, Station, Street
from kerbwatch.model.methods import CLASSES, METHODS
from kerbwatch.model.results import Changes, Factor, Factors, Withheld
from kerbwatch.model.time import DAY_MS, format_duration, format_rough_duration
from kerbwatch.views.labels import (
    display_order,
    format_minute,
    format_number,
    quantity_label,
    unit_label,
)
from kerbwatch.views.live_changes import change_summary
from kerbwatch.views.methods_text import caveat, factor_notes
from kerbwatch.views.places import is_whole_pollutant

_MAX_UNFOLDED_VALUES = 6
# What the factors are per, by the denominator of their unit.
_BASES = {
    "km": "per vehicle and km",
    "kg": "per kg of fuel, not per vehicle",
    "g": "as ratios to NOx, not per vehicle",
}
_UNITS = {"1/km": "/km", "1/kg": "/kg"}
_RULE = (
    "Shown: the first of the street's methods that gives a factor, over the longest window in which"
    " it does."
)


def answer_html(
    station: Station, street: Street, windows: Sequence[Factors], changes: Sequence[Changes]
) -> str:
    """Return the first screen for one street. `windows` and `changes` may be of all streets."""
    candidates = _in_order_of_preference(street, windows)
    window = next((one for one in candidates if _headline_factors(one)), None)
    changed = {"Changed?": change_summary(street, changes)}
    if window is None:
        why = _why_there_is_no_factor(station.analysis, street, candidates)
        return f"<h2>No emission factor at present</h2>{_facts(why | changed)}"

    factors = _headline_factors(window)
    basis = _BASES[factors[0].unit.rpartition("/")[2]]
    source = (
        f"By {window.method}, over the {_in_words(window.window_ms)} to"
        f" {format_minute(window.time_ms)} UTC."
    )
    facts = {"How sure": _how_sure(window, factors), "Assumed": _assumed(street, window)} | changed
    notes = " ".join(
        filter(None, (_RULE, _preferred_lacks(candidates, window), factor_notes(factors)))
    )
    return (
        f'<h2>Emission factors {basis}</h2><p class="quiet">{escape(source)}</p>'
        f"{_values(window, factors)}{_facts(facts)}"
        f'<p class="caption">{escape(notes)} <a href="#factors">All methods and windows</a></p>'
    )


def lacks_factors(street: Street, windows: Sequence[Factors]) -> bool:
    """Whether the street's methods have run, and have withheld every factor of the first screen."""
    candidates = _in_order_of_preference(street, windows)
    return bool(candidates) and not any(map(_headline_factors, candidates))


def _in_order_of_preference(street: Street, windows: Sequence[Factors]) -> list[Factors]:
    own = [w for w in windows if w.street == street.name and METHODS[w.method].gives_factors]
    return sorted(own, key=lambda w: (street.methods.index(w.method), -w.window_ms))


def _is_main(result: Factor | Withheld, window: Factors) -> bool:
    """Whether it is of a whole pollutant. A sizer's total stands in for a particle counter."""
    name = result.quantity
    if result.fleet in CLASSES:
        return False
    if name == "pn_sizer":
        return not any(factor.quantity == "pn" for factor in window.factors)
    return is_whole_pollutant(name)


def _headline_factors(window: Factors) -> list[Factor]:
    """Return each pollutant's factor for all vehicles, or by fuel if the method has only that."""
    main = [factor for factor in window.factors if _is_main(factor, window)]
    return [factor for factor in main if factor.fleet == "all"] or main


def _values(window: Factors, factors: Sequence[Factor]) -> str:
    """Return a tile for each factor, and one for each pollutant whose factor is withheld."""
    tiles = [_value_tile(one) for one in sorted(factors, key=lambda f: display_order(f.quantity))]
    fleets = {factor.fleet for factor in factors}
    withheld = [one for one in window.withheld if _is_main(one, window) and one.fleet in fleets]
    for one in sorted(withheld, key=lambda one: display_order(one.quantity)):
        reason = f'<small class="reason">{escape(one.reason)}</small>'
        tiles.append(f'<li class="withheld">{_name(one)}<strong>withheld</strong>{reason}</li>')
    shown, folded = tiles[:_MAX_UNFOLDED_VALUES], tiles[_MAX_UNFOLDED_VALUES:]
    html = f'<ul class="values">{"".join(shown)}</ul>'
    if folded:
        html += (
            f"<details><summary>{len(folded)} more</summary>"
            f'<ul class="values">{"".join(folded)}</ul></details>'
        )
    return html


def _value_tile(factor: Factor) -> str:
    unit = _UNITS.get(factor.unit) or unit_label(factor.unit)
    value = f"<strong>{format_number(factor.value)}</strong> <span>{escape(unit)}</span>"
    interval = _interval(factor.value, factor.low, factor.high)
    if factor.total_low is not None and factor.total_high is not None:
        interval += f", total {_interval(factor.value, factor.total_low, factor.total_high)}"
    html = f"{_name(factor)}<span>{value}</span><small>{interval}</small>"
    if not factor.cautions:
        return f"<li>{html}</li>"
    codes = escape(", ".join(factor.cautions))
    return f'<li class="cautioned">{html}<a href="#cautions">caution: {codes}</a></li>'


def _name(result: Factor | Withheld) -> str:
    fuel = "" if result.fleet == "all" else f", {result.fleet}"
    return f"<h3>{escape(quantity_label(result.quantity) + fuel)}</h3>"


def _interval(value: float, low: float, high: float) -> str:
    """Return "± 4 %", or the two ends if the interval does not lie above zero."""
    if low <= 0:
        return f"{format_number(low, 2)} to {format_number(high, 2)}"
    percent = 100 * (high - low) / 2 / value
    return f"± {percent:.1f} %" if percent < 0.95 else f"± {percent:.0f} %"


def _how_sure(window: Factors, factors: Sequence[Factor]) -> str:
    fewest, most = min(one.n for one in factors), max(one.n for one in factors)
    count = str(most) if fewest == most else f"{fewest} to {most}"
    data = f"{count} means of {format_duration(window.interval_ms)}"
    if METHODS[window.method].uses_plumes:
        data = f"{count} plumes"
    text = f"The 95 % intervals are from the scatter of {data}."
    if any(factor.total_low is not None for factor in factors):
        return f"{text} The total adds the errors that the station file states."
    return f"{text} They leave out errors of the instruments and of what is assumed."


def _assumed(street: Street, window: Factors) -> str:
    """Say which NOx factor the values rest on, and what else limits the method."""
    text = caveat(window.method, street)
    if not METHODS[window.method].nox_factors:
        return f"No NOx factor is needed. {text}".strip()
    return text


def _preferred_lacks(candidates: Sequence[Factors], shown: Factors) -> str:
    """Say why the street's first method and longest window are not the ones that are shown."""
    first = candidates[0]
    if first is shown:
        return ""
    return f"{first.method} has none over {_in_words(first.window_ms)}: {_reason(first)}."


def _why_there_is_no_factor(
    analysis: Analysis, street: Street, candidates: Sequence[Factors]
) -> dict[str, str]:
    methods = [method for method in street.chosen_methods if method.gives_factors]
    if not methods:
        return {"Why": "None of the street's methods in the station file gives emission factors."}
    why = "Nothing has been calculated yet."
    if candidates:
        first = candidates[0]
        why = f"{first.method}, over the last {_in_words(first.window_ms)}: {_reason(first)}."
    every_ms = analysis.refit_ms if methods[0].is_slow else analysis.interval_ms
    when = " ".join(_what_is_needed(analysis, street))
    return {
        "Why": why,
        "When": f"{methods[0].name} is tried again every {format_duration(every_ms)}. {when}",
    }


def _what_is_needed(analysis: Analysis, street: Street) -> Iterator[str]:
    least = format_rough_duration(analysis.min_intervals * analysis.interval_ms)
    wind = f", with wind from {street.sector.in_words}" if street.sector else ""
    if street.both_sides:
        wind += " or opposite"
    yield f"A factor needs at least {least} of valid data{wind}."
    yield "The readings are shown below meanwhile."


def _reason(window: Factors) -> str:
    """Return why the factor of the window's first pollutant is withheld."""
    main = [one for one in window.withheld if _is_main(one, window)] or window.withheld
    first = min(main, key=lambda one: display_order(one.quantity), default=None)
    if first is None:
        return "no pollutant has data"
    return f"the factor of {quantity_label(first.quantity)} is withheld: {first.reason}"


def _facts(texts: dict[str, str]) -> str:
    rows = (f"<div><dt>{name}</dt> <dd>{escape(text)}</dd></div>" for name, text in texts.items())
    return f"<dl>{''.join(rows)}</dl>"


def _in_words(length_ms: int) -> str:
    if length_ms > DAY_MS and length_ms % DAY_MS == 0:
        return f"{length_ms // DAY_MS} days"
    return format_duration(length_ms)
