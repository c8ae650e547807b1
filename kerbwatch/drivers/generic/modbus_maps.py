"""A Modbus register map: described in the station file, or a preset for a known analyser."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from kerbwatch.config.section import Section
from kerbwatch.drivers.generic.modbus_layouts import LAYOUTS, Layout
from kerbwatch.drivers.generic.modbus_presets import (
    T640,
    T640_MAINTENANCE_COIL,
    TELEDYNE_PRESETS,
    THERMO_PRESETS,
    Limits,
    Preset,
)
from kerbwatch.drivers.values import Description, Values, describe_tables, read_values, value_tables
from kerbwatch.model import flags

log = logging.getLogger("kerbwatch")

COILS, INPUTS, HOLDING, INPUT_REGISTERS = 1, 2, 3, 4  # the function codes that read them
TYPES = {"float32": "f", "int32": "i", "uint32": "I", "int16": "h", "uint16": "H"}
_FLAGS = (
    *(flags.ZERO, flags.SPAN, flags.CALIBRATION, flags.SERVICE, flags.WARM_UP),
    *(flags.OVER_RANGE, flags.SAMPLE_FLOW, flags.NO_VALUE, flags.INSTRUMENT_FAULT),
)
_WORD_ORDERS = ("high-first", "low-first")
_MAY_RECALIBRATE = (
    "a check over Modbus recalibrates the analyser if its DYN_ZERO or DYN_SPAN is on, so no valve"
    " is moved; set both to OFF on its panel (SETUP, MORE, VARS), and then add"
    " dynamic_calibration = false to the instrument's table"
)


class Register(NamedTuple):
    """Where one value is read from."""

    name: str
    function: int
    address: int  # as on the wire; for Thermo its number, which a `Layout` turns into addresses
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
class Settings:
    registers: tuple[Register, ...]
    bits: tuple[Bit, ...]
    values: Values
    low_word_first: bool = False
    preset: str = ""
    valves: Mapping[str, int] = field(default_factory=dict)
    rtu: bool = True
    unit_id: int = 1
    housekeeping: Mapping[int, Limits] = field(default_factory=dict)
    layouts: tuple[Layout, ...] = ()  # for Thermo: those that the station file allows
    valve_hazard: str = ""  # why the valves must not be moved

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
    """Read the keys of `generic-modbus`."""
    #: preset: A known analyser, in place of `values` and `flags`.
    if not section.has("preset"):
        settings = _with_word_order(section, _read_own_map(section))
    else:
        name = section.choice("preset", THERMO_PRESETS | TELEDYNE_PRESETS, "preset")
        read_preset = _read_thermo if name in THERMO_PRESETS else _read_teledyne
        settings = read_preset(section, name)
    return _with_framing(section, settings)


def read_t640_settings(section: Section) -> Settings:
    """Read the keys of `teledyne-t640`."""
    registers = dict(T640.registers)
    #: pm1, ask_maintenance: Whether a T640's PM1 and maintenance mode are read.
    if not section.switch("pm1", False):  # an option, without which the register is refused
        del registers["pm1"]
    for key in ("reference_temperature", "reference_pressure"):
        if section.peek(key) is not None:
            section.fail(key, f"the T640 reports the state of its air itself; remove {key}")
    settings = _from_preset(section, "teledyne-t640", replace(T640, registers=registers), INPUTS)
    if section.switch("ask_maintenance", True):  # unconfirmed: only one logger reads this coil
        maintenance = Bit(flags.SERVICE, COILS, T640_MAINTENANCE_COIL)
        settings = replace(settings, bits=(*settings.bits, maintenance))
    return _with_framing(section, settings)


def _with_framing(section: Section, settings: Settings) -> Settings:
    on_network = str(section.peek("port")).lower().startswith("tcp")
    #: protocol [by the port]: The framing.
    protocol = section.choice(
        "protocol", ("rtu", "tcp"), "protocol", "tcp" if on_network else "rtu"
    )
    #: unit_id: Its Modbus address.
    return replace(settings, rtu=protocol == "rtu", unit_id=section.whole("unit_id", 1, 0, 255))


def _with_word_order(section: Section, settings: Settings) -> Settings:
    #: word_order: The order of a 32-bit value's halves.
    order = section.choice("word_order", _WORD_ORDERS, "word order", "high-first")
    return replace(settings, low_word_first=order == "low-first")


def _read_thermo(section: Section, name: str) -> Settings:
    #: unit [optional]: The unit on a Thermo's panel, which its presets require.
    section.need("unit", '"ppb"')
    settings = _from_preset(section, name, THERMO_PRESETS[name], COILS, section.text("unit"))
    layouts = list(LAYOUTS)
    #: first_register: The number of a Thermo's first register; by default detected.
    if section.has("first_register"):
        first = section.whole("first_register", 0, 0, 1)
        layouts = [layout for layout in layouts if layout.first_register == first]
    if section.has("word_order"):
        low_first = section.choice("word_order", _WORD_ORDERS, "word order") == "low-first"
        layouts = [layout for layout in layouts if layout.low_word_first == low_first]
    return replace(settings, layouts=tuple(layouts))


def _read_teledyne(section: Section, name: str) -> Settings:
    # Both are accepted and have no effect. The registers' units do not follow the panel's.
    section.text("unit")
    section.whole("first_register", 0, 0, 0)
    settings = _from_preset(section, name, TELEDYNE_PRESETS[name], INPUTS)
    # No register shows DYN_ZERO or DYN_SPAN, so they count as on until the station file denies it.
    #: dynamic_calibration: Set `false` once a Teledyne's `DYN_ZERO` and `DYN_SPAN` are off, or
    #:   checks would recalibrate it. Until then no valve moves.
    if section.switch("dynamic_calibration", True):
        settings = replace(settings, valve_hazard=_MAY_RECALIBRATE)
        check = section.peek("check")
        if isinstance(check, dict) and check.get("valves") != "own":
            # This is no error, because the station must go on measuring.
            log.warning('%s, instrument "%s": %s', section.file, section.name, _MAY_RECALIBRATE)
    return _with_word_order(section, settings)


def _from_preset(
    section: Section, name: str, preset: Preset, bit_function: int, panel_unit: str = ""
) -> Settings:
    registers = []
    descriptions = []
    for value, (address, unit) in preset.registers.items():
        registers.append(Register(value, INPUT_REGISTERS, address))
        descriptions.append(Description(section, "unit", value, unit or panel_unit))
    return Settings(
        tuple(registers),
        tuple(Bit(flag, bit_function, address) for address, flag in preset.bits.items()),
        read_values(section, descriptions),
        preset=name,
        valves=preset.valves,
        housekeeping=preset.housekeeping,
    )


def _read_own_map(section: Section) -> Settings:
    tables = value_tables(section, 'co = { input = 18, unit = "ppm" }, or give a preset')
    values = read_values(section, describe_tables(tables))
    registers = []
    bits = []
    for table in tables:
        function, address = _read_address(table, {"input": INPUT_REGISTERS, "holding": HOLDING})
        #: type: A value's type.
        data_type = table.choice("type", TYPES, "type", "float32")
        registers.append(Register(table.name, function, address, data_type))
        table.finish()
    for table in section.rows("flags"):
        places = {"discrete": INPUTS, "coil": COILS, "input": INPUT_REGISTERS, "holding": HOLDING}
        #: flag: The flag that a status bit raises.
        flag = table.choice("flag", _FLAGS, "flag")
        function, address = _read_address(table, places)
        #: mask, when: The register's bits, and the state that raises the flag.
        mask = table.whole("mask", 0xFFFF, 1, 0xFFFF) if function >= HOLDING else 1
        bits.append(Bit(flag, function, address, mask, table.switch("when", True)))
        table.finish()
    return Settings(tuple(registers), tuple(bits), values)


def _read_address(table: Section, functions: Mapping[str, int]) -> tuple[int, int]:
    """Return the function code and address, from whichever one of the keys the table has."""
    #: input, holding, discrete, coil: The address, from 0, under the key of its kind.
    given = [key for key in functions if table.has(key)]
    if len(given) != 1:
        table.fail(None, f"give its address, from 0, under one of the keys {', '.join(functions)}")
    return functions[given[0]], table.whole(given[0], 0, 0, 0xFFFE)
