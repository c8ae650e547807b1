"""The cautions on a running station's latest factors, as its page and its status count them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kerbwatch.model.results import Caution, Detail, Factors


class CautionKey(NamedTuple):
    """Cautions with the same key count as one, whichever methods and windows raise them."""

    street: str
    quantity: str
    code: str


def group_cautions(windows: Iterable[Factors]) -> dict[CautionKey, list[tuple[Caution, Factors]]]:
    """Return each caution with the windows that raise it, in the order of `windows`."""
    grouped: dict[CautionKey, list[tuple[Caution, Factors]]] = {}
    for window in windows:
        for caution in (*window.cautions, *_negative_periods(window)):
            raised = grouped.setdefault(
                CautionKey(window.street, caution.quantity, caution.code), []
            )
            if not any(window is other for _, other in raised):
                raised.append((caution, window))
    return grouped


def is_negative_period(detail: Detail) -> bool:
    return detail.name == "period" and float(detail.values.get("high", 0)) < 0


def _negative_periods(window: Factors) -> Iterator[Caution]:
    """Yield a caution for each factor by period whose whole 95 % interval is below zero.

    A period's other cautions stand only beside it, since a small part of the data often has some.
    """
    for detail in window.details:
        if is_negative_period(detail):
            name, period = detail.about["quantity"], detail.about["period"].replace("_", " ")
            text = (
                f'The {name} factor by {detail.about["by"]} is negative for "{period}". Look for'
                " an offset between the sites, or a source at the background site."
            )
            yield Caution("negative", name, text)
