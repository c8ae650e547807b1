"""The one error that users are meant to see, and the wording that its messages share."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Wrong input. The message names the file, the place and the cure; the command exits 2."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The cure for a misspelt name: the nearest known one, or else all of them."""
    names = list(known)
    near = difflib.get_close_matches(wrong.lower(), names, n=1, cutoff=0.55)
    if near:
        return f'did you mean "{near[0]}"?'
    return "use one of " + ", ".join(f'"{name}"' for name in names)
