"""Parsing lines of text into cells, with pandas."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.cells import MISSING_TEXTS, THOUSANDS, Cells
from kerbwatch.files.tabular.lines import Lines
from kerbwatch.model.large_arrays import stored
from kerbwatch.model.table import Floats, Times

_SAMPLE_ROWS = 2000
# Before 3.1, pandas gets the last digit of a number right only if asked. Since then it always does.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


class TextCells(Cells):
    """The cells of lines that have one separator and no quotes.

    Only the columns at the positions in `numeric` and `textual` are parsed.
    """

    def __init__(
        self,
        source: Source,
        lines: Sequence[str],
        line_numbers: Sequence[int] | Times,
        separator: str,
        numeric: Collection[int],
        textual: Collection[int] = (),
    ) -> None:
        super().__init__(source, line_numbers)
        lines = Lines.from_strings(lines)
        self._chunks = _parse(lines, separator, set(numeric) - set(textual), textual)
        with_text = [position for position in numeric if not self._is_numeric(position)]
        only_numbers = set(numeric) - set(with_text)
        # pandas turns "NA" into NaN in columns of text too, so those are parsed again.
        with_nan = [
            position
            for position in textual
            if any(pd.isna(chunk).any() for chunk in self._chunks[position])
        ]
        self._chunks |= _parse(lines, separator, (), [*with_text, *with_nan])
        if not self._decimal_mark:
            self._decimal_mark = self._detect_decimal_mark(
                {position: self.factorized(position)[1] for position in with_text},
                lambda: any((self._column(position) % 1 > 0).any() for position in only_numbers),
            )
            if separator == ";" and self._decimal_mark == ".":
                self._refuse_possible_thousands(lines[:_SAMPLE_ROWS], numeric)
        if self._decimal_mark == ",":  # pandas has read 1.200 as 1.2, but it is 1200
            self._chunks |= _parse(lines, separator, (), only_numbers)

    def factorized(self, position: int) -> tuple[Times, list[str]]:
        codes, distinct = pd.factorize(self._column(position), use_na_sentinel=False)
        return codes.astype(np.int64), ["" if pd.isna(cell) else str(cell) for cell in distinct]

    def texts(self, position: int) -> list[str]:
        if self._is_numeric(position):
            return super().texts(position)
        return list(self._column(position).tolist())

    def _parse_column(self, position: int, words: Mapping[str, float]) -> Floats:
        if self._is_numeric(position):
            return self._column(position).astype(np.float64, copy=False)
        codes, distinct = self.factorized(position)
        return np.array([self._parse_text(text, words) for text in distinct], np.float64)[codes]

    def _is_numeric(self, position: int) -> bool:
        return all(chunk.dtype.kind in "fi" for chunk in self._chunks[position])

    def _column(self, position: int) -> np.ndarray:
        return np.concatenate(self._chunks[position])

    def _refuse_possible_thousands(self, lines: Sequence[str], numeric: Collection[int]) -> None:
        """Refuse a table with semicolons whose points all stand before three digits.

        Semicolons go with decimal commas, but a table of whole numbers shows none.
        """
        with_point = []
        for row, line in enumerate(lines):
            for position, text in enumerate(line.split(";")):
                if position in numeric and re.search(r"\d\.\d", text):
                    with_point.append((row, text.strip()))
        if with_point and all(THOUSANDS["."].fullmatch(text) for _, text in with_point):
            row, text = with_point[0]
            self._source.fail(
                int(self.line_numbers[row]),
                f"{quoted(text)} may have a decimal point or may be thousands; give"
                " --decimal . or --decimal ,",
            )


def _parse(
    lines: Lines, separator: str, numeric: Collection[int], textual: Collection[int]
) -> dict[int, tuple[np.ndarray, ...]]:
    """Return each column in chunks. A numeric one is text in a chunk where a cell is no number."""
    positions = sorted({*numeric, *textual})
    if not positions:
        return {}
    # pandas takes the number of columns from the first line, so it gets one that is wide enough.
    header = f"{separator * positions[-1]} ".encode()

    def parse_chunk(text: bytes) -> list[np.ndarray]:
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=separator,
            header=0,
            names=range(positions[-1] + 1),
            usecols=positions,
            index_col=False,
            converters=dict.fromkeys(textual, str.strip),
            na_values=MISSING_TEXTS if numeric else (),  # given by column, it takes a fifth longer
            keep_default_na=False,
            quoting=csv.QUOTE_NONE,
            lineterminator="\n",
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT_FLOATS,
        )
        return [stored(column.to_numpy()) for _, column in frame.items()]

    chunks_by_column = zip(*lines.map_chunks(parse_chunk, header), strict=True)
    return dict(zip(positions, chunks_by_column, strict=True))
