"""One table of the station file, read key by key, with errors that name the place and the cure."""

import difflib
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

_HEADER = re.compile(r"\s*\[+([^\]#=]+)\]")


class Section:
    """A key is known because some code asks for it, so the schema is written only once."""

    def __init__(
        self,
        file: Path,
        lines: list[str],
        path: tuple[str, ...],
        table: dict[str, Any],
        parent: "Section | None" = None,
        row: int = 0,  # from 1, among the tables of a list
    ) -> None:
        self.file = file
        self._parent, self._row = parent, row
        self._lines, self._path, self._table = lines, path, table
        self._asked: list[str] = []
        self.unread_secrets: dict[tuple[str, ...], str] = parent.unread_secrets if parent else {}
        # The file's [molar_masses], in g/mol. All the tables of one file share this dictionary.
        self.molar_masses_g: dict[str, float] = parent.molar_masses_g if parent else {}

    @classmethod
    def load(cls, file: Path) -> "Section":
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
        return self._path[-1]

    def fail(self, key: str | None, message: str) -> NoReturn:
        raise InputError(f"{self._place(key)}: {message}")

    def _place(self, key: str | None) -> str:
        place = [str(self.file)]
        if line := self._line_of(key):
            place.append(f"line {line}")
        if len(self._path) == 1:
            place.append(f"[{self.name}]")
        elif self._path:
            place.append(f'{self._path[0].removesuffix("s")} "{self._path[1]}"')
        if inner := ".".join(self._path[2:]):
            place.append(f"{inner} {self._row}" if self._row else inner)
        return ", ".join(place)

    def has(self, key: str) -> bool:
        self._asked.append(key)
        return key in self._table

    def keys(self) -> list[str]:
        return list(self._table)

    def peek(self, key: str) -> object:
        """The value as it is written, or None."""
        return self._table.get(key)

    def need(self, key: str, example: str) -> None:
        if not self.has(key):
            for near in difflib.get_close_matches(key, set(self._table) - set(self._asked), 1, 0.7):
                self.fail(near, f'unknown key "{near}"; did you mean "{key}"?')
            self.fail(None, f'"{key}" is missing; add a line like {key} = {example}')

    def finish(self) -> None:
        """Refuses the keys that nobody asked for."""
        for key in self._table:
            if key not in self._asked:
                cure = suggest(key, dict.fromkeys(self._asked))
                above = self._lines[self._line_of(None) or 0 : self._line_of(key) or 0]
                for header in filter(None, (_HEADER.fullmatch(line.strip("# ")) for line in above)):
                    if header.string not in map(str.strip, above):
                        cure = f"if it belongs to {header.string}, take the # off that line"
                self.fail(key, f'unknown key "{key}"; {cure}')

    def text(self, key: str, default: str = "") -> str:
        return self._typed(key, str, default, "text in quotes")

    def switch(self, key: str, default: bool) -> bool:
        return self._typed(key, bool, default, "true or false, without quotes")

    def whole(self, key: str, default: int, least: int, most: int) -> int:
        wanted = f"a whole number from {least} to {most}"
        value = self._typed(key, int, default, wanted)
        if key in self._table and not least <= value <= most:
            self.fail(key, f"{key} = {value} is out of range; use {wanted}")
        return value

    def number(self, key: str, default: float, least: float, most: float) -> float:
        value = self._table[key] if self.has(key) else default
        if type(value) not in (int, float) or not least <= value <= most:
            self.fail(key, f"{key} must be a number from {least:g} to {most:g}, without quotes")
        return float(value)

    def numbers(self, key: str) -> list[float]:
        wanted = "a list of numbers without quotes, like [999, -9999]"
        values: list[Any] = self._typed(key, list, [], wanted)
        if not all(type(value) in (int, float) and abs(value) < 1e300 for value in values):
            self.fail(key, f"{key} must be {wanted}")
        return [float(value) for value in values]

    def texts(self, key: str, default: list[str]) -> list[str]:
        wanted = 'a list of texts in quotes, like ["a", "b"]'
        values = self._typed(key, list, default, wanted)
        if not all(isinstance(value, str) for value in values):
            self.fail(key, f"{key} must be {wanted}")
        return values

    def choice(self, key: str, known: Collection[str], what: str, default: str = "") -> str:
        """One of `known`. Without a default the key must be there."""
        if not default:
            self.need(key, f'"{next(iter(known))}"')
        value = self.text(key, default)
        if value not in known:
            self.fail(key, f'unknown {what} "{value}"; {suggest(value, known)}')
        return value

    def parsed(self, key: str, parse: Callable[[str], T], default: str) -> T:
        """The key's text through `parse`, whose ValueError says what is wrong."""
        if self.has(key) and type(self._table[key]) in (int, float):
            if default:
                self.fail(key, f'{key} is not a bare number; write it like "{default}"')
            self.parse(key, parse, str(self._table[key]))  # its complaint shows the missing unit
        return self.parse(key, parse, self.text(key, default))

    def parse(self, key: str, parse: Callable[[str], T], text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            self.fail(key, f"{key}: {error}")

    def amount(self, key: str, unit: str, default: str, least: float, most: float) -> float:
        """A number with a unit, such as "930 mg/km", converted to `unit`."""
        value = self.parsed(key, lambda text: parse_amount(text, unit), default)
        if not (least <= value <= most and math.isfinite(value)):
            self.fail(key, f"{key} is {value:g} {unit}; it must be from {least:g} to {most:g}")
        return value

    def duration_ms(self, key: str, default: str, least_ms: int = 1) -> int:
        return self.parsed(key, lambda text: parse_duration(text, least_ms), default)

    def time_ms(self, key: str, zone: str, default_ms: int) -> int:
        """A date or a time, with or without quotes."""
        if not self.has(key):
            return default_ms
        return self.parse(key, lambda text: parse_time(text, zone), str(self._table[key]))

    def path(self, key: str, default: str = "") -> Path:
        return (self.file.parent / Path(self.text(key, default)).expanduser()).absolute()

    def secret(self, key: str) -> str:
        """The text of `key`, or of the file that `key`_file names. Errors never show it.

        A computer has only the files of its own roles, so a missing one is merely noted.
        """
        in_file = f"{key}_file"
        if not self.has(in_file):
            return self.text(key)
        if self.has(key):
            self.fail(in_file, f"both {key} and {in_file} are given; keep one")
        try:
            path = _credential(self.text(in_file)) or self.path(in_file)
            if secret := read_text(path).strip():
                return secret
            raise InputError(f"{path}: it is empty")
        except InputError as error:
            self.unread_secrets[self._path] = f"{self._place(in_file)}: {in_file}: {error}"
            return ""

    @contextmanager
    def table(self, key: str) -> Iterator["Section"]:
        """The table [key], empty if it is absent. Unknown keys are refused on leaving it."""
        section = self._child(key, f"a table, like one that starts with [{self._dotted(key)}]")
        yield section
        section.finish()

    def tables(self, key: str) -> list["Section"]:
        """The tables [key.NAME]. The caller finishes each."""
        wanted = f"a table that starts with a line [{self._dotted(key)}.NAME]"
        group = self._child(key, wanted)
        for name in group._table:
            if not is_name(name):
                group.fail(name, f'the name "{name}" may hold only letters, digits, - and _')
        return [group._child(name, wanted) for name in group._table]

    def rows(self, key: str) -> list["Section"]:
        """The tables [[key]]. The caller finishes each."""
        wanted = f"tables that each start with a line [[{self._dotted(key)}]]"
        tables: list[Any] = self._typed(key, list, [], wanted)
        if not all(isinstance(table, dict) for table in tables):
            self.fail(key, f"{key} must be {wanted}")
        path = (*self._path, key)
        return [Section(self.file, self._lines, path, t, self, n) for n, t in enumerate(tables, 1)]

    def _dotted(self, key: str) -> str:
        return ".".join((*self._path, key))

    def _child(self, key: str, wanted: str) -> "Section":
        table: dict[str, Any] = self._typed(key, dict, {}, wanted)
        return Section(self.file, self._lines, (*self._path, key), table, self)

    def _typed(self, key: str, kind: type[T], default: T, wanted: str) -> T:
        value = self._table[key] if self.has(key) else default
        if type(value) is not kind:
            self.fail(key, f"{key} must be {wanted}")
        return value

    def _line_of(self, key: str | None) -> int | None:
        """Where the key stands, or else its table. tomllib keeps no positions."""
        header_line, current, row = None, tuple[str, ...](), 0
        for number, line in enumerate(self._lines, 1):
            if header := _HEADER.match(line):
                current = tuple(part.strip(" \"'") for part in header[1].split("."))
                row += current == self._path
            is_own = current == self._path and self._row in (0, row)
            heads_key = header and current[: len(self._path) + 1] == (*self._path, key)
            if header and is_own:
                header_line = number
            elif heads_key or (is_own and re.split("[=.]", line)[0].strip(" \t\"'") == key):
                return number
        # An inline table has no header.
        return header_line or (self._parent._line_of(self.name) if self._parent else None)


def _credential(name: str) -> Path | None:
    """systemd hands the service the file "secrets/broker" as the credential "secrets_broker"."""
    if folder := os.environ.get("CREDENTIALS_DIRECTORY"):
        path = Path(folder, name.replace("/", "_"))
        return path if path.is_file() else None
    return None
