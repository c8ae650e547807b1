"""Pollutants that have no built-in name, such as `nh3 [ppb]`: their names, units and molar masses.

A column of one that cannot be used is left out with a remark, so that an odd column
does not make a table of NOx and particles unreadable.

If --column names it, or the file holds nothing else, the file is refused instead. A plain `--unit
ppb` also holds for gases with a known molar mass, except methane. Statistics like `nh3_std`, and
water vapour, are read only if --column names them. Such a pollutant's usual range is not known, so
only values below −150 are taken as impossible.
"""

import re

from kerbwatch.files.source import Source, as_argument, quoted
from kerbwatch.files.tabular.names import (
    FILLER_WORDS,
    STATISTIC_WORDS,
    is_index,
    match_key,
    split_unit,
)
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import MOLAR_MASSES_G, NoMolarMass, can_declare, declare
from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.units import normalise_unit

# Names that networks write in several words or in another language, by their `match_key`.
_ALIASES = {
    "sulphurdioxide": "so2",
    "sulfurdioxide": "so2",
    "schwefeldioxid": "so2",
    "dioxydedesoufre": "so2",
    "dióxidodeazufre": "so2",
    "rikkidioksidi": "so2",
    "hydrogensulphide": "h2s",
    "hydrogensulfide": "h2s",
    "nitrousoxide": "n2o",
    "13butadiene": "butadiene",
    "oxylene": "o_xylene",
    "mpxylene": "mp_xylene",
}
_STATISTICS = {"mean", "avg", "average", "median", "min", "max", "minimum", "maximum", "std", "sd"}
_WATER_VAPOUR = "h2o"  # which CO2 analysers report beside CO2, and is no pollutant
_METHANE = ("ch4", "methane")


def pollutant_name(heading: str) -> str:
    """Return the name under which a heading's pollutant is kept, or "" if it cannot be one."""
    name = split_unit(heading)[0].lower()
    words = re.split(r"[\s_]+", name)
    # Loggers write NH3_Avg, but organic_mass is a name of its own.
    without_filler = "_".join(word for word in words if word not in FILLER_WORDS)
    if is_index(name) or name in _STATISTICS or {"count", "counts"}.intersection(words[1:]):
        return ""
    if without_filler in MOLAR_MASSES_G:
        return without_filler
    if match_key(without_filler) in _ALIASES:
        return _ALIASES[match_key(without_filler)]
    # nox_std is a statistic, but v is vanadium and n_hexane is a gas.
    is_statistic = len(words) > 1 and (
        STATISTIC_WORDS.intersection(words[1:]) or words[0] in STATISTIC_WORDS - {"n"}
    )
    if is_statistic or name in (_WATER_VAPOUR, "length") or not can_declare(name):
        return ""
    return name


def is_concentration(unit: str) -> bool:
    """Whether a pollutant can be given in this unit."""
    return declare("gas", unit, {"gas": 1}) is not None


def is_known_gas(source: Source, name: str) -> bool:
    """Whether the name has a molar mass, built in or from --molar-mass."""
    return name in MOLAR_MASSES_G or name in dict(source.options.molar_mass)


def may_be_pollutant(source: Source, name: str, stated_unit: str) -> bool:
    """Whether a column with that name and unit is worth reading as a pollutant."""
    if is_concentration(stated_unit) or is_known_gas(source, name):
        return True
    return any(about.lower() == name for about, _ in source.options.unit)


def declare_column(
    source: Source, name: str, heading: str, stated_unit: str, line: int
) -> tuple[str, Pollutant]:
    """Return the unit of a column and its pollutant's declaration, or refuse it with the cure."""
    unit = _unit(source, name, heading, stated_unit)
    if not unit:
        source.fail(line, f"{quoted(heading)} has no unit; give it like --unit {name}=ug/m3")
    try:
        pollutant = declare(name, unit, dict(source.options.molar_mass))
    except NoMolarMass as error:
        cure = f"give it with --molar-mass {name}=G/MOL"
        gas, _, site = name.rpartition("_")
        if is_known_gas(source, gas):
            cure += f", or if {quoted(site)} is a site, give --select {as_argument(site)}"
        source.fail(line, f"{error}; {cure}")
    if pollutant is None:
        source.fail(
            line,
            f"the unit {quoted(unit)} of {quoted(heading)} is not a known concentration; say"
            f" which it is with --unit {name}=UNIT",
        )
    return unit, pollutant


def _unit(source: Source, name: str, heading: str, stated_unit: str) -> str:
    """Return the unit that the file states, or else the one from --unit."""
    options = source.options.unit
    own = [pair for pair in options if pair[0].lower() in (name, heading.lower())]
    if own:
        unit = own[-1][1]
        if is_concentration(stated_unit) and normalise_unit(unit) != normalise_unit(stated_unit):
            source.note(f"it states that {name} is in {stated_unit}; --unit is not used for that")
            return stated_unit
        source.mark_used("unit", own[-1])
        return unit
    # A unit for all columns is meant for trace gases. Methane is a thousand times as abundant.
    if not stated_unit and is_known_gas(source, name) and name not in _METHANE:
        for about, unit in reversed(options):
            if not about and is_concentration(unit):
                source.mark_used("unit", (about, unit))
                return unit
    for about, unit in options:
        if not about and normalise_unit(unit) == normalise_unit(stated_unit):
            source.mark_used("unit", (about, unit))
    return stated_unit


def note_left_out(source: Source, what: str, error: InputError) -> None:
    """Turn the refusal of a pollutant into a remark, which keeps the place and the cure."""
    reason = str(error).removeprefix(str(source.path)).lstrip(":, ")
    source.note(f"left out {what}: {reason}")
