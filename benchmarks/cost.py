"""What the station of `kerbwatch init street` costs a day: on the link, in writes and in space.

Each cabin and the processor run as a process, in real time. A cabin reaches the broker through a
proxy that counts the bytes.
"""

import asyncio
import re
import sqlite3
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

from benchmarks.closing import wait_for_interval_with
from benchmarks.rows import Row
from kerbwatch.config.station import Station
from kerbwatch.daemon.acquirer import journal_packs as packs
from kerbwatch.daemon.acquirer.journal import Journal, journal_path
from kerbwatch.daemon.backup.databases import copy_database
from kerbwatch.daemon.processor.housekeeping import Housekeeping
from kerbwatch.daemon.store.store import Store, store_path
from tests.support.servers import HOST, Mosquitto
from tests.support.stations import KerbwatchProcess, kerbwatch, load
from tests.support.waiting import eventually

_SETTLING_S = 20  # connecting and identifying the instruments is no daily cost
_SITES = ("kerb", "roof")
# IPv4 and TCP with time stamps; a TLS 1.3 record's header, type and tag; the payload of a packet.
_TCP_BYTES, _TLS_BYTES, _SEGMENT_BYTES = 52, 22, 1400
# In MB a day: a third of what the first release kept, and half of what it wrote.
_MOST_KEPT_MB = {"kerb": 52 / 3, "roof": 78 / 3, "store": 30 / 3}
_MOST_WRITTEN_MB = {"kerb": 2230 / 2, "roof": 2560 / 2}


class CountingProxy:
    """Counts the bytes in each direction, and estimates their headers.

    Each read is taken as one TLS record, and each of its packets as acknowledged by an empty one.
    """

    def __init__(self, to_port: int) -> None:
        self._to_port = to_port
        self.counts: Counter[str] = Counter()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection(HOST, self._to_port)
        with suppress(OSError, asyncio.CancelledError):
            await asyncio.gather(
                self._forward(reader, far_writer, "up", "down"),
                self._forward(far_reader, writer, "down", "up"),
            )

    async def _forward(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, way: str, back: str
    ) -> None:
        with closing(writer):
            while data := await reader.read(16384):
                packets = -(-(len(data) + _TLS_BYTES) // _SEGMENT_BYTES)
                self.counts[way] += len(data)
                self.counts[f"{way} headers"] += _TLS_BYTES + packets * _TCP_BYTES
                self.counts[f"{back} headers"] += packets * _TCP_BYTES
                writer.write(data)


def station_text(port: int, keys: Sequence[str]) -> str:
    """Return the street's station file with a broker, and with keys like `broker.port=1883`."""
    text = kerbwatch("init", "street").stdout + f'\n[broker]\nhost = "{HOST}"\nport = {port}\n'
    for key in keys:
        name, _, value = key.partition("=")
        table, _, name = name.strip().rpartition(".")
        header = f"\n[{table}]\n"
        if header not in text:
            text += header
        text = text.replace(header, f"{header}{name} = {value}\n")
    return text


def written_bytes(pid: int) -> int:
    """Return how many bytes the process has caused to be sent to a disk."""
    (count,) = re.findall(r"^write_bytes: (\d+)", Path(f"/proc/{pid}/io").read_text(), re.MULTILINE)
    return int(count)


def copy_databases(station: Station, folder: Path) -> None:
    folder.mkdir()
    for site in _SITES:
        copy_database(journal_path(station, site), folder / f"{site}.sqlite")
    copy_database(store_path(station), folder / "store.sqlite")


def kept_bytes(station: Station, path: Path) -> int:
    """Do the housekeeping of a journal or store, and return the size of its pages in use."""
    if path.stem == "store":
        with closing(Store(path)) as store:
            while store.transact(Housekeeping(store, station).compact):
                pass
    else:
        with closing(Journal(path)) as journal:
            # The newest rows too, as they would be some minutes later.
            for table in (packs.BLOCKS, packs.RAW):
                while rows := packs.oldest_unpacked(journal.sql, table):
                    pack = packs.make_pack(table, rows)
                    journal.transact(packs.replace_rows, journal.sql, table, pack)
    # Each table has one page that is still filling. In a short run, its room would count heavily.
    query = "SELECT sum(pgsize) - max(unused) FROM dbstat GROUP BY name"
    with closing(sqlite3.connect(path)) as sql:
        return sum(size for (size,) in sql.execute(query))


async def run_station(
    folder: Path, broker_port: int, keys: Sequence[str], seconds: float
) -> tuple[Station, dict[str, Counter[str]], float]:
    """Return the station, each role's counts, and the seconds that were counted.

    The databases are copied to the folders `before` and `after`.
    """
    # The end of an interval in so short a run would be scaled up to six times as many as a day has.
    await wait_for_interval_with(seconds + 3 * _SETTLING_S)
    async with AsyncExitStack() as stack:
        proxies = {site: CountingProxy(broker_port) for site in _SITES}
        roles = {}
        for role in ("store", *_SITES):
            port, arguments = broker_port, ["--only", "process"]
            if role in proxies:
                server = await asyncio.start_server(proxies[role].serve, HOST, 0)
                stack.callback(server.close)
                port = server.sockets[0].getsockname()[1]
                arguments = ["--only", "acquire", "--site", role]
            path = folder / f"{role}.toml"
            path.write_text(station_text(port, keys))
            station = replace(load(path), simulated=True)
            process = KerbwatchProcess(
                folder / f"{role}.log", "run", path, "--simulate", *arguments
            )
            roles[role] = stack.enter_context(process)
        await eventually(lambda: all(one.counts["down"] for one in proxies.values()), "the cabins")
        await asyncio.sleep(_SETTLING_S)

        def totals() -> dict[str, Counter[str]]:
            for one in roles.values():
                assert one.process.poll() is None, one.output
            found = {r: Counter(written=written_bytes(p.process.pid)) for r, p in roles.items()}
            for site, proxy in proxies.items():
                found[site].update(proxy.counts)
            return found

        before, began = totals(), time.monotonic()
        copy_databases(station, folder / "before")
        await asyncio.sleep(seconds)
        after, counted_s = totals(), time.monotonic() - began
        copy_databases(station, folder / "after")
    return station, {role: after[role] - before[role] for role in roles}, counted_s


def measure(folder: Path, keys: Sequence[str], seconds: float) -> Iterator[Row]:
    with Mosquitto(folder) as mosquitto:
        station, counts, counted_s = asyncio.run(run_station(folder, mosquitto.port, keys, seconds))
    to_mb_a_day = 86_400 / counted_s / 1e6
    for role in (*_SITES, "store"):
        mb = {name: count * to_mb_a_day for name, count in counts[role].items()}
        assert "written" in mb, f"{folder} is not on a disk; set TMPDIR to a folder that is"
        for way in ("up", "down") if role in _SITES else ():
            payload_mb, headers_mb = mb.get(way, 0), mb.get(f"{way} headers", 0)
            found = f"{payload_mb:.1f} MB a day; {payload_mb + headers_mb:.1f} with TCP and TLS"
            yield Row(f"{role}, link {way}", found, "", True)
        before, after = (
            kept_bytes(station, folder / when / f"{role}.sqlite") for when in ("before", "after")
        )
        yield _row(f"{role}, written", mb["written"], _MOST_WRITTEN_MB.get(role))
        yield _row(f"{role}, kept", (after - before) * to_mb_a_day, _MOST_KEPT_MB[role])


def _row(work: str, mb: float, most_mb: float | None) -> Row:
    if most_mb is None:
        return Row(work, f"{mb:.1f} MB a day", "", True)
    return Row(work, f"{mb:.1f} MB a day", f"at most {most_mb:.0f} MB", mb <= most_mb)
