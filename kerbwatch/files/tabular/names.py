"""Recognising the built-in quantities and their units in the headings that people write."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from kerbwatch.model.quantities import AUXILIARY_QUANTITIES, quantity
from kerbwatch.model.sizes import CHANNEL, channel_diameter
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS
from kerbwatch.model.units import is_unit

# Other names for each quantity, each as its `match_key`.
_ALIASES = {
    "nox": "noxasno2 nitrogenoxides nitrogenoxidesasnitrogendioxide oxidesofnitrogen stickoxide"
    " stickstoffoxide oxydesdazote óxidosdenitrógeno ossididiazoto stikstofoxiden",
    "no": "nitricoxide nitrogenmonoxide stickstoffmonoxid monoxydedazote monóxidodenitrógeno"
    " monossidodiazoto stikstofmonoxide typpimonoksidi",
    "no2": "nitrogendioxide stickstoffdioxid dioxydedazote dióxidodenitrógeno biossidodiazoto"
    " stikstofdioxide typpidioksidi kvävedioxid",
    "o3": "ozone ozon ozono otsoni",
    "co": "carbonmonoxide kohlenmonoxid monoxydedecarbone monóxidodecarbono hiilimonoksidi",
    "co2": "carbondioxide kohlendioxid",
    "pm1": "pm1p0",
    "pm25": "pm2p5 pm25particulatematter particulatematterlessthan25microm feinstaubpm25"
    " particulespm25 pienhiukkaset25μm acceptablepm25aqispeciationmass",
    "pm10": "pm10particulatematter particulatematterlessthan10microm feinstaubpm10 particulespm10"
    " hengitettäväthiukkaset10μm pm10total010umstp",
    "bc": "ebc bc6 bc880 blackcarbon equivalentblackcarbon blackcarbonpm25 blackcarbon880nm"
    " blackcarbonpm25at880nm",
    "bc_470": "ebc470",
    "bc_950": "ebc950",
    "pn": "pnc ufp cpc particlenumber particlenumberconcentration particlecount partikelanzahl"
    " numberconcentration totalnumberconcentration totalparticlenumber totalparticlecount"
    " totalparticlenumberconcentration particleconcentration ultrafineparticles"
    " particulatenumber particulatenumberconcentration",
    "wind_speed": "ws ff wvv wspd wspeed windspd windgeschwindigkeit wige fkl010z0 vindhastighet",
    "wind_direction": "wd dd wdir winddir windrichtung wiri dkl010z0 vindriktning",
    "temperature": "t ta temp tair t2m airt airtc airtemp airtemperature temperatur"
    " lufttemperatur outdoortemperature température temperatura tre200s0",
    "rh": "hr relativehumidity humidity relhum luftfeuchte relativefeuchte ure200s0",
    "pressure": "p press pres bp airpressure atmospres barometricpressure luftdruck prestas0",
    "precipitation": "rain rainfall precip prec niederschlag rre150z0",
    "road_wetness": "roadsurfacewetness surfacewetness wetroad",
    "wind_u": "ux",
    "wind_v": "uy",
    "wind_up": "uz",
    "sonic_temperature": "ts tsonic",
    "traffic": "kfz qkfz ntotal vehicles allvehicles allmotorvehicles totalvolume totalflow"
    " trafficvolume trafficflow trafficcount",
    "ldv": "ldvs trafficldv nli light lightvehicles lightduty lightdutyvehicles",
    "hdv": "hdvs traffichdv nhe heavy heavyvehicles heavyduty heavydutyvehicles"
    " lkw qlkw sv schwerverkehr",
    # Classes that add up to ldv or to hdv, if the file does not have those themselves.
    "+ldv": "car cars pkw qpkw passengercars carsandtaxis taxi taxis van vans lgv lgvs lcv lfw"
    " motorcycle motorcycles motorbikes twowheeledmotorvehicles mot pma",
    "+hdv": "hgv hgvs allhgvs lorry lorries truck trucks bus buses coaches busesandcoaches loa lzg",
}
_NAME_BY_ALIAS = {
    alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()
} | {name.replace("_", ""): name for name in _ALIASES if not name.startswith("+")}
# These are too short to be trusted without a unit: "t" may be the time, and "hr" the hour.
_NEEDS_UNIT = {"t", "ta", "p", "ts", "hr", "bp", "pa", "pv"}
_MAX_ALIAS_WORDS = 8
# Words that add nothing to a name, as in "NOx hourly mean".
FILLER_WORDS = {
    *("avg", "mean", "average", "conc", "concentration", "hourly", "measured", "modelled"),
    *("modeled", "value", "mass", "ambient", "wvt", "tot", "sum", "mq", "det", "count", "counts"),
    "vehicles",
}
# These add nothing to the name of a count or of rain, but NO2_count is not NO2.
_WORDS_OF_AMOUNTS = {"tot", "sum", "count", "counts", "vehicles"}
_AMOUNTS = {"pn", "precipitation", "traffic", "ldv", "hdv", "+ldv", "+hdv"}
# With these words, a temperature, humidity or pressure is an instrument's and not the weather's.
_WITHIN_INSTRUMENT = {"internal", "sample", "case", "cell", "box", "board", "inlet"}
# Words for a number that is derived from a concentration or describes its method, and is not one.
INDEX_WORDS = {
    *("aqi", "aqhi", "daqi", "caqi", "nowcast", "index", "indice", "subindex"),
    *("mdl", "lod", "loq", "detection", "limit", "threshold", "nachweisgrenze", "grenzwert"),
}
# Words that make a column a statistic of a quantity, a flag on it, or something else than it.
STATISTIC_WORDS = INDEX_WORDS | {
    *("min", "max", "std", "sd", "stdev", "flag", "flags", "qc", "status", "unit", "units", "err"),
    *("error", "unc", "uncertainty", "n", "valid", "v", "k", "speed", "emis", "raw"),
    *("minimum", "maximum", "median", "stddev", "deviation", "sigma", "var", "variance", "qa"),
    *("percentile", "p05", "p25", "p75", "p95", "p98", "validity", "capture", "coverage"),
    *("running", "rolling", "longer", "8h", "8hr"),
}
# Words that say how a quantity was measured or averaged, and so are not the name of a site.
_DESCRIPTION = re.compile(
    r"(\b(av|ave|avr|mw|mittel|mittelwert|moy|moyenne|media|smp|1 ?h|1 ?hr|1 hour|h1|hour|hr"
    r"|\d+min|min\d+|daily|24 ?h|24 ?hr|final|ratified|validated|corr|corrected|calibrated|ber"
    r"|local conditions|lc|stp|principal|resultant|scalar|cpc|smps)\b ?)+"
)
_INTERVAL = re.compile(r"(\d*)(min|minutes?|h|hrs?|hours?|hourly|d|days?|daily)(\d*)")
# Outside brackets, these are more likely words than units.
_WORDS_LIKE_UNITS = ("min", "hr", "h", "s", "v", "d", "m", "vehicles")
_WITH_BRACKETS = re.compile(r"(.*?)[\s_]*(?:\[([^\[\]]*)\]|\(([^()]*)\))[\s_]*(.*)")
_BC_AT_WAVELENGTH = re.compile(r"e?bc([3-9]\d\d)(?:nm)?")
_LENGTH_CLASS = re.compile(
    r"(?:([<>≤≥])=?\s*)?(\d+\.?\d*)\s*(?:c?m)?\s*(?:(?:-|to)\s*(\d+\.?\d*)|(\+))?\s*(c?m)(\+)?"
)


class Heading(NamedTuple):
    """What a column's heading means.

    `name` is that of a quantity, or is empty if none was recognised. For traffic it can also be
    "+ldv" or "+hdv", a class such as vans that is one part of `ldv` or `hdv`, or "length", a class
    of vehicles whose lengths are in `length_range_m`.
    """

    name: str
    unit: str = ""
    qualifier: str = ""  # the rest of the heading, which may name a site or a lane
    length_range_m: tuple[float, float] = (0, 0)


@lru_cache(maxsize=1024)  # the search for the headings tries the same cells many times
def match_key(text: str) -> str:
    """Return only the letters and digits, in lower case, so that spellings can be compared."""
    return "".join(words_of(text))


def is_description(qualifier: str) -> bool:
    """Whether the rest of a heading only describes the values, as "1h" or "corrected" do."""
    return _DESCRIPTION.fullmatch(qualifier) is not None


def is_described(heading: Heading) -> bool:
    """Whether the heading is a quantity with a description. In cars_hr, that would be a unit."""
    is_rate = heading.name in _AMOUNTS - {"pn"}
    return not is_rate and is_description(heading.qualifier)


def is_index(text: str) -> bool:
    """Whether the text names an index such as the AQI, or a limit."""
    return not INDEX_WORDS.isdisjoint(words_of(text))


def interval_ms(text: str) -> int:
    """Return the length of an interval like "min30", "1 Hr" or "daily", or 0 for other text."""
    match = _INTERVAL.fullmatch(match_key(text))
    if not match or (len(match[2]) < 4 and not match[1] and not match[3]):
        return 0
    unit_ms = {"m": MINUTE_MS, "h": HOUR_MS, "d": DAY_MS}[match[2][0]]
    return int(match[1] or match[3] or 1) * unit_ms


@lru_cache(maxsize=1024)
def split_unit(text: str) -> tuple[str, str]:
    """Split a heading into its name and the unit that it states, which may be empty."""
    text = unicodedata.normalize("NFKC", text).strip()
    match = _WITH_BRACKETS.fullmatch(text)
    if match:
        before, in_square, in_round, after = match.groups("")
        name = f"{before} {after}".strip()
        if is_unit(in_square or in_round):
            return name, in_square or in_round
        # Square brackets always hold a unit, and round ones do if their text looks like one.
        if in_square or re.search(r"[/%°]|-\d", in_round):
            return name, (in_square or in_round).strip()
    for gap in re.finditer(r"[\s_,/]+(?:in\s)?", text):
        rest = text[gap.end() :]
        if gap.start() and is_unit(rest) and rest.lower() not in _WORDS_LIKE_UNITS:
            return text[: gap.start()], rest
    return text, ""


def parse_heading(text: str, default_unit: str = "") -> Heading:
    """Recognise a heading. `default_unit` is one that the file states elsewhere for the column."""
    length_range_m = _parse_length_class(text)
    if length_range_m:
        return Heading("length", length_range_m=length_range_m)
    name, unit = split_unit(text)
    unit = unit or default_unit
    if is_index(unit):
        return Heading("", unit)
    exact = name.lower().replace(" ", "_")
    diameter_nm = channel_diameter(exact)
    if diameter_nm:
        return Heading(f"{CHANNEL}_{diameter_nm:g}", unit)  # 100.0 and 100 are one channel
    wavelength = _BC_AT_WAVELENGTH.fullmatch(match_key(name))
    if wavelength:
        return Heading({"470": "bc_470", "880": "bc", "950": "bc_950"}.get(wavelength[1], ""), unit)
    if (quantity(exact) or exact in AUXILIARY_QUANTITIES) and (
        is_unit(unit) or exact not in _NEEDS_UNIT
    ):
        is_pressure = exact == "pa" and "cm" not in unit  # and not particle surface, in um2/cm3
        return Heading("pressure" if is_pressure else exact, unit)
    return _find_alias(name, unit)


def _find_alias(name: str, unit: str) -> Heading:
    """Find the longest run of words, at the start or the end of a name, that is a known alias."""
    words = words_of(re.sub(r"(?i)\bpm[ _]?1[._,]0\b", "pm1", name))  # or PM1.0 would become pm10
    # In "Daily Mean PM2.5 Concentration" the name starts at the third word.
    is_preface = [word in FILLER_WORDS or is_description(word) for word in words]
    after_preface = [*is_preface, False].index(False)
    for length in range(min(len(words), _MAX_ALIAS_WORDS), 0, -1):
        for start in (0, len(words) - length, min(after_preface, len(words) - length)):
            alias = "".join(words[start : start + length])
            if alias not in _NAME_BY_ALIAS:
                continue
            other_words = words[:start] + words[start + length :]
            if _NAME_BY_ALIAS[alias] not in _AMOUNTS and _WORDS_OF_AMOUNTS.intersection(
                other_words
            ):
                continue
            is_weather = _NAME_BY_ALIAS[alias] in ("temperature", "rh", "pressure")
            if is_weather and _WITHIN_INSTRUMENT.intersection(other_words):
                continue
            rest = [word for word in other_words if word not in FILLER_WORDS]
            is_per_hour = alias.startswith("q") and rest == ["hr"]  # as in Berlin's q_kfz_mq_hr
            is_named_twice = _NAME_BY_ALIAS.get("".join(rest)) == _NAME_BY_ALIAS[alias]
            if is_per_hour or is_named_twice:  # the latter as in "Ozone (O3)"
                rest = []
            may_mean_number = alias == "no" and (bool(rest) or name.endswith("."))  # "Sample No"
            lacks_unit = (alias in _NEEDS_UNIT or may_mean_number) and not is_unit(unit)
            if not lacks_unit and not STATISTIC_WORDS.intersection(rest):
                return Heading(_NAME_BY_ALIAS[alias], unit, " ".join(rest))
    return Heading("", unit)


def words_of(text: str) -> list[str]:
    """Return the runs of letters and digits, in lower case."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).lower())


def _parse_length_class(text: str) -> tuple[float, float] | None:
    """Return the bounds in m of a class of vehicles like "521 - 660 cm", "1160+ cm" or "<5.8 m"."""
    match = _LENGTH_CLASS.fullmatch(text.strip().lower().replace(",", "."))
    if not match:
        return None
    sign, first, second, plus, unit, plus_after_unit = match.groups()
    per_metre = 100 if unit == "cm" else 1
    first_m, second_m = float(first) / per_metre, float(second or "inf") / per_metre
    if sign in ("<", "≤"):
        return 0, first_m
    is_range = sign or second or plus or plus_after_unit
    return (first_m, second_m) if is_range else None
