"""TSI 3010, 3022A and 3025A as total counters: 9600 7E1, commands and replies end in <CR>.

kerbwatch corrects the 3010's display for coincidence, with a dead time of 0.4 µs.

Evidence (manual, code): a manual and several loggers. The ranges are unconfirmed.
"""

import math
import re
from collections.abc import Iterator

from kerbwatch.config.hardware import COUNTERS
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.particles.counters import Counter
from kerbwatch.drivers.particles.tsi_cpc import CONCENTRATION, Cpc, models, read_line
from kerbwatch.drivers.protocol import Dialogue, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE

_RANGE_CM3 = {"tsi-3010": 1e4, "tsi-3022a": 9.99e6, "tsi-3025a": 9.99e4}  # unconfirmed
_DEAD_TIME_S = 0.4e-6  # of the 3010; the others correct their display themselves
_CM3_S_PER_LPM = 1000 / 60
_SINCE_LAST = re.compile(r"(\d+\.?\d*) *, *(\d+)")  # a reply to DC: seconds, counts
_REPLIES_THAT_RAISE = {"NOTREADY": flags.WARM_UP, "NOTFULL": "liquid_not_full", "LOVAC": "vacuum"}
_REPLIES_THAT_CLEAR = {"READY": flags.WARM_UP, "FULL": "liquid_not_full", "VAC": "vacuum"}


class OlderCpc(Cpc):
    end_unmarked = True
    # For `decode`: the latest status in the capture, and the command on the line before.
    _captured_flags: frozenset[str] = frozenset()
    _captured_command = ""

    def initialise_and_identify(self) -> Dialogue[str]:
        return Counter(self.model).initialise_and_identify()

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        conditions = yield from Counter(self.model).read_conditions()
        reply = yield from read_line(b"RD\r")
        displayed = reply.decode("latin-1").strip()
        if not CONCENTRATION.fullmatch(displayed):
            raise ProtocolError(f"{displayed!r} is not a concentration")
        return self._make_sample(number(displayed), conditions.flags)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        """Decode replies to DC and RD. A number is one to RD, unless another command precedes."""
        text = frame.decode("latin-1").strip()
        is_command = re.fullmatch(r"R[A-Z\d]|DC?|I|[VX]\d+", text, re.IGNORECASE)
        previous_command = self._captured_command
        self._captured_command = text.upper() if is_command else ""
        if previous_command not in ("", "RD", "DC") and not text.isalpha():
            return
        counted = _SINCE_LAST.fullmatch(text)
        if counted:
            seconds = number(counted[1])
            if seconds:
                flow_cm3_s = COUNTERS[self.model].counted_lpm * _CM3_S_PER_LPM
                displayed = number(counted[2]) / seconds / flow_cm3_s
                yield self._make_sample(displayed, self._captured_flags)
        elif CONCENTRATION.fullmatch(text):
            yield self._make_sample(number(text), self._captured_flags)
        elif text in _REPLIES_THAT_RAISE:
            self._captured_flags |= {_REPLIES_THAT_RAISE[text]}
        elif text in _REPLIES_THAT_CLEAR:
            self._captured_flags -= {_REPLIES_THAT_CLEAR[text]}

    def _make_sample(self, displayed_cm3: float, raised: frozenset[str]) -> Sample:
        pn = _correct_coincidence(displayed_cm3) if self.model == "tsi-3010" else displayed_cm3
        values = {
            "pn": pn,
            SAMPLE_TEMPERATURE: self.settings.sample_temperature_c,
            SAMPLE_PRESSURE: self.settings.sample_pressure_hpa,
        }
        if pn >= _RANGE_CM3[self.model]:
            raised |= {flags.OVER_RANGE}
        return Sample(values, raised)


def _correct_coincidence(displayed_cm3: float) -> float:
    """Solve displayed = N · exp(−N · Q · τ) for the true concentration N, by iteration.

    Q is the flow and τ the dead time. Above 55 182 cm⁻³ there is no solution, and the displayed
    value is returned.
    """
    per_cm3 = _CM3_S_PER_LPM * _DEAD_TIME_S
    if displayed_cm3 * per_cm3 >= 1 / math.e:
        return displayed_cm3
    true_cm3 = displayed_cm3
    for _ in range(40):
        true_cm3 = displayed_cm3 * math.exp(true_cm3 * per_cm3)
    return true_cm3


MODELS = models(_RANGE_CM3, COUNTERS["tsi-3010"].line, OlderCpc)
