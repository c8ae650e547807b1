"""What an instrument's reply or stream says about its table in the station file.

The series of a Teledyne, Ecotech, Airmodus or two-axis Gill is not named, nor the model of a
streaming TSI 377x, nor the gas of an Ecotech with one value. A Gill must be streaming. Relatives of
the TSI 3783 and 3786, TEOM, MAAP, Eco Physics and Fidas may answer alike. Of Bayern-Hessen and
Modbus, only the protocol is found. A sizer's counter is taken for a total counter, and its
classifier or supply gets a comment.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

Match = re.Match[str]


class Blank(NamedTuple):
    """A key that the instrument does not tell, with an example in TOML and what to fill in."""

    key: str
    example: str
    advice: str


@dataclass(frozen=True, slots=True)
class Finding:
    """What is known of an instrument. Of its own text, only what a pattern has vetted is here."""

    what: str  # like "a Thermo 49i"
    model: str = ""  # empty if there is no driver, or if `blanks` asks for the model
    keys: Mapping[str, str | int | bool] = field(default_factory=dict)
    blanks: tuple[Blank, ...] = ()
    note: str = ""
    is_timed: bool = False  # it streams, and its `interval` must be the time between its frames


def _one_of(*models: str, advice: str) -> Blank:
    return Blank("model", f'"{models[0]}"', f"one of {', '.join(models)}; {advice}")


def _reference(example: str) -> Blank:
    advice = "needed: the temperature to which it is set to refer its volumes"
    return Blank("reference_temperature", f'"{example}"', advice)


_NORTH = Blank("north_offset", '"0 deg"', "the bearing of its north mark")
_PRESSURE = Blank("sample_pressure", '"1008 hPa"', "the site's usual pressure")
_BEHIND_A_DMA = 'If it is behind a DMA, it is the `counter` of a "dmps" or "smps" instead.'
_SAME_DRIVER = "The reply does not name the series; they all have the same driver."


def teledyne(match: Match) -> Finding:
    gas, model = ("CO", "teledyne-300") if match["gas"] == "CO" else ("NOx", "teledyne-200")
    return Finding(f"a Teledyne API {gas} analyser", model, note=_SAME_DRIVER)


def thermo(instrument_id: int, match: Match) -> Finding:
    """The i series says "iSeries 49i", and the C series "processor 49"."""
    name = match["i"] or f"{match['c']}c"
    note = "" if int(name[:2]) == instrument_id else "Compare `id` with the ID on its panel."
    return Finding(f"a Thermo {name}", f"thermo-{name}", {"id": instrument_id}, note=note)


def ecotech(match: Match) -> Finding:
    if len(match["values"].replace(",", " ").split()) == 3:
        order = Blank("order", '["no", "no2", "nox"]', "needed: the order of its three values")
        what = "an Ecotech or Monitor Labs NOx analyser"
        return Finding(what, "ecotech-9841", blanks=(order,), note=_SAME_DRIVER)
    advice = "its reply does not name the gas, and these are for O3 and for CO"
    model = _one_of("ecotech-9810", "ecotech-9830", advice=advice)
    return Finding("an Ecotech or Monitor Labs analyser", blanks=(model,), note=_SAME_DRIVER)


def hessen(match: Match) -> Finding:
    channels = [
        int(text or 1) for text in re.findall(r"(?: (\d{3}))? [+-]\d{4}[+-]\d\d ", match[0])
    ]
    values = []
    for at, channel in enumerate(channels, 1):
        is_shared = channels.count(channel) > 1
        position = f", position = {channels[:at].count(channel)}" if is_shared else ""
        example = f'{{ channel = {channel}{position}, unit = "ppb" }}'
        advice = f"write its gas, like no2, for GAS{at}, and correct the unit"
        values.append(Blank(f"values.GAS{at}", example, advice))
    bare = Blank("send_address", "false", "if it does not answer to the address of its channel")
    profile = Blank("profile", '"other"', "needed: thermo, teledyne, ecotech or other")
    return Finding(
        "an instrument that speaks Bayern-Hessen",
        "bayern-hessen",
        blanks=(profile, *values, bare),
        note="A telegram names neither the maker, nor the gases, nor their units.",
    )


def licor(match: Match) -> Finding:
    return Finding(f"a LI-COR LI-{match['model']}", f"licor-{match['model']}")


def counter(number: str) -> Finding:
    """A TSI counter, by its number in lower case."""
    blanks = (_PRESSURE,) if number in ("3010", "3022a", "3025a", "3783") else ()
    note = _BEHIND_A_DMA if number.startswith(("30", "377")) else ""
    return Finding(f"a TSI {number.upper()} counter", f"tsi-{number}", blanks=blanks, note=note)


def supply(what: str, name: str) -> Finding:
    return Finding(what, note=f'It is part of a "dmps" or "smps", as supply = "{name}".')


def ae33(match: Match) -> Finding:
    timebase_s = int(match["timebase"])
    keys = {"interval": f"{timebase_s} s"} if timebase_s < 10 else {}  # or records would be missed
    return Finding("a Magee AE33", "magee-ae33", keys)


def ae31(match: Match) -> Finding:
    blanks = (
        Blank("interval", '"5 min"', "its time base"),
        Blank("loading_k", "0.005", "needed: the loading correction for your aerosol"),
        _reference("20 degC"),
    )
    unit = "ug/m3" if "." in match["bc"] else "ng/m3"
    return Finding("a Magee AE31", "magee-ae31", {"unit": unit}, blanks)


def gill(match: Match) -> Finding:
    """Only a WindMaster sends W, and a WindSonic never sends the speed of sound or temperature."""
    if match["up"]:
        return Finding("a Gill 3-D sonic", "gill-windmaster", blanks=(_NORTH,), is_timed=True)
    model = "gill-windobserver" if match["sound"] else "gill-windsonic"
    note = "A frame does not name the model; WindSonic and WindObserver have the same driver."
    return Finding("a Gill 2-D sonic", model, blanks=(_NORTH,), note=note, is_timed=True)


def csat(model: str) -> Finding:
    head = Blank("north_offset", '"0 deg"', "the bearing to which its head points")
    return Finding(
        f"a Campbell {model.upper()}", f"campbell-{model}", blanks=(head,), is_timed=True
    )


def grimm(match: Match) -> Finding:
    return GRIMM_180 if "180" in match["model"] else Finding("a Grimm other than the EDM 180")


def partector(match: Match) -> Finding:
    return (
        Finding("a Partector other than the plain Partector 2") if match["variant"] else PARTECTOR
    )


def wxt(match: Match) -> Finding:
    parts = Blank("parts", '["wind", "air", "rain"]', "the sensors that it has")
    return Finding(
        "a Vaisala WXT",
        "vaisala-wxt",
        {"address": match["address"]},
        (_NORTH, parts),
        "It must be set to the polled ASCII protocol.",
    )


def modbus(protocol: str) -> Finding:
    return Finding(
        "a Modbus instrument with unit ID 1",
        "generic-modbus",
        {"protocol": protocol},
        note=(
            "Modbus does not name the instrument. Add its `preset` or `values`"
            ' (docs/how-to/connect-instruments.md), or write model = "teledyne-t640".'
        ),
    )


TALKING_TELEDYNE = Finding(
    "a Teledyne API analyser",
    blanks=(_one_of("teledyne-200", "teledyne-300", advice="these are for NOx and for CO"),),
    note="It sent a report by itself and so was not asked for its gas. Trying again may tell.",
)
OTHER_TELEDYNE = Finding("a Teledyne API instrument that gives neither NOx nor CO")
OTHER_THERMO = Finding(
    "a Thermo analyser that does not give its program number",
    blanks=(
        _one_of("thermo-42c", "thermo-48c", "thermo-49c", advice="see its front panel"),
        Blank("id", "42", "the instrument ID on its panel"),
    ),
)
ECO_PHYSICS = Finding(
    "an Eco Physics CLD",
    "ecophysics-cld700",
    blanks=(Blank("order", '["no2", "no", "nox"]', "of its values; confirm it with NO span gas"),),
    note="The reply does not name the model. The driver is only for the CLD 700 AL.",
)
STREAMING_377X = Finding(
    "a TSI 377x counter",
    blanks=(
        _one_of("tsi-3771", "tsi-3772", "tsi-3775", "tsi-3776", advice="its stream does not tell"),
    ),
    note=_BEHIND_A_DMA,
)
WATER_3783 = Finding(
    "a TSI water counter with the record of a 3783",
    "tsi-3783",
    blanks=(_PRESSURE,),
    note="The record does not name the model, so look at its label.",
)
WATER_3786 = Finding(
    "a TSI water counter with the record of a 3786",
    "tsi-3786",
    note="A 3781, which has no driver, sends the same record, so look at its label.",
)
TEOM = Finding(
    "a TEOM, or another instrument that speaks the AK protocol",
    "thermo-teom1400",
    blanks=(
        Blank("size", '"pm10"', "needed: pm10, pm25 or pm1, by its inlet"),
        _reference("25 degC"),
    ),
    note="The reply does not name the model. The driver is only for the TEOM 1400a and 1400ab.",
)
MAAP = Finding(
    "a Thermo MAAP, or a related monitor",
    "thermo-maap",
    blanks=(_reference("0 degC"), Blank("period", '"1 min"', "the time between its records")),
    note="The reply does not name the model. The driver is only for the MAAP 5012.",
)
NETWORK_AE33 = Finding("a Magee AE33", "magee-ae33", {"commands": "network"})
METEK = Finding(
    "a Metek USA-1",
    "metek-usa1",
    blanks=(_NORTH, Blank("axes", '["north", "east"]', "of x and y; check them against a vane")),
    is_timed=True,
)
NMEA = Finding("an anemometer that speaks NMEA", "nmea-mwv", blanks=(_NORTH,), is_timed=True)
SILENT_CSAT3 = replace(csat("csat3"), note="Set it to unprompted output, with the sync code.")
GRIMM_180 = Finding(
    "a Grimm dust monitor",
    "grimm-edm180",
    blanks=(Blank("interval", '"1 min"', "its storage interval"), _PRESSURE),
    note="The driver is only for the EDM 180.",
)
PARTECTOR = Finding(
    "a naneos Partector", "naneos-partector2", note="The driver is only for the plain Partector 2."
)
AIRMODUS = Finding(
    "an Airmodus counter",
    "airmodus-a20",
    note="The reply does not name the model; A20 and A30 have the same driver.",
)
THERMO_IQ = Finding(
    "a Thermo iQ analyser",
    "thermo-iq",
    blanks=(
        Blank(
            "values.o3",
            '{ label = "Concentration_(ppb_or_ug/m3)", unit = "ppb" }',
            "needed: each gas, with its label in the stream and the unit on the panel",
        ),
    ),
    is_timed=True,
)
BRECHTEL = Finding("a Brechtel MCPC", "brechtel-1720")
FIDAS = Finding(
    "a Palas instrument",
    "palas-fidas",
    note="The reply does not name the model. The driver is only for the Fidas 200.",
)
PICARRO = Finding(
    "a Picarro analyser",
    "picarro-crds",
    blanks=(
        Blank("columns", '["co2_dry [ppm]", "h2o [%]"]', "needed: those chosen on it, in order"),
    ),
)
