"""Text or a workbook's sheet as lines of cells, with one separator and no quotes."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kerbwatch.files.source import MOST_COLUMNS, Source
from kerbwatch.files.tabular.lines import Lines

OWN_SEPARATOR = "\x1f"
_SEPARATORS = "\t;,|"  # on a tie the earlier wins, as a comma may be a decimal mark
_SAMPLE_LINES = 400
# Between blank-separated cells: not the blanks inside brackets or before them, nor within a stamp.
_BLANKS = re.compile(r'"[^"]*"|\S+(?: *(?:\[[^\]]*\]|\([^)]*\)))?')


@dataclass(frozen=True, slots=True)
class Sheet:
    lines: Sequence[str]  # none of them blank
    numbers: Sequence[int]  # where each stands in the file
    separator: str = OWN_SEPARATOR
    name: str = ""
    is_spaced: bool = False  # so an empty cell leaves no trace
    is_cut: bool = False  # its last line has no end

    def cells(self, at: int) -> list[str]:
        return [cell.strip() for cell in self.lines[at].split(self.separator)]

    def part(self, start: int, stop: int | None = None) -> "Sheet":
        lines, numbers = self.lines[start:stop], self.numbers[start:stop]
        return Sheet(lines, numbers, self.separator, self.name, self.is_spaced, self.is_cut)


def joined(cells: list[str]) -> str:
    line = OWN_SEPARATOR.join(cells)
    return " ".join(line.split("\n")) if "\n" in line else line


def sheet_of(source: Source, text: bytes) -> Sheet:
    lines = Lines.split(text)
    separator = _separator(lines)
    is_spaced, numbers = not separator, np.arange(1, len(lines) + 1)
    if is_spaced:
        lines = Lines.of([joined([c.strip('"') for c in _BLANKS.findall(line)]) for line in lines])
        separator = OWN_SEPARATOR
    elif b'"' in text:
        unquoted, places = _unquoted(source, text.decode(), separator)
        lines, numbers, separator = Lines.of(unquoted), np.array(places), OWN_SEPARATOR
    blank = f" \t\xa0{separator}"
    is_kept = ~np.isin(lines.first_bytes(), list(f"{blank}\n".encode()))
    is_kept[~is_kept] = [bool(line.strip(blank)) for line in lines[np.flatnonzero(~is_kept)]]
    if not is_kept.any():
        source.fail(None, "the file is empty; it needs a header line and rows of data")
    for at in np.flatnonzero(is_kept & (lines.lengths > MOST_COLUMNS)).tolist():
        if lines[at].count(separator) >= MOST_COLUMNS:
            why = f"it has more than {MOST_COLUMNS:,} columns; is this a table?"
            source.fail(int(numbers[at]), why)
    return Sheet(
        lines[np.flatnonzero(is_kept)],
        array("q", numbers[is_kept].astype(np.int64).tobytes()),
        separator,
        is_spaced=is_spaced,
        is_cut=bool(is_kept[-1]) and not text.endswith(b"\n"),
    )


def _separator(lines: Lines) -> str:
    """The one that most lines have equally often. Empty if blanks are what divides the cells."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines[:_SAMPLE_LINES] if line.strip()]

    def steadiness(separator: str) -> int:
        counts = Counter(filter(None, (line.count(separator) for line in sample)))
        return max(counts.values(), default=0)

    scores = {separator: steadiness(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    # Where every comma stands between digits, and blanks divide the rest, it is a decimal mark.
    is_decimal = scores[","] == best and not re.search(r"\D,|,\D", "\n".join(sample))
    if is_decimal and all(len(line.split()) > 1 for line in sample):
        return ""
    if best < len(sample) / 8 or not best:
        return ""
    likely = [separator for separator, score in scores.items() if score >= 0.8 * best]
    # Commas that stand beside words divide cells, even if every row's text holds a semicolon.
    if likely[-1] == "," and len(likely) > 1:
        rows = [line for line in sample if likely[0] in line]
        commas = sum(len(re.findall(r"\D,|,\D", line)) for line in rows)
        if commas > 2 * sum(line.count(likely[0]) for line in rows):
            return ","
    return likely[0]


def _unquoted(source: Source, text: str, separator: str) -> tuple[list[str], list[int]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    lines, numbers, number = [], [], 1
    try:
        for row in reader:
            if reader.line_num - number > _SAMPLE_LINES // 20 or (
                reader.line_num > number and any(cell.count(separator) > 1 for cell in row)
            ):
                raise csv.Error("a quote is not closed")
            lines.append(joined(row))
            numbers.append(number)
            number = reader.line_num + 1
    except csv.Error as error:
        source.fail(number, f"not CSV ({error}); check the quotes")
    return lines, numbers
