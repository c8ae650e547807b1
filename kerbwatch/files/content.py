"""The content of a file as bytes, as text and as a sheet of cells, for a format to choose from."""

from dataclasses import replace
from functools import cached_property
from itertools import chain

from kerbwatch.files.decoding import as_text, to_utf8
from kerbwatch.files.source import Source, listed, quoted
from kerbwatch.files.tabular.layout import find_layout, heading_score, is_number
from kerbwatch.files.tabular.lines import Chunk
from kerbwatch.files.tabular.names import match_key
from kerbwatch.files.tabular.parquet import is_parquet, read_parquet_sheet
from kerbwatch.files.tabular.sheet import Sheet, split_text
from kerbwatch.files.tabular.workbook import is_workbook, read_sheets
from kerbwatch.model.errors import InputError

_HEAD_BYTES = 32_000
_MAX_LINES_OF_NOTES = 200


class Content:
    """A file's content. Each form is made when it is first used."""

    def __init__(self, source: Source) -> None:
        self._source = source
        pieces = source.read_pieces()
        first = next(pieces, b"")
        self._binary = b""  # a workbook or a Parquet file
        self._chunks: list[Chunk] = []  # or else text
        if is_workbook(first) or is_parquet(first):
            self._binary = b"".join([first, *pieces])
        else:
            self._chunks = to_utf8(source, chain([first], pieces))

    @cached_property
    def head(self) -> str:
        """The first 32 kB of the text, which are enough to recognise it, if it is text."""
        head = b""
        for chunk in self._chunks:
            head += chunk[: _HEAD_BYTES - len(head)].tobytes()
        return head.decode(errors="ignore")

    @cached_property
    def text(self) -> str:
        """The whole text, with Unix line ends."""
        return as_text(self._chunks)

    @cached_property
    def sheet(self) -> Sheet:
        """The lines of the text split into cells, a workbook's sheet, or a Parquet table."""
        if is_parquet(self._binary):
            return read_parquet_sheet(self._source, self._binary)
        if self._binary:
            return _choose_sheet(self._source, read_sheets(self._source, self._binary))
        return split_text(self._source, self._chunks)


def _choose_sheet(source: Source, sheets: list[Sheet]) -> Sheet:
    """Return the sheet that --sheet names, or else the only one that holds a table."""
    if not sheets:
        source.fail(None, "the workbook is empty")
    names, wanted = [sheet.name for sheet in sheets], source.options.sheet
    with_times = [sheet for sheet in sheets if _holds_table(source, sheet)]
    # A log of calibrations has times too, but no measurements.
    tables = [sheet for sheet in with_times if _names_quantities(source, sheet)] or with_times
    notes = "\n".join(
        " ".join(filter(None, sheet.cells(index)))
        for sheet in sheets
        if sheet not in with_times
        for index in range(min(len(sheet.lines), _MAX_LINES_OF_NOTES))
    )
    if wanted:
        for sheet in sheets:
            if match_key(sheet.name) == match_key(wanted):
                source.mark_used("sheet")
                return replace(sheet, notes=notes if sheet in with_times else "")
        source.fail(None, f"it has no sheet {quoted(wanted)}, but {listed(names)}; see --sheet")
    tables = tables or sheets
    if len(tables) > 1:
        source.fail(None, f"choose one of {listed([sheet.name for sheet in tables])} with --sheet")
    others = [name for name in names if name != tables[0].name]
    if others:
        source.note(f"sheets not used: {listed(others)}")
    return replace(tables[0], notes=notes if with_times else "")


def _names_quantities(source: Source, sheet: Sheet) -> bool:
    """Whether a sheet that holds a table names a quantity or has numbers, unlike a log."""
    trial = Source(source.path, source.options)
    layout = find_layout(trial, sheet)
    if layout is None:
        return False
    first_row = sheet.cells(layout.first_data_index)
    others = [cell for at, cell in enumerate(first_row) if at not in layout.time.positions]
    return heading_score(trial, layout.headings) > 1.5 or any(map(is_number, others))


def _holds_table(source: Source, sheet: Sheet) -> bool:
    """Whether the sheet has headings and at least two rows with times."""
    try:
        layout = find_layout(source, sheet)
    except InputError:
        return False
    return layout is not None and len(sheet.lines) - layout.first_data_index > 1
