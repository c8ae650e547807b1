"""The descriptions of the station file's keys, which are comments beside the code that reads them.

    #: keep_journal: How long a cabin keeps raw bytes and delivered readings.
    #: baud, framing [the model's]: Several keys may share a description, which may go on
    #:   in the next line.
    #: gas (table): The certified concentrations.

The type and the default are taken from the call that reads the key. Square brackets replace a
default that depends on other keys, and `[optional]` says that there is none. Round brackets replace
the type; the keys inside such a table are the user's own, and need no description.
"""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_COMMENT = re.compile(r"(?m)^ *#: (\S.*(?:\n *#:   .*)*)")
_PARTS = re.compile(
    r"(?P<keys>\w+(?:, \w+)*)(?: \((?P<type>.+?)\))?(?: \[(?P<default>.+?)\])?: (?P<meaning>.+)"
)


@dataclass(frozen=True)
class Description:
    file: Path
    line: int
    keys: tuple[str, ...]
    type: str
    default: str
    meaning: str


@cache
def descriptions_in(file: Path) -> list[Description]:
    source = file.read_text()
    found = []
    for comment in _COMMENT.finditer(source):
        line = source.count("\n", 0, comment.start()) + 1
        parts = _PARTS.fullmatch(re.sub(r"\n *#: +", " ", comment[1]))
        if not parts:
            raise ValueError(f'{file}, line {line}: write this like "#: key: What it means."')
        keys, type, default, meaning = parts.groups("")
        found.append(Description(file, line, tuple(keys.split(", ")), type, default, meaning))
    return found
