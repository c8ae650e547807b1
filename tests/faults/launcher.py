"""Runs `kerbwatch` as if on a computer of its own, whose clock is described by a file."""

import json
import sys
import time
from pathlib import Path

from kerbwatch.cli.main import main
from kerbwatch.daemon.acquirer import sender
from kerbwatch.daemon.health.clock import SystemClock


def use_clock(path):
    """Replace this process's clock with the one that the JSON file describes."""
    real_ns = time.time_ns

    def clock_setting(key):
        return json.loads(path.read_text())[key]

    time.time_ns = lambda: real_ns() + clock_setting("ahead_ms") * 1_000_000
    time.time = lambda: time.time_ns() / 1e9
    SystemClock.computer = clock_setting("boot")
    SystemClock.is_synchronised = lambda _: clock_setting("synchronised")


def do_without_receipts():
    """Break the delivery on purpose: treat a block as confirmed as soon as it is sent.

    Each block also claims to be the journal's oldest, so the processor waits for no lost one.
    """
    publish = sender.Sender._publish

    async def publish_and_assume_receipt(self, connection, first, last, _):
        if first <= last:
            await publish(self, connection, first, last, first)
            self.receipt = max(self.receipt, last)

    sender.Sender._publish, sender.Sender._on_receipt = publish_and_assume_receipt, lambda *_: None


if __name__ == "__main__":
    clock, receipts, *arguments = sys.argv[1:]
    use_clock(Path(clock))
    if receipts == "without":
        do_without_receipts()
    sys.exit(main(arguments))
