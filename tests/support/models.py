"""What each instrument model should give, and the keys that the tests set it up with.

The values come from the makers' manuals and from captures. They are written out here, and not
read from the drivers or the generated manual, so that the drivers are checked against them.
"""

import re
from typing import NamedTuple

from kerbwatch.simulation.catalogue import SIMULATORS


class Row(NamedTuple):
    gives: list[str]
    line: str
    interval: str
    keys: dict
    has_valves: bool


def _rows(models, gives, line, interval, /, valves=False, **keys):
    return {
        model: Row(gives.split(), line, interval, {"model": model, **keys}, valves)
        for model in models.split()
    }


ROWS = {
    **_rows(
        "teledyne-200 teledyne-200a teledyne-t200",
        "nox no no2",
        "9600 8N1, TCP 3000",
        "5 s",
        valves=True,
    ),
    **_rows(
        "teledyne-300 teledyne-300e teledyne-t300", "co", "9600 8N1, TCP 3000", "5 s", valves=True
    ),
    **_rows("thermo-42i thermo-42c", "nox no no2", "9600 8N1, TCP 9880", "5 s", valves=True, id=42),
    **_rows("thermo-48i thermo-48c", "co", "9600 8N1, TCP 9880", "5 s", valves=True, id=48),
    **_rows("thermo-49i thermo-49c", "o3", "9600 8N1, TCP 9880", "5 s", valves=True, id=49),
    **_rows(
        "thermo-iq",
        "o3",
        "9600 8N1, TCP 9881",
        "1 s",
        values={"o3": {"label": "Concentration_(ppb_or_ug/m3)", "unit": "ppb"}},
    ),
    **_rows("ecophysics-cld700", "nox no no2", "9600 7N1", "5 s", address=1),
    **_rows(
        "ecotech-9810 ecotech-serinus10 monitorlabs-9810",
        "o3",
        "9600 8N1",
        "5 s",
        valves=True,
        id=1,
    ),
    **_rows(
        "ecotech-9830 ecotech-serinus30 monitorlabs-9830",
        "co",
        "9600 8N1",
        "5 s",
        valves=True,
        id=1,
    ),
    **_rows(
        "ecotech-9841 ecotech-serinus40 monitorlabs-9841",
        "nox no no2",
        "9600 8N1",
        "5 s",
        valves=True,
        order=["no", "no2", "nox"],
    ),
    **_rows(
        "bayern-hessen",
        "nox no no2",
        "1200 7E2",
        "10 s",
        valves=True,
        profile="teledyne",
        values={"nox": {"channel": 211, "unit": "ppb"}, "no": {"channel": 212, "unit": "ppb"}},
    ),
    **_rows("licor-820 licor-830 licor-840 licor-850", "co2", "9600 8N1", "1 s"),
    **_rows(
        "picarro-crds",
        "co co2",
        "19200 8N1, TCP 51020",
        "5 s",
        columns=["co [ppm]", "co2_dry [ppm]", "h2o [%]"],
    ),
    **_rows("tsi-3010 tsi-3022a tsi-3025a", "pn", "9600 7E1", "1 s", sample_pressure="1008 hPa"),
    **_rows("tsi-3771 tsi-3772 tsi-3775 tsi-3776", "pn", "115200 8N1", "1 s"),
    **_rows("tsi-3750 tsi-3752 tsi-3756 tsi-3789", "pn", "115200 8N1", "1 s"),
    **_rows("tsi-3783", "pn", "115200 8N1", "1 s", sample_pressure="1008 hPa"),
    **_rows("tsi-3786", "pn", "115200 8N1", "1 s"),
    **_rows("airmodus-a20 airmodus-a30", "pn", "115200 8N1", "1 s"),
    **_rows("brechtel-1720", "pn", "38400 8N1", "1 s"),
    **_rows("naneos-partector2", "pn ldsa", "9600 8N1", "1 s"),
    **_rows(
        "thermo-teom1400", "pm10", "9600 8N1", "10 s", size="pm10", reference_temperature="25 degC"
    ),
    **_rows("teledyne-t640", "pm10 pm25", "115200 8N1, TCP 502", "10 s"),
    **_rows("palas-fidas", "pm1 pm25 pm10", "57600 8N1", "10 s", settling="15 min"),
    **_rows("grimm-edm180", "pm1 pm25 pm10", "9600 8N1", "1 min", sample_pressure="1008 hPa"),
    **_rows(
        "magee-ae31", "bc", "9600 8N1", "5 min", loading_k=0.005, reference_temperature="20 degC"
    ),
    **_rows("magee-ae33", "bc bc_470 bc_950", "115200 8N1, TCP 8002", "10 s"),
    **_rows("thermo-maap", "bc", "9600 7E2", "10 s", reference_temperature="0 degC"),
    **_rows(
        "gill-windsonic gill-windobserver",
        "wind_speed wind_direction",
        "9600 8N1",
        "1 s",
        north_offset="12 deg",
    ),
    **_rows("gill-windmaster", "wind_speed wind_direction", "19200 8N1", "1 s", interval="50 ms"),
    **_rows(
        "metek-usa1",
        "wind_speed wind_direction",
        "9600 8N1",
        "none",
        interval="100 ms",
        axes=["north", "east"],
    ),
    **_rows(
        "campbell-csat3",
        "wind_speed wind_direction",
        "9600 8N1",
        "none",
        interval="50 ms",
        north_offset="140 deg",
    ),
    **_rows(
        "campbell-csat3b",
        "wind_speed wind_direction",
        "115200 8N1",
        "none",
        interval="100 ms",
        north_offset="140 deg",
    ),
    **_rows("nmea-mwv", "wind_speed wind_direction", "4800 8N1", "1 s"),
    **_rows(
        "vaisala-wxt",
        "wind_speed wind_direction temperature rh pressure precipitation",
        "19200 8N1",
        "10 s",
    ),
    **_rows(
        "generic-ascii",
        "pm10",
        "9600 8N1",
        "none",
        interval="6 s",
        line="PM,{pm10 [ug/m3]},{}",
        reference_temperature="20 degC",
    ),
    **_rows(
        "generic-modbus",
        "nox no no2",
        "9600 8N1, TCP 502",
        "5 s",
        valves=True,
        preset="teledyne-t200",
        dynamic_calibration=False,
    ),
    **_rows(
        "generic-mqtt",
        "ldv",
        "a broker",
        "none",
        port="mqtt://localhost",
        topic="counts",
        interval="15 min",
        values={"ldv": {"field": "cars", "unit": "vehicles"}},
    ),
    **_rows("generic-file", "", "none", "none"),
    **_rows("dmps smps", "", "its counter's", ""),
}


def _hessen(profile, **values):
    channels = {
        gas: {"channel": n, "unit": unit} for n, (gas, unit) in enumerate(values.items(), 7)
    }
    return {"model": "bayern-hessen", "profile": profile, "values": channels}


def _preset(name, unit, **keys):
    return {"model": "generic-modbus", "preset": name, "unit": unit, **keys}


_DUST = {
    "site": "kerb",
    "model": "generic-ascii",
    "port": "/dev/serial/by-id/usb-dust",
    "interval": "6 s",
    "line": "$DATA,{record},{pm10 [ug/m3]},{pm25 [ug/m3]},{},{flow},{status}",
    "status": {"ok": ["00"], "zero": ["08"]},
    "missing": [999],
    "reference_temperature": "20 degC",
}
_CO = {
    "site": "kerb",
    "model": "generic-modbus",
    "port": "tcp://co-analyser:502",
    "values": {
        "co": {"input": 18, "unit": "ppm"},
        "temperature": {"holding": 4, "type": "int16", "scale": 0.1, "unit": "degC"},
    },
    "flags": [
        {"flag": "zero", "discrete": 15},
        {"flag": "instrument_fault", "holding": 9, "mask": 6},
    ],
}
_COUNTER = {
    "site": "kerb",
    "model": "generic-mqtt",
    "port": "mqtt://traffic.example:1883",
    "topic": "counts/main-street",
    "interval": "15 min",
    "time_field": "period.end",
    "time_marks": "end",
    "values": {
        "ldv": {"field": ["cars", "vans"], "unit": "vehicles"},
        "hdv": {"field": "lanes.0.lorries", "unit": "vehicles"},
    },
}

# Every model, an example of each generic driver, and what else changes the bytes.
SETUPS = {name: row.keys for name, row in ROWS.items() if name in SIMULATORS} | {
    "ae33 on its network port": {"model": "magee-ae33", "commands": "network"},
    "teom at ambient": ROWS["thermo-teom1400"].keys | {"reference_temperature": "ambient"},
    "wxt without crc": {"model": "vaisala-wxt", "crc": False, "north_offset": "75 deg"},
    "hessen thermo": _hessen("thermo", no="ppb", no2="ppb", nox="ppb") | {"checksum": False},
    "hessen ecotech": _hessen("ecotech", co="mg/m3") | {"mass_reference": "20 degC"},
    "modbus 42i": _preset("thermo-42i", "ppb", protocol="tcp"),
    "modbus 48i": _preset("thermo-48i", "ppm", protocol="rtu"),
    "modbus 49i": _preset("thermo-49i", "ppb", protocol="tcp"),
    "modbus t300": _preset("teledyne-t300", "ppm", protocol="tcp", dynamic_calibration=False),
    "modbus own map": _CO,
    "ascii streamed": _DUST,
    "ascii polled": _DUST | {"poll": "R\r\n"},
    "mqtt with times": _COUNTER,
}
# One of each that share a driver and a dialogue.
DISTINCT = [
    name
    for name in SETUPS
    if not re.search(
        r"-(200a?|300e?|4\dc|serinus.*|8[34]0|302\da|377[126]|375[26]|3789|a30)$|^monit", name
    )
]


def setup(name, port="/dev/absent", **keys):
    """The keys of an instrument at the site `kerb`."""
    own = SETUPS[name]
    port = own["port"] if own["model"] == "generic-mqtt" else port
    return {**own, "site": "kerb", "port": port, **keys}
