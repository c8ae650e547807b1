"""What people call our quantities, in headings and in a column of species."""

import re
import unicodedata
from typing import NamedTuple

from kerbwatch.model.quantities import EXTRAS, quantity
from kerbwatch.model.sizes import CHANNEL, channel_diameter
from kerbwatch.model.units import is_unit

_ALIASES = {
    "nox": "noxasno2 nitrogenoxides nitrogenoxidesasnitrogendioxide oxidesofnitrogen stickoxide",
    "no": "nitricoxide nitrogenmonoxide stickstoffmonoxid",
    "no2": "nitrogendioxide stickstoffdioxid",
    "o3": "ozone ozon",
    "co": "carbonmonoxide kohlenmonoxid",
    "co2": "carbondioxide kohlendioxid",
    "pm1": "pm1p0",
    "pm25": "pm2p5 pm25particulatematter particulatematterlessthan25microm",
    "pm10": "pm10particulatematter particulatematterlessthan10microm",
    "bc": "ebc bc6 bc880 blackcarbon equivalentblackcarbon",
    "pn": "pnc ufp cpc particlenumber particlenumberconcentration particlecount partikelanzahl",
    "wind_speed": "ws ff wvv wspd wspeed windspd windgeschwindigkeit",
    "wind_direction": "wd dd wdir winddir windrichtung",
    "temperature": "t ta temp tair t2m airt airtc airtemp airtemperature temperatur",
    "rh": "relativehumidity humidity relhum",
    "pressure": "p press pres bp airpressure atmospres barometricpressure luftdruck",
    "precipitation": "rain rainfall precip niederschlag",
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
_NAMES = {
    alias: name
    for name, aliases in _ALIASES.items()
    for alias in (*aliases.split(), name.replace("_", ""))
    if not alias.startswith("+")
}
# Too short to be trusted without a unit that fits: "t" may be time, and "no" a row's number.
_NEEDS_UNIT = {"t", "ta", "p", "ts", "hr", "bp", "pa", "pv"}
_NAMES["hr"] = "rh"
FILLER_WORDS = {
    *("avg", "mean", "average", "conc", "concentration", "hourly", "measured", "modelled"),
    *("modeled", "value", "mass", "ambient", "wvt", "tot", "sum", "mq", "det", "count", "counts"),
    "vehicles",
}
STATISTIC_WORDS = {
    *("min", "max", "std", "sd", "stdev", "flag", "flags", "qc", "status", "unit", "units", "err"),
    *("error", "unc", "uncertainty", "n", "valid", "v", "k", "speed", "emis", "raw"),
}
_RATHER_WORDS = ("min", "hr", "h", "s", "v", "d", "m", "vehicles")  # than units, outside brackets
_UNIT = re.compile(r"(.*?)[\s_]*(?:\[([^\[\]]*)\]|\(([^()]*)\))[\s_]*(.*)")
_LENGTHS = re.compile(
    r"(?:([<>≤≥])=?\s*)?(\d+\.?\d*)\s*(?:c?m)?\s*(?:(?:-|to)\s*(\d+\.?\d*)|(\+))?\s*(c?m)(\+)?"
)


class Heading(NamedTuple):
    name: str  # ours, or "+ldv", "+hdv", or "length"; empty if it is none
    unit: str = ""
    label: str = ""  # the rest of the heading, which may name a site or a lane
    lengths_m: tuple[float, float] = (0, 0)


def key(text: str) -> str:
    """Only its letters and digits, in lower case."""
    return "".join(_words(text))


def without_unit(text: str) -> tuple[str, str]:
    """The heading's name, and the unit that it states."""
    text = unicodedata.normalize("NFKC", text).strip()
    if (parts := _UNIT.fullmatch(text)) and is_unit(inside := parts[2] or parts[3] or ""):
        return f"{parts[1]} {parts[4]}".strip(), inside
    if parts and (parts[2] or re.search("[/%°]|-\\d", parts[3] or "")):  # one that we do not know
        return f"{parts[1]} {parts[4]}".strip(), (parts[2] or parts[3]).strip()
    for gap in re.finditer(r"[\s_,/]+(?:in\s)?", text):
        rest = text[gap.end() :]
        if gap.start() and is_unit(rest) and rest.lower() not in _RATHER_WORDS:
            return text[: gap.start()], rest
    return text, ""


def parse_heading(text: str, unit_elsewhere: str = "") -> Heading:
    if lengths := _lengths(text):
        return Heading("length", "", "", lengths)
    name, unit = without_unit(text)
    unit, exact = unit or unit_elsewhere, name.lower().replace(" ", "_")
    if diameter_nm := channel_diameter(exact):
        return Heading(f"{CHANNEL}_{diameter_nm:g}", unit)  # 100.0 and 100 are one channel
    if (quantity(exact) or exact in EXTRAS) and (is_unit(unit) or exact not in _NEEDS_UNIT):
        is_pressure = exact == "pa" and "cm" not in unit
        return Heading("pressure" if is_pressure else exact, unit)
    words = _words(re.sub(r"(?i)\bpm[ _]?1[._,]0\b", "pm1", name))
    # The longest run of words that is a name, at the start or at the end.
    for length in range(min(len(words), 8), 0, -1):
        for start in dict.fromkeys((0, len(words) - length)):
            alias = "".join(words[start : start + length])
            rest = [
                word for word in words[:start] + words[start + length :] if word not in FILLER_WORDS
            ]
            is_hourly = alias.startswith("q") and rest == ["hr"]  # as Berlin's counts are
            if is_hourly or (rest and _NAMES.get("".join(rest), "-") == _NAMES.get(alias)):
                rest = []
            if alias in _NAMES and not STATISTIC_WORDS.intersection(rest):
                if (
                    alias in _NEEDS_UNIT or (alias == "no" and (rest or name.endswith(".")))
                ) and not is_unit(unit):
                    continue
                return Heading(_NAMES[alias], unit, " ".join(rest))
    return Heading("", unit)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).lower())


def _lengths(text: str) -> tuple[float, float] | None:
    """A class of vehicles like "521 - 660 cm", "1160+ cm" or "<5.8 m"."""
    if not (match := _LENGTHS.fullmatch(text.strip().lower().replace(",", "."))):
        return None
    sign, first, second, plus, unit, late_plus = match.groups()
    first_m, second_m = (
        float(one or "inf") / (100 if unit == "cm" else 1) for one in (first, second)
    )
    if sign in ("<", "≤"):
        return 0, first_m
    return (first_m, second_m) if sign or second or plus or late_plus else None
