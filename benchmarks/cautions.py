"""How often the cautions are right, over simulated campaigns: `make bench-cautions`.

A campaign is four weeks of the `street` design at a random time of year, as hourly means.

- In a sound one the instruments are exact but for their noise. It should get no caution.
- In an imperfect one every instrument has an error of span and zero, drawn from the uncertainty
  that the analysis is told of. It also has one fault that the analysis is not told of. The factor
  that the fault touches should be inside its total interval, or carry a caution that fits.

The fault is a zero, drift or step in CO of 10 to 150 % of the increment; a counter that reads 10 %
low or loses up to 15 %; a source at the background site; a change of the fleet; or a factor that
depends on temperature. The counters' error is stated as ±15 %, or understated as ±10 %, which
leaves out their losses. docs/proven.md has the results. Besides those, 22 of 25 steps were
reported, all to within two days, and 0.5 % of sound campaigns of 24 hours got a caution. The run
takes about five minutes.
"""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from kerbwatch.analysis.campaign import StreetMeans, assemble
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.cli.inputs import load_station_file
from kerbwatch.config.shipped import station_template
from kerbwatch.config.simulation import Drift, FleetChange, Simulation, Step
from kerbwatch.config.station import Station
from kerbwatch.config.uncertainty import CalibrationError
from kerbwatch.model.results import Factor
from kerbwatch.model.time import DAY_MS, HOUR_MS, parse_time
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.methods.dispatch import run_method
from kerbwatch.simulation.history import past_readings, streets_by_site
from kerbwatch.simulation.truth import Truth

CAMPAIGNS, DAYS = 200, 28
FIRST_SEED = 1001  # the thresholds were chosen on the seeds below 1000
LEAST_RIGHT, MOST_FALSE = 0.95, 0.05
METHODS = ("nox-tracer", "slope")
_YEAR_MS = parse_time("2013-01-01", "UTC")
_SITES = {"kerb": "kerbside", "roof": "background"}
# By instrument: its quantity, and the 95 % uncertainties of its span and of its zero.
_STATED = {"nox": ("nox", 0.05, 2.0), "co": ("co", 0.05, 0.02), "cpc": ("pn", 0.10, 0.0)}
_EF_NOX_ERROR = 0.25
# No data shows a span error, so a counter's losses between services must be in what is stated.
_COUNTER_SPAN_WITH_LOSSES = 0.15
# The stated uncertainties of the NOx factor and of the counters. The last leaves out the losses.
_CASES = (
    (_EF_NOX_ERROR, _COUNTER_SPAN_WITH_LOSSES),
    (0.0, _COUNTER_SPAN_WITH_LOSSES),
    (0.0, _STATED["cpc"][1]),
)
_OFFSETS = frozenset({"offset", "offset_step", "offset_drift", "background_above"})

Random = np.random.Generator


class Fault(NamedTuple):
    quantity: str  # whose factor it touches
    right_cautions: frozenset[str]
    draw: Callable[[Random, int], Simulation]  # from the campaign's start


def _either_co_analyser(random: Random) -> str:
    return str(random.choice(["kerb-co", "roof-co"]))


def _co_zero(random: Random) -> float:
    """In mg/m³. The street's mean CO increment is about 0.2."""
    return float(random.choice([-1, 1]) * random.uniform(0.02, 0.3))


def _inside(random: Random, start_ms: int) -> int:
    return start_ms + int(random.integers(48, 24 * (DAYS - 2))) * HOUR_MS


def _zero(random: Random, start_ms: int) -> Simulation:
    return Simulation(drifts=(Drift(_either_co_analyser(random), "co", zero=_co_zero(random)),))


def _zero_drift(random: Random, start_ms: int) -> Simulation:
    drift = Drift(_either_co_analyser(random), "co", zero_per_day=_co_zero(random) / DAYS)
    return Simulation(drifts=(drift,))


def _zero_step(random: Random, start_ms: int) -> Simulation:
    step = Step(_either_co_analyser(random), "co", _inside(random, start_ms), _co_zero(random))
    return Simulation(steps=(step,))


def _span_drift(random: Random, start_ms: int) -> Simulation:
    per_day = -random.uniform(2, 15) / DAYS
    return Simulation(drifts=(Drift("kerb-cpc", "pn", span_percent_per_day=per_day),))


def _low_counter(random: Random, start_ms: int) -> Simulation:
    return Simulation(drifts=(Drift("kerb-cpc", "pn", span_percent=-10),))


def _background_source(random: Random, start_ms: int) -> Simulation:
    return Simulation(background_source={"pn": random.uniform(1000, 15000)})


def _fleet_change(random: Random, start_ms: int) -> Simulation:
    change = FleetChange(_inside(random, start_ms), {"pn": random.uniform(0.3, 0.8)})
    return Simulation(fleet_changes=(change,))


def _temperature(random: Random, start_ms: int) -> Simulation:
    return Simulation(percent_per_degree={"pn": -random.uniform(1, 5)})


FAULTS = {
    "zero": Fault("co", _OFFSETS, _zero),
    "zero drift": Fault("co", _OFFSETS, _zero_drift),
    "zero step": Fault("co", _OFFSETS, _zero_step),
    "span drift": Fault("pn", frozenset({"halves_differ"}), _span_drift),
    "counter 10 % low": Fault("pn", frozenset(), _low_counter),
    "background source": Fault("pn", _OFFSETS, _background_source),
    "fleet change": Fault("pn", frozenset({"halves_differ"}), _fleet_change),
    "temperature": Fault("pn", frozenset({"halves_differ"}), _temperature),
}


class Simulated(NamedTuple):
    seed: int
    fault: str  # empty for a sound campaign
    simulation: Simulation
    means: StreetMeans
    true_factors: dict[str, float]


@cache
def _station() -> Station:
    station = load_station_file(station_template("street"))
    return replace(
        station,
        instruments={name: one for name, one in station.instruments.items() if "sizer" not in name},
        analysis=replace(station.analysis, interval_ms=HOUR_MS),
    )


def simulate(seed: int, fault: str = "") -> Simulated:
    random = np.random.default_rng(seed)
    start_ms = _YEAR_MS + int(random.integers(365)) * DAY_MS
    simulation = Simulation()
    if fault:
        simulation = FAULTS[fault].draw(random, start_ms)
        drifts = (*simulation.drifts, *_stated_errors_drawn(random, fault))
        simulation = replace(simulation, drifts=drifts, serviced_ms=start_ms)
    station = replace(_station(), simulation=simulation)
    times_ms = range(start_ms, start_ms + DAYS * DAY_MS, HOUR_MS // 2)
    streets = streets_by_site(station, seed)
    kerb, roof = (
        interval_means(past_readings(streets[site], station, site, times_ms, seed), HOUR_MS, 0.75)
        for site in _SITES
    )
    means = StreetMeans(
        interval_ms=HOUR_MS, kerbside=kerb.values, background=roof.values, wind=roof.values
    )
    truth = Truth(station, "main", seed, times_ms.start, times_ms.stop).fleet("all")
    return Simulated(seed, fault, simulation, means, truth)


def _stated_errors_drawn(random: Random, fault: str) -> list[Drift]:
    drifts = []
    for site in _SITES:
        for kind, (name, span, zero) in _STATED.items():
            span_percent, zero = random.normal(size=2) * (100 * span, zero) / 1.96
            # That counter's 10 % is its whole error, and not a further one.
            if (fault, site, kind) != ("counter 10 % low", "kerb", "cpc"):
                drifts.append(Drift(f"{site}-{kind}", name, zero, span_percent=span_percent))
    return drifts


def campaign_of(
    simulated: Simulated, ef_nox_error: float = 0.0, counter_span: float = _COUNTER_SPAN_WITH_LOSSES
) -> Campaign:
    """The NOx factor that the analysis is given is off by an error drawn from `ef_nox_error`."""
    station = _station()
    error = ef_nox_error / 1.96 * np.random.default_rng([simulated.seed, 1]).normal()
    street = replace(
        station.streets["main"],
        ef_nox_g_km=simulated.true_factors["nox"] / (1 + error),
        ef_nox_by_class_g_km=None,
        geometry=None,
        ef_nox_error=ef_nox_error,
        calibration_errors=tuple(
            CalibrationError(kind, name, role, size)
            for role in _SITES.values()
            for name, span, zero in _STATED.values()
            for kind, size in (("span", counter_span if name == "pn" else span), ("zero", zero))
        ),
    )
    return assemble(simulated.means, AnalysisSettings.of_street(station, street))


def false_cautions(campaigns: Sequence[Simulated], method: str, days: int) -> list[set[str]]:
    """Return the codes of the cautions on each campaign's last so many days."""
    found = []
    for simulated in campaigns:
        campaign = campaign_of(simulated)
        end_ms = int(campaign.start_ms[-1]) + HOUR_MS
        cautions = run_method(method, campaign.between(end_ms - days * DAY_MS, end_ms)).cautions
        found.append({caution.code for caution in cautions})
    return found


def verdict(simulated: Simulated, method: str, *stated: float) -> str:
    """Return "inside", "cautioned", "withheld" or "wrong" for the factor that the fault touches."""
    name, right_cautions, _ = FAULTS[simulated.fault]
    factor = run_method(method, campaign_of(simulated, *stated)).get(name)
    if not isinstance(factor, Factor):
        return "withheld"
    assert factor.total_low is not None and factor.total_high is not None
    if factor.total_low <= simulated.true_factors[name] <= factor.total_high:
        return "inside"
    return "cautioned" if right_cautions.intersection(factor.cautions) else "wrong"


def step_errors_days(campaigns: Sequence[Simulated]) -> list[float]:
    """How far each step that nox-tracer reports is from the true one."""
    return [
        abs((caution.time_ms or 0) - step.at_ms) / DAY_MS
        for simulated in campaigns
        for step in simulated.simulation.steps
        for caution in run_method("nox-tracer", campaign_of(simulated)).cautions
        if (caution.code, caution.quantity) == ("offset_step", "co")
    ]


def report(sound: Sequence[Simulated], imperfect: Sequence[Simulated]) -> bool:
    """Print the rates. Returns whether they hold for nox-tracer, which is the default method."""
    holds = True
    for method in METHODS:
        for days in (DAYS, 7, 1):
            codes = false_cautions(sound, method, days)
            share = np.mean([bool(own) for own in codes])
            which = dict(Counter(code for own in codes for code in own))
            print(f"{method}, sound, {days} d: {share:.1%} carry a caution {which}")
            holds &= bool(share <= MOST_FALSE) or method != METHODS[0]
        for ef_nox_error, counter_span in _CASES:
            verdicts = [
                (one.fault, verdict(one, method, ef_nox_error, counter_span)) for one in imperfect
            ]
            share = np.mean([found in ("inside", "cautioned") for _, found in verdicts])
            stated = f"NOx factor ±{ef_nox_error:.0%}, counters ±{counter_span:.0%}"
            print(f"{method}, imperfect, {stated}: {share:.1%} are right")
            for fault in FAULTS:
                print(f"    {fault}: {dict(Counter(v for own, v in verdicts if own == fault))}")
            is_judged = method == METHODS[0] and counter_span == _COUNTER_SPAN_WITH_LOSSES
            holds &= bool(share >= LEAST_RIGHT) or not is_judged
    errors = np.array(step_errors_days(imperfect))
    steps = sum(len(one.simulation.steps) for one in imperfect)
    print(f"{len(errors)} of {steps} steps are dated, {(errors <= 2).sum()} to within two days")
    return holds


def simulate_all(first_seed: int) -> tuple[list[Simulated], list[Simulated]]:
    seeds = range(first_seed, first_seed + 2 * CAMPAIGNS)
    faults = [""] * CAMPAIGNS + [list(FAULTS)[n % len(FAULTS)] for n in range(CAMPAIGNS)]
    with ProcessPoolExecutor(2) as pool:
        campaigns = list(pool.map(simulate, seeds, faults))
    return campaigns[:CAMPAIGNS], campaigns[CAMPAIGNS:]


if __name__ == "__main__":
    sys.exit(0 if report(*simulate_all(FIRST_SEED)) else 1)
