"""The period, site, street or instrument that an option selects."""

from collections.abc import Collection
from datetime import tzinfo
from pathlib import Path

from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.time import LAST_TIME_MS, parse_time


def known_name(path: Path, what: str, name: str, known: Collection[str]) -> str:
    """Return the name, if the station file at `path` has a `what` of that name."""
    if name not in known:
        raise InputError(f'{path}: there is no {what} "{name}"; {suggest(name, known)}')
    return name


def parse_period(from_text: str | None, to_text: str | None, local_zone: str | tzinfo) -> Period:
    """The period of --from and --to, either of which may be left open.

    Every command reads them by the rule of `parse_time`, with the local zone that it knows of.
    """
    ends_ms = []
    for flag, text, open_ms in (("--from", from_text, 0), ("--to", to_text, LAST_TIME_MS)):
        try:
            ends_ms.append(open_ms if text is None else parse_time(text, local_zone))
        except ValueError as error:
            raise InputError(f"{flag}: {error}") from None
    if ends_ms[1] <= ends_ms[0]:
        raise InputError("--to must be later than --from; the period ends just before it")
    return Period(*ends_ms)
