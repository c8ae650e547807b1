"""Checks on the times and the coverage of the inputs, and the remarks that they lead to."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path

from kerbwatch.analysis.inputs import names_of
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.model.errors import InputError
from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import format_duration
from kerbwatch.processing.alignment import find_shift
from kerbwatch.processing.averaging.means import IntervalMeans
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.sizes.spectra import spectra_in

# The report puts remarks with these words before everything else.
TIMES_WARNING = "CHECK THE TIMES"
# The quantities that follow the traffic most closely, best first.
_TRAFFIC_TRACERS = ("nox", "no", "pn", "bc", "co2", "co", "no2", "traffic", "ldv", "hdv")


def has_pollutants(table: Table) -> bool:
    return any(is_pollutant(name, table.declared) for name in table.values)


def is_too_coarse(table: Table, interval_ms: int) -> bool:
    """Hourly pollutants may fill half-hours. Cut finer, a few rows would pass for many intervals.

    Weather and traffic do not count in n, so an hour of them may fill even its seconds.
    """
    return table.span_ms > interval_ms * (2 if has_pollutants(table) else 3600)


def check_resolution(table: Table, interval_ms: int, cure: str, remarks: Remarks) -> None:
    """Refuse rows that are far longer than the interval, and remark on those a little longer."""
    rows, intervals = (
        f"rows of {format_duration(table.span_ms)}",
        f"intervals of {format_duration(interval_ms)}",
    )
    if is_too_coarse(table, interval_ms):
        raise InputError(f"{table.path}: {rows} are too long for {intervals}; {cure}")
    if table.span_ms > interval_ms:
        counted = ", and counts in n for each" if has_pollutants(table) else ""
        remarks.add(f"{table.path}: each of its {rows} stands for several {intervals}{counted}")


def check_for_shifts(
    sites: Mapping[str, tuple[Sequence[Table], Frame]], interval_ms: int, remarks: Remarks
) -> None:
    """Warn if the times of some files seem shifted against those of others.

    `sites` has each site's tables and their means. Files are grouped by the columns that they have,
    and the best tracer of each group is compared with that of each other group.
    """
    groups: dict[tuple[Path, ...], tuple[str, tuple[Times, Floats]]] = {}
    for site, (tables, means) in sites.items():
        for name in _TRAFFIC_TRACERS:
            if name in means.columns:
                paths = tuple(table.path for table in tables if name in table.values)
                tracer = means.start_ms, means.columns[name]
                groups.setdefault(paths, (f"{site} {name}".strip(), tracer))
    warned = set()
    for first_paths, second_paths in combinations(groups, 2):
        if second_paths in warned:
            continue
        (first_name, first), (second_name, second) = groups[first_paths], groups[second_paths]
        shift = find_shift(first, second, interval_ms)
        if shift is None:
            continue
        warned.add(second_paths)
        direction = "later" if shift.by_ms > 0 else "earlier"
        season = f" in {shift.season}" if shift.season else ""
        remarks.add(
            f"{second_paths[0]}: {TIMES_WARNING}: {second_name} fits {first_name} clearly better"
            f" {format_duration(abs(shift.by_ms))} {direction}{season} (its changes correlate at"
            f" {shift.correlation:.2f} instead of {shift.unshifted_correlation:.2f});"
            f" see --stamp, --timezone and --shift"
        )


def check_coverage(
    tables: Sequence[Table], means: IntervalMeans, min_coverage: float, remarks: Remarks
) -> None:
    """Say how many intervals are left out for too few readings, or for an incomplete spectrum."""
    channels = sorted(name for name in means.averages if channel_diameter(name))
    further_channels = set(channels[1:])  # one remark is enough for a whole spectrum
    for name, average in in_turn(means.averages.items()):
        is_left_out = (average.n > 0) & (average.coverage < min_coverage)
        if (
            is_left_out.any()
            and is_pollutant(name, means.declared)
            and name not in further_channels
        ):
            remarks.add(
                f"{names_of(tables)}: {name} covers under {min_coverage * 100:g} % of"
                f" {is_left_out.sum()} intervals, which are left out"
            )
    columns = means.values.columns
    with_all_channels = sum(int(spectra.rows.sum()) for spectra in spectra_in(columns))
    with_any_channel = Frame(means.start_ms, {n: columns[n] for n in channels}).has_data().sum()
    if with_all_channels < with_any_channel:
        remarks.add(
            f"{names_of(tables)}: in {with_any_channel - with_all_channels} intervals the spectrum"
            " lacks a channel, and is left out"
        )
