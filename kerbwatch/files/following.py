"""Finds what is new in followed files. An acquirer runs this as a process of its own.

That keeps pandas out of the acquirer, and a large or damaged file from delaying its instruments.
The request is a pickle on stdin. Each message on stdout is MessagePack after its length.

A file speaks only for the time from its first row to its last, so rotating or deleting it withdraws
nothing. Rows always go out as replacements of their period, so sending them twice doubles nothing.
"""

import pickle
import sys
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np
from msgspec import structs

from kerbwatch.config.followed import ReadRequest
from kerbwatch.config.reading import flags_as_keys
from kerbwatch.files.merging import join_tables
from kerbwatch.files.option_use import describe_no_effect, options_unused
from kerbwatch.files.reader import read
from kerbwatch.files.source import Source, listed
from kerbwatch.files.summary import notes_on
from kerbwatch.files.tabular.workbook import is_workbook
from kerbwatch.model.amendments import Replacement
from kerbwatch.model.errors import InputError
from kerbwatch.model.followed import (
    FileRead,
    FileRefused,
    ReaderMessage,
    Rows,
    SentDay,
    SentFile,
)
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Table
from kerbwatch.model.time import DAY_MS, MINUTE_MS, format_duration, format_iso

_MAX_AHEAD_MS = 10 * MINUTE_MS  # by which the writer's clock may be fast
_MIN_ROWS_TO_JUDGE_STEP = 12
_SAMPLE_STATE = (SAMPLE_TEMPERATURE, SAMPLE_PRESSURE)
_LINE_ENDS = (b"\n", b"\r")
_SEPARATORS = (b",", b";", b"\t", b" ")


@dataclass(slots=True)
class _GrowingSource(Source):
    """A file whose last line may be only half written."""

    may_be_whole: bool = False  # whether a last line without a line end can be a finished one
    ends_its_lines: bool = False
    has_open_line: bool = False
    tables: Sequence[Table] = ()  # all that was read of it, also what is not the instrument's

    def read_pieces(self) -> Iterator[bytes]:
        yield self._without_open_line(b"".join(Source.read_pieces(self)))

    def _without_open_line(self, data: bytes) -> bytes:
        if is_workbook(data):
            return data
        end = max(map(data.rfind, _LINE_ENDS)) + 1
        if data[1:2] == b"\0" or data.startswith(b"\xff\xfe"):  # UTF-16, with the low byte first
            end = min(end + 1, len(data) // 2 * 2)
        whole, open_line = data[:end], data[end:]
        self.ends_its_lines = not open_line.strip(b"\0\x1a")
        if self.ends_its_lines or (self.may_be_whole and _has_all_cells(open_line, whole)):
            return data
        self.has_open_line = True
        return whole


def _has_all_cells(line: bytes, before: bytes) -> bool:
    previous = (before[-100_000:].strip(b"\r\n\0").splitlines() or [b""])[-1]
    separator = next((one for one in _SEPARATORS if one in previous), b",")
    return line.count(separator) >= previous.count(separator)


class Reader:
    """Answers one request."""

    def __init__(self, request: ReadRequest) -> None:
        self._request, self._sent = request, dict(request.sent)
        self._tables: dict[str, Table | None] = {}

    def messages(self) -> Iterator[ReaderMessage]:
        for name in self._request.changed:
            try:
                yield from self._changes_in(name)
            except Exception as error:  # one bad file must not hold up the others
                why = repr(error)
                if isinstance(error, InputError):
                    why = str(error).removeprefix(str(self._path(name))).lstrip(",: ")
                yield FileRefused(name, _with_keys(why))
            self._tables.clear()

    def _path(self, name: str) -> Path:
        return self._request.settings.folder / name

    def _changes_in(self, name: str) -> Iterator[ReaderMessage]:
        request, before = self._request, self._sent.get(name)
        source = self._source(name)
        is_wanted = request.settings.is_wanted(name)
        table = self._read(source) if is_wanted else self._read_if_possible(source)
        if table is not None and (before is None or not _continues(table, before)):
            renamed = (sent for sent in request.sent.values() if _continues(table, sent))
            before = next(renamed, before if is_wanted else None)
        if table is None or not (is_wanted or before):
            # It only has the inode of a file that was deleted.
            self._sent[name] = SentFile(request.versions[name], request.settings.checksum)
            yield FileRead(name, self._sent[name], [])
            return
        self._tables[name] = table
        now = SentFile(
            request.versions[name],
            request.settings.checksum,
            {day: _as_sent(rows) for day, rows in _by_day(table)},
            source.ends_its_lines or bool(before and before.ends_its_lines),
            source.has_open_line,
        )
        for from_ms, to_ms in _changed_periods(table, before, now):
            yield from self._replacements(name, from_ms, to_ms)
        self._sent[name] = now
        # The station itself sets the length of a row, and its molar masses are for all instruments.
        unused = options_unused(source, source.tables)
        warnings = [
            _with_keys(describe_no_effect(option, [source]))
            for option in unused
            if option.name not in ("row_interval", "molar_mass")
        ]
        yield FileRead(name, now, [*map(_with_keys, notes_on(source, source.tables))], warnings)

    def _source(self, name: str) -> _GrowingSource:
        before = self._sent.get(name)
        may_be_whole = name in self._request.at_rest and not (before and before.ends_its_lines)
        options = self._request.settings.options
        return _GrowingSource(self._path(name), options, may_be_whole=may_be_whole)

    def _read(self, source: _GrowingSource) -> Table:
        """Return the instrument's quantities in the rows that have any, or refuse the file."""
        request = self._request
        tables = source.tables = read(source)
        sites = sorted({table.site for table in tables})
        if len(sites) > 1:
            source.fail(None, f"it has several sites, {listed(sites)}; name one in --select")
        whole = join_tables(tables)
        if whole.is_simulated and not request.is_simulated:
            source.fail(None, "it is simulated")
        table = _own_columns(source, whole, request)
        if table.time_ms[-1] > request.now_ms + _MAX_AHEAD_MS:
            last = format_iso(int(table.time_ms[-1]))
            source.fail(None, f"{last} is in the future; check --timezone, and its writer's clock")
        steps_ms = np.diff(whole.time_ms)
        if len(steps_ms) >= _MIN_ROWS_TO_JUDGE_STEP and steps_ms.min() > 1.5 * table.span_ms:
            step = format_duration(int(np.median(steps_ms)))
            source.fail(None, f"its rows come every {step}; make that the instrument's interval")
        return table

    def _replacements(self, name: str, from_ms: int, to_ms: int) -> Iterator[Rows]:
        """Yield the period's rows from all the files that cover it, in pieces of one block."""
        request = self._request
        covering = [
            other
            for other, sent in self._sent.items()
            if other in request.versions and _overlaps(sent, from_ms, to_ms)
        ]
        # Where files differ, the one that was changed last holds.
        in_order = sorted({name, *covering}, key=lambda n: (request.versions[n].modified_ns, n))
        tables = filter(None, map(self._table, in_order))
        rows = join_tables([_between(table, from_ms, to_ms) for table in tables])
        per_block = max(1, request.block_cells // (len(rows.values) + 1))
        starts_ms = [from_ms, *rows.time_ms[per_block::per_block].tolist()]
        for start_ms, end_ms in zip(starts_ms, [*starts_ms[1:], to_ms], strict=True):
            piece = _without_empty_columns(_between(rows, start_ms, end_ms))
            series = []
            if len(piece.time_ms):
                series = [structs.replace(piece.to_series(), instrument=request.instrument)]
            yield Rows(Replacement(start_ms, end_ms, request.instrument), series)

    def _table(self, name: str) -> Table | None:
        """Read a file that overlaps a changed one. If it is refused, its own turn reports that."""
        if name not in self._tables:
            self._tables[name] = self._read_if_possible(self._source(name))
        return self._tables[name]

    def _read_if_possible(self, source: _GrowingSource) -> Table | None:
        try:
            return self._read(source)
        except InputError:
            return None


def _with_keys(text: str) -> str:
    """Reword a message for the station file, in which a row's length is the key `interval`."""
    return flags_as_keys(text.replace("--row-interval", "--interval"))


def _own_columns(source: Source, table: Table, request: ReadRequest) -> Table:
    wanted = request.quantities
    own = {
        name: column
        for name, column in table.values.items()
        if name in wanted or ("pn_sizer" in wanted and channel_diameter(name))
    }
    if not own:
        source.fail(
            None, f"it has none of the instrument's quantities, but {listed([*table.values])}"
        )
    declared = {name: table.declared[name] for name in own if name in table.declared}
    for name, pollutant in declared.items():
        if pollutant.unit != request.declared[name].unit:
            source.fail(None, f"its {name} is in {pollutant.unit}, unlike that in quantities")
    has_value = np.asarray(np.isfinite(list(own.values())).any(axis=0))
    if not has_value.any():
        source.fail(None, "it holds no value yet")
    state = {name: table.values[name] for name in _SAMPLE_STATE if name in table.values}
    return replace(table, values=own | state, declared=declared).select_rows(has_value)


def _between(table: Table, from_ms: int, to_ms: int) -> Table:
    return table.select_rows(slice(*np.searchsorted(table.time_ms, (from_ms, to_ms))))


def _without_empty_columns(table: Table) -> Table:
    values = {name: column for name, column in table.values.items() if np.isfinite(column).any()}
    return replace(table, values=values)


def _by_day(table: Table) -> Iterator[tuple[int, Table]]:
    for day in np.unique(table.time_ms // DAY_MS).tolist():
        yield day, _between(table, day * DAY_MS, (day + 1) * DAY_MS)


def _as_sent(rows: Table) -> SentDay:
    checksum = zlib.crc32(rows.time_ms.tobytes())
    for name, column in sorted(_without_empty_columns(rows).values.items()):
        plain = np.nan_to_num(column, nan=np.inf)  # NaN has many patterns of bits
        checksum = zlib.crc32(name.encode() + plain.tobytes(), checksum)
    return SentDay(len(rows.time_ms), checksum, int(rows.time_ms[0]), int(rows.time_ms[-1]))


def _starts_with(rows: Table, sent: SentDay) -> bool:
    return len(rows.time_ms) >= sent.rows and _as_sent(rows.select_rows(slice(sent.rows))) == sent


def _continues(table: Table, sent: SentFile) -> bool:
    """Whether the table starts with all that was sent of a file."""
    return bool(sent.days) and all(
        _starts_with(_between(table, day * DAY_MS, (day + 1) * DAY_MS), rows)
        for day, rows in sent.days.items()
    )


def _overlaps(sent: SentFile, from_ms: int, to_ms: int) -> bool:
    first_ms, last_ms = sent.extent_ms
    return first_ms < to_ms and from_ms <= last_ms


def _changed_periods(
    table: Table, before: SentFile | None, now: SentFile
) -> Iterator[tuple[int, int]]:
    """Yield the part of each day in which the file differs from what was sent, newest first."""
    first_ms, last_ms = now.extent_ms
    sent_days = before.days if before else {}
    is_read_alike = before is None or before.settings == now.settings
    if before and not is_read_alike:
        # What was sent may have had other times, and is withdrawn.
        first_ms, last_ms = min(first_ms, before.extent_ms[0]), max(last_ms, before.extent_ms[1])
    days = dict(_by_day(table))
    for day in sorted({*days, *sent_days}, reverse=True):
        sent = sent_days.get(day)
        from_ms, to_ms = max(day * DAY_MS, first_ms), min((day + 1) * DAY_MS, last_ms + 1)
        if sent and is_read_alike and day in days and _starts_with(days[day], sent):
            if len(days[day].time_ms) == sent.rows:
                continue
            from_ms = sent.last_ms + 1
        if from_ms < to_ms:
            yield from_ms, to_ms


if __name__ == "__main__":
    for message in Reader(pickle.load(sys.stdin.buffer)).messages():
        encoded = msgspec.msgpack.encode(message)
        sys.stdout.buffer.write(len(encoded).to_bytes(4) + encoded)
        sys.stdout.buffer.flush()
