"""`kerbwatch demo --once`: weeks of a simulated street on a fast clock.

It runs four weeks in the season of the design's study (16 for `highway`, whose PM increments are
small), and prints each factor beside its true value. The last 12 hours go through the simulated
instruments and the drivers. Earlier readings are computed from the street, with instrument noise,
and written directly to the journal. The methods are given the true NOx factors.

These are the largest errors over seeds 0 to 3, among all that got a factor:

    Design   Method          Fleet   Parts of the fleet
    street   nox-tracer      2.7 %   LDV 7 %, but 16 % for one mode; HDV 9 %, and its CO is withheld
    highway  nox-tracer      2.7 %   LDV 4.4 %; HDV 3.4 %, but 15 % for non-exhaust PM
    canyon   pmf                     gasoline 15 %, diesel 17 %; one seed withholds gasoline's pn
    tunnel   carbon-balance  1.6 %   gasoline 0.5 %; diesel 1.4 %, and its CO is withheld
    rooftop  single-site     number 6 %, CO 18 %, NO2 59 %, PM10 72 %

`single-site` and `dilution-model` have biases of their own, which the demo does not correct.
"""

from dataclasses import replace
from pathlib import Path
from typing import cast

from rich.console import Console

from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.result import StreetResult
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.cli.demo_history import add_history, with_true_nox_factors
from kerbwatch.cli.fast_forward import catch_up, fast_forward, with_longer_intervals
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Station
from kerbwatch.daemon.processor.processor import Processor
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.store.archive import StreetStore
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.amendments import Period
from kerbwatch.model.results import Factors
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, format_duration, parse_time
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from kerbwatch.views.report import write_report
from kerbwatch.views.report_sections import Report
from kerbwatch.views.summary import summary_of
from kerbwatch.views.text import Summary

# Each design runs in the season of its study. The dates are fixed so that a seed repeats.
_END_DATES = {"rooftop": "2005-03-03", "canyon": "2013-05-31", "tunnel": "2006-08-11"}
_DEFAULT_END_DATE = "2008-04-25"
_DAYS = {"highway": 112}  # its PM increments are small beside a TEOM's noise
_DEFAULT_DAYS = 28
_THROUGH_DRIVERS_MS = 12 * HOUR_MS  # only this last part passes through instruments and drivers
_INFLUX_WINDOWS_MS = 3 * HOUR_MS  # InfluxDB also gets the windows that end within this last part
_READING_MS = 2 * MINUTE_MS
_SCAN_MS = 5 * MINUTE_MS
_SLOW_SCAN_MS = {"smps": 15 * MINUTE_MS, "dmps": 30 * MINUTE_MS}  # where there are several sizers
_SIMULATION_NOTE = (
    f"Only the last {format_duration(_THROUGH_DRIVERS_MS)} passed through simulated instruments,"
    " which see single vehicles. Earlier readings were computed as means of the air, so the series"
    " are smooth at first, and the size distributions are speckled at the end."
)


async def run_once(station: Station, seed: int, report_path: Path | None) -> Summary:
    """Run the station over the whole period, and return its factors beside the true ones."""
    end_ms = parse_time(_END_DATES.get(station.design, _DEFAULT_END_DATE), "UTC")
    days = _DAYS.get(station.design, _DEFAULT_DAYS)
    period = Period(end_ms - days * DAY_MS, end_ms)
    station, truth = with_true_nox_factors(station, seed, period.from_ms, end_ms)
    station = _with_less_to_compute(station, period)
    drivers_from_ms = end_ms - _THROUGH_DRIVERS_MS
    clock, sites = SteppedClock(drivers_from_ms - 1), list(station.sites)
    progress = Console(stderr=True, highlight=False)

    async def simulate() -> StreetResult:
        progress.print(f"simulating {days} days")
        await add_history(service, rig, seed, range(period.from_ms, drivers_from_ms, 5 * MINUTE_MS))
        progress.print(
            f"running the instruments for the last {format_duration(_THROUGH_DRIVERS_MS)}"
        )
        await fast_forward(service, rig, clock, end_ms)
        progress.print("working out the factors")
        await catch_up(service, clock, end_ms)
        return await processor.store.run(_stored_result, processor, rig.station, period)

    with (
        Rig(station, sites, clock, seed) as rig,
        Service(rig.station, clock, sites, True) as service,
    ):
        processor = cast(Processor, service.processor)
        processor.publisher.is_wanted = False  # the broker is the demo's own, and ends with it
        result = cast(
            StreetResult, await run_until_first_ends(service.run(), rig.run(), simulate())
        )
    if report_path:
        command = f"kerbwatch demo {station.design} --once --seed {seed} --report repeated.html"
        report = replace(Report.of(result, truth), simulation_note=_SIMULATION_NOTE)
        write_report(report, report_path, f"Demo: {station.design}", command)
    summary = summary_of(result)
    about = {"design": station.design, "seed": seed, **summary.about}
    return replace(summary, about=about, truth=truth)


def _with_less_to_compute(station: Station, period: Period) -> Station:
    """The station with slower instruments, and with the whole period as its only window."""
    sizers = sum(isinstance(one.settings, SizerSettings) for one in station.instruments.values())
    scans_ms = _SLOW_SCAN_MS if sizers > 1 else {}
    instruments = {
        name: with_longer_intervals(one, _READING_MS, scans_ms.get(one.model.name, _SCAN_MS))
        for name, one in station.instruments.items()
    }
    analysis = replace(
        station.analysis,
        windows_ms=(period.to_ms - period.from_ms,),
        first_window_ms=period.to_ms - (_INFLUX_WINDOWS_MS if station.influx else 0),
    )
    return replace(station, instruments=instruments, analysis=analysis)


def _stored_result(processor: Processor, station: Station, period: Period) -> StreetResult:
    """The first street's campaign, with the factors that the running processor has stored."""
    street, store = next(iter(station.streets.values())), processor.store
    window_ms = period.to_ms - period.from_ms
    keys = [processor.rolling.factors_key(street.name, window_ms, m) for m in street.methods]
    settings = replace(AnalysisSettings.of_street(station, street), period=period)
    source = StreetStore(store, station)
    return StreetResult(
        campaign=source.campaign(settings, Remarks()),
        outcomes=[cast(Factors, store.newest_result(key)) for key in keys],
        provenance=source.provenance(settings),
    )
