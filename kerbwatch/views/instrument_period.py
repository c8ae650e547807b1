"""The period that the address of an instrument's page asks for.

`instrument?name=NAME` takes a `span` until now, like `2h` or `7d`, or `from` and `to`. It also
takes `corrected=yes`, and `site` for an instrument that was renamed, moved or removed.
"""

from collections.abc import Mapping

from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, floor_to, parse_time

_SPANS_MS = {
    "10min": 10 * MINUTE_MS,
    "2h": 2 * HOUR_MS,
    "24h": DAY_MS,
    "7d": 7 * DAY_MS,
    "30d": 30 * DAY_MS,
    "365d": 365 * DAY_MS,
}
_DEFAULT_SPAN = "24h"


def chosen_period(query: Mapping[str, str], now_ms: int) -> Period:
    """Read `from` and `to`, either of which may be left open, or else the `span` until now.

    Like all times on the page, one without a zone is in UTC.
    """
    end_ms = floor_to(now_ms, SECOND_MS) + SECOND_MS
    if "from" not in query and "to" not in query:
        span = query.get("span", _DEFAULT_SPAN)
        if span not in _SPANS_MS:
            raise InputError(f'there is no period "{span}"; {suggest(span, _SPANS_MS)}')
        return Period(max(end_ms - _SPANS_MS[span], 0), end_ms)
    ends_ms = []
    for key, open_ms in (("from", 0), ("to", end_ms)):
        try:
            ends_ms.append(parse_time(query[key], "UTC") if key in query else open_ms)
        except ValueError as error:
            raise InputError(f"{key.capitalize()}: {error}") from None
    if ends_ms[1] <= ends_ms[0]:
        problem = "To must be later than From" if "to" in query else "From is in the future"
        raise InputError(f"{problem}; both are in UTC")
    return Period(*ends_ms)


def drawn_period(chosen: Period, extent: Period, now_ms: int) -> Period | None:
    """Leave out the time before an instrument's first reading, and the future."""
    from_ms = max(chosen.from_ms, extent.from_ms)
    to_ms = min(chosen.to_ms, max(extent.to_ms, now_ms + SECOND_MS))
    return Period(from_ms, to_ms) if from_ms < to_ms else None
