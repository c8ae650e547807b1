"""`kerbwatch check`."""

import asyncio
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

from kerbwatch.cli.inputs import named, station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.cli.servers import probe_servers
from kerbwatch.config.ports import MqttPort
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.tasks import together
from kerbwatch.drivers.links.shared_line import SharedLine, shared_lines
from kerbwatch.drivers.links.transports import LinkError
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.drivers.runtime.conversation import Silence
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.model.amendments import Period
from kerbwatch.model.flags import AGE_UNKNOWN
from kerbwatch.model.quantities import quantity, unit_of
from kerbwatch.model.time import LAST_TIME_MS, iso, label

_PATIENCE_S = 30
_TROUBLE_S = 3  # for which bad frames are put up with, as the first is often cut
_LOOK_S = 0.05
_SLOWEST_TIMED_MS = 2000  # of streams whose rate is measured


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
    for one in instruments:
        station.need_secrets("instruments", one.name)
    works = run_until_signalled(probe_servers(station, arguments.site))
    return 0 if works is not None and run_until_signalled(_probe_all(instruments)) and works else 1


def _describe(station: Station) -> str:
    lines = []
    for site in station.sites.values():
        lines.append(f"  site {site.name} ({site.role}): {site.label}")
        lines += [
            f"    {one.name}: {one.model.name} on {one.port}, every {label(one.interval_ms)}"
            + _channels(one)
            + "".join(f"\n      {line}" for line in _dated(one))
            for one in station.instruments_at(site.name)
        ]
    for street in station.streets.values():
        wind = f"wind from {street.sector} at {street.wind_site}" if street.sector else "any wind"
        sites = " minus ".join(filter(None, (street.kerbside, street.background)))
        sites += ", or the reverse in the opposite wind" * street.both_sides
        nox = f", {street.ef_nox_g_km:g} g NOx/km" if street.ef_nox_g_km else ""
        lines.append(f"  street {street.name}: {sites}, {wind}{nox}; {', '.join(street.methods)}")
    windows = ", ".join(map(label, station.analysis.windows_ms))
    return "\n".join(
        (
            *lines,
            f"  intervals of {label(station.analysis.interval_ms)}; windows of {windows}",
            f"  broker: {station.broker or 'embedded, on loopback'}",
            f"  InfluxDB: {station.influx or 'none'}",
            f"  state: {station.data_dir}",
            *(f"Note: {remark}" for remark in station.remarks()),
            *(f"Note: {why}; its role cannot run here" for why in station.unread_secrets.values()),
        )
    )


def _channels(instrument: Instrument) -> str:
    if not isinstance(settings := instrument.settings, SizerSettings):
        return ""
    edges_nm = settings.sizer.grid.edges_nm
    return f"; {settings.sizer.channels} channels, {edges_nm[0]:.3g} to {edges_nm[-1]:.3g} nm"


def _dated(instrument: Instrument) -> Iterator[str]:
    """Its checks and corrections as they were understood, in UTC and in our units."""
    for name, pollutant in instrument.declared.items():
        kind = "particles"
        if pollutant.molar_mass_g:
            kind = f"a gas of {pollutant.molar_mass_g:g} g/mol"
        yield f"pollutant: {name} in {pollutant.unit}, treated as {kind}"
    if check := instrument.check:
        gases = " and ".join(f"{p.gas} for {label(p.length_ms)}" for p in check.phases)
        next_ms = max(check.start_ms(SystemClock().now_ms()) + check.every_ms, check.first_ms)
        yield f"check: {gases}, every {label(check.every_ms)}; the next at {iso(next_ms)}"
    for step in instrument.corrections.steps:
        offset = (
            f" {step.offset:+.5g} {unit_of(step.quantity, instrument.declared)}"
            if step.offset
            else ""
        )
        yield f"{step.kind}: {step.gain:g} × {step.quantity}{offset}{_when(step)}"
    for lag in instrument.corrections.lags:
        yield f"lag: {label(lag.lag_ms)}{_when(lag)}"


def _when(period: Period) -> str:
    start = f", from {iso(period.from_ms)}" if period.from_ms else ""
    return start + (f", until {iso(period.to_ms)}" if period.to_ms < LAST_TIME_MS else "")


async def _probe_all(instruments: list[Instrument]) -> bool:
    lines = shared_lines(instruments)
    outcomes = await asyncio.gather(*(_probe(one, lines.get(one.name)) for one in instruments))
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


async def _probe(instrument: Instrument, line: SharedLine | None) -> tuple[bool, str]:
    is_sizer = isinstance(instrument.settings, SizerSettings)
    clock = _StoppedClock() if is_sizer else _ImpatientClock()
    # It moves no valve, and leaves the messages that a broker keeps for the running station.
    plugs = {
        link: replace(plug, port=replace(plug.port, client=""))
        if isinstance(plug.port, MqttPort)
        else plug
        for link, plug in instrument.plugs.items()
    }
    instrument = replace(instrument, check=None, warm_up_ms=0, plugs=plugs)
    session = Session(instrument, clock, lambda *_: None, lambda _: None, shared=line)
    is_quick = instrument.interval_ms <= _SLOWEST_TIMED_MS

    async def timed() -> None:
        troubled_s = 0.0
        while not (session.listening if is_sizer else session.latest):
            await asyncio.sleep(_LOOK_S)
            troubled_s += _LOOK_S * bool(session.fault.text)
            if troubled_s > _TROUBLE_S + 3 * instrument.timeout_ms / 1000:
                return
        while is_quick and not (is_sizer or session.measured_ms):
            await asyncio.sleep(_LOOK_S)

    try:
        await together(session.connect(), timed(), asyncio.sleep(_PATIENCE_S))
    except (LinkError, Silence, ProtocolError) as error:
        return False, str(error)
    if is_sizer and session.identity:
        return True, f"{session.identity}; the voltage is off, and no scan was made"
    if (reading := session.latest) is None:
        if session.heard_ms >= 0 and not session.fault.text:
            return True, f"{session.identity}: it answers, but sent no record in {_PATIENCE_S} s"
        usual = f"; it is to send one every {label(instrument.interval_ms)}"
        return (
            False,
            session.fault.text or f"the port opens, but no reading in {_PATIENCE_S} s{usual}",
        )
    if session.pace.text:
        return False, session.pace.text
    values = [
        f"{name} {value:g} {unit_of(name, instrument.declared)}"
        for name, value in reading.values.items()
        if quantity(name, instrument.declared)
    ]
    flags = [f"flagged {flag}" for flag in reading.flags if flag != AGE_UNKNOWN]
    return True, f"{session.identity}: {', '.join(values + flags)}"
