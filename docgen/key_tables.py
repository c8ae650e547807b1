"""Tables of the station file's keys, in Markdown."""

from collections import defaultdict
from collections.abc import Iterable

from docgen.descriptions import Description
from docgen.keys import OPTIONAL, REQUIRED, Key, every_key

_INSTRUMENT = "instruments.NAME"
# These read the keys that every instrument has.
_COMMON_FILES = ("instrument.py", "load.py", "ports.py")


class KeyTables:
    """Makes the tables, and remembers which descriptions have been in one."""

    def __init__(self) -> None:
        self._keys = [key for key in every_key() if key.description]
        self._shown: set[Description | None] = set()

    def of_tables(self, *tables: str) -> str:
        """These tables' keys, if not yet shown. Those of the first one's subtables are dotted."""
        keys = [key for key in self._keys if key.table in tables and not _is_models_own(key)]
        return self._table([key for key in keys if key.description not in self._shown], tables[0])

    def of_models(self, *models: str) -> str:
        """The keys that only these models have."""
        own = [key for key in self._keys if _is_models_own(key)]
        others = {key.description for key in own if key.model not in models}
        return self._table([key for key in own if key.description not in others], _INSTRUMENT)

    def of_other_models(self, labels: dict[str, str]) -> tuple[str, str]:
        """The models' keys that are in no table yet: those of several drivers, and those of one.

        `labels` names each model's driver.
        """
        keys = [k for k in self._keys if _is_models_own(k) and k.description not in self._shown]
        drivers = defaultdict(set)
        for key in keys:
            drivers[key.description].add(labels[key.model])
        shared = [key for key in keys if len(drivers[key.description]) > 1]
        single = [key for key in keys if len(drivers[key.description]) == 1]
        return self._table(shared, _INSTRUMENT), self._table(single, _INSTRUMENT, labels)

    def not_shown(self) -> list[str]:
        return sorted({key.path for key in self._keys if key.description not in self._shown})

    def _table(self, keys: list[Key], table: str, labels: dict[str, str] | None = None) -> str:
        by_description: dict[Description, list[Key]] = defaultdict(list)
        for key in keys:
            assert key.description
            by_description[key.description].append(key)
        self._shown.update(by_description)
        rows = [_row(one, own, table, labels) for one, own in by_description.items()]
        # Required keys come first, unless each row starts with its driver's name.
        rows.sort(key=lambda row: (not labels and f", {REQUIRED} |" not in row, row))
        return "\n".join(["Key | Type, default | Meaning", "---|---|---", *rows])


def _is_models_own(key: Key) -> bool:
    assert key.description
    if not key.model or key.table.split(".")[2:3] not in ([], ["values"], ["flags"]):
        return False
    is_subscription = key.model == "generic-mqtt" and key.description.file.name == "ports.py"
    return is_subscription or key.description.file.name not in _COMMON_FILES


def _row(one: Description, keys: list[Key], table: str, labels: dict[str, str] | None) -> str:
    names, values = [], []
    for name in one.keys:
        read = [key for key in keys if key.name == name]
        is_secret = any(key.type == "secret" for key in read) or one.type == "secret"
        subtable = read[0].table.removeprefix(table) if read[0].table.startswith(table) else ""
        dotted = f"{subtable}.{name}".lstrip(".")
        names += [f"`{dotted}`", f"`{name}_file`"] if is_secret else [f"`{dotted}`"]
        kind = one.type or next(key.type for key in read if key.type)
        default = one.default or _the_only((key.default for key in read), one)
        choice = default.replace('"', "")
        if choice.startswith("`") and choice in kind.split():
            kind, default = kind.replace(choice, f"{choice} (default)"), OPTIONAL
        values.append((kind, "" if default == OPTIONAL else default))
    label = f"{labels[keys[0].model]}: " if labels else ""
    return f"{label}{' '.join(names)} | {_types_and_defaults(values)} | {one.meaning}"


def _the_only(defaults: Iterable[str], one: Description) -> str:
    default, *others = dict.fromkeys(defaults)
    if others:
        raise ValueError(f"{one.file}, line {one.line}: the default varies; state it in brackets")
    return default


def _types_and_defaults(values: list[tuple[str, str]]) -> str:
    """Join the keys' types and defaults, and say only once what they have in common."""
    kinds, defaults = (list(dict.fromkeys(column)) for column in zip(*values, strict=True))
    if len(defaults) == 1:
        return ", ".join(filter(None, [" / ".join(kinds), defaults[0]]))
    if len(kinds) == 1 and all(defaults):
        return f"{kinds[0]}, {'; '.join(default for _, default in values)}"
    return "; ".join(", ".join(filter(None, value)) for value in values)
