"""What the emission-factor methods are told, by a street's table or by the options of `analyse`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from kerbwatch.config.section import Section
from kerbwatch.model.errors import suggest
from kerbwatch.model.methods import DEFAULT_METHOD, FUELS, METHODS, SOURCES, Method, methods_named
from kerbwatch.model.sector import Sector

# No fleet comes near these; a factor beyond them was given in another unit.
EF_NOX_RANGE_G_KM = (0.001, 50.0)
FUEL_USE_RANGE_G_KM = (10.0, 2000.0)
MOST_PMF_FACTORS = 12


@dataclass(frozen=True, slots=True)
class Canyon:
    """`inlet_side_deg` is the bearing from the middle of the street straight to the inlet."""

    inlet_side_deg: float
    width_m: float
    height_m: float  # of the buildings behind the inlet
    opposite_height_m: float
    length_m: float = 50.0  # to the next junction, both ways
    inlet_height_m: float = 3.0
    speed_ms: float = 40 / 3.6
    roof_wind: float = 0.8  # of the measured wind
    traffic_turbulence: float = 1.0  # a site's factor on it


@dataclass(frozen=True, slots=True)
class Road:
    inlet_side_deg: float
    distance_m: float  # from the centre line
    width_m: float = 0.0
    length_m: float = 1000.0
    inlet_height_m: float = 3.0
    wind_height_m: float = 10.0
    roughness_m: float = 0.1
    source_height_m: float = 1.0
    initial_spread_m: float = 1.5
    mixing_height_m: float = 800.0


@dataclass(frozen=True, slots=True)
class Pmf:
    factors: int = 3
    starts: int = 20
    error: float = 0.1  # of a value
    names: tuple[str, ...] = ()  # from the smallest particles to the largest


@dataclass(frozen=True, kw_only=True)
class Settings:
    methods: tuple[str, ...] = (DEFAULT_METHOD,)
    sector: Sector | None = None
    both_sides: bool = False
    ef_nox_g_km: float | None = None
    ef_nox_by_class_g_km: tuple[float, float] | None = None  # light, heavy
    ef_nox_by_fuel_g_km: tuple[float, float] | None = None  # gasoline, diesel
    fuel: str = FUELS[0]
    fuel_use_g_km: tuple[float, float] | None = None  # light, heavy
    diesel_share: float | None = None  # of the vehicles
    shape: Canyon | Road | None = None
    pmf: Pmf = Pmf()
    least_plume_ppm: float = 20.0
    split_ms: int | None = None

    @property
    def chosen_methods(self) -> list[Method]:
        return methods_named(self.methods)

    @property
    def uses_plumes(self) -> bool:
        return any(method.uses_plumes for method in self.chosen_methods)

    def objection(self) -> str:
        """Why these do not go together; empty if they do."""
        if self.both_sides and (self.sector is None or self.sector.width_deg >= 180):
            return (
                "both sides need a wind sector of under 180 degrees, from which the wind crosses"
                " the road towards the kerbside site"
            )
        if self.both_sides and isinstance(self.shape, Canyon):
            return "the sites of a canyon cannot swap roles, as neither is upwind of the traffic"
        if self.pmf.names and len(self.pmf.names) != self.pmf.factors:
            return (
                f"PMF has {self.pmf.factors} factors, so give it as many names, or as many factors"
            )
        for what, pair in (
            ("NOx factor", self.ef_nox_by_class_g_km),
            ("fuel use", self.fuel_use_g_km),
        ):
            if pair and pair[0] > pair[1]:
                return (
                    f"the {what} of light vehicles is above that of heavy ones; are they swapped?"
                )
        return ""


def known_names(texts: Sequence[str], known: Collection[str], what: str) -> tuple[str, ...]:
    for text in (text for text in texts if text not in known):
        raise ValueError(f'unknown {what} "{text}"; {suggest(text, known)}')
    return tuple(texts)


def read_settings(section: Section, zone: str) -> dict[str, Any]:
    """The fields of `Settings`, from a street's table."""
    methods = section.texts("methods", [DEFAULT_METHOD])
    for name in methods or [""]:
        section.parse("methods", lambda text: known_names([text], METHODS, "method"), name)
    has_ef_nox = section.has("ef_nox")  # asked first, or it would pass for a misspelt ef_nox_hdv
    fields = {
        "methods": tuple(dict.fromkeys(methods)),
        "both_sides": section.switch("both_sides", False),
        "ef_nox_by_class_g_km": _pair(section, "ef_nox", "ldv", "hdv", EF_NOX_RANGE_G_KM),
        "ef_nox_by_fuel_g_km": _pair(section, "ef_nox", *FUELS, EF_NOX_RANGE_G_KM),
        "fuel": section.choice("fuel", FUELS, "fuel", FUELS[0]),
        "fuel_use_g_km": _pair(section, "fuel_use", "ldv", "hdv", FUEL_USE_RANGE_G_KM),
        "least_plume_ppm": section.amount("least_plume", "ppm", "20 ppm", 1, 5000),
        "split_ms": section.time_ms("split", zone, 0) or None,
        "shape": _shape(section),
        "pmf": _pmf(section),
    }
    if has_ef_nox:
        fields["ef_nox_g_km"] = section.amount("ef_nox", "g/km", "", *EF_NOX_RANGE_G_KM)
    elif any(
        _needs_fleet_factor(method, has_class_factors=bool(fields["ef_nox_by_class_g_km"]))
        for method in methods_named(methods)
    ):
        section.need("ef_nox", '"0.93 g/km"')
    if section.has("wind_sector"):
        fields["sector"] = section.parsed("wind_sector", Sector.parse, "")
    if section.has("diesel_share"):
        fields["diesel_share"] = section.amount("diesel_share", "%", "", 0, 100) / 100
    return fields


def _needs_fleet_factor(method: Method, has_class_factors: bool) -> bool:
    """Whether the method would give nothing without the fleet's NOx factor."""
    if has_class_factors and "class" in method.nox_factors:
        return False
    return "fleet" in method.nox_factors


def _pair(
    section: Section, stem: str, first: str, second: str, limits: tuple[float, float]
) -> tuple[float, float] | None:
    keys = f"{stem}_{first}", f"{stem}_{second}"
    if not sum(map(section.has, keys)):
        return None
    for key in keys:
        section.need(key, f'"{limits[1] / 25:g} g/km"')
    return section.amount(keys[0], "g/km", "", *limits), section.amount(
        keys[1], "g/km", "", *limits
    )


def _shape(street: Section) -> Canyon | Road | None:
    if len(kinds := [kind for kind in ("canyon", "road") if street.has(kind)]) != 1:
        return street.fail("road", "it is either a canyon or a road; keep one") if kinds else None
    with street.table(kinds[0]) as section:

        def metres(key: str, default: float | None, least: float, most: float) -> float:
            if default is None:
                section.need(key, '"20 m"')
            return section.amount(key, "m", "" if default is None else f"{default} m", least, most)

        section.need("inlet_side", '"345 deg"')
        side_deg = section.amount("inlet_side", "deg", "", 0, 360)
        inlet_m = metres("inlet_height", 3, 0.5, 30)
        if kinds == ["canyon"]:
            height_m = metres("height", None, 3, 200)
            return Canyon(
                side_deg,
                metres("width", None, 4, 200),
                height_m,
                metres("opposite_height", height_m, 3, 200),
                metres("length", 50, 5, 5000),
                inlet_m,
                section.amount("speed", "m/s", "40 km/h", 1, 45),
                section.number("roof_wind", 0.8, 0.05, 3),
                section.number("traffic_turbulence", 1, 0.1, 3),
            )
        width_m = metres("width", 0, 0, 100)
        return Road(
            side_deg,
            metres("distance", None, max(width_m / 2, 1), 500),
            width_m,
            metres("length", 1000, 50, 20_000),
            inlet_m,
            metres("wind_height", 10, 2, 100),
            metres("roughness", 0.1, 0.001, 0.3),
            metres("source_height", 1, 0.1, 5),
            metres("initial_spread", 1.5, 0.1, 10),
            metres("mixing_height", 800, 50, 4000),
        )


def _pmf(street: Section) -> Pmf:
    with street.table("pmf") as section:
        names = section.texts("names", [])
        for name in names:
            section.parse("names", lambda text: known_names([text], SOURCES, "source"), name)
        return Pmf(
            section.whole("factors", Pmf().factors, 2, MOST_PMF_FACTORS),
            section.whole("starts", Pmf().starts, 2, 200),
            section.amount("error", "%", "10 %", 0.1, 100) / 100,
            tuple(names),
        )
