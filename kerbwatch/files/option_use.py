"""Whether the options that a user gave had any effect on the reading of a file.

An option that has no effect on any of its files is an error, such as a misspelt --column, or a
--timezone that the file contradicts. One that agrees with the file or the default is accepted, and
so are --missing and --repeats where nothing calls for them. A running station only logs a warning.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from datetime import UTC
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from kerbwatch.config.reading import OPTIONS, ReadOptions
from kerbwatch.files.source import Source, as_argument
from kerbwatch.files.tabular.names import match_key
from kerbwatch.files.tabular.sites import matches_site
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.table import Table

ReadFunction = Callable[[Source], Sequence[Table]]

_DEFAULTS = ReadOptions()
# What is assumed without the option. To give it does no harm, unless the file states otherwise.
_USUAL = {
    "timezone": UTC,
    "stamp": "start",
    "decimal": ".",
    "encoding": "utf-8",
    "volume_at": (20, 1013.25),
}
# A shift always applies. The other two are rules for something that need not occur.
_ALWAYS_APPLIED = ("shift", "missing", "repeats")
_WHEN_IT_APPLIES = {
    "date_order": "it is for dates like 01/02/2021",
    "year": "it is for .sum files",
    "select": "there is no such site, lane or direction to choose",
    "unit": "it is for a column that states no unit, and that the unit fits",
    "quantity": "it is for a table whose headings are only sites or sizes",
    "molar_mass": "there is no such gas",
    "flagged": "there is no column of warnings",
    "volume_at": "there is no concentration",
    "x_bearing": "it is for the Ux and Uy of a sonic anemometer",
    "heavy_from": "it is for vehicles that are counted by their length",
    "daily_total": "it is for a weekly profile of traffic",
    "decimal": "it is for numbers that are written as text",
    "encoding": "it is for files of text",
    "sheet": "it is for workbooks",
}


class GivenOption(NamedTuple):
    """A field of `ReadOptions` with its value, or with one of its values if it may be repeated."""

    name: str
    value: object

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    @property
    def is_repeatable(self) -> bool:
        return OPTIONS[self.name.replace("_", "-")].is_repeatable

    def __str__(self) -> str:
        if not self.is_repeatable:
            return self.flag
        parts = self.value if isinstance(self.value, tuple) else (self.value,)
        return f"{self.flag} {as_argument('='.join(map(str, parts)).removeprefix('='))}"


def options_given(options: ReadOptions) -> list[GivenOption]:
    """List the options that differ from the defaults."""
    given = []
    for field in fields(options):
        option = GivenOption(field.name, getattr(options, field.name))
        if option.is_repeatable:
            given += [GivenOption(field.name, one) for one in getattr(options, field.name)]
        elif option.value != getattr(_DEFAULTS, field.name):
            given.append(option)
    return given


def options_unused(source: Source, tables: Sequence[Table]) -> list[GivenOption]:
    """List the options of a source that was read, of whose use there is no sign."""
    return [one for one in options_given(source.options) if not _is_used(one, source, tables)]


def _is_used(option: GivenOption, source: Source, tables: Sequence[Table]) -> bool:
    """Whether the reader marked the option as used, or the tables agree with it."""
    name, value = option
    if name in _ALWAYS_APPLIED:
        return True
    if (name, value if option.is_repeatable else None) in source.used_options:
        return True
    if name in _USUAL and value == _USUAL[name] and not _overruling_note(option, source):
        return True
    return any(_agrees(option, table) for table in tables)


def _agrees(option: GivenOption, table: Table) -> bool:
    match option:
        case ("row_interval", span_ms):
            return table.span_ms == span_ms
        case ("year", int(year)):
            return str(np.datetime64(int(table.time_ms[0]), "ms")).startswith(str(year))
        case ("select", str(site)):
            return matches_site(site, table.site)
        case ("quantity", str(name)):
            return list(table.values) == [name.partition("[")[0].strip().lower()]
        case ("molar_mass", (str(gas), _)):
            return gas in table.values
        case ("volume_at", _):
            return any(is_pollutant(name, table.declared) for name in table.values)
    return False


def changes_result(option: GivenOption, source: Source, read: ReadFunction) -> bool:
    """Read the source again, with the option and without it, and compare the results.

    This is the last check before an option is refused, for a reader that uses it without saying so.
    """
    if source.frame is None and not source.path.is_file():
        return True  # a pipe cannot be read again
    rest = getattr(_DEFAULTS, option.name)
    if option.is_repeatable:
        rest = tuple(one for one in getattr(source.options, option.name) if one != option.value)
    try:
        with_it, without = (
            read(Source(source.path, options, period_ms=source.period_ms, frame=source.frame))
            for options in (source.options, replace(source.options, **{option.name: rest}))
        )
    except InputError:
        return True
    return len(with_it) != len(without) or not all(map(_are_equal, with_it, without))


def _are_equal(first: Table, second: Table) -> bool:
    return (
        first.span_ms == second.span_ms
        and np.array_equal(first.time_ms, second.time_ms)
        and first.values.keys() == second.values.keys()
        and all(
            np.array_equal(column, second.values[name], equal_nan=True)
            for name, column in first.values.items()
        )
    )


def describe_no_effect(option: GivenOption, sources: Sequence[Source]) -> str:
    """Say that the option has no effect on these sources, and why."""
    reason = next(filter(None, (_overruling_note(option, source) for source in sources)), "")
    if not any(option in options_given(source.options) for source in sources):
        reason = "another option takes its place"
    elif option.name == "column" and isinstance(option.value, tuple):
        reason = "there is no such column, species or class of vehicles"
        similar = _similar_heading(option.value[0], sources)
        if similar:
            return f"{option} has no effect: {reason}; did you mean {as_argument(similar)}?"
    reason = reason or _WHEN_IT_APPLIES.get(option.name, "the file itself settles that")
    return f"{option} has no effect: {reason}; leave the option out"


def _similar_heading(wrong: str, sources: Sequence[Source]) -> str:
    """Return a heading that only adds something like a unit, or else one spelt much the same."""
    headings = {
        match_key(text): text
        for source in sources
        for text in (*source.understood.used, *source.understood.ignored)
    }
    wanted = match_key(wrong)
    keys = [key for key in headings if key.startswith(wanted)] or get_close_matches(
        wanted, headings
    )
    return headings[keys[0]] if keys else ""


def _overruling_note(option: GivenOption, source: Source) -> str:
    """Return what the file states against the option, if a reader remarked on that."""
    ending = f"; {option.flag} is not used"
    return next((note.partition(ending)[0] for note in source.notes if ending in note), "")
