"""Attaches to each sizer scan what the site's total particle counter measured during it.

The flags `unsteady`, `above_cpc` and `sizer_fault` need five readings of that counter in the scan.
`unsteady` compares their standard deviation over their mean with `unsteady_above`. `above_cpc`
needs an excess of more than `cpc_tolerance` and twice the scan's counting error.
"""

from array import array
from statistics import fmean, pstdev

from msgspec import structs

from kerbwatch.config.sizer import SizerSettings
from kerbwatch.model import flags
from kerbwatch.model.quantities import (
    REFERENCE_CELSIUS,
    REFERENCE_HPA,
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    reference_state_factor,
)
from kerbwatch.model.readings import Reading
from kerbwatch.model.scans import Scan, TotalCount

_MIN_READINGS = 5
_MAX_READINGS = 20_000  # the longest scan at 10 Hz


class TotalCounter:
    """Holds the total counter's recent valid readings, converted to the reference state."""

    def __init__(self) -> None:
        # As Python objects, the readings would take over 2 MB of a cabin's 40.
        self._times_ms, self._numbers_cm3 = array("q"), array("d")
        self._instrument: str | None = None

    def add_reading(self, instrument: str, reading: Reading) -> None:
        self._instrument, values = instrument, reading.values
        if "pn" in values and flags.is_valid(reading.flags):
            celsius = values.get(SAMPLE_TEMPERATURE, REFERENCE_CELSIUS)
            scale = reference_state_factor(celsius, values.get(SAMPLE_PRESSURE, REFERENCE_HPA))
            self._times_ms.append(reading.time_ms)
            self._numbers_cm3.append(values["pn"] * scale)
            del self._times_ms[:-_MAX_READINGS], self._numbers_cm3[:-_MAX_READINGS]

    def attach_total(self, scan: Scan, settings: SizerSettings) -> Scan:
        """Return a scan that has just ended, with the mean total count during it.

        The scan is flagged `unsteady` if the count varied too much.
        """
        recent = zip(self._times_ms, self._numbers_cm3, strict=True)
        during = [pn for time_ms, pn in recent if time_ms >= scan.time_ms]
        if len(during) < _MIN_READINGS:
            return scan
        mean = fmean(during)
        scan_flags = scan.flags
        if pstdev(during) > settings.unsteady_above * mean:
            scan_flags = (*scan_flags, flags.UNSTEADY)
        total = TotalCount(mean, settings.cpc_tolerance, self._instrument)
        return structs.replace(scan, flags=scan_flags, total=total)
