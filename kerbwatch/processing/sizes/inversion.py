"""Inverts a mobility sizer's raw counts to a size distribution, dN/dlog10(Dp)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from kerbwatch.model import flags
from kerbwatch.model.mobility import Gas
from kerbwatch.model.scans import RAMP_COUNT_S, Ramp, Scan, Sizer, Steps
from kerbwatch.model.sizes import Grid
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.sizes import particles

MAX_CHARGES = 6
CM3_S_PER_LPM = 1000 / 60
_CHARGES = np.arange(1.0, MAX_CHARGES + 1)[:, None]
_TRANSFER_NODES = np.linspace(-1, 1, 25)  # at which the transfer function is integrated
_TRAPEZOID_WEIGHTS = np.trapezoid(np.eye(len(_TRANSFER_NODES)), _TRANSFER_NODES)
_MAX_STEP_OFFSET = 1 / 3  # of a voltage step from its channel's midpoint, in channels
_MIN_RAMP_COVERAGE = 0.9  # the share of each channel that the valid part of a ramp must cover


class NoSpectrum(Exception):
    """The counts cannot be inverted. The argument is the flag that says why."""


class Spectrum(NamedTuple):
    """A scan's size distribution, per actual volume of air in the DMA."""

    dndlogdp: Floats  # negative values are kept, or averages would be too high
    uncertainty: Floats  # each channel's standard uncertainty from counting
    uncertainty_of_sum: float  # likewise of the channels' sum, with their covariances
    counts: Floats


class _Channels(NamedTuple):
    """What was counted in each channel, and for how long."""

    mobility: Floats  # that the DMA selected
    counts: Floats
    true_counts: Floats  # corrected for coincidence
    seconds: Floats


def invert(scan: Scan) -> Spectrum:
    """Solve c = K · N for N = dN/dlog10(Dp), where c is what the counter saw in each channel.

    Both are per cm³, and K is the `kernel`. Raises `NoSpectrum` if the scan cannot be inverted.
    """
    sizer, gas = scan.sizer, Gas.air(scan.temperature_c, scan.pressure_hpa)
    if isinstance(scan.sweep, Steps):
        channels = channels_of_steps(scan, scan.sweep, gas)
    else:
        channels = channels_of_ramp(scan, scan.sweep, gas)
    if np.isnan(channels.true_counts).any():
        raise NoSpectrum(flags.OVER_RANGE)
    response = kernel(sizer, channels.mobility, gas)
    if not (math.isfinite(response.sum()) and response.diagonal().min() > 1e-9):
        raise NoSpectrum(flags.SIZE_RANGE)  # as for a channel below the counter's onset
    inverse, volume_cm3 = _inverse(response), sizer.counted_lpm * CM3_S_PER_LPM * channels.seconds
    # The counts are Poisson variables. A count of zero is taken to be as uncertain as one.
    counted = np.maximum(channels.counts, 1)
    variance = (np.maximum(channels.true_counts, 1) / volume_cm3) ** 2 / counted
    return Spectrum(
        inverse @ (channels.true_counts / volume_cm3),
        np.sqrt(inverse**2 @ variance),
        math.sqrt(inverse.sum(axis=0) ** 2 @ variance),
        channels.counts,
    )


def kernel(sizer: Sizer, mobility: Floats, gas: Gas) -> Floats:
    """Return K, with a row for each selected mobility and a column for each channel.

        c = β · Σₙ f(n, dₙ) · P(dₙ) · η(dₙ) · N(dₙ) / |d ln Z / d log10 d|(dₙ)

    f is the share with n charges, P the penetration of the tubes, η the counter's efficiency, and Z
    the mobility. dₙ has the selected mobility with n charges, and N(dₙ) is interpolated between the
    channels. Above the last it is zero, as behind an impactor, or with `oversize_particles` a power
    law.

    β is the transfer function's area over Z; `transfer_area` takes that over ln Z, β · (1 + β²/6).
    With `transfer_diffusion`, the factors beside N are integrated over the diffusing transfer
    function. N itself is never deconvolved, which would amplify counting noise.
    """
    grid, rows = sizer.grid, len(mobility)
    charges = _CHARGES if "multiple_charges" in sizer.corrections else _CHARGES[:1]
    diameter_nm = gas.diameter_nm(mobility / charges)  # by charge and row
    if "transfer_diffusion" in sizer.corrections:
        weight = _integrate_over_transfer(sizer, diameter_nm, gas)
    else:
        beta = sizer.aerosol_lpm / sizer.sheath_lpm
        area = beta * (1 + beta**2 / 6) if "transfer_area" in sizer.corrections else beta
        weight = area / math.log(10) * _detection_probability(sizer, diameter_nm, gas)
        weight /= gas.steepness(diameter_nm)
    if "oversize_particles" in sizer.corrections:
        weight *= np.minimum(grid.midpoints_nm[-1] / diameter_nm, 1) ** sizer.oversize_slope
    else:
        weight[diameter_nm > grid.edges_nm[-1]] = 0
    # Each weight is shared linearly between the two channels on either side of its diameter.
    position = np.log10(diameter_nm / grid.midpoints_nm[0]) * sizer.per_decade
    position = np.minimum(np.maximum(position, 0.0), sizer.channels - 1.0)
    below = np.minimum(position.astype(np.int64), sizer.channels - 2)
    upper = weight * (position - below)
    cells = below * rows + np.arange(rows)  # column after column, as LAPACK wants them
    shares = np.concatenate((weight - upper, upper), axis=None)
    response = np.bincount(
        np.concatenate((cells, cells + rows), axis=None), shares, rows * sizer.channels
    )
    return response.astype(np.float64, copy=False).reshape(sizer.channels, rows).T


def _inverse(response: Floats) -> Floats:
    """Invert a matrix in place. numpy would solve for each column of the identity, more slowly."""
    factors, pivots, zero_pivot = lapack.dgetrf(response, overwrite_a=True)
    if zero_pivot:
        raise NoSpectrum(flags.SIZE_RANGE)
    return np.asarray(lapack.dgetri(factors, pivots, overwrite_lu=True)[0])


def _detection_probability(
    sizer: Sizer, diameter_nm: Floats, gas: Gas, diffusivity_m2_s: Floats | None = None
) -> Floats:
    """Return f · P · η. The first axis of `diameter_nm` is the number of charges, from 1."""
    charges = tuple(count * sizer.particle_charge for count in range(1, len(diameter_nm) + 1))
    share = particles.charged_fractions(diameter_nm, charges, gas.kelvin)
    tubes = {
        "internal_losses": (sizer.internal_length_m, sizer.aerosol_lpm),
        "inlet_losses": (sizer.inlet_length_m, sizer.inlet_lpm),
    }
    for correction, tube in tubes.items():
        if correction in sizer.corrections:
            if diffusivity_m2_s is None:
                diffusivity_m2_s = gas.diffusivity(diameter_nm)
            share *= particles.penetration(diffusivity_m2_s, *tube)
    if "counter_efficiency" in sizer.corrections:
        share *= particles.counter_efficiency(diameter_nm, sizer.d50_nm, sizer.d0_nm)
    return share


def _integrate_over_transfer(sizer: Sizer, centre_nm: Floats, gas: Gas) -> Floats:
    """Return ∫ Ω · f · P · η d log10 d about each centre, where Ω is the transfer function."""
    dma = (sizer.dma, sizer.sheath_lpm, sizer.aerosol_lpm)
    beta = sizer.aerosol_lpm / sizer.sheath_lpm
    centre_nm = centre_nm[..., None]
    at_centre = gas.diffusivity(centre_nm)  # which is proportional to the mobility
    # The integral spans the triangle and four diffusive widths beyond it, in relative mobility.
    reach = np.minimum(beta + 4 * particles.diffusive_width(at_centre, *dma), 0.9)
    half_width = -np.log(1 - reach) / gas.steepness(centre_nm)
    diameter_nm = centre_nm * np.exp(half_width * _TRANSFER_NODES)
    diffusivity = gas.diffusivity(diameter_nm)
    sigma = particles.diffusive_width(diffusivity, *dma)
    passed = particles.transfer(diffusivity / at_centre, beta, sigma)
    counted = passed * _detection_probability(sizer, diameter_nm, gas, diffusivity)
    return np.asarray(counted @ _TRAPEZOID_WEIGHTS * half_width[..., 0] / math.log(10))


def _true_counts(sizer: Sizer, counts: Floats, seconds: Floats | float) -> Floats:
    """Correct counts for coincidence, if the sizer's settings ask for that."""
    if "coincidence" not in sizer.corrections:
        return counts
    return particles.without_coincidence(counts / seconds, sizer.dead_time_s) * seconds


def channels_of_steps(scan: Scan, steps: Steps, gas: Gas) -> _Channels:
    """Sort a stepping scan by voltage, and check that each step lies in its channel."""
    sizer = scan.sizer
    if len(scan.counts) != sizer.channels:
        raise NoSpectrum(flags.BROKEN_SCAN)
    columns = np.array((steps.volts, steps.seconds, scan.counts), np.float64)
    volts, seconds, counts = columns.take(columns[0].argsort(), axis=1)
    mobility = sizer.dma.mobility_volts(sizer.sheath_lpm) / volts
    highest, lowest = gas.mobility(_step_limits_nm(sizer.per_decade, sizer.first_edge, len(volts)))
    if ((mobility > highest) | (mobility < lowest)).any():
        raise NoSpectrum(flags.SIZE_RANGE)
    return _Channels(mobility, counts, _true_counts(sizer, counts, seconds), seconds)


@lru_cache(maxsize=256)
def _step_limits_nm(per_decade: int, first_edge: int, channels: int) -> Floats:
    """Return a row of the smallest and one of the largest diameters that the steps may select."""
    tolerance = 10 ** (_MAX_STEP_OFFSET / per_decade)
    midpoints_nm = Grid.regular(per_decade, first_edge, channels).midpoints_nm
    return np.outer((1 / tolerance, tolerance), midpoints_nm)


def channels_of_ramp(scan: Scan, ramp: Ramp, gas: Gas) -> _Channels:
    """Share each 0.1 s count of a ramp between the channels, in proportion to time."""
    sizer, grid = scan.sizer, scan.sizer.grid
    residence_s = sizer.dma.residence_s(sizer.sheath_lpm, sizer.aerosol_lpm)
    # Only particles that spent their whole time in the DMA under the rising voltage are valid.
    first_s, last_s = ramp.delay_s + residence_s, ramp.delay_s + ramp.up_s
    if len(scan.counts) * RAMP_COUNT_S < last_s:
        raise NoSpectrum(flags.BROKEN_SCAN)
    volts = sizer.dma.voltage(np.array(grid.edges_nm), sizer.sheath_lpm, gas)
    edges_s = ramp.tau_s * np.log(volts / ramp.mean_voltage(0, residence_s))
    valid_s = np.clip(edges_s, first_s, last_s)
    if (np.diff(valid_s) < _MIN_RAMP_COVERAGE * np.diff(edges_s)).any():
        raise NoSpectrum(flags.SIZE_RANGE)

    def by_channel(counts: Floats) -> Floats:
        cumulative = np.concatenate(([0], np.cumsum(counts)))
        at_edges: Floats = np.interp(valid_s, np.arange(len(cumulative)) * RAMP_COUNT_S, cumulative)
        return at_edges[1:] - at_edges[:-1]

    counts = np.array(scan.counts, np.float64)
    counts[: int(first_s / RAMP_COUNT_S)] = 0  # the last scan's remains may saturate the counter
    return _Channels(
        gas.mobility(np.array(grid.midpoints_nm)),
        by_channel(counts),
        by_channel(_true_counts(sizer, counts, RAMP_COUNT_S)),
        np.diff(valid_s),
    )
