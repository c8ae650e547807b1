"""`kerbwatch check`."""

import asyncio
from argparse import Namespace

from kerbwatch.cli.inputs import named, station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.clock import SystemClock
from kerbwatch.daemon.tasks import together
from kerbwatch.drivers.conversation import Silence
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.drivers.session import Session
from kerbwatch.drivers.transports import LinkError
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.time import label

_PATIENCE_S = 30


def main(arguments: Namespace) -> int:
    station = station_from(arguments.station)
    instruments = list(station.instruments.values())
    if arguments.site is not None:
        site = named(arguments.station, "site", arguments.site, station.sites)
        instruments = station.instruments_at(site)
    print(f"{arguments.station} is valid.\n{_describe(station)}", flush=True)
    if not arguments.probe:
        return 0
    print()
    return 0 if run_until_signalled(_probe_all(instruments)) else 1


def _describe(station: Station) -> str:
    lines = []
    for site in station.sites.values():
        lines.append(f"  site {site.name} ({site.role}): {site.label}")
        lines += [
            f"    {one.name}: {one.model.name} on {one.port}, every {label(one.interval_ms)}"
            + _channels(one)
            for one in station.instruments_at(site.name)
        ]
    for street in station.streets.values():
        wind = f"wind from {street.sector} at {street.wind_site}" if street.sector else "any wind"
        lines.append(
            f"  street {street.name}: {street.kerbside} minus {street.background}, {wind},"
            f" {street.ef_nox_g_km:g} g NOx/km"
        )
    windows = ", ".join(map(label, station.analysis.windows_ms))
    return "\n".join(
        (
            *lines,
            f"  intervals of {label(station.analysis.interval_ms)}; windows of {windows}",
            f"  broker: {station.broker or 'embedded, on loopback'}",
            f"  InfluxDB: {station.influx or 'none'}",
            f"  state: {station.data_dir}",
            *(f"Note: {remark}" for remark in station.remarks()),
        )
    )


def _channels(instrument: Instrument) -> str:
    if not isinstance(settings := instrument.settings, SizerSettings):
        return ""
    edges_nm = settings.sizer.grid.edges_nm
    return f"; {settings.sizer.channels} channels, {edges_nm[0]:.3g} to {edges_nm[-1]:.3g} nm"


async def _probe_all(instruments: list[Instrument]) -> bool:
    outcomes = await asyncio.gather(*map(_probe, instruments))
    for instrument, (works, text) in zip(instruments, outcomes, strict=True):
        print(f"{'ok    ' if works else 'FAILED'} {instrument.name} on {instrument.port}: {text}")
    return all(works for works, _ in outcomes)


class _ImpatientClock(SystemClock):
    """Does not wait for an instrument's next slot."""

    async def sleep_until(self, time_ms: int) -> None:
        await asyncio.sleep(0.2)


class _StoppedClock(SystemClock):
    """Never reaches a sizer's next slot: a probe does not switch on high voltage."""

    async def sleep_until(self, time_ms: int) -> None:
        await asyncio.Event().wait()


async def _probe(instrument: Instrument) -> tuple[bool, str]:
    is_sizer = isinstance(instrument.settings, SizerSettings)
    clock = _StoppedClock() if is_sizer else _ImpatientClock()
    session = Session(instrument, clock, lambda *_: None, lambda _: None)

    async def timed() -> None:
        while not (session.listening if is_sizer else session.latest and session.measured_ms):
            await asyncio.sleep(0.05)

    try:
        await together(session.connect(), timed(), asyncio.sleep(_PATIENCE_S))
    except (LinkError, Silence, ProtocolError) as error:
        return False, str(error)
    if is_sizer and session.identity:
        return True, f"{session.identity}; the voltage is off, and no scan was made"
    if (reading := session.latest) is None:
        return False, session.fault.text or f"no reading in {_PATIENCE_S} s"
    if session.pace.text:
        return False, session.pace.text
    values = [f"{n} {v:g} {unit_of(n)}" for n, v in reading.values.items() if unit_of(n)]
    flags = [f"flagged {flag}" for flag in reading.flags]
    return True, f"{session.identity}: {', '.join(values + flags)}"
