"""The quantities that are averaged and analysed, and the standard unit of each.

Values are converted to the standard unit when they are read, and are stored in it.

The quantities in `QUANTITIES` are known by their name alone. Any other pollutant is declared by the
file or the instrument that gives it, and that declaration is stored with its values. The functions
here take such declarations as their argument `declared`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache
from types import MappingProxyType
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from kerbwatch.model.sizes import MODES, channel_diameter, is_size_class

# Concentrations are compared at the EU's reference state for ambient air.
REFERENCE_CELSIUS = 20.0
REFERENCE_HPA = 1013.25
ZERO_CELSIUS_KELVIN = 273.15
REFERENCE_KELVIN = REFERENCE_CELSIUS + ZERO_CELSIUS_KELVIN
_GAS_CONSTANT = 8.314462618  # J/(mol K)
MOLAR_VOLUME_L = _GAS_CONSTANT * REFERENCE_KELVIN / REFERENCE_HPA * 10  # 24.055 l/mol

ARBITRARY_UNIT = "a.u."  # of a sensor's signal, which is kept in whatever unit it comes in


class Kind(Enum):
    GAS = auto()  # measured per mole of air
    PARTICLE = auto()  # measured per actual volume
    WEATHER = auto()
    TRAFFIC = auto()


@dataclass(frozen=True, slots=True)
class Emission:
    """How a concentration relates to an emission factor."""

    unit: str  # of the emission factor
    per_m3: float  # grams, particles, cm3 or m2 in a cubic metre of air, at a concentration of 1


@dataclass(frozen=True, slots=True)
class Quantity:
    """What is known about the values of one name."""

    kind: Kind
    unit: str  # the standard unit
    # The lowest and highest plausible values, wide enough for a tunnel and for an analyser's noise
    # about zero. A value outside them is taken for an instrument's error code.
    plausible_range: tuple[float, float]
    emission: Emission | None = None  # None if it cannot have an emission factor
    molar_mass_g: float | None = None


# Molar masses, in g/mol.
_NO_G = 30.0061
_NO2_G = 46.0055
_CO_G = 28.0101
_CO2_G = 44.0095
_CARBON_G = 12.011

NO_AS_NO2 = _NO2_G / _NO_G  # converts a mass of NO to the mass of as many moles of NO2
# The grams of carbon in a cubic metre of air that has 1 ppm of CO2, or 1 mg/m3 of CO.
CARBON_G_M3 = {"co2": _CARBON_G / MOLAR_VOLUME_L / 1000, "co": _CARBON_G / _CO_G / 1000}
CARBON_MASS_FRACTIONS = {
    "gasoline": 0.85,
    "diesel": 0.87,
}  # the mass fraction of carbon in each fuel

_MICROGRAMS = Emission("g/km", 1e-6)
_CO2_GRAMS = Emission("g/km", _CO2_G / MOLAR_VOLUME_L * 1e-3)

# Plausible ranges that several quantities share.
_TRACE_GAS = (-150, 50_000)
_PARTICLE_MASS = (-150, 50_000)
_BLACK_CARBON = (-5000, 50_000)
_MOST = 1e9  # more particles in a cm³ would coagulate at once, and more µg/m³ outweigh the air
_NOT_NEGATIVE = (0, _MOST)

QUANTITIES: dict[str, Quantity] = {
    "nox": Quantity(Kind.GAS, "ug/m3", _TRACE_GAS, _MICROGRAMS, _NO2_G),  # expressed as NO2 mass
    "no": Quantity(Kind.GAS, "ug/m3", _TRACE_GAS, _MICROGRAMS, _NO_G),
    # NO2 is NOx minus NO, which are not measured at the same moment, so it can be far below zero.
    "no2": Quantity(Kind.GAS, "ug/m3", (-5000, 50_000), _MICROGRAMS, _NO2_G),
    "o3": Quantity(Kind.GAS, "ug/m3", _TRACE_GAS, None, 47.9982),  # traffic consumes it
    "co": Quantity(Kind.GAS, "mg/m3", (-5, 900), Emission("g/km", 1e-3), _CO_G),
    "co2": Quantity(Kind.GAS, "ppm", (-50, 50_000), _CO2_GRAMS, _CO2_G),
    "pm1": Quantity(Kind.PARTICLE, "ug/m3", _PARTICLE_MASS, _MICROGRAMS),
    "pm25": Quantity(Kind.PARTICLE, "ug/m3", _PARTICLE_MASS, _MICROGRAMS),
    "pm10": Quantity(Kind.PARTICLE, "ug/m3", _PARTICLE_MASS, _MICROGRAMS),
    # PM10 minus PM1.
    "pm_nonexhaust": Quantity(Kind.PARTICLE, "ug/m3", _PARTICLE_MASS, _MICROGRAMS),
    # PM10 minus PM2.5.
    "pm_coarse": Quantity(Kind.PARTICLE, "ug/m3", _PARTICLE_MASS, _MICROGRAMS),
    "bc": Quantity(Kind.PARTICLE, "ug/m3", _BLACK_CARBON, _MICROGRAMS),
    # What an AE33 gives at 470 and 950 nm, and the two parts of bc that follow from those.
    "bc_470": Quantity(Kind.PARTICLE, "ug/m3", _BLACK_CARBON),
    "bc_950": Quantity(Kind.PARTICLE, "ug/m3", _BLACK_CARBON),
    "bc_traffic": Quantity(Kind.PARTICLE, "ug/m3", _BLACK_CARBON, _MICROGRAMS),
    "bc_wood": Quantity(Kind.PARTICLE, "ug/m3", _BLACK_CARBON),
    # Particle number, surface area and volume.
    "pn": Quantity(Kind.PARTICLE, "1/cm3", _NOT_NEGATIVE, Emission("1/km", 1e6)),
    "pa": Quantity(Kind.PARTICLE, "um2/cm3", _NOT_NEGATIVE, Emission("m2/km", 1e-6)),
    "pv": Quantity(Kind.PARTICLE, "um3/cm3", _NOT_NEGATIVE, Emission("cm3/km", 1e-6)),
    "wind_speed": Quantity(Kind.WEATHER, "m/s", (0, 90)),
    "wind_speed_scalar": Quantity(Kind.WEATHER, "m/s", (0, 90)),
    "wind_direction": Quantity(Kind.WEATHER, "deg", (0, 360)),
    **{f"sigma_{axis}": Quantity(Kind.WEATHER, "m/s", (0, 90)) for axis in "uvw"},
    "friction_velocity": Quantity(Kind.WEATHER, "m/s", (0, 90)),
    "tke": Quantity(Kind.WEATHER, "m2/s2", (0, 1e4)),
    "heat_flux": Quantity(Kind.WEATHER, "K m/s", (-100, 100)),  # kinematic, of sonic temperature
    "temperature": Quantity(Kind.WEATHER, "degC", (-90, 70)),
    "rh": Quantity(Kind.WEATHER, "%", (0, 120)),
    "pressure": Quantity(Kind.WEATHER, "hPa", (300, 1150)),
    "precipitation": Quantity(Kind.WEATHER, "mm/h", (0, 900)),
    # The signal of any sensor that reads higher on a wet road.
    "road_wetness": Quantity(Kind.WEATHER, ARBITRARY_UNIT, (-5, 1e9)),
    # Light-duty, heavy-duty and all vehicles per hour.
    "ldv": Quantity(Kind.TRAFFIC, "1/h", _NOT_NEGATIVE),
    "hdv": Quantity(Kind.TRAFFIC, "1/h", _NOT_NEGATIVE),
    "traffic": Quantity(Kind.TRAFFIC, "1/h", _NOT_NEGATIVE),
    "dilution": Quantity(Kind.TRAFFIC, "m2/s", _NOT_NEGATIVE),
}

OXIDES = ("nox", "no", "no2")  # any two give the third
BC_WAVELENGTHS = ("bc_470", "bc_950")
PRIMARY_NO2 = "primary_no2"  # a result of the method slope, and no concentration
# What may be calculated from other quantities, and from which.
DERIVED_FROM = {
    "nox": ("no2",),
    "no2": ("nox", "no"),
    "pm_nonexhaust": ("pm10", "pm1"),
    "pm_coarse": ("pm10", "pm25"),
    "bc_traffic": ("bc", *BC_WAVELENGTHS),
}
PM_DIFFERENCES = ("pm_nonexhaust", "pm_coarse")  # each is its first source minus its second

TURBULENCE = ("sigma_u", "sigma_v", "sigma_w", "friction_velocity", "tke", "heat_flux")
WIND = ("wind_speed", "wind_direction", "wind_speed_scalar", *TURBULENCE)

# The state of the air in which a reading's per-volume values were measured.
SAMPLE_TEMPERATURE = "sample_temperature"  # degC
SAMPLE_PRESSURE = "sample_pressure"  # hPa

# Further columns that a file may have. They are converted and stored, but not averaged.
AUXILIARY_QUANTITIES = {
    SAMPLE_TEMPERATURE: QUANTITIES["temperature"],
    SAMPLE_PRESSURE: QUANTITIES["pressure"],
    "sonic_temperature": QUANTITIES["temperature"],
    **{f"wind_{axis}": Quantity(Kind.WEATHER, "m/s", (-90, 90)) for axis in ("u", "v", "up")},
}


MOLAR_MASS_RANGE_G = (1.0, 1000.0)
PollutantUnit = Literal["ug/m3", "1/cm3", "um2/cm3", "um3/cm3"]


class Pollutant(Struct, frozen=True, omit_defaults=True):
    """The declaration of a pollutant that is not in `QUANTITIES`, such as NH3 or benzene.

    One with a molar mass is a gas. Any other is taken to be measured per actual volume of air, as
    particles are.
    """

    unit: PollutantUnit
    molar_mass_g: Annotated[float, Meta(ge=1, le=1000)] | None = None


Declared = Mapping[str, Pollutant]
NONE_DECLARED: Declared = MappingProxyType({})


def quantity(name: str, declared: Declared = NONE_DECLARED) -> Quantity | None:
    """Return the quantity of that name, or None for a diagnostic, which is never averaged."""
    known = _built_in(name)
    if known is None and name in declared:
        return _from_declaration(declared[name])
    return known


@lru_cache(maxsize=4096)
def _built_in(name: str) -> Quantity | None:
    if channel_diameter(name) or name in ("pn_sizer", *MODES):
        return _like_total("pn")
    return _like_total(name[:2]) if is_size_class(name) else QUANTITIES.get(name)


def is_from_sizer(name: str) -> bool:
    """Return whether the name is a size channel, or a total, size class or mode from a sizer."""
    return name not in QUANTITIES and _built_in(name) is not None


def is_size_resolved(name: str) -> bool:
    """Return whether the name is a size channel, size class or mode, and not a sizer's total."""
    return is_from_sizer(name) and name != "pn_sizer"


def _like_total(total: str) -> Quantity:
    """Return the quantity of a sizer's value that is in the unit of "pn", "pa" or "pv"."""
    # The correction for multiply charged particles can make a value negative.
    return replace(QUANTITIES[total], plausible_range=(-1e12, 1e12))


@lru_cache(maxsize=256)
def _from_declaration(pollutant: Pollutant) -> Quantity:
    same_unit = {"ug/m3": "pm10", "1/cm3": "pn", "um2/cm3": "pa", "um3/cm3": "pv"}[pollutant.unit]
    return Quantity(
        Kind.GAS if pollutant.molar_mass_g else Kind.PARTICLE,
        pollutant.unit,
        # Its usual range is not known, but codes like -999 are far below any noise around zero.
        plausible_range=(_TRACE_GAS[0], _MOST),
        emission=QUANTITIES[same_unit].emission,
        molar_mass_g=pollutant.molar_mass_g,
    )


def reference_state_factor(temperature_c: Any, pressure_hpa: Any) -> Any:
    """Return the factor (T / T0) · (p0 / p) for numbers or arrays.

    It converts a concentration per actual volume to one at the reference temperature and pressure.
    """
    return (temperature_c + ZERO_CELSIUS_KELVIN) / REFERENCE_KELVIN * (REFERENCE_HPA / pressure_hpa)


def unit_of(name: str, declared: Declared = NONE_DECLARED) -> str:
    """Return the standard unit of that name, or "" for a diagnostic."""
    known = quantity(name, declared) or AUXILIARY_QUANTITIES.get(name)
    return known.unit if known else ""


def is_plausible(name: str, value: float, declared: Declared = NONE_DECLARED) -> bool:
    """Return whether the value could be a measurement, and not an instrument's error code."""
    known = quantity(name, declared) or AUXILIARY_QUANTITIES.get(name)
    return known is None or known.plausible_range[0] <= value <= known.plausible_range[1]


def impossible_values(values: Mapping[str, float], declared: Declared) -> str:
    """Say which of the values are beyond their physical limits. It is empty if none is."""
    return ", ".join(
        f"{name} of {value:g} {unit_of(name, declared)} cannot be real"
        for name, value in values.items()
        if not is_plausible(name, value, declared)
    )


def is_pollutant(name: str, declared: Declared = NONE_DECLARED) -> bool:
    """Return whether it is a concentration of a gas or of particles."""
    known = quantity(name, declared)
    return known is not None and known.kind in (Kind.GAS, Kind.PARTICLE)


def pollutants_among(names: Iterable[str], declared: Declared) -> dict[str, Quantity]:
    """Return the names that are pollutants, each with its quantity."""
    pollutants = {}
    for name in names:
        known = quantity(name, declared)
        if known is not None and is_pollutant(name, declared):
            pollutants[name] = known
    return pollutants


def is_emitted(name: str, declared: Declared = NONE_DECLARED) -> bool:
    """Return whether it can have an emission factor. Ozone is a pollutant that cannot."""
    known = quantity(name, declared)
    return known is not None and known.emission is not None
