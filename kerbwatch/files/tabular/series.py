"""Choosing one series where a table has several rows for one site, species and time.

Where AQS has several rows for a day, the one from the shortest samples and with exceptional events
included is used. Monitors (POC) that ran side by side need `--repeats mean`, or `--column POC=site`
and --select.
"""

import re

import numpy as np

from kerbwatch.files.source import as_argument, listed, quoted
from kerbwatch.files.tabular import networks
from kerbwatch.files.tabular.rows import DataRows
from kerbwatch.model.table import Times
from kerbwatch.model.time import DAY_MS

_NOT_A_MEAN = re.compile(
    r"(?i)maxim|minim|\b(max|min|std|sd|stdev)\b(?<!\d min)|deviation|per[cz]entil|median|index"
    r"|aqi|nowcast|limit|\bcount\b"
)


def choose_series(data: DataRows, rows: Times, name: str) -> tuple[Times, int]:
    """Return the rows that hold the plain means of one site and species, and their length."""
    rows = _without_other_statistics(data, rows, name)
    # AQS lists a day with an exceptional event twice: with its values, and without them.
    events = dict(data.group_by("event", rows))
    rows = _keep(data, events, [text for text in events if "exclu" not in text.lower()], name)
    span_ms = 0
    if networks.is_daily_summary(data.layout.headings):
        span_ms = DAY_MS
    if "duration" in data.columns.roles:
        durations = dict(data.group_by("duration", rows))
        shortest = min(durations, key=lambda text: networks.duration_ms(text) or np.inf)
        if "RUN" in shortest.upper():
            data.source.note(f"{name} is from running means: {quoted(shortest)}")
        else:
            span_ms = span_ms or networks.duration_ms(shortest)
        # On a day with only one kind of daily value, that one is as good as another.
        if networks.is_daily_summary(data.layout.headings):
            rows = _with_other_days(data, durations, shortest, name)
        else:
            rows = _keep(data, durations, [shortest], name)
    standards = dict(data.group_by("standard", rows))
    rows = _with_other_days(data, standards, max(standards), name)
    _refuse_parallel_monitors(data, rows, name)
    if data.source.options.row_interval or not span_ms:
        span_ms = data.span_ms(rows)
    return rows, span_ms


def _without_other_statistics(data: DataRows, rows: Times, name: str) -> Times:
    groups = dict(data.group_by("statistic", rows))
    means = [text for text in groups if not _NOT_A_MEAN.search(text.replace("_", " "))]
    if not means:
        heading = data.layout.headings[data.columns.roles["statistic"][0]]
        data.source.fail(
            None,
            f"{name} has no means, only {listed(list(groups))}; to use those all the same, give"
            f" --column {as_argument(f'{heading}=')}",
        )
    return _keep(data, groups, means, name)


def _keep(data: DataRows, groups: dict[str, Times], wanted: list[str], name: str) -> Times:
    """Return the rows of the wanted groups, or of all if none is, and remark on the others."""
    wanted = wanted or list(groups)
    for text, rows in groups.items():
        if text not in wanted:
            what = f"of {name} left out, for being {quoted(text)}"
            data.source.note_rows(data.cells.line_numbers[rows], what)
    if len(wanted) == 1:
        return groups[wanted[0]]
    return np.sort(np.concatenate([groups[text] for text in wanted]))


def _with_other_days(data: DataRows, groups: dict[str, Times], best: str, name: str) -> Times:
    """Return the rows of the best group, and those of the others at times that it lacks."""
    rows = groups[best]
    for text in sorted(groups.keys() - {best}, reverse=True):
        is_repeat = np.isin(data.timestamps(groups[text]).wall_ms, data.timestamps(rows).wall_ms)
        data.source.note_rows(
            data.cells.line_numbers[groups[text][is_repeat]],
            f"of {name} left out, which repeat a time as {quoted(text)}",
        )
        rows = np.union1d(rows, groups[text][~is_repeat])
    return rows


def _refuse_parallel_monitors(data: DataRows, rows: Times, name: str) -> None:
    """Refuse monitors that ran side by side. One that only follows another continues its series."""
    monitors = dict(data.group_by("monitor", rows))
    if len(monitors) < 2 or data.source.options.repeats:
        return
    times = np.concatenate([np.unique(data.timestamps(at).wall_ms) for at in monitors.values()])
    if len(np.unique(times)) < len(times):
        heading = data.layout.headings[data.columns.roles["monitor"][0]]
        site, _ = next(data.group_by("site", rows))
        first = " / ".join(filter(None, (site, min(monitors))))
        data.source.fail(
            None,
            f"{name} is from several monitors at once ({heading} {listed(sorted(monitors))}); give"
            f" --repeats mean, or choose one with --column {as_argument(f'{heading}=site')}"
            f" --select {as_argument(first)}",
        )
