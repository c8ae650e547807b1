"""Emission factors from the literature, with which a campaign's own are compared."""

from collections.abc import Iterator
from typing import NamedTuple

from kerbwatch.model.methods import CLASSES, FUELS


class Published(NamedTuple):
    study: str
    quantity: str
    unit: str
    fleet: str
    value: float


CITATIONS = (
    "Copenhagen: Wang et al. 2009, ACPD 9, 19545, Table 6. Birrhard and Zürich: Imhof et al. 2003,"
    " 7th ETH Conference on Combustion Generated Particles, Table 1. Gothenburg: Janhäll et al."
    " 2012, J. Environ. Monit. 14, 2488, at 1 g/km of NOx; 10–100 and 10–40 nm are its models of"
    " temperature and CO at the campaign's means. Stockholm: Krecl et al. 2017, Atmos. Environ.,"
    " Table 4. Caldecott: Ban-Weiss et al. 2009, LBNL. Their fleets are older than today's, and"
    " their counters start at different sizes."
)
_CLASSES = ("all", *CLASSES)
# For each study: its fleets, and for each quantity one factor per fleet.
_PER_KM: dict[str, tuple[tuple[str, ...], dict[str, tuple[float, ...]]]] = {
    "Copenhagen, street": (
        _CLASSES,
        {
            "nox": (0.93, 0.46, 11.9),
            "pn": (187e12, 101e12, 2206e12),
            "pv": (0.085, 0.048, 0.95),
            "pm25": (0.046, 0.020, 0.628),
        },
    ),
    "Copenhagen, highway": (
        _CLASSES,
        {
            "nox": (1.4, 0.70, 9.8),
            "pn": (215e12, 81e12, 1750e12),
            "pv": (0.029, 0.01, 0.25),
            "pm25": (0.029, 0.011, 0.233),
            "pm10": (0.131, 0.044, 1.087),
        },
    ),
    "Zürich, street": (
        _CLASSES,
        {"pn": (4.5e14, 1e14, 5.4e15), "pm10": (0.104, 0.049, 0.703), "pm1": (0.029, 0.011, 0.342)},
    ),
    "Birrhard, freeway": (
        _CLASSES,
        {
            "pn": (1.34e15, 6.5e14, 6.9e15),
            "pm10": (0.083, 0.063, 0.267),
            "pm1": (0.033, 0.016, 0.193),
        },
    ),
    "Gothenburg": (
        ("all",),
        {"pn_10_100": (1.87e14,), "pn_10_40": (1.54e14,), "pn_40_100": (3.9e13,)},
    ),
    "Stockholm, 2006": (FUELS, {"pn": (193.2e12, 591.2e12), "bc": (0.0110, 0.0948)}),
    "Stockholm, 2013": (FUELS, {"pn": (35.2e12, 333.4e12), "bc": (0.0025, 0.0234)}),
}
_PER_KG = [
    Published("Caldecott tunnel", "pn", "1/kg", "gasoline", 3.9e14),
    Published("Caldecott tunnel", "pn", "1/kg", "diesel", 3.3e15),
]


def _per_km() -> Iterator[Published]:
    for study, (fleets, factors) in _PER_KM.items():
        for quantity, values in factors.items():
            # A size class such as pn_10_100 has the unit of its first two letters.
            unit = {"pn": "1/km", "pv": "cm3/km"}.get(quantity[:2], "g/km")
            for fleet, value in zip(fleets, values, strict=True):
                yield Published(study, quantity, unit, fleet, value)


PUBLISHED = [*_per_km(), *_PER_KG]
