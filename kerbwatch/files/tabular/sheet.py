"""Text or a workbook's sheet as lines of cells, with one separator and no quotes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kerbwatch.files.source import MAX_COLUMNS, Source
from kerbwatch.files.tabular.lines import Chunk, Lines
from kerbwatch.files.tabular.quotes import INTERNAL_SEPARATOR as INTERNAL_SEPARATOR
from kerbwatch.files.tabular.quotes import has_quotes, remove_quotes
from kerbwatch.files.tabular.quotes import join_cells as join_cells
from kerbwatch.model.large_arrays import stored

_SEPARATORS = "\t;,|"  # on a tie the earlier wins, as a comma may be a decimal mark
_SAMPLE_LINES = 400
# A cell among blank-separated ones: quoted text, or a word with any unit in brackets after it.
_BLANK_SEPARATED_CELL = re.compile(r'"[^"]*"|\S+(?: *(?:\[[^\]]*\]|\([^)]*\)))?')
_COMMA_BESIDE_TEXT = re.compile(r"\D,|,\D")


@dataclass(frozen=True, slots=True)
class Sheet:
    """The lines of a table that are not blank, each with its number in the file."""

    lines: Sequence[str]
    line_numbers: Sequence[int]
    separator: str = INTERNAL_SEPARATOR
    name: str = ""  # of a workbook's sheet
    is_blank_separated: bool = False  # in which case an empty cell leaves no trace
    notes: str = ""  # the text of a workbook's sheets that hold no table

    def cells(self, index: int) -> list[str]:
        """Return the cells of one line, without surrounding blanks."""
        return [cell.strip() for cell in self.lines[index].split(self.separator)]

    def from_line(self, index: int) -> "Sheet":
        """Return the sheet without its lines before `index`."""
        return replace(self, lines=self.lines[index:], line_numbers=self.line_numbers[index:])

    def select(self, indices: Sequence[int]) -> "Sheet":
        """Return the sheet with only these lines."""
        return replace(
            self,
            lines=[self.lines[index] for index in indices],
            line_numbers=[self.line_numbers[index] for index in indices],
        )


def split_text(source: Source, chunks: Sequence[Chunk]) -> Sheet:
    """Return the sheet of a UTF-8 text, by finding its separator and removing its quotes."""
    lines = Lines.from_chunks(chunks)
    line_numbers = np.arange(1, len(lines) + 1)
    separator = _detect_separator(lines)
    is_blank_separated = not separator
    if is_blank_separated:
        lines = Lines.from_strings([join_cells(_split_at_blanks(line)) for line in lines])
        separator = INTERNAL_SEPARATOR
    elif has_quotes(chunks):
        lines, line_numbers = remove_quotes(source, chunks, separator)
        separator = INTERNAL_SEPARATOR
    # Only a line that starts with a blank can be blank, so only those are looked at as strings.
    blanks = f" \t\xa0{separator}"
    is_filled = ~np.isin(np.arange(256), list(f"{blanks}\n".encode()))[lines.first_bytes()]
    doubtful = np.flatnonzero(~is_filled)
    is_filled[doubtful] = [bool(line.strip(blanks)) for line in lines[doubtful]]
    if not is_filled.any():
        source.fail(None, "the file is empty; it needs a header line and rows of data")
    for index in np.flatnonzero(is_filled & (lines.lengths > MAX_COLUMNS)).tolist():
        if lines[index].count(separator) >= MAX_COLUMNS:
            message = f"it has more than {MAX_COLUMNS:,} columns; is this a table?"
            source.fail(int(line_numbers[index]), message)
    return Sheet(
        lines[np.flatnonzero(is_filled)],
        # A memoryview gives plain ints as a list does, in a fraction of the memory.
        stored(line_numbers[is_filled]).data,
        separator,
        is_blank_separated=is_blank_separated,
    )


def _split_at_blanks(line: str) -> list[str]:
    return [cell.strip('"') for cell in _BLANK_SEPARATED_CELL.findall(line)]


def _detect_separator(lines: Lines) -> str:
    """Return the separator that most lines have equally often, or "" if blanks separate cells."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines[:_SAMPLE_LINES] if line.strip()]
    scores = {separator: _lines_with_usual_count(sample, separator) for separator in _SEPARATORS}
    best = max(scores.values())
    # Where every comma stands between digits, and blanks divide the rest, it is a decimal mark.
    commas_are_decimal = scores[","] == best and not _COMMA_BESIDE_TEXT.search("\n".join(sample))
    if commas_are_decimal and all(len(line.split()) > 1 for line in sample):
        return ""
    if not best or best < len(sample) / 8:
        return ""
    likely = [separator for separator, score in scores.items() if score >= 0.8 * best]
    # Commas that stand beside words divide cells, even if every row's text holds a semicolon.
    if likely[-1] == "," and len(likely) > 1:
        rows = [line for line in sample if likely[0] in line]
        commas = sum(len(_COMMA_BESIDE_TEXT.findall(line)) for line in rows)
        if commas > 2 * sum(line.count(likely[0]) for line in rows):
            return ","
    return likely[0]


def _lines_with_usual_count(lines: list[str], separator: str) -> int:
    """Return how many lines have the commonest number of this separator, other than none."""
    counts = Counter(line.count(separator) for line in lines if separator in line)
    return max(counts.values(), default=0)
