"""The Modbus maps of known instruments. Status bits and coils have their addresses on the wire.

The Teledyne presets read range 1, in ppb on the T200 and in ppm on the T300, whatever the panel
shows. NumaView software on an N300 has a setting `modbusUseUserUnits`, whose effect is unconfirmed.
No register shows whether `DYN_ZERO` or `DYN_SPAN` is on (SETUP, MORE, VARS on the panel).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE


class Limits(NamedTuple):
    """The range that a register's value must lie in, even while the instrument warms up."""

    name: str
    lowest: float
    highest: float


@dataclass(frozen=True, slots=True)
class Preset:
    """One model's map. Each value is a 32-bit float in two input registers."""

    registers: Mapping[str, tuple[int, str]]  # each value's number and unit
    bits: Mapping[int, str]  # the flag of each status bit
    valves: Mapping[str, int]  # no other coil is ever written: some change the calibration
    housekeeping: Mapping[int, Limits] = field(default_factory=dict)


_ZERO, _SPAN, _FLOW, _FAULT = flags.ZERO, flags.SPAN, flags.SAMPLE_FLOW, flags.INSTRUMENT_FAULT
_CELL, _BENCH, _BOX = "cell_pressure", "bench_temperature", "box_temperature"
_ADVISORY = "warning_pending"  # for a part that ambient readings do not depend on

_THERMO_VALVES = {_ZERO: 101, _SPAN: 102}
_PANEL = ""  # the unit is set on the panel, and is in no register
_INTERNAL = Limits("internal temperature", 1, 80)
_BENCH_TEMPERATURE = Limits("bench temperature", 1, 80)
_BENCH_PRESSURE = Limits("pressure", 250, 1200)  # mmHg

# From karateboy/Datalogger2, conf/TcpModbus. The general alarm is left out, because a high
# concentration sets it too.
THERMO_PRESETS = {
    "thermo-42i": Preset(
        {"no": (1, _PANEL), "no2": (3, _PANEL), "nox": (5, _PANEL)},
        {3: flags.SERVICE, 5: _ZERO, 6: _SPAN, 37: flags.CALIBRATION}  # 37 is purge
        | dict.fromkeys((7, 8, 10), "single_channel")  # only NO, NOx or the prereactor is measured
        | dict.fromkeys((22, 23, 24), "cell_temperature")
        | {25: "converter_temperature", 28: _CELL, 29: _FLOW, 30: "ozone_flow"}
        | {31: _FAULT, 32: _FAULT},  # motherboard, interface board
        _THERMO_VALVES,
        {
            35: _INTERNAL,
            37: Limits("chamber temperature", 1, 80),
            41: Limits("converter temperature", 1, 800),
            49: Limits("chamber pressure", 10, 1200),
        },
    ),
    "thermo-48i": Preset(
        {"co": (1, _PANEL)},
        {3: flags.SERVICE, 5: _ZERO, 6: _SPAN}
        | {22: flags.CALIBRATION, 23: flags.CALIBRATION}  # purge, scrubber test
        | {11: _BENCH, 12: _BENCH, 13: _CELL, 14: _FLOW, 15: "lamp", 16: "motor_speed"}
        | {18: _FAULT, 19: _FAULT},  # motherboard, interface board
        _THERMO_VALVES,
        {15: _INTERNAL, 17: _BENCH_TEMPERATURE, 25: _BENCH_PRESSURE},
    ),
    "thermo-49i": Preset(
        {"o3": (1, _PANEL)},
        {2: flags.SERVICE, 4: _ZERO, 5: _SPAN}
        | dict.fromkeys(range(7, 13), flags.CALIBRATION)  # the ozonator's five levels, and purge
        | {16: _BENCH, 17: _BENCH, 18: _ADVISORY}  # 18 is the ozonator lamp's temperature
        | {19: _CELL, 20: _FLOW, 21: _FLOW, 22: "lamp", 23: "lamp"}
        | {32: _FAULT, 33: _FAULT},  # motherboard, interface board
        _THERMO_VALVES,
        {21: _BENCH_PRESSURE, 23: _BENCH_TEMPERATURE, 25: Limits("lamp temperature", 1, 100)},
    ),
}

# From the T300's manual (06864, appendix A-7), and for the T200 from karateboy/Datalogger2.
_TELEDYNE_VALVES = {_ZERO: 20, _SPAN: 21}
TELEDYNE_PRESETS = {
    "teledyne-t200": Preset(
        {"nox": (30, "ppb"), "no": (34, "ppb"), "no2": (38, "ppb")},
        {17: flags.NO_VALUE, 18: _ZERO, 19: _SPAN, 20: flags.CALIBRATION, 10: "system_reset"}
        | {6: _FLOW, 0: _FAULT, 1: "converter_temperature", 2: "auto_zero", 3: _BOX}
        | {4: "pmt_temperature", 5: "cell_temperature", 7: "ozone_flow", 8: _CELL}
        | {9: "high_voltage", 22: "ozone_generator", 24: flags.CALIBRATION}
        | {11: _FAULT, 12: _FAULT}  # rear board, relay board
        # Front panel, analogue outputs, a refused dynamic zero or span, IZS temperature.
        | dict.fromkeys((13, 14, 15, 16, 23), _ADVISORY),
        _TELEDYNE_VALVES,
    ),
    "teledyne-t300": Preset(
        {"co": (18, "ppm")},
        {14: flags.NO_VALUE, 15: _ZERO, 16: _SPAN, 17: flags.CALIBRATION, 7: "system_reset"}
        | {20: _FLOW, 0: "lamp", 1: _BOX, 2: _BENCH, 5: _CELL, 24: "auto_zero"}
        | dict.fromkeys((3, 4, 6, 8, 9, 25), _FAULT)
        # Front panel, analogue outputs, a refused dynamic zero or span.
        | dict.fromkeys((10, 11, 12, 13), _ADVISORY),
        _TELEDYNE_VALVES,
    ),
}

# From HagenTelg/forge, karateboy/Datalogger2 and mi3nts/teledyneSensing, which agree. These masses
# are per volume of outside air. The "standardized" ones, at 25 °C, are in other registers.
T640 = Preset(
    {"pm10": (6, "ug/m3"), "pm25": (8, "ug/m3"), "pm1": (64, "ug/m3")}
    | {SAMPLE_PRESSURE: (34, "kPa"), SAMPLE_TEMPERATURE: (40, "degC")}
    | {"sample_rh": (36, ""), "flow": (46, "")},
    {0: _BOX, 1: _FLOW, 2: _FAULT, 3: "system_reset", 5: "inlet_temperature", 6: "bypass_flow"}
    | {7: _FAULT},
    {},
    {34: Limits("pressure in kPa", 50, 115), 40: Limits("outside temperature", -70, 70)},
)
T640_MAINTENANCE_COIL = 4
