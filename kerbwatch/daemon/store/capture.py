"""Data capture by instrument and month, from the stored interval means.

It is the share of the month's intervals, in UTC, that have a valid mean. Each missing interval is
put down to one reason: a flag, checks, too few readings or no readings.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import cast

from kerbwatch.analysis.quality import MonthlyCapture, status_of
from kerbwatch.config.station import Station
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import flags
from kerbwatch.model.amendments import Period, PeriodFlag
from kerbwatch.model.periods import by_month
from kerbwatch.model.results import Means
from kerbwatch.model.time import floor_to

# An interval with several flags is put down to the first of these, or else to any other.
_FIRST_REASONS = (flags.MAINTENANCE, flags.COLOCATION, flags.EXCLUDED, flags.SUSPECT)


def monthly_capture(
    store: Store, station: Station, site: str, instrument: str, period: Period, now_ms: int
) -> Iterator[MonthlyCapture]:
    """Count the intervals of the period that have ended by now.

    A period without a start begins at the instrument's first mean. One that the station no longer
    has is counted up to its last mean.
    """
    interval_ms = station.analysis.interval_ms
    key = ResultKey(Stage.MEANS, site, instrument, interval_ms)
    extent = store.result_extent(key)
    if extent is None and not (period.from_ms and instrument in station.instruments):
        return
    from_ms, to_ms = period.from_ms, min(period.to_ms, now_ms)
    if extent and not from_ms:
        from_ms = extent[0]
    if extent and instrument not in station.instruments:
        from_ms, to_ms = max(from_ms, extent[0]), min(to_ms, extent[1] + interval_ms)
    from_ms, to_ms = -floor_to(-from_ms, interval_ms), floor_to(to_ms, interval_ms)
    if from_ms >= to_ms:
        return
    known = station.instruments.get(instrument)
    names = set(known.quantities) - known.ignore if known else set()
    ratified = SiteLog(store).ratified(site, instrument)
    for month, part in by_month(Period(from_ms, to_ms)):
        means = cast(list[Means], store.results(key, part.from_ms, part.to_ms))
        by_time = {one.time_ms: one for one in means}
        marks = Amendments(store).flagged_periods(site, part.from_ms, part.to_ms)
        marks = [mark for mark in marks if mark.instrument in (None, instrument)]
        reasons = Counter(
            _why_missing(
                by_time.get(start_ms), names, marks, Period(start_ms, start_ms + interval_ms)
            )
            for start_ms in range(part.from_ms, part.to_ms, interval_ms)
        )
        intervals, valid = reasons.total(), reasons.pop("", 0)
        missing, status = dict(reasons.most_common()), status_of(part, ratified)
        yield MonthlyCapture(site, instrument, month, intervals, valid, missing, status)


def _why_missing(
    means: Means | None, names: set[str], marks: Sequence[PeriodFlag], interval: Period
) -> str:
    """Return "" if each of the named quantities that the instrument gave has a valid mean."""
    given = means.means if means else {}
    wanted = [mean for name, mean in given.items() if name in names or not names]
    if wanted and all(mean.value is not None for mean in wanted):
        return ""
    # An instrument that is switched off for maintenance has no readings to carry the flag.
    raised = {mark.flag for mark in marks if mark.overlaps(interval.from_ms, interval.to_ms)}
    raised |= set(means.flags if means else ()) - flags.ADVISORY
    for flag in (*_FIRST_REASONS, *sorted(raised - flags.ROUTINE)):
        if flag in raised:
            return flag
    if raised & {flags.ZERO, flags.SPAN}:
        return "checks"
    if raised:
        return min(raised, key=lambda flag: (flag == flags.SETTLING, flag))
    return "too few readings" if given else "no readings"


def site_capture(
    store: Store,
    station: Station,
    targets: Sequence[tuple[str, str | None]],
    period: Period,
    now_ms: int,
) -> list[MonthlyCapture]:
    """Return the capture of each target: a site, and an instrument or None for all of them."""
    rows: list[MonthlyCapture] = []
    for site, chosen in targets:
        names = [*(one.name for one in station.instruments_at(site)), *store.instruments(site)]
        for name in [chosen] if chosen else dict.fromkeys(names):
            rows += monthly_capture(store, station, site, name, period, now_ms)
    return rows
