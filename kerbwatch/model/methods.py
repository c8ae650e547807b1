"""The list of methods, with everything that the rest of kerbwatch needs to know about each.

A method's arithmetic is in `processing/methods`, in the module and function that have its name with
`_` for `-`. This list imports none of them, so that an acquirer can check a station file without
loading numpy. kerbwatch/processing/methods says how to add a method.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

CLASSES = ("ldv", "hdv")
FUELS = ("gasoline", "diesel")
SOURCES = (*FUELS, "background", "other")


@dataclass(frozen=True, kw_only=True)
class Method:
    """The declaration of one method."""

    name: str
    # Raise this when a change alters the method's results. A station then recomputes stored ones.
    version: int = 1
    # The report's paragraph on the method, and its warning under each table of factors.
    description: str = ""
    caveat: str = ""
    # The quantities without which it gives no factors. `kerbwatch check` looks for them.
    kerbside_needs: tuple[str, ...] = ()
    background_needs: tuple[str, ...] = ()
    # Which of the user's NOx factors its results scale with.
    nox_factors: tuple[Literal["fleet", "class", "fuel"], ...] = ()
    # The pollutant to which it relates the others, whose calibration therefore matters too.
    tracer: str = ""
    # Errors of its own that no total interval holds. They are listed as not included.
    other_errors: tuple[str, ...] = ()
    gives_factors: bool = True
    # The options of `analyse` that are an error unless a method that lists them is chosen.
    options: tuple[str, ...] = ()
    # Whether it works on increments, and so needs a background site.
    subtracts_background: bool = False
    # A station computes a slow method only once each `refit`, on a thread of its own.
    is_slow: bool = False
    # Whether it reads the weather even when there is no wind sector.
    uses_weather: bool = False
    # Whether it groups intervals by the local hour or the day type.
    uses_local_time: bool = False
    # Whether the campaign must have a modelled dilution for it.
    uses_dilution_model: bool = False
    # Whether it works on single plumes in the kerbside's readings, and not on interval means.
    uses_plumes: bool = False


_BIAS = "The method's own bias is not in the intervals."

_METHODS = (
    Method(
        name="nox-tracer",
        version=2,
        tracer="nox",
        description="nox-tracer (Imhof et al. 2003): EF = ΣΔC / ΣΔNOx × EF(NOx). Light and heavy"
        " vehicles are told apart by a regression on their counts, with each interval's dilution"
        " taken from its NOx. Every such factor scales with the NOx factors that were given.",
        kerbside_needs=("nox",),
        background_needs=("nox",),
        nox_factors=("fleet", "class"),
        subtracts_background=True,
    ),
    Method(
        name="slope",
        version=2,
        description="slope: ΔC = a + b × ΔNOx by ordinary least squares, and EF = b × EF(NOx). With"
        " one site, concentrations take the place of increments. A constant offset goes into the"
        " intercept a. Noise in NOx flattens the slope, so a reduced major axis is given too."
        " With ozone, the share of NOx emitted as NO₂ is the slope of NO₂ + O₃ on NOx, in moles"
        " (Clapp and Jenkin 2001).",
        caveat="A slope leans on the hours with most NOx. Where those have more heavy vehicles, it"
        " differs from the fleet's mean; that is not in the intervals.",
        tracer="nox",
        other_errors=("method",),
        kerbside_needs=("nox",),
        nox_factors=("fleet",),
    ),
    Method(
        name="dilution-model",
        version=2,
        other_errors=("dilution", "traffic_counts"),
        description="dilution-model (Wang et al. 2009): EF = ΣΔC / Σ(N / D), with N the traffic"
        " and D the dilution of a street model or of the user's own series.",
        caveat="Each scales with the dilution model, whose own error is not in these intervals.",
        kerbside_needs=("ldv",),
        options=("dilution",),
        subtracts_background=True,
        uses_weather=True,
        uses_local_time=True,
        uses_dilution_model=True,
    ),
    Method(
        name="carbon-balance",
        version=2,
        tracer="co2",
        description="carbon-balance (Ban-Weiss et al. 2009): EF = ΣΔC / Σ(ΔCO₂ + ΔCO) × the fuel's"
        " carbon share. With a bore for light vehicles, the rest is apportioned to diesel.",
        kerbside_needs=("co2",),
        background_needs=("co2",),
        options=("fuel", "fuel_use", "light_kerbside", "light_background"),
        subtracts_background=True,
    ),
    Method(
        name="single-site",
        version=2,
        tracer="nox",
        other_errors=("method",),
        description="single-site (Janhäll et al. 2012): the top fifth of the intervals by NO/NO₂ is"
        " set against the bottom fifth by NOx, and the ratio of the differences multiplied by"
        " EF(NOx).",
        caveat=f"{_BIAS} For PM and NO₂, which have other sources too, it can be over half.",
        kerbside_needs=("no2",),
        nox_factors=("fleet",),
        is_slow=True,
        uses_weather=True,
    ),
    Method(
        name="pmf",
        version=4,
        tracer="nox",
        other_errors=("method",),
        description="pmf (Krecl et al. 2017): a robust, uncertainty-weighted positive matrix"
        " factorisation of the size distributions. Size classes are apportioned by its profiles,"
        " and other pollutants by regression on its contributions. The sources' names are a"
        " judgement. Each fuel's part is scaled by its NOx factor.",
        caveat=_BIAS,
        kerbside_needs=("pn_sizer", "nox"),
        nox_factors=("fuel",),
        options=(
            *("pmf_factors", "pmf_starts", "pmf_names", "diesel_share", "uncertainty", "pmf_scan"),
            *("pmf_error_estimates", "pmf_resamples", "pmf_displaced", "pmf_fpeak", "pmf_weak"),
            *("pmf_bad", "pmf_error", "pmf_detection_limit", "pmf_not_robust"),
        ),
        is_slow=True,
        uses_local_time=True,
    ),
    Method(
        name="plume",
        version=2,
        tracer="co2",
        description="plume: the carbon balance of single CO₂ peaks. Here n counts plumes.",
        kerbside_needs=("co2",),
        options=("fuel", "least_plume"),
        is_slow=True,
        uses_plumes=True,
    ),
    Method(
        name="wood-smoke",
        description="wood-smoke (Sandradewi et al. 2008): the absorption exponent is"
        " ln(b470/b950) / ln(950/470), with an AE33's cross-sections of 14.54 and 7.19 m²/g. Black"
        " carbon is split into traffic and wood burning by an assumed exponent for each.",
        kerbside_needs=("bc_470",),
        gives_factors=False,
    ),
    Method(
        name="change",
        version=2,
        description="change: each series is adjusted for the weather, the hour and the day by a"
        " log-link model with a free level for each week. A step is fitted to those weekly levels,"
        " beside a trend, the season and errors that last for weeks.",
        gives_factors=False,
        options=("split",),
        is_slow=True,
        uses_weather=True,
        uses_local_time=True,
    ),
    Method(
        name="statistics",
        version=2,
        gives_factors=False,
        options=("split",),
        is_slow=True,
        uses_local_time=True,
    ),
)
METHODS = {method.name: method for method in _METHODS}
DEFAULT_METHOD = _METHODS[0].name


def methods_named(names: Iterable[str]) -> list[Method]:
    """Look up the declarations of methods, whose names must be in the list."""
    return [METHODS[name] for name in names]
