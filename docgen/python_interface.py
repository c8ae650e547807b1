"""The Python interface in Markdown: each signature, and the start of its docstring."""

import inspect
from functools import cached_property
from typing import Any


def described(thing: Any, paragraphs: int) -> str:
    """A function or class under its signature, with that many paragraphs of its docstring."""
    return f"## `{thing.__name__}`\n\n`{_signature(thing)}`\n\n{_summary(thing, paragraphs)}"


def table_of_members(owner: type) -> str:
    rows = ["Member | Gives", "---|---"]
    for name, member in vars(owner).items():
        if not name.startswith("_"):
            is_attribute = isinstance(member, property | cached_property)
            rows.append(f"`{name if is_attribute else _signature(member)}` | {_summary(member, 1)}")
    return "\n".join(rows)


def _signature(thing: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self"
    ]
    return f"{thing.__name__}{inspect.Signature(parameters)}"


def _summary(thing: Any, paragraphs: int) -> str:
    docstring = inspect.getdoc(thing)
    if not docstring:
        raise ValueError(f"{thing} is public, so it needs a docstring")
    return " ".join(" ".join(docstring.split("\n\n")[:paragraphs]).split())
