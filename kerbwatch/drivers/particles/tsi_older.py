"""TSI 3010, 3022A and 3025A as total counters: 9600 7E1, commands and replies end in <CR>."""

import math
import re
from collections.abc import Iterator

from kerbwatch.config.hardware import COUNTERS
from kerbwatch.drivers.particles.counters import Counter
from kerbwatch.drivers.particles.tsi_cpc import CONCENTRATION, Cpc, models
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError, Sample, number
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE

_TOP_CM3 = {"tsi-3010": 1e4, "tsi-3022a": 9.99e6, "tsi-3025a": 9.99e4}  # unconfirmed
_DEAD_TIME_S = 0.4e-6  # of the 3010; the others correct their display themselves
_CM3_S_PER_LPM = 1000 / 60
_SINCE_LAST = re.compile(r"(\d+\.?\d*) *, *(\d+)")
_STATES = {"NOTREADY": flags.WARM_UP, "NOTFULL": "liquid_not_full", "LOVAC": "vacuum"}
_ALL_CLEAR = {"READY": flags.WARM_UP, "FULL": "liquid_not_full", "VAC": "vacuum"}


class OlderCpc(Cpc):
    end_unmarked = True
    _captured: frozenset[str] = frozenset()
    _asked = ""

    def greet(self) -> Dialogue[str]:
        return Counter(self.model).greet()

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        state = yield from Counter(self.model).state()
        shown = (yield Ask(b"RD\r", bool)).decode("latin-1").strip()
        if not CONCENTRATION.fullmatch(shown):
            raise ProtocolError(f"{shown!r} is not a concentration")
        return self._sample(number(shown), state.flags)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        """Replies to `DC` and `RD`. A bare number is the second, unless after another command."""
        text = frame.decode("latin-1").strip()
        is_command = re.fullmatch(r"R[A-Z\d]|DC?|I|[VX]\d+", text, re.IGNORECASE)
        asked, self._asked = self._asked, text.upper() if is_command else ""
        if asked not in ("", "RD", "DC") and not text.isalpha():
            return
        if counted := _SINCE_LAST.fullmatch(text):
            if seconds := number(counted[1]):
                flow_cm3_s = COUNTERS[self.model].counted_lpm * _CM3_S_PER_LPM
                shown = number(counted[2]) / seconds / flow_cm3_s
                yield self._sample(shown, self._captured)
        elif CONCENTRATION.fullmatch(text):
            yield self._sample(number(text), self._captured)
        elif text in _STATES:
            self._captured |= {_STATES[text]}
        else:
            self._captured -= {_ALL_CLEAR.get(text)}

    def _sample(self, shown_cm3: float, raised: frozenset[str]) -> Sample:
        pn = _without_coincidence(shown_cm3) if self.model == "tsi-3010" else shown_cm3
        values = {
            "pn": pn,
            SAMPLE_TEMPERATURE: self.settings.sample_temperature_c,
            SAMPLE_PRESSURE: self.settings.sample_pressure_hpa,
        }
        return Sample(values, raised | {flags.OVER_RANGE} if pn >= _TOP_CM3[self.model] else raised)


def _without_coincidence(shown_cm3: float) -> float:
    """Solves shown = N · exp(−N · Q · τ). Beyond 55 182 cm⁻³ there is no solution."""
    per_cm3 = _CM3_S_PER_LPM * _DEAD_TIME_S
    if shown_cm3 * per_cm3 >= 1 / math.e:
        return shown_cm3
    true_cm3 = shown_cm3
    for _ in range(40):
        true_cm3 = shown_cm3 * math.exp(true_cm3 * per_cm3)
    return true_cm3


MODELS = models(_TOP_CM3, COUNTERS["tsi-3010"].line, OlderCpc)
