"""The live page's block on interventions and lasting shifts. All text is escaped here."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

from kerbwatch.model.quantities import is_size_resolved
from kerbwatch.model.results import NO_CLEAR_CHANGE, WATCH, Change, Changes
from kerbwatch.model.time import format_date
from kerbwatch.views.labels import display_order, quantity_label


def change_items(results: Sequence[Changes], chosen_street: str) -> Iterator[dict[str, Any]]:
    """Yield the shifts found in any street, and all else that is known of the chosen one."""
    has_several_streets = len({result.street for result in results}) > 1
    for result in results:
        where = f" in {result.street}" if has_several_streets else ""
        shifts = [change for change in result.changes if change.verdict != NO_CLEAR_CHANGE]
        if result.test == WATCH and shifts:
            html = f"<h3>Lasting shifts{escape(where)}</h3>{_verdicts(shifts)}"
            html += _caption(result.text, shifts)
        elif result.street != chosen_street:
            continue
        elif result.at_ms is None:
            street = f"{result.street}: " if has_several_streets else ""
            html = f'<p class="quiet">{escape(street + result.text)}</p>'
        else:
            title = f"{result.name}{where}, {format_date(result.at_ms)}"
            html = f"<h3>Intervention: {escape(title)}</h3>{_intervention(result)}"
        yield {"id": f"change-{result.street}-{result.test}", "html": html, "narrow": False}


def _intervention(result: Changes) -> str:
    """Show the clear changes of the main series, and fold the other verdicts away."""
    shown = [change for change in result.changes if _is_main_finding(change, result.changes)]
    others = [change for change in result.changes if change not in shown]
    html = _verdicts(shown)
    if result.changes and not shown:
        html = "<p>None of the main series shows a clear change.</p>"
    if others or result.withheld:
        reasons = "".join(
            f"<li>{escape(quantity_label(one.quantity))} is not tested: {escape(one.reason)}.</li>"
            for one in result.withheld
        )
        clear = sum(change.verdict != NO_CLEAR_CHANGE for change in others)
        summary = f"{len(others)} further verdicts, {clear} of them a clear change"
        html += (
            f"<details><summary>{summary if others else 'Why not'}</summary>{_verdicts(others)}"
            f"<ul>{reasons}</ul>{_caption('', others)}</details>"
        )
    return html + _caption(result.text, shown)


def _is_main_finding(change: Change, changes: Sequence[Change]) -> bool:
    """Whether it is clear, and of the series that says most about the pollutant's emissions."""
    kinds = {other.of for other in changes if other.quantity == change.quantity}
    best = next(of for of in ("ratio", "increment", change.of) if of in kinds)
    is_main = change.of == best and not is_size_resolved(change.quantity)
    return is_main and change.verdict != NO_CLEAR_CHANGE


def _verdicts(changes: Sequence[Change]) -> str:
    items = ""
    for change in sorted(changes, key=lambda change: display_order(change.quantity)):
        level = "" if change.verdict == NO_CLEAR_CHANGE else "warning"
        badge = escape(f"{quantity_label(change.quantity)}: {change.verdict}")
        text = change.text
        unmentioned = [event for event in change.coincides_with if event not in text]
        if unmentioned:
            text += f" At about that time: {'; '.join(unmentioned)}."
        items += f'<li><span class="badge {level}">{badge}</span> {escape(text)}</li>'
    return f"<ul>{items}</ul>" if items else ""


def _caption(text: str, changes: Sequence[Change]) -> str:
    """Give the text, and then each note once, with the quantities that it is limited to."""
    by_note: dict[str, list[str]] = {}
    for change in changes:
        adjusted = f"Adjusted for {', '.join(change.adjusted_for).replace('_', ' ')}."
        for note in (adjusted, *change.notes):
            by_note.setdefault(note, []).append(quantity_label(change.quantity))
    sentences = [text]
    if changes:
        sentences.append("The ranges in brackets are 95 % intervals.")
    for note, own in by_note.items():
        which = "" if len(own) == len(changes) else f"{', '.join(dict.fromkeys(own))}: "
        sentences.append(which + note)
    return f'<p class="caption">{escape(" ".join(sentences).strip())}</p>'
