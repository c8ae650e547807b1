"""A Modbus register map: described in the station file, or a preset for a known analyser."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from kerbwatch.config.section import Section
from kerbwatch.drivers.values import Description, Values, describe_tables, read_values, value_tables
from kerbwatch.model import flags

COILS, INPUTS, HOLDING, INPUT_REGISTERS = 1, 2, 3, 4  # the function codes that read them
TYPES = {"float32": "f", "int32": "i", "uint32": "I", "int16": "h", "uint16": "H"}
_FLAGS = (
    *(flags.ZERO, flags.SPAN, flags.CALIBRATION, flags.SERVICE, flags.WARM_UP),
    *(flags.OVER_RANGE, flags.SAMPLE_FLOW, flags.NO_VALUE, flags.INSTRUMENT_FAULT),
)


class Register(NamedTuple):
    """Where one value is read from."""

    name: str
    function: int
    address: int  # as on the wire
    type: str = "float32"

    @property
    def words(self) -> int:
        return 2 if self.type.endswith("32") else 1


class Bit(NamedTuple):
    """Where one flag is read from. It is raised when the bit equals `when`."""

    flag: str
    function: int
    address: int
    mask: int = 0xFFFF  # selects the bits, if the address is that of a register
    when: bool = True


@dataclass(frozen=True, slots=True)
class Preset:
    """A known analyser's map, numbered as in its manual, which counts from `first`."""

    first: int
    low_word_first: bool
    registers: Mapping[str, int]
    bits: Mapping[int, str]
    bit_function: int
    valves: Mapping[str, int]  # no other coil is ever written: some change the calibration


_ZERO, _SPAN, _FLOW, _FAULT = flags.ZERO, flags.SPAN, flags.SAMPLE_FLOW, flags.INSTRUMENT_FAULT
_CELL, _BENCH, _BOX = "cell_pressure", "bench_temperature", "box_temperature"


def _thermo(registers: Mapping[str, int], bits: Mapping[int, str]) -> Preset:
    return Preset(1, True, registers, bits, COILS, {_ZERO: 101, _SPAN: 102})


def _teledyne(registers: Mapping[str, int], bits: Mapping[int, str]) -> Preset:
    return Preset(0, False, registers, bits, INPUTS, {_ZERO: 20, _SPAN: 21})


# Thermo's general alarm is left out: a high concentration sets it too.
PRESETS = {
    "thermo-42i": _thermo(
        {"no": 1, "no2": 3, "nox": 5},
        {3: flags.SERVICE, 5: _ZERO, 6: _SPAN, 37: flags.CALIBRATION, 28: _CELL, 29: _FLOW}
        | {30: "ozone_flow", 25: "converter_temperature"}
        | dict.fromkeys((22, 23, 24), "cell_temperature"),
    ),
    "thermo-48i": _thermo(
        {"co": 1},
        {3: flags.SERVICE, 5: _ZERO, 6: _SPAN, 22: flags.CALIBRATION, 13: _CELL, 14: _FLOW}
        | {11: _BENCH, 12: _BENCH},
    ),
    "thermo-49i": _thermo(
        {"o3": 1},
        {2: flags.SERVICE, 4: _ZERO, 5: _SPAN, 12: flags.CALIBRATION, 19: _CELL, 20: _FLOW}
        | {21: _FLOW, 16: _BENCH, 17: _BENCH, 18: _BENCH},
    ),
    "teledyne-t200": _teledyne(
        {"nox": 30, "no": 34, "no2": 38},
        {17: flags.NO_VALUE, 18: _ZERO, 19: _SPAN, 20: flags.CALIBRATION, 10: "system_reset"}
        | {6: _FLOW, 0: _FAULT, 1: "converter_temperature", 2: "auto_zero", 3: _BOX}
        | {4: "pmt_temperature", 5: "cell_temperature", 7: "ozone_flow", 8: _CELL}
        | {9: "high_voltage", 22: "ozone_generator", 24: flags.CALIBRATION},
    ),
    "teledyne-t300": _teledyne(
        {"co": 18},
        {14: flags.NO_VALUE, 15: _ZERO, 16: _SPAN, 17: flags.CALIBRATION, 7: "system_reset"}
        | {20: _FLOW, 0: "lamp", 1: _BOX, 2: _BENCH, 5: _CELL}
        | dict.fromkeys((3, 4, 6, 25), _FAULT),
    ),
}


@dataclass(frozen=True, slots=True)
class Settings:
    registers: tuple[Register, ...]
    bits: tuple[Bit, ...]
    values: Values
    low_word_first: bool = False
    preset: str = ""
    valves: Mapping[str, int] = field(default_factory=dict)
    rtu: bool = True
    unit_id: int = 1

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities

    @property
    def addresses(self) -> set[int]:
        return {self.unit_id} if self.rtu else set()

    @property
    def has_valves(self) -> bool:
        return bool(self.valves)


def read_settings(section: Section) -> Settings:
    settings = _read_preset(section) if section.has("preset") else _read_own_map(section)
    default = "low-first" if settings.low_word_first else "high-first"
    order = section.choice("word_order", ("high-first", "low-first"), "word order", default)
    on_network = str(section.peek("port")).lower().startswith("tcp")
    protocol = section.choice(
        "protocol", ("rtu", "tcp"), "protocol", "tcp" if on_network else "rtu"
    )
    return replace(
        settings,
        low_word_first=order == "low-first",
        rtu=protocol == "rtu",
        unit_id=section.whole("unit_id", 1, 0, 255),
    )


def _read_preset(section: Section) -> Settings:
    name = section.choice("preset", PRESETS, "preset")
    preset = PRESETS[name]
    section.need("unit", '"ppb"')  # it is set on the panel, and is in no register
    descriptions = [
        Description(section, "unit", gas, section.text("unit")) for gas in preset.registers
    ]
    # Our sources differ on whether Thermo's numbers are one more than the addresses.
    first = section.whole("first_register", preset.first, 0, preset.first)
    return Settings(
        tuple(Register(gas, INPUT_REGISTERS, at - first) for gas, at in preset.registers.items()),
        tuple(Bit(flag, preset.bit_function, at - first) for at, flag in preset.bits.items()),
        read_values(section, descriptions),
        preset.low_word_first,
        name,
        {gas: at - first for gas, at in preset.valves.items()},
    )


def _read_own_map(section: Section) -> Settings:
    tables = value_tables(section, 'co = { input = 18, unit = "ppm" }, or give a preset')
    values = read_values(section, describe_tables(tables))
    registers = []
    bits = []
    for table in tables:
        function, address = _read_address(table, {"input": INPUT_REGISTERS, "holding": HOLDING})
        data_type = table.choice("type", TYPES, "type", "float32")
        registers.append(Register(table.name, function, address, data_type))
        table.finish()
    for table in section.rows("flags"):
        places = {"discrete": INPUTS, "coil": COILS, "input": INPUT_REGISTERS, "holding": HOLDING}
        flag = table.choice("flag", _FLAGS, "flag")
        function, address = _read_address(table, places)
        mask = table.whole("mask", 0xFFFF, 1, 0xFFFF) if function >= HOLDING else 1
        bits.append(Bit(flag, function, address, mask, table.switch("when", True)))
        table.finish()
    return Settings(tuple(registers), tuple(bits), values)


def _read_address(table: Section, functions: Mapping[str, int]) -> tuple[int, int]:
    """Return the function code and address, from whichever one of the keys the table has."""
    given = [key for key in functions if table.has(key)]
    if len(given) != 1:
        table.fail(None, f"give its address, from 0, under one of the keys {', '.join(functions)}")
    return functions[given[0]], table.whole(given[0], 0, 0, 0xFFFE)
