"""The urban background: the pollution that reaches the simulated street from the rest of the city.

The means of NOx, PN and PM2.5 are those of Wang et al. (2009, Table 3, urban background), and the
ratio of PM10 to PM2.5 is that of their highway's background. All other values are chosen.
"""

from collections.abc import Mapping
from typing import NamedTuple

from kerbwatch.config.simulation import SOURCE_QUANTITIES
from kerbwatch.simulation.elementwise import Floats, Values
from kerbwatch.simulation.exhaust import CO_G_MOL, NO2_G_MOL
from kerbwatch.simulation.noise import Noise

AIR_MOL_M3 = 101325 / (8.314462618 * 293.15)
# The background site's own source comes and goes over hours, and reaches four times its mean.
_SOURCE_SCALE_S = 3.1 * 3600
_SOURCE_PEAK = 4
_SOURCE_NO_SHARE = 0.8  # of its NOx, which is fresh


class Pollution(NamedTuple):
    """Concentrations of the pollutants that traffic emits."""

    no_ppb: Values
    no2_ppb: Values
    co_ppm: Values
    co2_ppm: Values
    bc_ug_m3: Values
    pm1_ug_m3: Values
    pm25_ug_m3: Values
    pm10_ug_m3: Values
    pn_cm3: Values


class City:
    """A background that varies over hours, and differs by a few percent between the two sites.

    `source` has the means, in kerbwatch's units, of a source that only the background site sees.
    """

    def __init__(self, seed: int, source: Mapping[str, float]) -> None:
        self._source = _source_pollution(source) if source else None
        self._source_strength = Noise(seed, "background source")
        self._city = Noise(seed, "city")
        names = ("nox", "co", "pn", "pm")
        self._regional = [Noise(seed, f"regional {name}") for name in names]
        self._local = {
            site: [Noise(seed, f"{site} {name}") for name in names]
            for site in ("kerbside", "background")
        }

    def backgrounds(
        self, time_s: Floats, vehicles_per_h: Floats, h2o_mmol_mol: Floats
    ) -> tuple[Pollution, Pollution]:
        """Return the concentrations at the background site, and at the kerbside without traffic."""
        # Traffic in the rest of the city follows the same daily pattern as in this street.
        city = (0.75 + 0.25 * vehicles_per_h / 2500) * (1 + 0.25 * self._city.smooth(time_s, 31e3))
        shared = [city * (1 + 0.12 * noise.smooth(time_s, 11e3)) for noise in self._regional]
        dry_fraction = 1 - h2o_mmol_mol / 1000

        def at_site(site: str) -> Pollution:
            nox, co, pn, pm = [
                level * (1 + 0.04 * noise.smooth(time_s, 1700))
                for level, noise in zip(shared, self._local[site], strict=True)
            ]
            nox_ppb = nox * 28e-6 / NO2_G_MOL / AIR_MOL_M3 * 1e9
            # Half of the CO and most of the CO2 are hemispheric background, and are constant.
            co_ppm = 0.125 + 0.125 * co
            co2_ppm = (420 + 15 * co) * dry_fraction
            # The city's soot comes from the same engines as its NOx.
            masses_ug_m3 = 0.6 * nox, 7 * pm, 10 * pm, 14 * pm
            return Pollution(
                0.2 * nox_ppb, 0.8 * nox_ppb, co_ppm, co2_ppm, *masses_ug_m3, 5300 * pn
            )

        background = at_site("background")
        if self._source:
            strength = self._source_strength.bursts(time_s, _SOURCE_SCALE_S, _SOURCE_PEAK)
            background = Pollution(
                *(
                    level + strength * mean
                    for level, mean in zip(background, self._source, strict=True)
                )
            )
        return background, at_site("kerbside")


def _source_pollution(means: Mapping[str, float]) -> Pollution:
    """Convert a source's means from kerbwatch's units. A PM fraction includes the finer ones."""
    for name in means:
        if name not in SOURCE_QUANTITIES:
            raise ValueError(f'a source cannot emit "{name}", only {", ".join(SOURCE_QUANTITIES)}')
    mean = dict.fromkeys(SOURCE_QUANTITIES, 0.0) | dict(means)
    nox_ppb = mean["nox"] * 1e-6 / NO2_G_MOL / AIR_MOL_M3 * 1e9
    return Pollution(
        no_ppb=_SOURCE_NO_SHARE * nox_ppb,
        no2_ppb=(1 - _SOURCE_NO_SHARE) * nox_ppb,
        co_ppm=mean["co"] * 1e-3 / CO_G_MOL / AIR_MOL_M3 * 1e6,
        co2_ppm=mean["co2"],
        bc_ug_m3=mean["bc"],
        pm1_ug_m3=mean["pm1"],
        pm25_ug_m3=max(mean["pm1"], mean["pm25"]),
        pm10_ug_m3=max(mean["pm1"], mean["pm25"], mean["pm10"]),
        pn_cm3=mean["pn"],
    )
