"""Sets a sizer's scans beside what the site's total particle counter saw meanwhile."""

from collections import deque
from statistics import fmean, pstdev

from msgspec import structs

from kerbwatch.config.sizer import SizerSettings
from kerbwatch.model import flags
from kerbwatch.model.quantities import (
    REFERENCE_CELSIUS,
    REFERENCE_HPA,
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    to_reference_state,
)
from kerbwatch.model.readings import Reading
from kerbwatch.model.scans import Scan, TotalCount

_FEWEST_READINGS = 5
_MOST_READINGS = 20_000  # the longest scan at 10 Hz


class TotalCounter:
    def __init__(self) -> None:
        self._recent: deque[tuple[int, float]] = deque(maxlen=_MOST_READINGS)
        self._instrument: str | None = None

    def note(self, instrument: str, reading: Reading) -> None:
        self._instrument, values = instrument, reading.values
        if "pn" in values and flags.is_valid(reading.flags):
            celsius = values.get(SAMPLE_TEMPERATURE, REFERENCE_CELSIUS)
            scale = to_reference_state(celsius, values.get(SAMPLE_PRESSURE, REFERENCE_HPA))
            self._recent.append((reading.time_ms, values["pn"] * scale))

    def judge(self, scan: Scan, settings: SizerSettings) -> Scan:
        """The scan that has just ended, with the total, and flagged if that moved."""
        during = [pn for time_ms, pn in self._recent if time_ms >= scan.time_ms]
        if len(during) < _FEWEST_READINGS:
            return scan
        mean = fmean(during)
        unsteady = [flags.UNSTEADY] * (pstdev(during) > settings.unsteady_above * mean)
        total = TotalCount(mean, settings.cpc_tolerance, self._instrument)
        return structs.replace(scan, flags=(*scan.flags, *unsteady), total=total)
