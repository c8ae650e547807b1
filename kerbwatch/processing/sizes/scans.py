"""Turns a sizer's scan into a reading: its size distribution, size sums and flags.

Negative channels are kept, so that the mean of many scans is not biased. Each channel gets the
standard uncertainty of its Poisson counts. With `oversize_particles`, the top factor of 1.6 in
diameter rests on the assumed slope above the last channel, by up to 10 %.
"""

from collections.abc import Sequence
from functools import lru_cache

from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE, reference_state_factor
from kerbwatch.model.readings import Reading, Series
from kerbwatch.model.scans import CORRECTIONS, Scan
from kerbwatch.model.sizes import CHANNEL, SIZER_TOTALS, Grid, SizeClass, channel_name
from kerbwatch.processing.sizes.inversion import NoSpectrum, Spectrum, invert
from kerbwatch.processing.sizes.spectra import size_sums


def scan_series(scan: Scan, classes: Sequence[SizeClass]) -> Series:
    """Invert a scan into a series of one reading.

    A scan that cannot be inverted keeps its diagnostics, and gets a flag that says why.
    """
    values = {
        SAMPLE_TEMPERATURE: scan.temperature_c,
        SAMPLE_PRESSURE: scan.pressure_hpa,
        "sheath_flow": scan.sizer.sheath_lpm,
        **{f"corrected_{name}": float(name in scan.sizer.corrections) for name in CORRECTIONS},
    }
    raised = set(scan.flags)
    if flags.BROKEN_SCAN not in raised:
        try:
            spectrum = invert(scan)
        except NoSpectrum as error:
            raised.add(str(error))
        else:
            values |= _spectrum_values(scan, spectrum, classes)
            raised |= _check_against_total_counter(scan, spectrum, values["pn_sizer"])
    reading = Reading(scan.time_ms, values, tuple(sorted(raised)))
    return Series.of(scan.instrument, scan.span_ms, [reading])


def _spectrum_values(
    scan: Scan, spectrum: Spectrum, classes: Sequence[SizeClass]
) -> dict[str, float]:
    """Return the size sums, each class's share of its total, and the values of each channel."""
    grid = scan.sizer.grid
    sums = size_sums(spectrum.dndlogdp, grid, classes, grid.edges_nm[0], grid.edges_nm[-1])
    values = {name: float(value) for name, value in sums.items()}
    totals = {power: values[name] for name, power in SIZER_TOTALS.items()}
    for one in classes:
        if one.name in values and totals[one.power] > 0:
            values[f"{one.name}_share"] = values[one.name] / totals[one.power]
    by_kind = {
        CHANNEL: spectrum.dndlogdp,
        "uncertainty": spectrum.uncertainty,
        "counts": spectrum.counts,
    }
    for kind, column in by_kind.items():
        values.update(zip(_names(grid, kind), column.tolist(), strict=True))
    return values


@lru_cache(maxsize=256)
def _names(grid: Grid, kind: str) -> tuple[str, ...]:
    return tuple(channel_name(diameter_nm, kind) for diameter_nm in grid.midpoints_nm)


def _check_against_total_counter(scan: Scan, spectrum: Spectrum, number_cm3: float) -> set[str]:
    """Return the flags to raise if the sizer found more particles than the site's total counter.

    A sizer sees only some of the particles that the total counter sees, so it should never do so.
    """
    if scan.total is None:
        return set()
    counting_error = spectrum.uncertainty_of_sum / scan.sizer.per_decade
    to_reference = reference_state_factor(scan.temperature_c, scan.pressure_hpa)
    lower_bound_cm3 = (number_cm3 - 2 * counting_error) * to_reference
    if lower_bound_cm3 <= scan.total.mean_cm3 * (1 + scan.total.tolerance):
        return set()
    # A plume in the fullest channels does this too, and the next scan may miss one. Leaving out
    # only the first kind would bias the mean, so it takes steady air to show a fault.
    if flags.UNSTEADY in scan.flags:
        return {flags.ABOVE_CPC}
    return {flags.ABOVE_CPC, flags.SIZER_FAULT}
