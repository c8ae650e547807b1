"""What the simulated street's vehicles emit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kerbwatch.config.simulation import FLEET_QUANTITIES, Simulation
from kerbwatch.simulation.designs import Design, Vehicle
from kerbwatch.simulation.elementwise import Floats, Values
from kerbwatch.simulation.noise import Noise
from kerbwatch.simulation.traffic import Traffic

NO_G_MOL = 30.0061
NO2_G_MOL = 46.0055
CO_G_MOL = 28.0101
CO2_G_MOL = 44.0095

_SCATTER = 0.1
_SCATTER_SCALE_S = 2500
_REFERENCE_C = 10.0  # factors that depend on temperature have the design's values here


class Exhaust(NamedTuple):
    """The number of vehicles of one class in an hour, and what they emit per km in that hour."""

    vehicles: Values
    no_mol: Values
    no2_mol: Values
    co_mol: Values
    co2_mol: Values
    bc_g: Values
    pm1_g: Values
    pm25_g: Values
    pm10_g: Values
    particles: Values


def scaled(exhaust: Exhaust, ratios: Mapping[str, Values]) -> Exhaust:
    """Return the exhaust with the named quantities multiplied by their ratios.

    NO2 follows NOx unless it is named, and NO is the rest. A PM fraction that is not named changes
    by the same mass as the next finer one. No part can exceed the whole that it belongs to.
    """
    nox_ratio = ratios.get("nox", 1.0)
    nox_mol = nox_ratio * (exhaust.no_mol + exhaust.no2_mol)
    no2_mol = np.minimum(ratios.get("no2", nox_ratio) * exhaust.no2_mol, nox_mol)
    pm1_g = ratios.get("pm1", 1.0) * exhaust.pm1_g
    pm25_g = exhaust.pm25_g + pm1_g - exhaust.pm1_g
    if "pm25" in ratios:
        pm25_g = ratios["pm25"] * exhaust.pm25_g
    pm10_g = exhaust.pm10_g + pm25_g - exhaust.pm25_g
    if "pm10" in ratios:
        pm10_g = ratios["pm10"] * exhaust.pm10_g
    return Exhaust(
        vehicles=exhaust.vehicles,
        no_mol=nox_mol - no2_mol,
        no2_mol=no2_mol,
        co_mol=ratios.get("co", 1.0) * exhaust.co_mol,
        co2_mol=ratios.get("co2", 1.0) * exhaust.co2_mol,
        bc_g=ratios.get("bc", 1.0) * exhaust.bc_g,
        pm1_g=np.minimum(pm1_g, np.minimum(pm25_g, pm10_g)),
        pm25_g=np.minimum(pm25_g, pm10_g),
        pm10_g=pm10_g,
        particles=ratios.get("pn", 1.0) * exhaust.particles,
    )


class Fleet:
    """The street's vehicles, whose emissions vary slowly by 10 % around the true factors."""

    def __init__(self, seed: int, design: Design, simulation: Simulation) -> None:
        self._changes = sorted(simulation.fleet_changes, key=lambda change: change.at_ms)
        self._percent_per_degree = simulation.percent_per_degree
        for by_name in (self._percent_per_degree, *(change.ratios for change in self._changes)):
            for name in by_name:
                if name not in FLEET_QUANTITIES:
                    known = ", ".join(FLEET_QUANTITIES)
                    raise ValueError(f'the factor of "{name}" cannot be changed, only of {known}')
        self._design = design
        self._traffic = Traffic(seed)
        names = ("nox", "no2", "co", "pn", "co2", "soot", "dust")
        self._scatter = [Noise(seed, f"{name} scatter") for name in names]

    def exhaust(
        self, time_s: Floats, hour_of_week: Floats, celsius: Floats
    ) -> tuple[Exhaust, Exhaust]:
        """Return the exhaust of the light and of the heavy vehicles."""
        light, heavy = self._traffic.vehicles_per_h(time_s, hour_of_week)
        flows = [
            light_weight * light + heavy_weight * heavy
            for light_weight, heavy_weight in self._design.flow_weights
        ]
        nox, no2, co, pn, co2, soot, dust = [
            1 + _SCATTER * noise.smooth(time_s, _SCATTER_SCALE_S) for noise in self._scatter
        ]
        pn *= np.exp(self._design.pn_change_per_kelvin * celsius)

        def emitted(vehicle: Vehicle, count: Floats) -> Exhaust:
            nox_mol = count * nox * vehicle.nox_g_km / NO2_G_MOL
            no2_mol = nox_mol * no2 * vehicle.no2_share
            # PM2.5 and PM10 are PM1 plus a coarser part, so PM1 ≤ PM2.5 ≤ PM10 at any scatter.
            pm1_g = count * soot * vehicle.pm1_g_km
            return Exhaust(
                count,
                nox_mol - no2_mol,
                no2_mol,
                count * co * vehicle.co_g_km / CO_G_MOL,
                count * co2 * vehicle.co2_g_km / CO2_G_MOL,
                count * soot * vehicle.bc_g_km,
                pm1_g,
                pm1_g + count * dust * (vehicle.pm25_g_km - vehicle.pm1_g_km),
                pm1_g + count * dust * (vehicle.pm10_g_km - vehicle.pm1_g_km),
                count * pn * vehicle.pn_km,
            )

        first, second = map(emitted, self._design.vehicles, flows)
        for change in self._changes:
            is_after = time_s >= change.at_ms / 1000
            first, second = (
                Exhaust(*np.where(is_after, scaled(one, change.ratios), one))
                for one in (first, second)
            )
        if self._percent_per_degree:
            ratios = {
                name: (1 + percent / 100) ** (celsius - _REFERENCE_C)
                for name, percent in self._percent_per_degree.items()
            }
            first, second = scaled(first, ratios), scaled(second, ratios)
        return first, second

    def modes(self, first_pn: Values, second_pn: Values) -> list[Values]:
        """Return the particle number in each traffic mode, given the number from each class."""
        first, second = self._design.vehicles
        return [
            first_pn * first_share + second_pn * second_share
            for first_share, second_share in zip(first.mode_shares, second.mode_shares, strict=True)
        ]
