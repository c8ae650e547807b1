"""`make faults`. It needs a mount namespace, for disks that can be filled: `unshare -rm`."""

import argparse
import asyncio
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.faults import injection, verification
from tests.faults.testbed import Testbed
from tests.support.times import MINUTE

SETTLING_S = 100  # long enough for a checkpoint and the longest retry waits


def is_wrong(counts):
    """Return whether any count whose name starts with WRONG is above zero."""
    return any(count for what, count in counts.items() if what.startswith("WRONG"))


async def run(folder, options):
    """Inject the faults and check the data. Return the faults done and the checks' counts."""
    receipts = "without" if options.without_receipts else "with"
    only = options.only and (lambda fault, _: fault.__name__ in options.only.split(","))
    async with Testbed(folder, options.seed, receipts) as testbed:
        faults = injection.plan(options.faults, options.seed, only)
        done = await injection.inject(testbed, faults, options.calm)
        await testbed.unplug_instruments()
        end_ms = (testbed.clock.now_ms() - 4000) // MINUTE * MINUTE
        readings = verification.journalled(testbed)
        deadline = time.monotonic() + options.patience
        while True:
            counts = await asyncio.to_thread(verification.against_influxdb, testbed, readings)
            factors, valid, stored = await asyncio.to_thread(
                verification.against_offline, testbed, readings, end_ms
            )
            if not (is_wrong(counts) or is_wrong(factors)) or time.monotonic() > deadline:
                break
            await asyncio.sleep(2)
        counts.update(verification.against_simulators(testbed, readings, options.slack * 1000))
        counts.update(factors)
        if stored:
            counts.update(
                await asyncio.to_thread(verification.against_analyse, testbed, valid, stored)
            )
        logs = "".join(computer.log.read_text() for computer in testbed.computers.values())
        counts["writes that a full disk refused"] = logs.count("disk is full")
        counts["WRONG: tracebacks"] = logs.count("Traceback")
        counts["WRONG: processes that ended"] = sum(
            computer.process.poll() is not None for computer in testbed.computers.values()
        )
        counts["WRONG: no factor to compare"] = int(not factors["factors worked out separately"])
        seconds = (testbed.ended_ms - testbed.began_ms) / 1000
    print(f"{done.total()} faults in {seconds:.0f} s, seed {options.seed}, {receipts} receipts")
    return done, counts


def main():
    parser = argparse.ArgumentParser(prog="make faults")
    parser.add_argument("--faults", type=int, default=203, help="a round has 29")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", help="kinds of fault, like kill,cut_link")
    parser.add_argument("--calm", type=float, default=2, help="seconds between a part's faults")
    parser.add_argument("--slack", type=float, default=0, help="seconds added to limits in time")
    parser.add_argument(
        "--patience", type=float, default=SETTLING_S, help="seconds to wait for InfluxDB"
    )
    parser.add_argument(
        "--without-receipts", action="store_true", help="a control run, which must fail"
    )
    folder = Path(tempfile.mkdtemp(prefix="kerbwatch-faults-"))
    done, counts = asyncio.run(run(folder, parser.parse_args()))
    print(", ".join(f"{count} {kind}" for kind, count in sorted(done.items())))
    for what, count in sorted(counts.items(), key=lambda item: item[0].startswith("WRONG")):
        print(f"{count:8} {what}")
    if is_wrong(counts):
        print(f"FAILED; the logs are in {folder}")
        return 1
    print("passed")
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
