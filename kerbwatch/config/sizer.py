"""A mobility particle sizer in the station file: a DMA, a counter and a high-voltage supply.

A DMPS steps the voltage from channel to channel. An SMPS ramps it continuously.
"""

import math
from dataclasses import dataclass, replace

from msgspec import structs

from kerbwatch.config.hardware import COUNTERS, DMAS, KnownDma
from kerbwatch.config.ports import Line, PortSettings, read_port_settings
from kerbwatch.config.section import Section
from kerbwatch.model.errors import suggest
from kerbwatch.model.mobility import Dma, Gas
from kerbwatch.model.scans import CORRECTIONS, OVERSIZE_SLOPE, Ramp, Sizer
from kerbwatch.model.sizes import Grid
from kerbwatch.model.time import SECOND_MS

ANALOG = "analog"  # a supply that is controlled by the counter's analog output
HIGHEST_SAFE_V = 10  # this counts as off, since TSI's classifiers go no lower
CONTROL_V = 10  # the full scale of a counter's analog output
_SUPPLY_LINES = {"tsi-3080": Line(9600, 7, "E", 1), "tsi-3082": Line(9600), "srs-ps300": Line(9600)}
_EDGE_TOLERANCE = 0.02  # a channel's edge may lie this fraction beyond a limit on the diameter
_STEP_OVERHEAD_MS = 300  # the time allowed for the commands of one step
_SCAN_OVERHEAD_MS = 3000  # the time allowed for the commands before and after a scan


@dataclass(frozen=True, slots=True)
class Supply:
    """The high-voltage supply of a DMA."""

    model: str
    port_settings: PortSettings | None  # None for a supply on the counter's analog output
    max_v: float
    rod_sign: int  # the polarity of the DMA's centre rod, -1 or 1
    gain: float = 1000.0  # DMA volts for each volt of the counter's analog output
    offset_v: float = 0.0  # DMA volts when the control voltage is zero
    set_command: str = "WSHV"  # sets the voltage of a TSI 3082; unconfirmed
    signed: bool = True  # whether an SRS takes the polarity's sign in VSET; unconfirmed

    @property
    def v_per_control_mv(self) -> float:
        return abs(self.gain) / 1000

    @property
    def step_v(self) -> float:
        """The smallest change of voltage that can be commanded."""
        if self.model == ANALOG:
            return self.v_per_control_mv
        return 1.0 if self.model == "srs-ps300" else 0.1


@dataclass(frozen=True, slots=True)
class Stepping:
    """The timing of each voltage step of a DMPS."""

    settle_ms: int
    count_ms: int


@dataclass(frozen=True, slots=True)
class Scanning:
    """The timing of the voltage ramp of an SMPS."""

    up_ms: int
    down_ms: int
    poll_ms: int = SECOND_MS  # the time between polls while the ramp runs


@dataclass(frozen=True, slots=True)
class SizerSettings:
    """The keys of a `dmps` or `smps` instrument."""

    sizer: Sizer
    counter: str
    supply: Supply
    sweep: Stepping | Scanning
    delay_s: float  # the travel time from the DMA to the counter's optics
    # These two are used where neither the supply nor the counter measures them.
    sample_temperature_c: float
    sample_pressure_hpa: float
    # The limits, as fractions, for the flags `unsteady` and `above_cpc`.
    unsteady_above: float
    cpc_tolerance: float

    @property
    def duration_ms(self) -> int:
        """The time that one scan takes."""
        sweep = self.sweep
        if isinstance(sweep, Scanning):
            return sweep.up_ms + sweep.down_ms + _SCAN_OVERHEAD_MS
        step_ms = sweep.settle_ms + sweep.count_ms + _STEP_OVERHEAD_MS
        if self.counter.startswith("tsi-377"):
            step_ms += SECOND_MS  # its first second of counts could overlap the settling time
        return self.sizer.channels * step_ms + _SCAN_OVERHEAD_MS

    @property
    def voltage_range(self) -> tuple[float, float]:
        """The lowest and the highest voltage that a scan may use."""
        supply = self.supply
        if isinstance(self.sweep, Scanning):
            # A ramp is commanded in whole millivolts of control voltage, and starts at 10 or more.
            return supply.gain / 100, min(supply.max_v, supply.gain * CONTROL_V)
        # Below this voltage, rounding would move a step by a quarter of a channel.
        min_v = 0.45 * self.sizer.per_decade * supply.step_v
        if supply.model == ANALOG:
            low_v, high_v = sorted((supply.offset_v, supply.offset_v + supply.gain * CONTROL_V))
            return max(min_v, low_v), min(supply.max_v, high_v)
        if supply.model.startswith("tsi"):
            min_v = max(min_v, HIGHEST_SAFE_V)
        return min_v, supply.max_v

    def voltages_for(self, grid: Grid, sheath_lpm: float, gas: Gas) -> list[float]:
        """Return the voltages that cover the grid: one for each step, or the ramp's two ends."""
        dma = self.sizer.dma
        if isinstance(self.sweep, Stepping):
            return [dma.voltage(diameter_nm, sheath_lpm, gas) for diameter_nm in grid.midpoints_nm]
        first_v = dma.voltage(grid.edges_nm[0], sheath_lpm, gas)
        last_v = dma.voltage(grid.edges_nm[-1], sheath_lpm, gas)
        residence_s = dma.residence_s(sheath_lpm, self.sizer.aerosol_lpm)
        up_s = self.sweep.up_ms / 1000
        # A particle is classified by the mean voltage during its time in the DMA, so the ramp must
        # start below `first_v` and end above `last_v`. Fixed-point iteration finds by how much.
        low_v, high_v = first_v, last_v
        for _ in range(12):
            ramp = Ramp(low_v, high_v, up_s, 0)
            low_v *= first_v / ramp.mean_voltage(residence_s, residence_s)
            high_v *= last_v / ramp.mean_voltage(up_s, residence_s)
        return [low_v, high_v]


def read_dmps(section: Section) -> SizerSettings:
    return _read_settings(section, scanning=False)


def read_smps(section: Section) -> SizerSettings:
    return _read_settings(section, scanning=True)


def _read_settings(section: Section, scanning: bool) -> SizerSettings:
    #: counter: The particle counter.
    counter = section.choice("counter", COUNTERS, "counter")
    supply = _read_supply(section, scanning)
    if supply.model == ANALOG and not COUNTERS[counter].has_output_command:
        section.fail("supply", f"no command is known for a {counter}'s output; use another supply")
    sizer = _read_sizer(section, counter, supply, default_per_decade=32 if scanning else 16)
    #: delay [`"2 s"`; SMPS required]: The time from the DMA to the counter's optics.
    if scanning:
        section.need("delay", '"1.8 s"')  # it shifts every diameter, so it has to be measured
    delay_s = section.amount("delay", "s", "2 s", 0, 30)
    transit_s = delay_s + sizer.dma.residence_s(sizer.sheath_lpm, sizer.aerosol_lpm)
    read_sweep = _read_scanning if scanning else _read_stepping
    settings = SizerSettings(
        sizer=sizer,
        counter=counter,
        supply=supply,
        sweep=read_sweep(section, transit_s),
        delay_s=delay_s,
        #: sample_temperature, sample_pressure: The air in the DMA, unless it is measured.
        sample_temperature_c=section.amount("sample_temperature", "degC", "20 degC", -30, 50),
        sample_pressure_hpa=section.amount("sample_pressure", "hPa", "1013 hPa", 500, 1150),
        #: unsteady_above, cpc_tolerance: The limits of the flags `unsteady` and `above_cpc`.
        unsteady_above=section.amount("unsteady_above", "%", "20 %", 0, 1000) / 100,
        cpc_tolerance=section.amount("cpc_tolerance", "%", "10 %", 0, 1000) / 100,
    )
    first, last = _read_edges(section, settings)
    return replace(settings, sizer=structs.replace(sizer, first_edge=first, channels=last - first))


def _read_supply(section: Section, scanning: bool) -> Supply:
    #: supply: The high-voltage supply.
    model = section.choice("supply", [*_SUPPLY_LINES, ANALOG], "supply")
    if scanning and model not in (ANALOG, "tsi-3080"):
        section.fail("supply", f'the counter cannot ramp a {model}; step it, with model = "dmps"')
    #: max_voltage: The highest voltage that is ever commanded.
    section.need("max_voltage", '"10 kV"')
    limit_v = 10_000 if model.startswith("tsi") else 35_000
    max_v = section.amount("max_voltage", "V", "", 100, limit_v)
    signs = {"negative": -1, "positive": 1}
    #: polarity: The centre rod's polarity. The wrong one changes results by 30 %.
    rod_sign = signs[section.choice("polarity", signs, "polarity", "negative")]
    if model == ANALOG:
        gain, offset_v = _read_analog_control(section, scanning)
        return Supply(model, None, max_v, rod_sign, gain, offset_v)

    for key in ("supply_gain", "supply_offset"):
        if section.has(key):
            section.fail(key, f'{key} is only for supply = "analog"; remove it')
    #: supply_port, supply_baud, supply_framing [optional]: The link to a supply that is not
    #:   `analog`.
    connection = read_port_settings(section, _SUPPLY_LINES[model], prefix="supply_")
    supply = Supply(model, connection, max_v, rod_sign)
    if model == "tsi-3082":
        #: supply_command: A 3082's command to set the voltage; unconfirmed.
        command = section.text("supply_command", supply.set_command)
        if not (command.isascii() and command.isalpha()):
            section.fail("supply_command", 'supply_command must be one word, like "WSHV"')
        return replace(supply, set_command=command)
    if model == "srs-ps300":
        #: supply_signed: Whether an SRS's `VSET` takes a sign; unconfirmed.
        return replace(supply, signed=section.switch("supply_signed", supply.signed))
    return supply


def _read_analog_control(section: Section, scanning: bool) -> tuple[float, float]:
    """Read the gain and the offset that turn the counter's control voltage into DMA volts."""
    #: supply_gain, supply_offset: With `analog`, DMA volts are offset + gain × control volts.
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
    return gain, offset_v


def _read_dma(section: Section) -> KnownDma:
    #: dma: The mobility analyser.
    name = section.choice("dma", [*DMAS, "own"], "DMA")
    if name != "own":
        return DMAS[name]
    #: dma_inner_radius, dma_outer_radius, dma_length [optional]: The dimensions of an `own` DMA.
    keys = ("dma_inner_radius", "dma_outer_radius", "dma_length")
    for key in keys:
        section.need(key, '"25 mm"')
    section.need("internal_length", '"5.6 m"')  # so the default below is never used
    dimensions_m = [section.amount(key, "m", "", 0.001, 2) for key in keys]
    try:
        return KnownDma(Dma(*dimensions_m), internal_length_m=0)
    except ValueError as error:  # the inner radius is not the smaller one
        section.fail(keys[0], f"{error}; swap them")


def _read_sizer(section: Section, counter: str, supply: Supply, default_per_decade: int) -> Sizer:
    """Read what the inversion needs to know: the DMA, the flows, the losses and the counter."""
    known_counter = COUNTERS[counter]
    known_dma = _read_dma(section)
    #: sheath_flow, aerosol_flow: The DMA's flows.
    section.need("sheath_flow", '"5 l/min"')
    section.need("aerosol_flow", '"1 l/min"')
    sheath_lpm = section.amount("sheath_flow", "l/min", "", 0.5, 100)
    aerosol_lpm = section.amount("aerosol_flow", "l/min", "", 0.03, sheath_lpm / 2)
    if aerosol_lpm < known_counter.counted_lpm and not section.has("counted_flow"):
        section.fail(
            "aerosol_flow",
            f"a {counter} counts {known_counter.counted_lpm:g} l/min; if clean air makes up the"
            " rest, set counted_flow to the aerosol flow",
        )
    #: counter_d50, counter_d0 [the counter's; 0.6 × d50]: The diameters counted at 50 % and 0 %;
    #:   unconfirmed.
    d50_nm = section.amount("counter_d50", "nm", f"{known_counter.d50_nm} nm", 1, 50)
    #: corrections: What the inversion allows for. Remove `oversize_particles` behind an impactor.
    corrections = section.texts("corrections", list(CORRECTIONS))
    for name in corrections:
        if name not in CORRECTIONS:
            advice = suggest(name, CORRECTIONS)
            section.fail("corrections", f'unknown correction "{name}"; {advice}')
    default_counted = f"{known_counter.counted_lpm} l/min"
    default_length = f"{known_dma.internal_length_m} m"
    return Sizer(
        dma=known_dma.dma,
        sheath_lpm=sheath_lpm,
        aerosol_lpm=aerosol_lpm,
        #: counted_flow [the counter's]: The flow through its optics.
        counted_lpm=section.amount("counted_flow", "l/min", default_counted, 0.005, aerosol_lpm),
        particle_charge=1 if supply.rod_sign < 0 else -1,  # the rod attracts the opposite charge
        #: channels_per_decade [`16`; SMPS `32`]: The size resolution.
        per_decade=section.whole("channels_per_decade", default_per_decade, 4, 64),
        # The channels depend on the other settings, so the caller replaces these two.
        first_edge=0,
        channels=2,
        corrections=tuple(corrections),
        #: internal_length [the DMA's]: The tube length that loses as much as charger and DMA.
        internal_length_m=section.amount("internal_length", "m", default_length, 0, 50),
        #: inlet_length: The inlet's length, with a dryer's equivalent.
        inlet_length_m=section.amount("inlet_length", "m", "0 m", 0, 100),
        #: inlet_flow [`aerosol_flow`]: The inlet's flow.
        inlet_lpm=section.amount("inlet_flow", "l/min", f"{aerosol_lpm} l/min", aerosol_lpm, 1000),
        d50_nm=d50_nm,
        # These defaults are unconfirmed: d0 as a share of d50, and all dead times but the 3010's.
        d0_nm=section.amount("counter_d0", "nm", f"{0.6 * d50_nm} nm", 0, 0.95 * d50_nm),
        #: dead_time: The counter's dead time; confirmed only for the 3010.
        dead_time_s=section.amount("dead_time", "s", "0.4 us", 0, 1e-4),
        #: oversize_slope: The power by which number falls above the last channel.
        oversize_slope=section.number("oversize_slope", OVERSIZE_SLOPE, 0, 20),
    )


def _read_stepping(section: Section, transit_s: float) -> Stepping:
    """Read the timing of a step. `transit_s` is the air's time through the DMA to the counter."""
    #: settle_time [transit + 1 s]: How long a DMPS waits at each step.
    settle_ms = section.duration_ms("settle_time", f"{math.ceil(transit_s) + 1} s")
    if settle_ms < transit_s * 1000:
        section.fail(
            "settle_time",
            f"air takes {transit_s:.1f} s through the DMA and to the counter; settle for longer",
        )
    #: count_time: How long it then counts.
    count_ms = section.duration_ms("count_time", "3 s", least_ms=SECOND_MS)
    if count_ms % SECOND_MS:
        section.fail("count_time", 'count_time must be whole seconds, like "3 s"')
    return Stepping(settle_ms, count_ms)


def _read_scanning(section: Section, transit_s: float) -> Scanning:
    """Read the timing of a ramp. `transit_s` is the air's time through the DMA to the counter."""

    def read_ms(key: str, default: str, min_s: float) -> int:
        seconds = section.amount(key, "s", default, math.ceil(min_s), 900)
        return round(seconds * 10) * 100  # the counter takes times in tenths of a second

    return Scanning(
        #: up_time, down_time: How long an SMPS's ramp rises and falls.
        up_ms=read_ms("up_time", "120 s", max(10, 5 * transit_s)),
        # Counting continues while the voltage falls, until the last particles have arrived.
        down_ms=read_ms("down_time", f"{max(15, math.ceil(transit_s))} s", transit_s),
    )


def _read_edges(section: Section, settings: SizerSettings) -> tuple[int, int]:
    """Read `smallest` and `largest`, and return the first and the last edge of the channels.

    Edge number i is at 10^(i / per_decade) nm. The default is every channel that can be reached.
    """
    per_decade = settings.sizer.per_decade
    first, last = _reachable_edges(settings)
    min_nm, max_nm = 10 ** (first / per_decade), 10 ** (last / per_decade)
    min_v, max_v = settings.voltage_range

    def read_nm(key: str, default_nm: float) -> float:
        diameter_nm = section.amount(key, "nm", f"{default_nm} nm", 0.5, 10_000)
        if section.has(key) and not min_nm * 0.97 <= diameter_nm <= max_nm * 1.03:
            section.fail(
                key,
                f"with {min_v:.3g} to {max_v:g} V this sizer reaches {min_nm:.3g} to"
                f" {max_nm:.3g} nm; stay within that, or change sheath_flow",
            )
        return diameter_nm

    #: smallest, largest [the widest]: The ends of the size range.
    smallest_nm = read_nm("smallest", min_nm)
    largest_nm = read_nm("largest", max_nm)
    first = max(first, math.ceil(math.log10(smallest_nm * (1 - _EDGE_TOLERANCE)) * per_decade))
    last = min(last, math.floor(math.log10(largest_nm * (1 + _EDGE_TOLERANCE)) * per_decade))
    if last - first < 2:
        section.fail(None, "it has fewer than two channels; check the sizes, flows and max_voltage")
    return first, last


def _reachable_edges(settings: SizerSettings) -> tuple[int, int]:
    """Return the first and the last edge that the supply's voltages reach in any weather."""
    sizer = settings.sizer
    min_v, max_v = settings.voltage_range
    celsius, hpa = settings.sample_temperature_c, settings.sample_pressure_hpa
    extremes = [
        Gas.air(celsius + warmer_by, hpa * pressure_ratio)
        for warmer_by in (-10, 10)
        for pressure_ratio in (0.95, 1.05)
    ]
    # Below its d50 the counter sees so few particles that correcting for it would amplify noise.
    first = math.ceil(math.log10(sizer.d50_nm * (1 - _EDGE_TOLERANCE)) * sizer.per_decade)
    last = 3 * sizer.per_decade  # 1000 nm
    while last - first >= 2:
        grid = Grid.regular(sizer.per_decade, first, last - first)
        volts = []
        for gas in extremes:
            volts += settings.voltages_for(grid, sizer.sheath_lpm, gas)
        too_low, too_high = min(volts) < min_v, max(volts) > max_v
        if not (too_low or too_high):
            break
        if too_low:
            first += 1
        if too_high:
            last -= 1
    return first, last
