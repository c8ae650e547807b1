"""A sizer in the station file: a DMA, a counter and a voltage source, stepped or ramped."""

import math
from dataclasses import dataclass, replace

from msgspec import structs

from kerbwatch.config.hardware import COUNTERS, DMAS, KnownDma
from kerbwatch.config.ports import Line, Plug, read_plug
from kerbwatch.config.section import Section
from kerbwatch.model.errors import suggest
from kerbwatch.model.mobility import Dma, Gas
from kerbwatch.model.scans import CORRECTIONS, OVERSIZE_SLOPE, Ramp, Sizer
from kerbwatch.model.sizes import Grid
from kerbwatch.model.time import SECOND_MS

ANALOG = "analog"
HIGHEST_SAFE_V = 10  # TSI's classifiers go no lower
CONTROL_V = 10  # the range of a counter's analog output
_SUPPLY_LINES = {"tsi-3080": Line(9600, 7, "E", 1), "tsi-3082": Line(9600), "srs-ps300": Line(9600)}
_EDGE_TOLERANCE = 0.02
_EXCHANGES_MS = 300  # allowed for the commands of one step
_OVERHEAD_MS = 3000  # and for those before and after a scan


@dataclass(frozen=True, slots=True)
class Supply:
    model: str
    plug: Plug | None  # None for a supply on the counter's analog output
    max_v: float
    rod_sign: int
    gain: float = 1000.0  # DMA volts for each volt of the counter's analog output
    offset_v: float = 0.0  # DMA volts at no control voltage
    set_command: str = "WSHV"  # of the 3082; unconfirmed
    signed: bool = True  # whether an SRS takes the polarity's sign in VSET; unconfirmed

    @property
    def v_per_control_mv(self) -> float:
        return abs(self.gain) / 1000

    @property
    def step_v(self) -> float:
        """The finest change that can be commanded."""
        return {ANALOG: self.v_per_control_mv, "srs-ps300": 1.0}.get(self.model, 0.1)


@dataclass(frozen=True, slots=True)
class Stepping:
    settle_ms: int
    count_ms: int


@dataclass(frozen=True, slots=True)
class Scanning:
    up_ms: int
    down_ms: int
    look_ms: int = SECOND_MS  # between looks at a running ramp


@dataclass(frozen=True, slots=True)
class SizerSettings:
    sizer: Sizer
    counter: str
    supply: Supply
    sweep: Stepping | Scanning
    delay_s: float
    # For what neither the supply nor the counter measures.
    sample_temperature_c: float
    sample_pressure_hpa: float
    unsteady_above: float
    cpc_tolerance: float

    @property
    def duration_ms(self) -> int:
        sweep = self.sweep
        if isinstance(sweep, Scanning):
            return sweep.up_ms + sweep.down_ms + _OVERHEAD_MS
        discard_ms = SECOND_MS * self.counter.startswith("tsi-377")
        step_ms = sweep.settle_ms + discard_ms + sweep.count_ms + _EXCHANGES_MS
        return self.sizer.channels * step_ms + _OVERHEAD_MS

    @property
    def voltage_range(self) -> tuple[float, float]:
        """What a scan may ask of the supply."""
        supply = self.supply
        if isinstance(self.sweep, Scanning):  # a ramp is given in whole mV of control, from 10
            return supply.gain / 100, min(supply.max_v, supply.gain * CONTROL_V)
        # Below this, rounding would move a step by a quarter of a channel.
        least_v = 0.45 * self.sizer.per_decade * supply.step_v
        if supply.model != ANALOG:
            return max(least_v, HIGHEST_SAFE_V * supply.model.startswith("tsi")), supply.max_v
        ends_v = sorted((supply.offset_v, supply.offset_v + supply.gain * CONTROL_V))
        return max(least_v, ends_v[0]), min(supply.max_v, ends_v[1])

    def volts(self, grid: Grid, sheath_lpm: float, gas: Gas) -> list[float]:
        """The voltages that cover the grid: one for each step, or the two ends of the ramp."""
        dma = self.sizer.dma
        if isinstance(self.sweep, Stepping):
            return [dma.voltage(diameter_nm, sheath_lpm, gas) for diameter_nm in grid.midpoints_nm]
        first_v, last_v = (dma.voltage(grid.edges_nm[end], sheath_lpm, gas) for end in (0, -1))
        # A particle feels the mean voltage of its way through the DMA, so the ramp must overshoot.
        residence_s, up_s = (
            dma.residence_s(sheath_lpm, self.sizer.aerosol_lpm),
            self.sweep.up_ms / 1000,
        )
        low_v, high_v = first_v, last_v
        for _ in range(12):
            ramp = Ramp(low_v, high_v, up_s, 0)
            low_v *= first_v / ramp.mean_voltage(residence_s, residence_s)
            high_v *= last_v / ramp.mean_voltage(up_s, residence_s)
        return [low_v, high_v]


def read_dmps(section: Section) -> SizerSettings:
    return _read(section, scanning=False)


def read_smps(section: Section) -> SizerSettings:
    return _read(section, scanning=True)


def _read(section: Section, scanning: bool) -> SizerSettings:
    counter = section.choice("counter", COUNTERS, "counter")
    supply = _supply(section, scanning)
    if supply.model == ANALOG and not COUNTERS[counter].sets_output:
        section.fail("supply", f"no command is known for a {counter}'s output; use another supply")
    sizer = _hardware(section, counter, supply, 32 if scanning else 16)
    if scanning:
        section.need("delay", '"1.8 s"')  # it shifts every diameter, so it has to be measured
    delay_s = section.amount("delay", "s", "2 s", 0, 30)
    through_s = delay_s + sizer.dma.residence_s(sizer.sheath_lpm, sizer.aerosol_lpm)
    settings = SizerSettings(
        sizer,
        counter,
        supply,
        _scanning(section, through_s) if scanning else _stepping(section, through_s),
        delay_s,
        section.amount("sample_temperature", "degC", "20 degC", -30, 50),
        section.amount("sample_pressure", "hPa", "1013 hPa", 500, 1150),
        section.amount("unsteady_above", "%", "20 %", 0, 1000) / 100,
        section.amount("cpc_tolerance", "%", "10 %", 0, 1000) / 100,
    )
    return _with_channels(section, settings)


def _supply(section: Section, scanning: bool) -> Supply:
    model = section.choice("supply", [*_SUPPLY_LINES, ANALOG], "supply")
    if scanning and model not in (ANALOG, "tsi-3080"):
        section.fail("supply", f'the counter cannot ramp a {model}; step it, with model = "dmps"')
    section.need("max_voltage", '"10 kV"')
    max_v = section.amount(
        "max_voltage", "V", "", 100, 10_000 if model.startswith("tsi") else 35_000
    )
    sign = {"negative": -1, "positive": 1}
    rod_sign = sign[section.choice("polarity", sign, "polarity", "negative")]
    if model == ANALOG:
        gain = section.amount("supply_gain", "V/V", "1000 V/V", -10_000, 10_000)
        offset_v = section.amount("supply_offset", "V", "0 V", -1000, 50_000)
        lowest_v, highest_v = sorted((offset_v, offset_v + gain * CONTROL_V))
        if lowest_v > HIGHEST_SAFE_V or highest_v < 100:
            section.fail(
                "supply_gain",
                f"no control voltage from 0 to {CONTROL_V} V turns this supply off, or none on;"
                " the DMA gets supply_offset + supply_gain × the control voltage",
            )
        if scanning and (gain < 0 or offset_v):
            section.fail(
                "supply",
                'an offset or inverted supply would bend the ramp; step it, with model = "dmps"',
            )
        return Supply(model, None, max_v, rod_sign, gain, offset_v)
    for key in filter(section.has, ("supply_gain", "supply_offset")):
        section.fail(key, f'{key} is only for supply = "analog"; remove it')
    plug = read_plug(section, _SUPPLY_LINES[model], prefix="supply_")
    if model == "tsi-3082":
        command = section.text("supply_command", "WSHV")
        if not (command.isascii() and command.isalpha()):
            section.fail("supply_command", 'supply_command must be one word, like "WSHV"')
        return Supply(model, plug, max_v, rod_sign, set_command=command)
    signed = model != "srs-ps300" or section.switch("supply_signed", True)
    return Supply(model, plug, max_v, rod_sign, signed=signed)


def _dma(section: Section) -> KnownDma:
    name = section.choice("dma", [*DMAS, "own"], "DMA")
    if name != "own":
        return DMAS[name]
    keys = ("dma_inner_radius", "dma_outer_radius", "dma_length")
    for key in keys:
        section.need(key, '"25 mm"')
    section.need("internal_length", '"5.6 m"')
    try:
        return KnownDma(Dma(*(section.amount(key, "m", "", 0.001, 2) for key in keys)), 0)
    except ValueError as error:
        section.fail(keys[0], f"{error}; swap them")


def _hardware(section: Section, counter: str, supply: Supply, per_decade: int) -> Sizer:
    known, dma = COUNTERS[counter], _dma(section)
    for key, example in (("sheath_flow", '"5 l/min"'), ("aerosol_flow", '"1 l/min"')):
        section.need(key, example)
    sheath_lpm = section.amount("sheath_flow", "l/min", "", 0.5, 100)
    aerosol_lpm = section.amount("aerosol_flow", "l/min", "", 0.03, sheath_lpm / 2)
    if aerosol_lpm < known.counted_lpm and not section.has("counted_flow"):
        section.fail(
            "aerosol_flow",
            f"a {counter} counts {known.counted_lpm:g} l/min; if clean air makes up the rest, set"
            " counted_flow to the aerosol flow",
        )
    d50_nm = section.amount("counter_d50", "nm", f"{known.d50_nm} nm", 1, 50)
    corrections = section.texts("corrections", list(CORRECTIONS))
    for name in corrections:
        if name not in CORRECTIONS:
            section.fail(
                "corrections", f'unknown correction "{name}"; {suggest(name, CORRECTIONS)}'
            )
    return Sizer(
        dma.dma,
        sheath_lpm,
        aerosol_lpm,
        section.amount("counted_flow", "l/min", f"{known.counted_lpm} l/min", 0.005, aerosol_lpm),
        1 if supply.rod_sign < 0 else -1,
        section.whole("channels_per_decade", per_decade, 4, 64),
        0,
        2,
        tuple(corrections),
        section.amount("internal_length", "m", f"{dma.internal_length_m} m", 0, 50),
        section.amount("inlet_length", "m", "0 m", 0, 100),
        section.amount("inlet_flow", "l/min", f"{aerosol_lpm} l/min", aerosol_lpm, 1000),
        d50_nm,
        # Unconfirmed: the onset as a share of d50, and the dead time of all but the 3010.
        section.amount("counter_d0", "nm", f"{0.6 * d50_nm} nm", 0, 0.95 * d50_nm),
        section.amount("dead_time", "s", "0.4 us", 0, 1e-4),
        section.number("oversize_slope", OVERSIZE_SLOPE, 0, 20),
    )


def _stepping(section: Section, through_s: float) -> Stepping:
    settle_ms = section.duration_ms("settle_time", f"{math.ceil(through_s) + 1} s")
    if settle_ms < through_s * 1000:
        section.fail(
            "settle_time",
            f"air takes {through_s:.1f} s through the DMA and to the counter; settle for longer",
        )
    count_ms = section.duration_ms("count_time", "3 s", least_ms=SECOND_MS)
    if count_ms % SECOND_MS:
        section.fail("count_time", 'count_time must be whole seconds, like "3 s"')
    return Stepping(settle_ms, count_ms)


def _scanning(section: Section, through_s: float) -> Scanning:
    def tenths_ms(key: str, default: str, least_s: float) -> int:
        return round(section.amount(key, "s", default, math.ceil(least_s), 900) * 10) * 100

    # Counting goes on through the way down, which must outlast the last particles' journey.
    return Scanning(
        tenths_ms("up_time", "120 s", max(10, 5 * through_s)),
        tenths_ms("down_time", f"{max(15, math.ceil(through_s))} s", through_s),
    )


def _with_channels(section: Section, settings: SizerSettings) -> SizerSettings:
    """Takes the channels that were asked for, or else all that are in reach in any weather."""
    sizer, (least_v, most_v) = settings.sizer, settings.voltage_range
    celsius, hpa = settings.sample_temperature_c, settings.sample_pressure_hpa
    gases = [Gas.air(celsius + warmer, hpa * by) for warmer in (-10, 10) for by in (0.95, 1.05)]
    # No channel near the counter's onset, where it would multiply next to nothing.
    first = math.ceil(math.log10(sizer.d50_nm * (1 - _EDGE_TOLERANCE)) * sizer.per_decade)
    last = 3 * sizer.per_decade
    while last - first >= 2:
        grid = Grid.regular(sizer.per_decade, first, last - first)
        volts = [settings.volts(grid, sizer.sheath_lpm, gas) for gas in gases]
        too_low, too_high = min(map(min, volts)) < least_v, max(map(max, volts)) > most_v
        if not (too_low or too_high):
            break
        first, last = first + too_low, last - too_high
    reach = [10 ** (edge / sizer.per_decade) for edge in (first, last)]
    asked = []
    for key, default_nm in zip(("smallest", "largest"), reach, strict=True):
        asked.append(section.amount(key, "nm", f"{default_nm} nm", 0.5, 10_000))
        if section.has(key) and not reach[0] * 0.97 <= asked[-1] <= reach[1] * 1.03:
            section.fail(
                key,
                f"with {least_v:.3g} to {most_v:g} V this sizer reaches {reach[0]:.3g} to"
                f" {reach[1]:.3g} nm; stay within that, or change sheath_flow",
            )
    first = max(first, math.ceil(math.log10(asked[0] * (1 - _EDGE_TOLERANCE)) * sizer.per_decade))
    last = min(last, math.floor(math.log10(asked[1] * (1 + _EDGE_TOLERANCE)) * sizer.per_decade))
    if last - first < 2:
        section.fail(None, "it has fewer than two channels; check the sizes, flows and max_voltage")
    return replace(settings, sizer=structs.replace(sizer, first_edge=first, channels=last - first))
