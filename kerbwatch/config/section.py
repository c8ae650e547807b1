"""Reading one table of the station file, with errors that say where a mistake is and how to fix it.

`Section` is public: drivers in other packages read their settings with it.

A comment that starts with "#:" describes a key for the manual; see docgen/descriptions.py.
"""

import math
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from kerbwatch.config.text import read_text
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.readings import is_name
from kerbwatch.model.time import parse_duration, parse_time
from kerbwatch.model.units import parse_amount

T = TypeVar("T")

_HEADER = re.compile(r"\s*\[+([^\]#=]+)\]")  # a line such as [sites.kerb] or [[a.b.lag]]
_SECRET_KEY = re.compile("password|token|secret")
_LOGIN_IN_URL = re.compile(r"//\S*@")


class Section:
    """One TOML table, whose keys are read and validated one at a time.

    There is no separate schema. Every key that some code reads is recorded as known, and `finish`
    refuses the rest. The methods raise `InputError` with the file, the line and the table.
    """

    def __init__(
        self,
        file: Path,
        lines: list[str],
        path: tuple[str, ...],  # of the table, such as ("sites", "kerb")
        table: dict[str, Any],
        parent: "Section | None" = None,
        row: int = 0,  # its position in a list of tables, from 1; 0 if it is in no list
    ) -> None:
        self.file = file
        self._lines = lines
        self._path = path
        self._table = table
        self._parent = parent
        self._row = row
        self._asked: list[str] = []  # the keys that are known
        # All the tables of one file share these two dictionaries. The first has, for each table,
        # why its secret could not be read. The second is the file's [molar_masses], in g/mol.
        self.unread_secrets: dict[tuple[str, ...], str] = parent.unread_secrets if parent else {}
        self.molar_masses_g: dict[str, float] = parent.molar_masses_g if parent else {}

    @classmethod
    def load(cls, file: Path) -> "Section":
        """Read a TOML file, and return its top-level table."""
        text = read_text(file)
        try:
            return cls(file, text.split("\n"), (), tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"{file}: not valid TOML: {error}; each key is given once, and text and amounts"
                ' go in straight quotes, like interval = "30 min"'
            ) from None

    @property
    def name(self) -> str:
        """The last part of the table's header: "kerb" for [sites.kerb]; empty without one."""
        return self._path[-1] if self._path else ""

    def fail(self, key: str | None, message: str) -> NoReturn:
        """Raise an `InputError` about a key, or about the whole table if `key` is None."""
        raise InputError(f"{self._place(key)}: {message}")

    def has(self, key: str) -> bool:
        """Return whether the key is present, and record it as a known key."""
        self._asked.append(key)
        return key in self._table

    def keys(self) -> list[str]:
        """Return the keys that are present, without recording them as known."""
        return list(self._table)

    def peek(self, key: str) -> object:
        """Return the raw TOML value, or None, without recording the key as known."""
        return self._table.get(key)

    def as_written(self, skipped: Collection[str] = ()) -> dict[str, str]:
        """Return each value as text, by its dotted key. Secrets are left out."""
        return dict(_flattened({k: v for k, v in self._table.items() if k not in skipped}))

    def need(self, key: str, example: str) -> None:
        """Fail unless the key is present. The message shows `example` as its value."""
        if self.has(key):
            return
        import difflib  # imported late, to spare a cabin's memory

        unread = set(self._table) - set(self._asked)
        misspelt = difflib.get_close_matches(key, unread, n=1, cutoff=0.7)
        if misspelt:
            self.fail(misspelt[0], f'unknown key "{misspelt[0]}"; did you mean "{key}"?')
        self.fail(None, f'"{key}" is missing; add a line like {key} = {example}')

    def finish(self) -> None:
        """Fail if the table has a key that no code has read."""
        for key in self._table:
            if key in self._asked:
                continue
            header = self._commented_header_above(key)
            if header:
                advice = f"if it belongs to {header}, take the # off that line"
            else:
                advice = suggest(key, dict.fromkeys(self._asked))
            self.fail(key, f'unknown key "{key}"; {advice}')

    def text(self, key: str, default: str = "") -> str:
        """Read a string."""
        return self._typed(key, str, default, "text in quotes")

    def switch(self, key: str, default: bool) -> bool:
        """Read a boolean."""
        return self._typed(key, bool, default, "true or false, without quotes")

    def whole(self, key: str, default: int, least: int, most: int) -> int:
        """Read an integer from `least` to `most`. The default may lie outside that range."""
        expected = f"a whole number from {least} to {most}"
        value = self._typed(key, int, default, expected)
        if key in self._table and not least <= value <= most:
            self.fail(key, f"{key} = {value} is out of range; use {expected}")
        return value

    def number(self, key: str, default: float, least: float, most: float) -> float:
        """Read a number without a unit, from `least` to `most`."""
        value = self._table[key] if self.has(key) else default
        if type(value) not in (int, float) or not least <= value <= most:
            self.fail(key, f"{key} must be a number from {least:g} to {most:g}, without quotes")
        return float(value)

    def numbers(self, key: str) -> list[float]:
        """Read a list of finite numbers, which is empty by default."""
        expected = "a list of numbers without quotes, like [999, -9999]"
        values: list[Any] = self._typed(key, list, [], expected)
        if not all(type(value) in (int, float) and abs(value) < 1e300 for value in values):
            self.fail(key, f"{key} must be {expected}")
        return [float(value) for value in values]

    def texts(self, key: str, default: list[str]) -> list[str]:
        """Read a list of strings."""
        expected = 'a list of texts in quotes, like ["a", "b"]'
        values = self._typed(key, list, default, expected)
        if not all(isinstance(value, str) for value in values):
            self.fail(key, f"{key} must be {expected}")
        return values

    def choice(self, key: str, known: Collection[str], what: str, default: str = "") -> str:
        """Read one of the strings in `known`. Without a default, the key is required.

        `what` is the noun for the error message, as in 'unknown model "x"'.
        """
        if not default:
            self.need(key, f'"{next(iter(known))}"')
        value = self.text(key, default)
        if value not in known:
            self.fail(key, f'unknown {what} "{value}"; {suggest(value, known)}')
        return value

    def parsed(self, key: str, parse: Callable[[str], T], default: str) -> T:
        """Read a string and convert it with `parse`, whose ValueError says what is wrong."""
        if self.has(key) and type(self._table[key]) in (int, float):
            if default:
                self.fail(key, f'{key} is not a bare number; write it like "{default}"')
            # With no default to show, the parser's own error tells which unit is missing.
            self.parse(key, parse, str(self._table[key]))
        return self.parse(key, parse, self.text(key, default))

    def parse(self, key: str, parse: Callable[[str], T], text: str) -> T:
        """Return `parse(text)`, and report its ValueError as a mistake in that key."""
        try:
            return parse(text)
        except ValueError as error:
            self.fail(key, f"{key}: {error}")

    def amount(self, key: str, unit: str, default: str, least: float, most: float) -> float:
        """Read a number with a unit, such as "930 mg/km". The result and limits are in `unit`."""
        value = self.parsed(key, lambda text: parse_amount(text, unit), default)
        if not (least <= value <= most and math.isfinite(value)):
            self.fail(key, f"{key} is {value:g} {unit}; it must be from {least:g} to {most:g}")
        return value

    def duration_ms(self, key: str, default: str, least_ms: int = 1) -> int:
        """Read a duration such as "30 min", and return it in milliseconds."""
        return self.parsed(key, lambda text: parse_duration(text, least_ms), default)

    def time_ms(self, key: str, zone: str, default_ms: int) -> int:
        """Read a date or a time, with or without quotes, as milliseconds since 1970."""
        if not self.has(key):
            return default_ms
        return self.parse(key, lambda text: parse_time(text, zone), str(self._table[key]))

    def path(self, key: str, default: str = "") -> Path:
        """Read a path, and make it absolute. A relative one starts at the file's folder."""
        return (self.file.parent / Path(self.text(key, default)).expanduser()).absolute()

    def secret(self, key: str) -> str:
        """Read a secret from `key`, or from the file that `key`_file names. Errors never show it.

        A computer has only the files that its own roles need. So a file that cannot be read is
        no error here: the reason goes into `unread_secrets`, and the result is empty.
        """
        file_key = f"{key}_file"
        if not self.has(file_key):
            return self.text(key)
        if self.has(key):
            self.fail(file_key, f"both {key} and {file_key} are given; keep one")
        try:
            return _read_secret(_systemd_credential(self.text(file_key)) or self.path(file_key))
        except InputError as error:
            self.unread_secrets[self._path] = f"{self._place(file_key)}: {file_key}: {error}"
            return ""

    @contextmanager
    def table(self, key: str) -> Iterator["Section"]:
        """Open the table [key], which is empty if absent. It is finished when the block ends."""
        section = self._child(key, f"a table, like one that starts with [{self._dotted(key)}]")
        yield section
        section.finish()

    def tables(self, key: str) -> list["Section"]:
        """Return the named tables [key.NAME]. The caller must `finish` each."""
        expected = f"a table that starts with a line [{self._dotted(key)}.NAME]"
        group = self._child(key, expected)
        for name in group._table:
            if not is_name(name):
                group.fail(name, f'the name "{name}" may hold only letters, digits, - and _')
        return [group._child(name, expected) for name in group._table]

    def rows(self, key: str) -> list["Section"]:
        """Return the list of tables [[key]]. The caller must `finish` each."""
        expected = f"tables that each start with a line [[{self._dotted(key)}]]"
        tables: list[Any] = self._typed(key, list, [], expected)
        if not all(isinstance(table, dict) for table in tables):
            self.fail(key, f"{key} must be {expected}")
        return [
            Section(self.file, self._lines, (*self._path, key), table, self, row)
            for row, table in enumerate(tables, 1)
        ]

    def _dotted(self, key: str) -> str:
        return ".".join((*self._path, key))

    def _child(self, key: str, expected: str) -> "Section":
        table: dict[str, Any] = self._typed(key, dict, {}, expected)
        return Section(self.file, self._lines, (*self._path, key), table, self)

    def _typed(self, key: str, kind: type[T], default: T, expected: str) -> T:
        value = self._table[key] if self.has(key) else default
        if type(value) is not kind:  # isinstance would accept true as an integer
            self.fail(key, f"{key} must be {expected}")
        return value

    def _place(self, key: str | None) -> str:
        """Describe where a key is, like 'station.toml, line 9, instrument "nox", check'."""
        parts = [str(self.file)]
        line = self._line_of(key)
        if line:
            parts.append(f"line {line}")
        if len(self._path) == 1:
            parts.append(f"[{self.name}]")
        elif self._path:
            parts.append(f'{self._path[0].removesuffix("s")} "{self._path[1]}"')
        subtable = ".".join(self._path[2:])
        if subtable:
            parts.append(f"{subtable} {self._row}" if self._row else subtable)
        return ", ".join(parts)

    def _line_of(self, key: str | None) -> int | None:
        """Find the line number of the key, or else of its table. tomllib records no positions."""
        header_line = None
        current_path: tuple[str, ...] = ()
        current_row = 0
        for number, line in enumerate(self._lines, 1):
            header = _HEADER.match(line)
            if header:
                current_path = tuple(part.strip(" \"'") for part in header[1].split("."))
                if current_path == self._path:
                    current_row += 1
            in_this_table = current_path == self._path and self._row in (0, current_row)
            if header and in_this_table:
                header_line = number
            elif header and current_path[: len(self._path) + 1] == (*self._path, key):
                return number  # the key is itself a table, and this is its header
            elif in_this_table and re.split("[=.]", line)[0].strip(" \t\"'") == key:
                return number
        if header_line is None and self._parent:
            return self._parent._line_of(self.name)  # an inline table has no header
        return header_line

    def _commented_header_above(self, key: str) -> str:
        """Find the last header that is commented out between this table's header and the key.

        Someone who uncomments a key of a template, but not its header, puts it in the wrong table.
        """
        lines = self._lines[self._line_of(None) or 0 : self._line_of(key) or 0]
        stripped = [line.strip() for line in lines]
        for line in reversed(lines):
            uncommented = line.strip("# ")
            if _HEADER.fullmatch(uncommented) and uncommented not in stripped:
                return uncommented
        return ""


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif not _SECRET_KEY.search(key):
            yield f"{prefix}{key}", _LOGIN_IN_URL.sub("//", str(value))


def _read_secret(path: Path) -> str:
    secret = read_text(path).strip()
    if not secret:
        raise InputError(f"{path}: it is empty")
    return secret


def _systemd_credential(name: str) -> Path | None:
    """Find systemd's copy of a secret file: it passes "secrets/broker" as "secrets_broker"."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder:
        return None
    path = Path(folder, name.replace("/", "_"))
    return path if path.is_file() else None
