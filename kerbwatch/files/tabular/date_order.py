"""Dates as days, which means finding out whether the day, the month or the year comes first.

That is settled by a day above 12, by a date in the file's name or title, or by rows that run
through midnight. Failing those, the file needs --date-order.
"""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from kerbwatch.files.source import Source, quoted
from kerbwatch.model.table import Times
from kerbwatch.model.time import DAY_MS

# How each month's name starts in the languages of western Europe.
_MONTH_NAMES = (
    *("jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mei maj mag"),
    *("jun juin giu", "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov"),
    "dec dez dic",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_MONTH_WORD = re.compile(r"(?<![a-z])(?!st|nd|rd|th)[a-z]{3,}")
_YEAR_FIRST_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_ ./]?([01]\d)[-_ ./]?([0-3]\d)")
_EPOCH = date(1970, 1, 1)


class DateFields(NamedTuple):
    numbers: list[str]  # the three of them, in the order of `orders`
    orders: tuple[str, ...]  # those that the spelling allows, of "dmy", "mdy" and "ymd"


def split_date(text: str) -> DateFields | None:
    """Split a date in lower case into its numbers. Returns None if its word is no month."""
    numbers = re.findall(r"\d+", text)
    if re.search("[a-z]", text):
        without_accents = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
        word = _MONTH_WORD.search(without_accents)
        if word:
            month = _MONTHS.get(word[0][:4]) or _MONTHS.get(word[0][:3])
            if month is None or len(numbers) != 2:
                return None
            order = "ymd" if len(numbers[0]) == 4 else "dmy"
            return DateFields([numbers[0], str(month), numbers[1]], (order,))
    if len(numbers) == 1:
        numbers = [text[:4], text[4:6], text[6:]]
    if len(numbers[0]) == 4:
        return DateFields(numbers, ("ymd",))
    if "." in text:  # nobody writes the month first with points
        return DateFields(numbers, ("dmy",))
    if "-" in text and len(numbers[2]) == 2:
        return DateFields(numbers, ("dmy", "mdy", "ymd"))
    return DateFields(numbers, ("dmy", "mdy"))


def dates_to_wall_ms(
    source: Source,
    dates: Sequence[str],
    codes: Times,
    clock_ms: Times,
    line_numbers: Times,
    preamble: str,
) -> Times:
    """Return each row's date plus its time of day, in the one order that suits all the dates.

    `dates` are the distinct dates, and `codes` says which of them each row has. The `preamble`
    may hold a date with the year first, which settles the order.
    """

    def first_line_of(index: int) -> int:
        return int(line_numbers[np.argmax(codes == index)])

    is_ambiguous = [len(fields.orders) > 1 for fields in filter(None, map(split_date, dates))]
    with_year_first = [text for text in dates if text[:4].isdecimal()]
    if any(is_ambiguous) and with_year_first:
        index = is_ambiguous.index(True)
        source.fail(
            first_line_of(index),
            f"{quoted(dates[index])} stands among dates like {quoted(with_year_first[0])}, in which"
            " a spreadsheet may have swapped day and month; save the original again with one"
            " spelling",
        )
    from_user = source.options.date_order
    days_by_order = {}
    for order in [from_user] if from_user else ["dmy", "mdy", "ymd"]:
        days_by_order[order] = [_days_since_1970(text, order, bool(from_user)) for text in dates]
    # Orders that give the very same days count as one.
    possible: dict[str, list[int | None]] = {}
    for order, days in days_by_order.items():
        if None not in days and days not in possible.values():
            possible[order] = days
    if not possible:
        order = min(days_by_order, key=lambda order: days_by_order[order].count(None))
        index = days_by_order[order].index(None)
        source.fail(
            first_line_of(index),
            f"{quoted(dates[index])} is not a date if read as {order} like the rest; correct it, or"
            " give another --date-order",
        )
    if from_user:
        mark_order_if_it_applies(source, dates[0])
    wall_ms: dict[str, Times] = {
        order: np.array(days)[codes] * DAY_MS + clock_ms for order, days in possible.items()
    }
    if len(possible) == 1:
        (order,) = possible
        has_short_year = re.fullmatch(r"\d\d/\d\d/\d\d", dates[0])
        if not from_user and has_short_year and _days_since_1970(dates[0], "ymd", is_forced=True):
            source.note(
                f"its dates are read as {order}, the year last; --date-order says otherwise"
            )
        return wall_ms[order]
    mentioned = _days_mentioned_in(f"{source.path.name} {preamble}")
    orders = [order for order, days in possible.items() if mentioned.intersection(days)]
    reason = "the file's name or heading has such a date"
    if len(orders) != 1:
        orders, reason = _continuous_orders(wall_ms), "otherwise its times would leap by months"
    if len(orders) != 1:
        cures = " or ".join(f"--date-order {order}" for order in sorted(possible))
        message = f"{quoted(dates[0])} may have the day or the month first; give {cures}"
        source.fail(int(line_numbers[0]), message)
    source.note(f"its dates are read as {orders[0]}, since {reason}; --date-order says otherwise")
    return wall_ms[orders[0]]


def mark_order_if_it_applies(source: Source, text: str) -> None:
    """Record that --date-order has settled how a date is read, or agrees with its spelling."""
    fields, order = split_date(text), source.options.date_order
    if not (fields and order):
        return
    has_month_name = re.search("[a-z]{3}", text) is not None
    if order in fields.orders or len(fields.numbers[0]) < 4 or has_month_name:
        source.mark_used("date_order")


def _days_since_1970(text: str, order: str, is_forced: bool) -> int | None:
    """Read a date in that order, or in the only one that its spelling allows.

    Returns None if the result is no date. `is_forced` says that the order is the user's, which
    also holds for spellings in which it is unusual.
    """
    fields = split_date(text)
    if fields is None:
        return None
    has_points_and_year_last = "." in text and len(fields.numbers[0]) < 4
    if len(fields.orders) == 1 and not (is_forced and has_points_and_year_last):
        order = fields.orders[0]
    elif order not in fields.orders and not is_forced:
        return None
    parts = dict(zip(order, map(int, fields.numbers), strict=True))
    year = parts["y"] if parts["y"] > 99 else 1970 + (parts["y"] - 70) % 100
    try:
        return (date(year, parts["m"], parts["d"]) - _EPOCH).days
    except ValueError:
        return None


def _days_mentioned_in(text: str) -> set[int | None]:
    dates = ["-".join(numbers) for numbers in _YEAR_FIRST_DATE.findall(text)]
    return {_days_since_1970(text, "ymd", is_forced=False) for text in dates}


def _continuous_orders(wall_ms: dict[str, Times]) -> list[str]:
    """Return the orders in which the rows run on from day to day, if in all others they leap.

    Daily rows settle nothing, since in another order they would be plausible monthly rows.
    """
    continuous = []
    for order, time_ms in wall_ms.items():
        steps_ms = np.diff(np.unique(time_ms))
        if not len(steps_ms) or steps_ms.min() >= DAY_MS:
            return []
        if steps_ms.max() <= 7 * DAY_MS:
            continuous.append(order)
        elif steps_ms.max() < 26 * DAY_MS:  # too long to run on, and too short for a month
            return []
    return continuous
