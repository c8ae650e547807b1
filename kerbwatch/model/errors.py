"""The one error that users are meant to see, and the wording that its messages share."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Wrong input. The message names the file, the place and the cure; the command exits 2."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The cure for a misspelt name: the nearest known one, and all of them unless it is close."""
    names = list(known)
    listed = "one of " + ", ".join(f'"{name}"' for name in names)
    for cutoff, more in ((0.6, ""), (0.4, f" Otherwise use {listed}")):
        for near in difflib.get_close_matches(wrong.lower(), names, n=1, cutoff=cutoff):
            return f'did you mean "{near}"?{more}'
    return f"use {listed}"
