"""The row of the table that a benchmark reports, and ways to measure a process."""

import json
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

BASELINES = Path(__file__).with_name("baselines")


class Row(NamedTuple):
    """Without a `target` it only informs. If `holds` is None, `found` says why it was skipped."""

    work: str
    found: str
    target: str = ""
    holds: bool | None = True

    @classmethod
    def skipped(cls, work: str, reason: str, target: str) -> "Row":
        return cls(work, reason, target, None)

    @property
    def verdict(self) -> str:
        if self.holds is None:
            return "SKIPPED"
        if not self.holds:
            return "MISSED"
        return "holds" if self.target else ""


def beside(own: float, peer_name: str, peer: float, form: str) -> str:
    """Return our figure, the peer's and their ratio. `form` is a format such as "{:.1f} s"."""
    return f"{form.format(own)}; {peer_name} {form.format(peer)}: {own / peer:.2f}×"


def baseline(script: str, *arguments: object) -> Any:
    """Run a baseline script, and return the JSON on its last line.

    The baselines need other versions of numpy, so they have an environment of their own.
    """
    command = [Path(sys.prefix, "baselines/bin/python"), BASELINES / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def resident_mb(pid: int, key: str = "VmRSS") -> float:
    (kib,) = re.findall(rf"{key}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kib) * 1024 / 1e6


def resident_with_children_mb(pid: int) -> float:
    """A child's program and libraries are the parent's, so only its own data is added."""
    total_mb = resident_mb(pid)
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError, ValueError):  # it has ended meanwhile
            own_command = Path(f"/proc/{pid}/cmdline").read_bytes()
            for child in listing.read_text().split():
                # Until a child starts its own program, it is shown with its parent's memory.
                if Path(f"/proc/{child}/cmdline").read_bytes() != own_command:
                    total_mb += resident_mb(int(child), "RssAnon")
    return total_mb


def cpu_s(pid: int) -> float:
    """Return the CPU time of the process and of its children that have ended, in seconds."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
