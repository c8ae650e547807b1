"""The codes in the long tables of the EEA, of the US EPA's AQS and of Madrid.

An EEA site is the sampling point, or the station if its points each measure another pollutant. A
negative `Validity` is invalid. The EEA's table definition gives UTC+1 for the hourly data of its
CSV files; that it holds for Parquet too is second-hand. Its daily rows are in each country's own
zone.

An AQS site is its state, county and number, like `01-073-0023`. Masses at 25 °C are converted only
with --volume-at.
"""

import re
from collections.abc import Collection

from kerbwatch.files.tabular.names import interval_ms, match_key
from kerbwatch.model.time import DAY_MS, HOUR_MS

EEA_SPECIES = {
    "1": "so2",
    "5": "pm10",
    "7": "o3",
    "8": "no2",
    "9": "nox",
    "10": "co",
    "20": "benzene",
    "21": "toluene",
    "35": "nh3",
    "38": "no",
    "391": "bc",
    "6001": "pm25",
    "6002": "pm1",
}
AQS_SPECIES = {
    "42101": "co",
    "42401": "so2",
    "42601": "no",
    "42602": "no2",
    "42603": "nox",
    "44201": "o3",
    "81102": "pm10",
    "85101": "pm10",
    "88101": "pm25",
    "88502": "pm25",
    "61101": "wind_speed",
    "61102": "wind_direction",
    "61103": "wind_speed",
    "61104": "wind_direction",
    "62101": "temperature",
    "62201": "rh",
    "64101": "pressure",
}
# Madrid's files state no units.
MADRID_SPECIES = {
    "1": "so2 [ug/m3]",
    "6": "co [mg/m3]",
    "7": "no [ug/m3]",
    "8": "no2 [ug/m3]",
    "9": "pm25 [ug/m3]",
    "10": "pm10 [ug/m3]",
    "12": "nox [ug/m3]",
    "14": "o3 [ug/m3]",
}
AQS_UNITS = {
    "001": "ug/m3 (25 C)",
    "007": "ppm",
    "008": "ppb",
    "011": "m/s",
    "012": "mph",
    "013": "knots",
    "014": "deg",
    "015": "degF",
    "016": "mbar",
    "017": "degC",
    "019": "%",
    "105": "ug/m3",
}
_AQS_DURATIONS_MS = {"1": HOUR_MS, "7": DAY_MS}
_EEA_POLLUTANT_URL = re.compile(
    r"https?://dd\.eionet\.europa\.eu/vocabulary\w*/aq/pollutant/(\d+).*"
)
# A station's code within a sampling point's: DEBB007 in DE/SPO.DE_DEBB007_NO2_dataGroup1.
_EEA_STATION = re.compile(r"(?<![A-Z\d])(?!SP)(?:[A-Z]{2}[A-Z\d]{2,4}\d[A-Z]?|\d{8})(?![A-Z\d])")


def species_name(text: str, codes: dict[str, str]) -> str:
    """Return the name for a species' code or the EEA's address of it, or else the text itself."""
    address = _EEA_POLLUTANT_URL.fullmatch(text)
    if address:
        return EEA_SPECIES.get(address[1], text)
    return codes.get(text.removesuffix(".0"), text)  # pandas may have saved the codes as decimals


def eea_station(sampling_point: str) -> str:
    """Return the code of a sampling point's station, or the point itself if it shows none."""
    match = _EEA_STATION.search(sampling_point)
    return match[0] if match else sampling_point


def aqs_site(state: str, county: str, number: str) -> str:
    """Return a site's whole code, since its number is unique only within its county."""
    return f"{state:0>2}-{county:0>3}-{number:0>4}"


def is_daily_summary(headings: Collection[str]) -> bool:
    """Whether these are the headings of AQS's daily values, which may be days apart."""
    keys = set(map(match_key, headings))
    return {"poc", "datelocal", "arithmeticmean"} <= keys or {"poc", "dailyobscount"} <= keys


def duration_ms(text: str) -> int:
    """Return the length of a sample like "24 HOUR" or "8-HR RUN AVG", or 0 if it is not known."""
    length = re.match(r"\d+[ -]?[A-Za-z]+", text)
    return interval_ms(length[0]) if length else _AQS_DURATIONS_MS.get(text, 0)
