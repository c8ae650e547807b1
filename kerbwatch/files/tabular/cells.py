"""The cells of a table's data rows, column by column, as text or as numbers."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from kerbwatch.files.source import Source, as_argument, quoted
from kerbwatch.model.table import Floats, Times

MISSING_TEXTS = (
    *("", "NA", "N/A", "N.A.", "NaN", "-NaN", "NAN", "null", "None", "nil", "ND", "N.D.", "N/D"),
    *("No data", "NoData", "missing", "-", "--", "---", "----", "–", "—", ".", "?", "*"),
    *("#N/A", "#NV", "#NA", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#WERT!"),
)
# Blanks and apostrophes can only separate thousands. The typographic minus becomes a hyphen.
_PLAIN_DIGITS = str.maketrans({" ": None, "'": None, "\u2019": None, "−": "-"})
# For "." and ",": a number in which it could separate thousands, like 1,200 or 12,000.5.
THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?:[^\d{mark}]\d*)?") for mark in ".,"
}
# For "." and ",": a number in which it could be the decimal mark.
_DECIMAL = {mark: re.compile(rf"[-+]?[\d.,]*\{mark}\d+([eE][-+]?\d+)?") for mark in ".,"}
_LIKE_A_NUMBER = re.compile(r"[-+−]?[\d., '\u2019]+([eE].*)?")


class Cells(ABC):
    """The data rows of a file or a DataFrame. A column is asked for by its position.

    `line_numbers` has the line of each row, for messages.
    """

    def __init__(self, source: Source, line_numbers: Sequence[int] | Times) -> None:
        self.line_numbers = np.asarray(line_numbers, np.int64)
        self._source = source
        self._missing_texts = {text.lower() for text in (*MISSING_TEXTS, *source.options.missing)}
        self._decimal_mark = source.options.decimal

    @abstractmethod
    def factorized(self, position: int) -> tuple[Times, list[str]]:
        """Return a code for each row, and the column's distinct texts, as `pd.factorize` does."""

    @abstractmethod
    def _parse_column(self, position: int, words: Mapping[str, float]) -> Floats:
        """Return the column in a new array: NaN if a cell is missing, inf if it is no number."""

    def texts(self, position: int) -> list[str]:
        """Return the text in each row, without surrounding blanks."""
        codes, distinct = self.factorized(position)
        return list(np.array(distinct, object)[codes].tolist())

    def numbers(
        self,
        position: int,
        heading: str,
        rows: Times | None = None,
        words: Mapping[str, float] | None = None,
    ) -> Floats:
        """Return the numbers in all rows or in `rows`, with NaN where they are missing.

        `words` are lower-case texts that stand for numbers in this column, such as compass points.
        Any other text is refused.
        """
        values, line_numbers = self._parse_column(position, words or {}), self.line_numbers
        if rows is not None and len(rows) < len(values):
            values = values[rows]
        is_wrong = np.isinf(values)
        if is_wrong.any():
            row = int(is_wrong.argmax() if rows is None else rows[is_wrong.argmax()])
            text = self.texts(position)[row]
            if text.lower() not in self._missing_texts:
                self._source.fail(
                    int(line_numbers[row]),
                    f"{quoted(text)} under {quoted(heading)} is not a number; if it stands for a"
                    f" missing value, say so with --missing={as_argument(text)}",
                )
            values[is_wrong] = np.nan
        return values

    def _parse_text(self, text: str, words: Mapping[str, float]) -> float:
        """Return the number in one cell: NaN if it is missing, inf if it is no number."""
        if text.lower() in words:
            return words[text.lower()]
        if text.lower() in self._missing_texts:
            return np.nan
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_DIGITS)
        thousands_mark = "." if self._decimal_mark == "," else ","
        if THOUSANDS[thousands_mark].fullmatch(text):
            text = text.replace(thousands_mark, "")
        if thousands_mark in text or "_" in text:  # float() would take 1_000
            return np.inf
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return np.inf

    def _detect_decimal_mark(
        self, texts_by_column: Mapping[int, Sequence[str]], has_decimal_points: Callable[[], bool]
    ) -> str:
        """Return "." or ",", or refuse a table whose commas may as well separate thousands.

        `texts_by_column` has the cells of the numeric columns that are not plain numbers, and
        `has_decimal_points` says whether any other column has a decimal point.
        """
        with_comma = [
            (position, text)
            for position, texts in texts_by_column.items()
            for text in texts
            if "," in text and _LIKE_A_NUMBER.fullmatch(text)
        ]
        if not with_comma:
            return "."
        if any(_must_be_decimal(",", text) for _, text in with_comma):
            return ","
        if has_decimal_points():
            return "."
        for texts in texts_by_column.values():
            if any(_must_be_decimal(".", text) or text.count(",") > 1 for text in texts):
                return "."
        position, text = with_comma[0]
        self._source.fail(
            int(self.line_numbers[self.texts(position).index(text)]),
            f"{quoted(text)} may have a decimal comma or may be thousands; give --decimal , or"
            " --decimal .",
        )


def _must_be_decimal(mark: str, text: str) -> bool:
    text = text.translate(_PLAIN_DIGITS)
    return bool(_DECIMAL[mark].fullmatch(text) and not THOUSANDS[mark].fullmatch(text))
