"""Joins the short series of one-second blocks, which take far less room and time that way."""

from collections.abc import Iterable, Iterator

from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.time import MINUTE_MS

PACK_MS = 10 * MINUTE_MS


def packed(series: Iterable[Series]) -> Iterator[Series]:
    for group in groups(series := list(series)):
        yield Series.joined([series[at] for at in group])


def groups(series: list[Series]) -> Iterator[list[int]]:
    """The places in the list of those that can be joined, each group in order of time.

    Where series overlap, their order of arrival decides which holds, so those stay apart.
    """
    near: dict[tuple[str, int], list[int]] = {}
    for at, one in enumerate(series):
        near.setdefault((one.instrument, one.time_ms[0] // PACK_MS), []).append(at)
    for (instrument, _), places in near.items():
        times_ms = [time_ms for at in places for time_ms in series[at].time_ms]
        if instrument == IMPORTED or len(set(times_ms)) < len(times_ms):
            yield from ([at] for at in places)
            continue
        alike: dict[tuple[object, ...], list[int]] = {}
        for at in sorted(places, key=lambda at: series[at].time_ms[0]):
            one = series[at]
            shape = one.span_ms, tuple(one.values), tuple(one.declared.items())
            alike.setdefault(shape, []).append(at)
        yield from alike.values()
