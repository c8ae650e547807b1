"""Runs `kerbwatch` as if on a computer of its own, whose clock is described by a file."""

import json
import sys
import time
from pathlib import Path

from kerbwatch.cli.main import main
from kerbwatch.daemon.acquirer import sender
from kerbwatch.daemon.health.clock import SystemClock


def use_clock(path):
    real_ns = time.time_ns

    def described(key):
        return json.loads(path.read_text())[key]

    time.time_ns = lambda: real_ns() + described("ahead_ms") * 1_000_000
    time.time = lambda: time.time_ns() / 1e9
    SystemClock.computer = described("boot")
    SystemClock.is_synchronised = lambda _: described("synchronised")


def do_without_receipts():
    """A block counts as delivered once it is sent, and is said to be the oldest that there is."""
    publish = sender.Sender._publish

    async def trusting(self, connection, first, last, _):
        if first <= last:
            await publish(self, connection, first, last, first)
            self.receipt = max(self.receipt, last)

    sender.Sender._publish, sender.Sender._on_receipt = trusting, lambda *_: None


if __name__ == "__main__":
    clock, receipts, *arguments = sys.argv[1:]
    use_clock(Path(clock))
    if receipts == "without":
        do_without_receipts()
    sys.exit(main(arguments))
