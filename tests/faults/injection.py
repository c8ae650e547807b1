"""The faults. Each ends by itself; several go on at once, but only one at a time on each part."""

import asyncio
import contextlib
import random
import signal
from collections import Counter

import aiomqtt

from tests.faults.world import INSTRUMENTS, SITES
from tests.support.servers import HOST
from tests.support.times import DAY, HOUR
from tests.support.waiting import eventually

YEAR = 365 * DAY
COMPUTERS = (*SITES, "processor")
BAD_MESSAGES = (b"\xff\xfe", b"[" * 50_000, b" " * 1_500_000, b'{"format":9}', b'{"site":"kerb"}')


async def kill(world, target, seconds, _):
    part, from_ms = world.part(target), world.clock.now_ms()
    part.kill()
    await asyncio.sleep(seconds / 2)
    await (part.start() if target in COMPUTERS else asyncio.to_thread(part.start))
    for name in _instruments(target):
        world.excuses[name].append(("killed", from_ms, world.clock.now_ms() + 1000))
    await asyncio.sleep(1)


async def pause(world, target, seconds, _):
    process, from_ms = world.part(target).process, world.clock.now_ms()
    process.send_signal(signal.SIGSTOP)
    await asyncio.sleep(seconds)
    process.send_signal(signal.SIGCONT)
    if target in SITES:
        world.pauses[target].append((from_ms, world.clock.now_ms()))
    await asyncio.sleep(1.5)


async def cut_link(world, target, seconds, dice):
    link = world.links[target.removesuffix(" link")]
    link.set(dice.choice(["cut", "dead"]))
    await asyncio.sleep(2 * seconds)
    link.set("up")


async def unplug(world, target, seconds, dice):
    name, from_ms = dice.choice(_instruments(target)), world.clock.now_ms()
    world.rig.wires[name].unplug()
    await asyncio.sleep(seconds)
    world.rig.wires[name].plug()
    await _excuse(world, name, "unplugged", from_ms, seconds + 1.5)  # its waits double


async def garbage(world, target, seconds, dice):
    def spoil(data):
        at = dice.randrange(len(data))
        return data[:at] + bytes(dice.choices(range(128, 256), k=dice.randint(1, 40))) + data[at:]

    name, from_ms = dice.choice(_instruments(target)), world.clock.now_ms()
    world.noting[name].spoil = spoil
    await asyncio.sleep(seconds / 2)
    world.noting[name].spoil = None
    await _excuse(world, name, "garbled", from_ms, 3)  # a timeout, and the reopening


async def bad_message(world, _, seconds, dice):
    topic = f"kerbwatch/v1/real/faults/sites/{dice.choice([*SITES, 'park'])}/"
    async with aiomqtt.Client(HOST, world.mosquitto.port) as client:
        for kind in ("blocks", "status", "time"):
            await client.publish(topic + kind, dice.choice(BAD_MESSAGES), qos=1)


async def wipe_influxdb(world, *_):
    """It comes back empty."""
    world.links["InfluxDB"].set("cut")
    await asyncio.to_thread(world.influxd.wipe, world.influx)
    await asyncio.sleep(3)
    world.links["InfluxDB"].set("up")


async def full_disk(world, target, seconds, _):
    computer = world.computers[target]
    ballast = computer.disk / "ballast"

    def fill():
        with contextlib.suppress(OSError), ballast.open("ab", buffering=0) as file:
            while True:
                file.write(bytes(2**20))

    await asyncio.to_thread(fill)
    # SQLite may still have room inside its files.
    for _ in range(round(20 * seconds)):
        await asyncio.sleep(0.1)
        fill()
    ballast.unlink()
    await asyncio.sleep(6)  # for its longest wait, so that no kill finds readings in memory


async def clock_step(world, target, seconds, dice):
    computer = world.computers[target]
    steps_ms = [-world.clock.now_ms(), -HOUR, -10_000, 10_000, HOUR, 10 * YEAR]
    computer.set_clock(dice.choice(steps_ms))
    await asyncio.sleep(seconds + 1)
    computer.set_clock()
    await asyncio.sleep(1.5)


async def wrong_boot(world, target, seconds, dice):
    """A power cut, after which the clock is wrong until a time server answers."""
    computer = world.computers[target]
    wrong_ms = dice.choice([-world.clock.now_ms(), -HOUR, 24 * HOUR])
    killing = asyncio.create_task(kill(world, target, seconds, dice))
    await eventually(lambda: computer.process.poll() is not None, "the kill")
    computer.set_clock(wrong_ms, reboot=True)
    await killing
    await asyncio.sleep(seconds)
    computer.set_clock()
    await asyncio.sleep(2.5)


def _instruments(site):
    return [name for name, keys in INSTRUMENTS.items() if keys["site"] == site]


async def _excuse(world, name, cause, from_ms, recovery_s):
    await asyncio.sleep(recovery_s)
    world.excuses[name].append((cause, from_ms - 500, world.clock.now_ms()))  # and the poll in hand


# Mosquitto keeps nothing on disk, so killing it wipes it.
EVERYTHING = (*COMPUTERS, "Mosquitto", "InfluxDB")
FAULTS = [
    *((fault, target) for fault in (kill, pause) for target in EVERYTHING),
    *((cut_link, f"{name} link") for name in (*COMPUTERS, "InfluxDB")),
    *((fault, site) for fault in (unplug, garbage) for site in SITES),
    *((fault, name) for fault in (full_disk, clock_step, wrong_boot) for name in COMPUTERS),
    (bad_message, "Mosquitto"),
    (wipe_influxdb, "InfluxDB"),
]


def plan(count, seed, only=None):
    """Round after round of every fault, shuffled; with each its length and a seed of its own."""
    dice, faults = random.Random(seed), []
    kinds = [one for one in FAULTS if only is None or only(*one)]
    while len(faults) < count:
        faults += dice.sample(kinds, len(kinds))
    return [(*one, dice.uniform(1, 4), dice.random()) for one in faults[:count]]


async def inject(world, faults, calm_s):
    """Each part goes through its own faults, spread over the time that the busiest needs."""
    done, by_target = Counter(), {}
    for one in faults:
        by_target.setdefault(one[1], []).append(one)
    most = max(map(len, by_target.values()))

    async def afflict(own):
        for fault, target, seconds, seed in own:
            dice = random.Random(seed)
            await asyncio.sleep(dice.uniform(0, 2) * ((calm_s + 6) * most / len(own) - 6))
            await fault(world, target, seconds, dice)
            done[fault.__name__.replace("_", " ")] += 1

    await asyncio.gather(*map(afflict, by_target.values()))
    return done
