"""Every kind of sizer against its simulator, in a running acquirer."""

import asyncio
import json
from contextlib import asynccontextmanager
from types import SimpleNamespace

import msgspec

from kerbwatch.cli.fast_forward import fast_forward
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.scans import Scan
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from tests.support.sessions import NOON_MS
from tests.support.stations import make_station, sizer
from tests.support.waiting import eventually

SLOT_MS = 300_000
SAFE_V = 10
INVERTED = {"supply_gain": "-2155 V/V", "supply_offset": "10775 V"}  # 5 V is off, 0.36 V is 10 kV
BY_VISA = {"supply_port": "ASRL/dev/absent::INSTR"}
BY_TCP = {"supply_port": "tcp://127.0.0.1:9"}
SIZERS = {
    "3010 stepping a 3080": ("dmps", "tsi-3010", "tsi-3080", {}),
    "3772 stepping a 3082": ("dmps", "tsi-3772", "tsi-3082", BY_TCP),
    "3022A stepping an SRS by VISA": ("dmps", "tsi-3022a", "srs-ps300", BY_VISA),
    "3775 ramping a 3080": ("smps", "tsi-3775", "tsi-3080", {}),
    "3025A ramping a 3080": ("smps", "tsi-3025a", "tsi-3080", {"polarity": "positive"}),
    "3010 stepping its output": ("dmps", "tsi-3010", "analog", {}),
    "3771 stepping an inverted module": ("dmps", "tsi-3771", "analog", INVERTED),
    "3776 ramping its output": ("smps", "tsi-3776", "analog", {"supply_gain": "1250 V/V"}),
    "3010 ramping its output": ("smps", "tsi-3010", "analog", {"dma": "hauke-medium"}),
}


def keys_of(kind, site="kerb", **more):
    """The station-file keys of one of the `SIZERS`."""
    model, counter, supply, keys = SIZERS[kind]
    return sizer(site, model, counter, supply, **{"interval": "5 min", **keys, **more})


@asynccontextmanager
async def cabin(tmp_path, mosquitto, it, before=None, **others):
    """Run an acquirer with the sizer `it`. `before` is called with the rig before it starts."""
    station, clock = (
        make_station(tmp_path, {"it": it, **others}, mosquitto),
        SteppedClock(NOON_MS - 1),
    )
    sites = [it["site"]]
    with Rig(station, sites, clock) as rig, Service(rig.station, clock, sites, False) as service:
        (acquirer,) = service.acquirers
        if before:
            before(rig)
        task = asyncio.create_task(run_until_first_ends(service.run(), rig.run()))

        async def stop():
            task.cancel()
            await asyncio.wait([task])

        async def scans():
            await acquirer.commit()
            return scans_in(await acquirer.journal.run(acquirer.journal.blocks, 1, 10_000))

        try:
            yield SimpleNamespace(
                rig=rig,
                clock=clock,
                column=rig.columns["it"],
                session=acquirer.sessions[0],
                run_until=lambda time_ms: fast_forward(service, rig, clock, NOON_MS + time_ms),
                stop=stop,
                scans=scans,
            )
        finally:
            await stop()


def scans_in(blocks):
    return [
        msgspec.convert(s, Scan) for _, block in blocks for s in json.loads(block).get("scans", [])
    ]


async def is_safe(bench):
    """Wait until a safe voltage is commanded, and return whether the DMA is at it 5 s later."""
    await eventually(lambda: bench.column.commanded_v <= SAFE_V, "the safe voltage")
    return bench.column.voltage_v(bench.clock.now_ms() / 1000 + 5) <= SAFE_V + 0.1
