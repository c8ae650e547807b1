"""The rows of a table as columns of text or of numbers."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.lines import Lines
from kerbwatch.model.table import Floats, Times

_NO_VALUE = (
    *("", "NA", "N/A", "N.A.", "NaN", "-NaN", "NAN", "null", "None", "nil", "ND", "N.D.", "N/D"),
    *("No data", "NoData", "missing", "-", "--", "---", "----", "–", "—", ".", "?", "*"),
    *("#N/A", "#NV", "#NA", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#WERT!"),
)
_SAMPLE_ROWS = 2000
_GROUPING = str.maketrans({**dict.fromkeys(" '\u2019"), "−": "-"})
# What can only be a decimal mark, and what may also group thousands.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?:[^\d{mark}]\d*)?") for mark in ".,"
}
_DECIMAL = {mark: re.compile(rf"[-+]?[\d.,]*\{mark}\d+([eE][-+]?\d+)?") for mark in ".,"}


class Cells:
    """`numeric` and `textual` are the positions of the columns that will be asked for."""

    def __init__(
        self,
        source: Source,
        lines: Sequence[str],
        numbers: Sequence[int] | Times,
        separator: str,
        numeric: Collection[int],
        textual: Collection[int] = (),
    ) -> None:
        self._source, self.lines = source, np.array(numbers, np.int64)
        self._missing = {text.lower() for text in (*_NO_VALUE, *source.options.missing)}
        self._decimal = source.options.decimal
        self._rows, self._separator = Lines.of(lines), separator
        self._pieces = self._read(set(numeric) - set(textual), textual)
        others = [at for at in numeric if any(p.dtype.kind not in "fi" for p in self._pieces[at])]
        blanked = [at for at in textual if any(pd.isna(p).any() for p in self._pieces[at])]
        self._pieces |= self._read((), [*others, *blanked])
        self._decimal = self._decimal or self._decimal_mark(others, numeric)
        if separator == ";" and self._decimal == "." and not source.options.decimal:
            self._refuse_points_of_thousands(lines[:_SAMPLE_ROWS], numeric)
        if self._decimal == ",":  # for a point is then no decimal mark
            self._pieces |= self._read((), set(numeric) - set(others))
        del self._rows

    def _read(
        self, numeric: Collection[int], textual: Collection[int]
    ) -> dict[int, tuple[np.ndarray, ...]]:
        """Each column in pieces. One of `numeric` is text in a piece where a cell is no number."""
        if not (used := sorted({*numeric, *textual})):
            return {}
        # A first line as wide as is needed, since pandas takes its width from there.
        head = f"{self._separator * used[-1]} ".encode()

        def read(text: bytes) -> list[np.ndarray]:
            frame = pd.read_csv(
                io.BytesIO(text),
                sep=self._separator,
                header=0,
                names=range(used[-1] + 1),
                usecols=used,
                index_col=False,
                converters=dict.fromkeys(textual, str.strip),
                na_values=_NO_VALUE if numeric else (),  # by column, they would take a fifth longer
                keep_default_na=False,
                quoting=csv.QUOTE_NONE,
                lineterminator="\n",
                skip_blank_lines=False,
                low_memory=False,
            )
            return [column.to_numpy() for _, column in frame.items()]

        return dict(zip(used, zip(*self._rows.by_piece(read, head), strict=True), strict=True))

    def _whole(self, position: int) -> np.ndarray:
        return np.concatenate(self._pieces[position])

    def texts(self, position: int) -> tuple[Times, list[str]]:
        """Each row's place among the column's distinct texts, and those."""
        codes, distinct = pd.factorize(self._whole(position), use_na_sentinel=False)
        return codes.astype(np.int64), ["" if pd.isna(one) else str(one) for one in distinct]

    def column(self, position: int) -> list[str]:
        return list(self._whole(position).tolist())

    def numbers(
        self,
        position: int,
        heading: str,
        rows: Times | None = None,
        words: Mapping[str, float] | None = None,
    ) -> Floats:
        """`words` are those, in small letters, that stand for numbers in this column."""
        column = self._whole(position)
        if column.dtype.kind in "fi":
            values = column.astype(np.float64, copy=False)
            is_wrong = np.isinf(values)
        else:
            codes, texts = self.texts(position)
            parsed = np.array(
                [(words or {}).get(text.lower(), self._number(text)) for text in texts], np.float64
            )
            values, is_wrong = parsed[codes], np.isinf(parsed)[codes]
        rows = None if rows is None or len(rows) == len(values) else rows
        for row in (np.flatnonzero(is_wrong) if rows is None else rows[is_wrong[rows]])[:1]:
            text = str(column[row]).strip()
            if text.lower() not in self._missing:
                self._source.fail(
                    int(self.lines[row]),
                    f"{quoted(text)} under {quoted(heading)} is not a number; if it stands for no"
                    f" value, say so with --missing {quoted(text)}",
                )
        values[is_wrong] = np.nan
        return np.asarray(values if rows is None else values[rows])

    def _number(self, text: str) -> float:
        """Infinite for what is neither a number nor a mark for none."""
        if text.lower() in self._missing:
            return np.nan
        text = unicodedata.normalize("NFKC", text).translate(_GROUPING)
        grouping = "." if self._decimal == "," else ","
        if _GROUPED[grouping].fullmatch(text):
            text = text.replace(grouping, "")
        try:
            is_plain = grouping not in text and "_" not in text
            return float(text.replace(",", ".")) if is_plain else np.inf
        except ValueError:
            return np.inf

    def _refuse_points_of_thousands(self, lines: Sequence[str], numeric: Collection[int]) -> None:
        """Semicolons go with decimal commas, of which a table of whole numbers shows none."""
        rows = (enumerate(line.split(";")) for line in lines)
        pointed = [
            (row, text.strip())
            for row, cells in enumerate(rows)
            for at, text in cells
            if at in numeric and re.search(r"\d\.\d", text)
        ]
        if pointed and all(_GROUPED["."].fullmatch(text) for _, text in pointed):
            self._source.fail(
                int(self.lines[pointed[0][0]]),
                f"{quoted(pointed[0][1])} may have a decimal point or may be thousands; give"
                " --decimal . or --decimal ,",
            )

    def _decimal_mark(self, textual: list[int], numeric: Collection[int]) -> str:
        commas = [(at, text) for at in textual for text in self.texts(at)[1] if "," in text]
        commas = [
            (at, text)
            for at, text in commas
            if re.fullmatch(r"[-+−]?[\d., '\u2019]+([eE].*)?", text)
        ]
        if not commas:
            return "."
        if any(_is_decimal(",", text) for _, text in commas):
            return ","
        floats = map(self._whole, set(numeric) - set(textual))
        if any((column % 1 > 0).any() for column in floats) or any(
            _is_decimal(".", text) or text.count(",") > 1
            for at in textual
            for text in self.texts(at)[1]
        ):
            return "."
        at, text = commas[0]
        row = self.column(at).index(text)
        self._source.fail(
            int(self.lines[row]),
            f"{quoted(text)} may have a decimal comma or may be thousands; give --decimal , or"
            " --decimal .",
        )


def _is_decimal(mark: str, text: str) -> bool:
    text = text.translate(_GROUPING)
    return bool(_DECIMAL[mark].fullmatch(text) and not _GROUPED[mark].fullmatch(text))
