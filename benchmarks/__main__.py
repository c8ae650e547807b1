"""`make bench`: each target beside its baseline. It exits 1 if one is missed."""

import argparse
import importlib
import os
import platform
import re
import sys
import traceback
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.rows import Row

NAMES = (
    "delivery",
    "outages",
    "network",
    "latency",
    "acquirer",
    "cost",
    "closing",
    "ten_years",
    "pmf",
    "pmf_errors",
    "inversion",
    "analysis",
    "change_speed",
    "startup",
)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(NAMES)} and backlog; default: all but that"
    )
    parser.add_argument(
        "--key",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="for cost: a key to add to the station file, with its value in TOML; may be repeated",
    )
    parser.add_argument("--seconds", type=float, default=300, help="for cost: how long to count")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in (*NAMES, "backlog"):
            parser.error(f"there is no benchmark {name!r}; choose from {', '.join(NAMES)}, backlog")
    return arguments


def rows_of(name: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """Run one benchmark. If it fails, that is a missed row, and the others still run."""
    options = (arguments.key, arguments.seconds) if name == "cost" else ()
    with TemporaryDirectory(prefix="kerbwatch-bench-") as folder:
        try:
            yield from importlib.import_module(f"benchmarks.{name}").measure(Path(folder), *options)
        except Exception as error:
            traceback.print_exc()
            yield Row(f"`{name}`", f"it failed with {type(error).__name__}", "runs", False)


def main() -> int:
    arguments = parse_arguments()
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    model = models[0] if models else platform.machine()
    print(f"{os.cpu_count()} cores of {model}, Python {platform.python_version()}\n")
    print("| Work | Found; its peer: the ratio | Target | |\n|---|---|---|---|", flush=True)
    verdicts: Counter[str] = Counter()
    for name in arguments.names or NAMES:
        for row in rows_of(name, arguments):
            print("|", " | ".join((*row[:3], row.verdict)), "|", flush=True)
            verdicts[row.verdict] += 1
    held, missed, skipped = (verdicts[verdict] for verdict in ("holds", "MISSED", "SKIPPED"))
    print(f"\n{held} held, {missed} missed, {skipped} skipped")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
