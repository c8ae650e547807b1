"""Finds the keys of the station file, with their types and defaults, by watching it being read.

The station file has no schema: a key exists because some code asks a `Section` for it. So sample
files are loaded while those calls are recorded. `problems` tells of what the samples did not reach.
"""

import ast
import inspect
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any
from unittest.mock import patch

import kerbwatch
from docgen.descriptions import Description, descriptions_in
from kerbwatch.config.load import load_station
from kerbwatch.config.reading import read_file_options
from kerbwatch.config.section import Section
from kerbwatch.drivers.catalogue import BUILT_IN_MODELS
from tests.support.models import SETUPS, setup
from tests.support.stations import write_station

SAMPLE = Path(__file__).with_name("every_key.toml")
REQUIRED, OPTIONAL = "required", "optional"

# The methods of `Section` that read a value, and what the manual calls its type.
_TYPES = {
    "text": "text",
    "parsed": "text",
    "switch": "boolean",
    "whole": "integer",
    "number": "number",
    "numbers": "list",
    "texts": "list",
    "duration_ms": "duration",
    "time_ms": "time",
    "path": "path",
    "secret": "secret",
    "choice": "",  # its choices are listed
    "amount": "",  # its unit is given
}
_OPENING_TABLES = ("table", "tables", "rows")
_METHODS = (*_TYPES, *_OPENING_TABLES, "has", "need")
_NAMED_TABLES = ("sites", "streets", "instruments", "cylinders", "users", "values")


@dataclass
class Key:
    """One key, as it was read from one table of a sample."""

    table: str  # like "instruments.NAME.check"
    name: str
    model: str  # the instrument's, if the table is an instrument's
    description: Description | None = None
    type: str = ""
    default: str = ""  # as TOML between backticks, or REQUIRED or OPTIONAL
    is_table: bool = False
    is_file_option: bool = False  # these are described in `kerbwatch read --help`
    files: list[Path] = field(default_factory=list)  # the source that asked, and its callers

    @property
    def path(self) -> str:
        return f"{self.table}.{self.name}".lstrip(".")


@cache
def every_key() -> list[Key]:
    """Return the keys of all the samples' tables, in the order in which they were read."""
    keys: dict[tuple[Section, str], Key] = {}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        for method in _METHODS:
            patches.enter_context(patch.object(Section, method, _recording(method, keys)))
        load_station(SAMPLE, BUILT_IN_MODELS)
        instruments = {
            f"number-{n}": setup(name, f"/dev/number-{n}", analyse=False)
            for n, name in enumerate(SETUPS)
        }
        station = {"name": "sample", "archive_after": "365 d"}  # SAMPLE has keep_store
        load_station(write_station(Path(folder), instruments, station=station), BUILT_IN_MODELS)
    return list(keys.values())


def problems() -> list[str]:
    """Return what keeps a key out of the manual, each with its cure."""
    keys = every_key()
    return sorted({*_undescribed(keys), *_not_reached(keys)})


def _recording(method: str, keys: dict[tuple[Section, str], Key]) -> Callable[..., Any]:
    original = getattr(Section, method)
    signature = inspect.signature(original)

    def record(section: Section, name: str, *arguments: Any, **keywords: Any) -> Any:
        caller = sys._getframe(1)
        if caller.f_globals["__name__"] != Section.__module__:
            key = keys.setdefault((section, name), Key(_table_of(section), name, _model(section)))
            given = signature.bind(section, name, *arguments, **keywords).arguments
            _add_call(key, method, given, list(_frames_holding(section, caller)))
        return original(section, name, *arguments, **keywords)

    return record


def _add_call(key: Key, method: str, given: dict[str, Any], frames: list[FrameType]) -> None:
    key.is_table |= method in _OPENING_TABLES
    key.is_file_option |= any(frame.f_code is read_file_options.__code__ for frame in frames)
    key.files += [Path(frame.f_code.co_filename) for frame in frames]
    nearby = (one for frame in frames for one in _descriptions_of(frame.f_code))
    description = next((one for one in nearby if key.name in one.keys), None)
    if description is None or key.description not in (None, description):
        return
    if key.description is None:
        # Only the first call tells the default. After `has`, the key is read only if it is there.
        key.description, key.default = description, _default(method, given)
    if method == "choice":
        key.type = " ".join(f"`{choice}`" for choice in given["known"])
    elif method in _TYPES:
        key.type = _TYPES[method] or given["unit"]


def _default(method: str, given: dict[str, Any]) -> str:
    default = given.get("default", "")
    if method == "need" or (method == "choice" and not default):
        return REQUIRED
    return OPTIONAL if default in ("", []) else f"`{json.dumps(default, ensure_ascii=False)}`"


def _frames_holding(section: Section, frame: FrameType | None) -> Iterator[FrameType]:
    """Yield the caller, and those of its callers that are reading the same table."""
    assert frame
    yield frame
    while frame := frame.f_back:
        if any(value is section for value in frame.f_locals.values()):
            yield frame


@cache
def _descriptions_of(function: CodeType) -> list[Description]:
    last_line = max(line or 0 for _, _, line in function.co_lines())
    in_file = descriptions_in(Path(function.co_filename))
    return [one for one in in_file if function.co_firstlineno <= one.line <= last_line]


def _table_of(section: Section) -> str:
    path = section._path
    return ".".join(
        "NAME" if before in _NAMED_TABLES else part
        for before, part in zip(("", *path), path, strict=False)
    )


def _model(section: Section) -> str:
    while len(section._path) > 2 and section._parent:
        section = section._parent
    return str(section.peek("model") or "")


def _undescribed(keys: list[Key]) -> Iterator[str]:
    described = [(key, key.description) for key in keys if key.description]
    # One driver's description does not serve for another's key of the same name.
    by_model = {(key.path + end, key.model) for key, _ in described for end in ("", "_file")}
    by_file = {(key.path, description.file) for key, description in described}
    tables = {key.path for key in keys if key.is_table}
    users_own = {key.path for key, description in described if description.type}
    for key in keys:
        is_exempt = key.path in tables or key.is_file_option or key.table in ("", *users_own)
        is_described = (key.path, key.model) in by_model or (key.path, key.files[0]) in by_file
        if not (is_exempt or is_described):
            yield f'{key.path} has no description; add "#: {key.name}: …" where it is read'
    typed = {(one, key.name) for key, one in described if key.type or one.type}
    for key, description in described:
        if (description, key.name) not in typed:
            yield f"{key.path} has no known type; give it a value in {SAMPLE.name}"


def _not_reached(keys: list[Key]) -> Iterator[str]:
    """Yield the keys that the source names, and that no sample made it read."""
    read = {(file, key.name) for key in keys for file in key.files}
    used = {(key.description, key.name) for key in keys}
    package = Path(kerbwatch.__file__).parent
    for file in sorted([*package.glob("config/*.py"), *package.glob("drivers/**/*.py")]):
        if file.name == "ebas.py" or "import Section" not in file.read_text():
            continue  # ebas.py reads another kind of file
        missed = {name for name in _keys_named_in(file) if (file, name) not in read}
        for one in descriptions_in(file):
            missed |= {name for name in one.keys if (one, name) not in used}
        for name in missed:
            yield f'{file.name} names the key "{name}", which is never read from {SAMPLE.name}'


def _keys_named_in(file: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(file.read_text())):
        match node:
            case ast.Call(ast.Attribute(attr=method), [ast.Constant(str(name)), *_]):
                if method in _METHODS:
                    yield name
