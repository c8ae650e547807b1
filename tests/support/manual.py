"""The manual as test input: its pages, their examples and commands, and a shell to type them in.

A page is named by its path under docs/, like "how-to/read-files.md".
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

PROJECT = Path(__file__).parents[2]
DOCS = PROJECT / "docs"
README = "../README.md"


def every_page():
    return [README, *sorted(page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md"))]


def examples(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (DOCS / page).read_text())


def docstring_examples(module):
    """The indented blocks of a module's docstring."""
    blocks = re.findall(r"(?m)(?<=\n\n)    .*\n(?:\n*    .*\n)*", module.__doc__)
    return [textwrap.dedent(block) for block in blocks]


def is_printed(page, text):
    """Whether the page has this text, wherever its lines break. It writes 1e+14 as 1e14."""
    return text.replace("e+", "e") in " ".join((DOCS / page).read_text().split())


def commands(page):
    blocks = "".join(examples(page, "sh")).replace("\\\n", "")
    return blocks.splitlines() + re.findall(r"(?m)^\$ (.*)", "".join(examples(page, "console")))


def commands_to_type(pages, elsewhere):
    """The commands of `pages` that match none of the patterns in `elsewhere`."""
    every = [command for page in pages for command in commands(page)]
    return [one for one in every if not any(re.match(pattern, one) for pattern in elsewhere)]


def unused_patterns(pages, elsewhere):
    """The patterns in `elsewhere` that match no command of `pages`."""
    every = [command for page in pages for command in commands(page)]
    return [pattern for pattern in elsewhere if not any(re.match(pattern, one) for one in every)]


def typed(command, folder):
    """With `folder` as the root of the system's files, and the installer changing nothing."""
    command = re.sub(r"(?<=[\s'])/(etc|var|mnt)\b", rf"{folder}/\1", command)
    command = command.replace("sudo ", "").replace("git pull && ", "")
    command = command.replace("systemd/install", f"{PROJECT}/systemd/install --dry-run")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-c", command],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout
