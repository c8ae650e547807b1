"""One round of `make faults`. Limits in time are wider, since other tests share the computer."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

IN_A_NAMESPACE = ["unshare", "--map-root-user", "--mount"]


def faults(*options):
    if subprocess.run([*IN_A_NAMESPACE, "true"]).returncode:
        pytest.skip("this computer allows no user namespaces, in which disks can be filled")
    command = [*IN_A_NAMESPACE, sys.executable, "-m", "tests.faults", "--calm", "0", *options]
    done = subprocess.run(
        [*command, "--slack", "5"], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    print(done.stdout, done.stderr)
    return done.returncode, {
        what: int(n) for n, what in re.findall(r"(?m)^ +(\d+) (.*)", done.stdout)
    }


def test_every_kind_of_fault_leaves_influxdb_whole_and_right():
    code, counts = faults("--faults", "29")
    assert (code, counts["journalled"] > 5000, counts["factors worked out separately"] > 0) == (
        0,
        True,
        True,
    )


def test_without_receipts_readings_go_missing():
    options = ("--faults", "4", "--only", "cut_link", "--patience", "5", "--without-receipts")
    code, counts = faults(*options)
    assert (code, counts["WRONG: missing from InfluxDB"] > 0) == (1, True)
