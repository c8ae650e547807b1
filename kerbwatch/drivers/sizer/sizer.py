"""A particle sizer: a DMPS, which steps the DMA's voltage, or an SMPS, which ramps it.

It gives raw counts. The processor inverts them.
"""

import math

from msgspec import structs

from kerbwatch.config.hardware import COUNTERS
from kerbwatch.config.ports import MAIN, Line
from kerbwatch.config.sizer import Scanning, SizerSettings, Stepping, read_dmps, read_smps
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.particles.counters import counter_for, parse_count
from kerbwatch.drivers.protocol import Dialogue, Driver, Listen, ProtocolError, Swept, Wait
from kerbwatch.drivers.sizer.supplies import source_for
from kerbwatch.model import flags
from kerbwatch.model.mobility import Gas
from kerbwatch.model.scans import RAMP_COUNT_S, Ramp, Steps
from kerbwatch.model.sizes import SIZER_TOTALS

_VOLTAGE = "voltage"  # the flag for a voltage that is not the one asked for
_SHEATH_TOLERANCE = 0.05
_END_OF_RAMP = b"-1"


class SizerDriver(Driver[SizerSettings]):
    def __init__(self, model: str, settings: SizerSettings) -> None:
        super().__init__(model, settings)
        self._counter = counter_for(settings.counter)
        self._source = source_for(settings, self._counter)
        self.hazard_link = self._source.link
        self._upward = False
        self._scan: Swept | None = None
        self._ramp_lines: list[bytes] | None = None

    def framer(self) -> Framer:
        return LineFramer()

    def greet(self) -> Dialogue[str]:
        counter = yield from self._counter.greet()
        return f"{self.model.upper()} of {counter} with {(yield from self._source.greet())}"

    def secure(self, link: str) -> Dialogue[None]:
        self._ramp_lines = None
        if link == self._source.link:
            yield from self._source.secure()
        elif isinstance(self.settings.sweep, Scanning):
            # The classifier follows this output, and its own link may be the one that was lost.
            yield from self._counter.end_ramp()
            if COUNTERS[self.settings.counter].sets_output:
                yield from self._counter.set_output(0)

    def poll(self, time_ms: int) -> Dialogue[Swept]:
        settings = self.settings
        raised: set[str] = set()
        celsius, hpa, sheath_lpm = yield from self._conditions(raised)
        sizer = structs.replace(settings.sizer, sheath_lpm=sheath_lpm)
        least_v, most_v = settings.voltage_range
        wanted = settings.volts(sizer.grid, sheath_lpm, Gas.air(celsius, hpa))
        volts = [min(max(one, least_v), most_v) for one in wanted]
        sweep = self._ramp(*volts) if isinstance(settings.sweep, Scanning) else Steps([], [])
        scan = self._scan = Swept(time_ms, sizer, celsius, hpa, sweep, [], raised)
        yield from self._source.switch_on(follow_counter=isinstance(sweep, Ramp))
        if isinstance(settings.sweep, Stepping):
            yield from self._step(scan, settings.sweep, volts)
        else:
            yield from self._follow_ramp(scan, settings.sweep)
        for link in dict.fromkeys((self._source.link, MAIN)):
            yield from self.secure(link)
        yield from self._conditions(raised)
        self._scan = None
        return scan

    def hear(self, frame: bytes, time_ms: int) -> None:
        if self._ramp_lines is not None:
            self._ramp_lines.append(frame.strip())

    def interrupted(self) -> Swept | None:
        scan, self._scan = self._scan, None
        if scan is not None:
            scan.flags.add(flags.BROKEN_SCAN)
        return scan

    def _conditions(self, raised: set[str]) -> Dialogue[tuple[float, float, float]]:
        """The DMA's temperature, pressure and sheath flow, measured as near to it as can be."""
        settings = self.settings
        counter, source = (yield from self._counter.state()), (yield from self._source.state())
        raised |= counter.flags | source.flags
        celsius = (
            settings.sample_temperature_c if source.temperature_c is None else source.temperature_c
        )
        known_hpa = (source.pressure_hpa, counter.pressure_hpa, settings.sample_pressure_hpa)
        hpa = next(one for one in known_hpa if one is not None)
        if not (-40 < celsius < 70 and 300 < hpa < 1200):
            raise ProtocolError(f"the DMA cannot be at {celsius:g} degC and {hpa:g} hPa")
        set_lpm = settings.sizer.sheath_lpm
        if source.sheath_lpm is None:
            return celsius, hpa, set_lpm
        if not set_lpm / 2 <= source.sheath_lpm <= set_lpm * 2:
            # Without the clean sheath, dirt settles on the electrodes and they may arc.
            raise ProtocolError(f"the sheath flow is {source.sheath_lpm:g} l/min, not {set_lpm:g}")
        if abs(source.sheath_lpm / set_lpm - 1) > _SHEATH_TOLERANCE:
            raised.add("sheath_flow")
        return celsius, hpa, source.sheath_lpm

    def _step(self, scan: Swept, timing: Stepping, volts: list[float]) -> Dialogue[None]:
        assert isinstance(scan.sweep, Steps)
        # Up and down in turn, so that a drift or a slow supply does not lean every scan one way.
        self._upward = not self._upward
        for wanted_v in volts if self._upward else reversed(volts):
            set_v = yield from self._source.set(wanted_v)
            yield Wait(timing.settle_ms)
            yield from self._check_voltage(scan, set_v * 0.98 - 1, set_v * 1.02 + 1)
            counts, seconds = yield from self._counter.count(timing.count_ms)
            scan.sweep.volts.append(set_v)
            scan.sweep.seconds.append(seconds)
            scan.counts.append(counts)

    def _ramp(self, low_v: float, high_v: float) -> Ramp:
        """The ramp that the counter can run: between whole millivolts of its analog output."""
        assert isinstance(self.settings.sweep, Scanning)
        step_v, most_v = self.settings.supply.v_per_control_mv, self.settings.voltage_range[1]
        low_mv = math.floor(round(low_v / step_v, 6))
        high_mv = min(math.ceil(high_v / step_v), math.floor(round(most_v / step_v, 6)))
        up_s = self.settings.sweep.up_ms / 1000
        return Ramp(low_mv * step_v, high_mv * step_v, up_s, self.settings.delay_s)

    def _follow_ramp(self, scan: Swept, timing: Scanning) -> Dialogue[None]:
        ramp, step_v = scan.sweep, self.settings.supply.v_per_control_mv
        assert isinstance(ramp, Ramp)
        ends_mv = round(ramp.low_v / step_v), round(ramp.high_v / step_v)
        yield from self._counter.begin_ramp(*ends_mv, timing.up_ms, timing.down_ms)
        lines = self._ramp_lines = []
        yield from self._counter.start_ramp()
        whole_s, waited_s = (timing.up_ms + timing.down_ms) / 1000, 0.0
        whole = round(whole_s / RAMP_COUNT_S)
        while _END_OF_RAMP not in lines and len(scan.counts) <= whole:
            if waited_s < whole_s:
                yield Wait(timing.look_ms)
                waited_s += timing.look_ms / 1000
            yield Listen()
            for line in lines[len(scan.counts) :]:
                if line == _END_OF_RAMP:
                    break
                scan.counts.append(parse_count(line))
            # Only roughly known, but enough to show that the classifier does follow the counter.
            time_s = max(waited_s, len(scan.counts) * RAMP_COUNT_S)
            due_v = ramp.low_v * math.exp(min(time_s, ramp.up_s) / ramp.tau_s)
            leeway = 1.2 * math.exp(2 / ramp.tau_s) if 0.2 < time_s / ramp.up_s < 0.9 else math.inf
            yield from self._check_voltage(scan, due_v / leeway, due_v * leeway)
        if len(scan.counts) != whole:
            # Counts have only their order for a time, so one lost line shifts all that follow.
            raise ProtocolError(f"the ramp of {whole_s:g} s gave {len(scan.counts)} counts")

    def _check_voltage(self, scan: Swept, least_v: float, most_v: float) -> Dialogue[None]:
        measured_v = yield from self._source.measured_v()
        if measured_v is not None and measured_v > self.settings.supply.max_v * 1.02:
            raise ProtocolError(f"the DMA is at {measured_v:g} V, above max_voltage")
        if measured_v is not None and not least_v <= measured_v <= most_v:
            scan.flags.add(_VOLTAGE)


MODELS = [
    Model("dmps", tuple(SIZER_TOTALS), Line(9600), "5 min", read_dmps, SizerDriver),
    Model("smps", tuple(SIZER_TOTALS), Line(9600), "150 s", read_smps, SizerDriver),
]
