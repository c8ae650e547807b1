"""The errors that users are meant to see, and the wording that their messages share."""

import re
from collections.abc import Iterable

_MAX_NAMES_LISTED = 30


class InputError(Exception):
    """Wrong input. The message says where the mistake is and how to fix it. The exit code is 2."""


class Failure(Exception):
    """The input was right, but the work could not be done. The exit code is 1."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """Return advice for a misspelt name: the nearest known name, and unless that is close, all."""
    names = list(known)
    listed = "one of " + ", ".join(f'"{name}"' for name in names)

    nearest = _nearest(wrong, names, cutoff=0.6)
    if nearest is not None:
        return f'did you mean "{nearest}"?'

    # If no name is close, a model number is the best clue: "tapi200" means "teledyne-200".
    number = re.search(r"\d\d+", wrong)
    if number:
        nearest = _nearest(wrong, [name for name in names if number[0] in name], cutoff=0)
    if nearest is None:
        nearest = _nearest(wrong, names, cutoff=0.4)
    if nearest is None:
        return f"use {listed}"
    if len(names) > _MAX_NAMES_LISTED:
        return f'did you mean "{nearest}"?'
    return f'did you mean "{nearest}"? Otherwise use {listed}'


def _nearest(wrong: str, names: list[str], cutoff: float) -> str | None:
    """Return the most similar name, if its similarity (from 0 to 1) reaches `cutoff`."""
    import difflib  # imported late, to spare a cabin's memory

    matches = difflib.get_close_matches(wrong.lower(), names, n=1, cutoff=cutoff)
    return matches[0] if matches else None
