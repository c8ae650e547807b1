"""Builds Telegraf from its Go module, with only the plugins that the benchmarks use."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

VERSION = "v1.37.2"
PROGRAM = Path(sys.prefix, f"telegraf-{VERSION}", "telegraf")
_PACKAGE = f"github.com/influxdata/telegraf/cmd/telegraf@{VERSION}"
_TAGS = "custom,inputs.mqtt_consumer,outputs.influxdb,parsers.influx,serializers.influx"


@cache
def why_missing() -> str:
    """Build Telegraf unless that has been done. Return the reason if it cannot be, or else ""."""
    if PROGRAM.exists():
        return ""
    if not shutil.which("go"):
        return "Go is not installed, and Telegraf is built with it"
    print(f"Building Telegraf in {PROGRAM.parent}; it takes some minutes", file=sys.stderr)
    done = subprocess.run(
        ["go", "install", "-tags", _TAGS, _PACKAGE],
        env=os.environ | {"GOBIN": str(PROGRAM.parent), "CGO_ENABLED": "0"},
        cwd=sys.prefix,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        last_line = done.stderr.strip().rpartition("\n")[2].strip()
        return f"Telegraf's build failed: {last_line}"
    return ""
