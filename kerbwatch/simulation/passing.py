"""One-second CO2 and particle data with the plumes of single vehicles. All values are chosen."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from kerbwatch.model.table import Floats

# The vehicles' emission factors are lognormal, with this mean and this standard deviation of ln.
PN_PER_KG, PN_SIGMA = 6e14, 1.0
LAG_S = 7  # of the particle counter behind the CO2 analyser
_FUEL_KG_M3_PER_PPM = 12.011 / 24.055 / 0.85 / 1e6


class Passing(NamedTuple):
    """The two time series, with one value per second."""

    co2_ppm: Floats
    pn_cm3: Floats


def vehicle_plumes(seed: int, seconds: int, vehicles_per_h: float = 90) -> Passing:
    """Return the concentrations at an inlet that vehicles pass at random times.

    The fleet's emission factor varies by 10 % with a time scale of 15 minutes, and the background
    drifts too.
    """
    random = np.random.default_rng(seed)

    def red_noise(scale_s: float) -> Floats:
        """Return autocorrelated noise of variance 1 with this time scale."""
        decay = np.exp(-1 / scale_s)
        shocks = random.normal(size=seconds) * np.sqrt(1 - decay**2)
        return np.asarray(lfilter([1], [1, -decay], shocks, zi=[random.normal()])[0])

    def smoothed(pulses: Floats, *responses_s: float) -> Floats:
        """Pass the pulses through a first-order response for each of the time constants."""
        for decay in np.exp(-1 / np.array(responses_s)):
            pulses = lfilter([1 - decay], [1, -decay], pulses)
        return pulses

    is_passing = random.random(seconds) < vehicles_per_h / 3600
    area_ppm_s = is_passing * random.lognormal(np.log(500), 0.7, seconds)
    per_kg = PN_PER_KG * random.lognormal(-(PN_SIGMA**2) / 2, PN_SIGMA, seconds)
    particles = area_ppm_s * _FUEL_KG_M3_PER_PPM * per_kg * (1 + 0.1 * red_noise(900)) / 1e6
    co2_ppm = (
        430 + 4 * red_noise(1800) + smoothed(area_ppm_s, 1.5, 2) + random.normal(0, 0.7, seconds)
    )
    pn_cm3 = 12_000 * np.exp(0.2 * red_noise(1800)) + np.roll(
        smoothed(particles, 1.5, 2, 0.7), LAG_S
    )
    return Passing(co2_ppm, pn_cm3 * random.normal(1, 0.02, seconds))
