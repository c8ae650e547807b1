"""A particle sizer: a DMPS, which steps the DMA's voltage, or an SMPS, which ramps it.

The driver delivers raw counts, and the processor inverts them to a size distribution.

Caution: A sizer has high voltage. Read [Run a sizer](../how-to/run-a-sizer.md) first.

Evidence (manual, code): no real scan on the wire.
"""

import math

from msgspec import structs

from kerbwatch.config.hardware import COUNTERS
from kerbwatch.config.ports import MAIN, Line
from kerbwatch.config.sizer import Scanning, SizerSettings, Stepping, read_dmps, read_smps
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.particles.counters import counter_for, parse_count
from kerbwatch.drivers.protocol import Dialogue, Driver, Listen, ProtocolError, Wait
from kerbwatch.drivers.sizer.supplies import source_for
from kerbwatch.model import flags
from kerbwatch.model.mobility import Gas
from kerbwatch.model.scans import RAMP_COUNT_S, Ramp, Scan, Steps
from kerbwatch.model.sizes import SIZER_TOTALS

_VOLTAGE_FLAG = "voltage"  # the flag for a voltage that is not the one asked for
_SHEATH_TOLERANCE = 0.05
_END_OF_RAMP = b"-1"


class SizerDriver(Driver[SizerSettings]):
    def __init__(self, model: str, settings: SizerSettings) -> None:
        super().__init__(model, settings)
        self._counter = counter_for(settings.counter)
        self._source = source_for(settings, self._counter)
        self.hazard_link = self._source.link
        self._upward = False
        self._scan: Scan | None = None  # the scan under way, whose lists grow as it is counted
        self._flags: set[str] = set()  # of that scan
        self._ramp_lines: list[bytes] | None = None  # what the counter sends during a ramp

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        counter = yield from self._counter.initialise_and_identify()
        source = yield from self._source.initialise_and_identify()
        return f"{self.model.upper()} of {counter} with {source}"

    def make_link_safe(self, link: str) -> Dialogue[None]:
        self._ramp_lines = None
        if link == self._source.link:
            yield from self._source.make_safe()
        elif isinstance(self.settings.sweep, Scanning):
            # The classifier follows this output, and its own link may be the one that was lost.
            yield from self._counter.end_ramp()
            if COUNTERS[self.settings.counter].has_output_command:
                yield from self._counter.set_output(0)

    def poll(self, time_ms: int) -> Dialogue[Scan]:
        settings = self.settings
        self._flags = set()
        celsius, hpa, sheath_lpm = yield from self._read_conditions()
        sizer = structs.replace(settings.sizer, sheath_lpm=sheath_lpm)
        least_v, most_v = settings.voltage_range
        wanted = settings.voltages_for(sizer.grid, sheath_lpm, Gas.air(celsius, hpa))
        volts = [min(max(wanted_v, least_v), most_v) for wanted_v in wanted]
        sweep = self._plan_ramp(*volts) if isinstance(settings.sweep, Scanning) else Steps([], [])
        # The session replaces the name and the span with those of the station file.
        scan = Scan(self.model, time_ms, settings.duration_ms, sizer, celsius, hpa, sweep, [])
        self._scan = scan
        yield from self._source.switch_on(follow_counter=isinstance(sweep, Ramp))
        if isinstance(settings.sweep, Stepping):
            yield from self._run_steps(scan, settings.sweep, volts)
        else:
            yield from self._run_ramp(scan, settings.sweep)
        for link in dict.fromkeys((self._source.link, MAIN)):
            yield from self.make_link_safe(link)
        yield from self._read_conditions()  # flags a fault that began during the scan
        return self._finish(scan)

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> None:
        if self._ramp_lines is not None:
            self._ramp_lines.append(frame.strip())

    def pop_partial_scan(self) -> Scan | None:
        if self._scan is None:
            return None
        self._flags.add(flags.BROKEN_SCAN)
        return self._finish(self._scan)

    def _finish(self, scan: Scan) -> Scan:
        """End the scan under way, and return it with the flags that were collected."""
        self._scan = None
        return structs.replace(scan, flags=tuple(sorted(self._flags)))

    def _read_conditions(self) -> Dialogue[tuple[float, float, float]]:
        """Return the DMA's temperature, pressure and sheath flow, and collect the hardware's flags.

        The classifier's measurements are preferred, then the counter's, then the station file's.
        """
        settings = self.settings
        counter = yield from self._counter.read_conditions()
        source = yield from self._source.read_conditions()
        self._flags |= counter.flags | source.flags
        celsius = (
            settings.sample_temperature_c if source.temperature_c is None else source.temperature_c
        )
        known_hpa = (source.pressure_hpa, counter.pressure_hpa, settings.sample_pressure_hpa)
        hpa = next(value for value in known_hpa if value is not None)
        if not (-40 < celsius < 70 and 300 < hpa < 1200):
            raise ProtocolError(f"the DMA cannot be at {celsius:g} degC and {hpa:g} hPa")
        set_lpm = settings.sizer.sheath_lpm
        if source.sheath_lpm is None:
            return celsius, hpa, set_lpm
        if not set_lpm / 2 <= source.sheath_lpm <= set_lpm * 2:
            # Without the clean sheath, dirt settles on the electrodes and they may arc.
            raise ProtocolError(f"the sheath flow is {source.sheath_lpm:g} l/min, not {set_lpm:g}")
        if abs(source.sheath_lpm / set_lpm - 1) > _SHEATH_TOLERANCE:
            self._flags.add("sheath_flow")
        return celsius, hpa, source.sheath_lpm

    def _run_steps(self, scan: Scan, timing: Stepping, volts: list[float]) -> Dialogue[None]:
        assert isinstance(scan.sweep, Steps)
        # Scan up and down in turn, so that drift or a slow supply does not bias every scan one way.
        self._upward = not self._upward
        for wanted_v in volts if self._upward else reversed(volts):
            set_v = yield from self._source.set_voltage(wanted_v)
            yield Wait(timing.settle_ms)
            yield from self._check_voltage(set_v * 0.98 - 1, set_v * 1.02 + 1)
            counts, seconds = yield from self._counter.count(timing.count_ms)
            scan.sweep.volts.append(set_v)
            scan.sweep.seconds.append(seconds)
            scan.counts.append(counts)

    def _plan_ramp(self, low_v: float, high_v: float) -> Ramp:
        """Return the nearest ramp that the counter can run, between whole millivolts of output."""
        assert isinstance(self.settings.sweep, Scanning)
        step_v, most_v = self.settings.supply.v_per_control_mv, self.settings.voltage_range[1]
        low_mv = math.floor(round(low_v / step_v, 6))
        high_mv = min(math.ceil(high_v / step_v), math.floor(round(most_v / step_v, 6)))
        up_s = self.settings.sweep.up_ms / 1000
        return Ramp(low_mv * step_v, high_mv * step_v, up_s, self.settings.delay_s)

    def _run_ramp(self, scan: Scan, timing: Scanning) -> Dialogue[None]:
        ramp, step_v = scan.sweep, self.settings.supply.v_per_control_mv
        assert isinstance(ramp, Ramp)
        ends_mv = round(ramp.low_v / step_v), round(ramp.high_v / step_v)
        yield from self._counter.prepare_ramp(*ends_mv, timing.up_ms, timing.down_ms)
        lines: list[bytes] = []
        self._ramp_lines = lines  # filled by `handle_unsolicited_frame`
        yield from self._counter.start_ramp()
        total_s = (timing.up_ms + timing.down_ms) / 1000
        waited_s = 0.0
        expected_counts = round(total_s / RAMP_COUNT_S)
        while _END_OF_RAMP not in lines and len(scan.counts) <= expected_counts:
            if waited_s < total_s:
                yield Wait(timing.poll_ms)
                waited_s += timing.poll_ms / 1000
            yield Listen()
            for line in lines[len(scan.counts) :]:
                if line == _END_OF_RAMP:
                    break
                scan.counts.append(parse_count(line))
            # The time is only roughly known, but well enough to show that the classifier follows
            # the counter. Near the ends of the ramp, only max_voltage is checked.
            time_s = max(waited_s, len(scan.counts) * RAMP_COUNT_S)
            expected_v = ramp.low_v * math.exp(min(time_s, ramp.up_s) / ramp.tau_s)
            tolerance = (
                1.2 * math.exp(2 / ramp.tau_s) if 0.2 < time_s / ramp.up_s < 0.9 else math.inf
            )
            yield from self._check_voltage(expected_v / tolerance, expected_v * tolerance)
        if len(scan.counts) != expected_counts:
            # A count's time is known only from its position, so a lost line shifts all the rest.
            raise ProtocolError(f"the ramp of {total_s:g} s gave {len(scan.counts)} counts")

    def _check_voltage(self, least_v: float, most_v: float) -> Dialogue[None]:
        """Flag the scan if the measured voltage is out of bounds, and stop it if it is unsafe."""
        measured_v = yield from self._source.measure_voltage()
        if measured_v is not None and measured_v > self.settings.supply.max_v * 1.02:
            raise ProtocolError(f"the DMA is at {measured_v:g} V, above max_voltage")
        if measured_v is not None and not least_v <= measured_v <= most_v:
            self._flags.add(_VOLTAGE_FLAG)


MODELS = [
    Model("dmps", tuple(SIZER_TOTALS), Line(9600), "5 min", read_dmps, SizerDriver),
    Model("smps", tuple(SIZER_TOTALS), Line(9600), "150 s", read_smps, SizerDriver),
]
