"""The commands and their options in Markdown, from the parsers that `--help` also shows."""

import argparse
from collections.abc import Iterator
from html import escape

from kerbwatch.cli.options import command_parser

_FILE_OPTIONS = "about the files"  # the title of the group that several commands share


def command_sections() -> str:
    (commands,) = (
        action.choices
        for action in command_parser()._actions
        if isinstance(action, argparse._SubParsersAction)
    )
    parts = [part for name, parser in commands.items() for part in _section(name, parser)]
    shared = _file_options(commands["read"])
    assert shared
    parts += ["## Options for files", str(shared.description), _table(shared._group_actions)]
    return "\n\n".join(parts)


def _section(name: str, parser: argparse.ArgumentParser) -> Iterator[str]:
    shared = _file_options(parser)
    own = [
        action
        for action in parser._actions
        if action.dest != "help" and not (shared and action in shared._group_actions)
    ]
    summary = str(parser.description)
    needed = [_usage(action) for action in own if action.required or not action.option_strings]
    options = ["[OPTIONS]"] if len(own) > len(needed) else []
    yield f"## {name}"
    yield f"{summary[0].upper()}{summary[1:]}."
    yield f"```text\n{' '.join([parser.prog, *needed, *options])}\n```"
    yield _table([action for action in own if action.help])
    if shared:
        yield "It also takes the [options for files](#options-for-files)."


def _file_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup | None:
    return next((group for group in parser._action_groups if group.title == _FILE_OPTIONS), None)


def _table(actions: list[argparse.Action]) -> str:
    rows = [
        f"`{_usage(action)}` | {escape(str(action.help).replace('%%', '%'), quote=False)}"
        for action in actions
    ]
    return "\n".join(["Argument | Meaning", "---|---", *rows])


def _usage(action: argparse.Action) -> str:
    value = action.metavar or "|".join(map(str, action.choices or ()))
    forms = {"?": f"[{value}]", "+": f"{value} ...", "*": f"[{value} ...]"}
    return " ".join([*action.option_strings, forms.get(str(action.nargs), str(value))]).strip()
