"""Picarro cavity ring-down analysers, through their command interface on TCP 51020 or RS-232.

`_Instr_GetStatus` gives a decimal status word. `_Meas_GetConcEx` gives the time of the latest
measurement and the columns that are chosen on the analyser, with neither names nor units:

    2024-09-12 00:00:00.123;23.480;1.233;20.111

A refusal starts with `ERR:` and a code. Both commands only read, and leave the analyser's buffers
of measurements and of errors as they are.

Enable the command interface (Setup Tool, Port Manager). It serves one TCP client at a time. Make
`interval` no shorter than the measuring cycle, as a repeated measurement counts once. Readings are
invalid unless the status says that it is measuring, with its pressure and temperatures locked. The
status is recorded as `status_word`, which is 963 when all is well.

In `columns`, "co2 [ppm]" or "nh3 [ppb]" is taken as it is. "co2_dry [ppm]" is a fraction of dry
air: it is multiplied by 1 − H2O, which needs a column "h2o [%]" or "h2o [ppm]", and stored as
`co2`, a fraction of moist air like a LI-COR's. If the sample is dried it stays a dry fraction, so
treat both sites alike. A name without a unit is a diagnostic, and "" skips a column.

The status does not show calibration gas. If the analyser switches its own valves, list their column
and give `ambient = { solenoid_valves = 0 }`. Any other value is then flagged `calibration`.

Evidence (code): Picarro's own interface program, and four loggers; no real reply. The baud rate is
unconfirmed.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.parsing import clock_ms, number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.drivers.values import Description, Values, read_values
from kerbwatch.model import flags
from kerbwatch.model.pollutants import split_unit
from kerbwatch.model.units import normalise_unit

# These bits are set while all is well, so each flag is raised when its bit is clear.
_HEALTHY_BITS = {
    0x0001: "not_ready",
    0x0002: "stopped",
    0x0040: flags.SAMPLE_FLOW,
    0x0080: "cell_pressure",
    0x0100: "cell_temperature",
    0x0200: "warm_box_temperature",
}
_FAULT_BITS = {
    0x0004: "warning_pending",  # a past error, which stays until someone reads the buffer
    0x2000: flags.WARM_UP,
    0x4000: flags.INSTRUMENT_FAULT,
}
_STATUS = re.compile(rb"\d{1,10}")
_MEASUREMENT = re.compile(rb"[\d/-]{8,10} \d\d:\d\d:\d\d(\.\d{1,6})?;")
_NO_MEASUREMENT = (b"ERR:3001", b"ERR:3002")  # measuring is disabled, or has not begun

_WATER = "h2o"  # recorded in mmol/mol
_WATER_TO_MMOL_MOL = {"%": 10.0, "mmol/mol": 1.0, "ppm": 0.001}
_WATER_RANGE_MMOL_MOL = (-1, 100)
_EXAMPLE = '["co [ppm]", "co2_dry [ppm]", "ch4_dry [ppm]", "h2o [%]"]'


@dataclass(frozen=True, slots=True)
class Column:
    name: str  # empty if it is skipped
    unit: str
    is_dry: bool  # it is a mole fraction of dry air


@dataclass(frozen=True, slots=True)
class Settings:
    columns: tuple[Column, ...]
    values: Values
    ambient: Mapping[str, float]  # what the columns of valves show while it samples ambient air

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities


def read_settings(section: Section) -> Settings:
    #: columns: Its values in order, like `["co2_dry [ppm]", "h2o [%]"]`.
    section.need("columns", _EXAMPLE)
    columns = tuple(map(_parse_column, section.texts("columns", [])))
    names = [column.name for column in columns]
    descriptions = []
    for column in columns:
        if column.is_dry and names.count(column.name) > 1:
            section.fail(
                "columns",
                f'{column.name} is given twice, dry and moist; put "" in place of one of them',
            )
        if column.is_dry and _WATER not in names:
            section.fail(
                "columns",
                f'{column.name}_dry needs a column like "h2o [%]", to be converted to moist air',
            )
        if column.name == _WATER:
            if column.unit not in _WATER_TO_MMOL_MOL:
                section.fail("columns", 'give h2o its unit: "h2o [%]" or "h2o [ppm]"')
            scale = _WATER_TO_MMOL_MOL[column.unit]
            descriptions.append(Description(section, "columns", _WATER, "", scale))
        elif column.name:
            descriptions.append(Description(section, "columns", column.name, column.unit))
    values = read_values(section, descriptions)
    ambient = {}
    #: ambient (table): Columns' values on ambient air. **Without it, calibrations go unseen.**
    with section.table("ambient") as table:
        for name in table.keys():  # noqa: SIM118 (a Section is no dictionary)
            if Column(name.lower(), "", is_dry=False) not in columns:
                table.fail(name, f'add "{name}" to columns, in its place and without a unit')
            ambient[name.lower()] = table.number(name, 0, 0, 65535)
    return Settings(columns, values, ambient)


def _parse_column(text: str) -> Column:
    """Parse an entry like "CO2_dry [ppm]". One without a unit is a diagnostic."""
    name, unit = split_unit(text.strip())
    name = name.lower()
    is_dry = bool(unit) and name.endswith("_dry")
    return Column(name.removesuffix("_dry") if is_dry else name, normalise_unit(unit), is_dry)


def status_flags(word: int) -> set[str]:
    return flags.from_status_word(word ^ sum(_HEALTHY_BITS), _HEALTHY_BITS | _FAULT_BITS)


class Picarro(Driver[Settings]):
    end_unmarked = True
    _was_refused = False  # the previous poll got no measurement
    _captured_status: int | None = None  # for `decode`: the latest status in the capture

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        # No command gives its model or serial number. A refusal is left for the poll to judge.
        yield _ASK_MEASUREMENT
        return "Picarro command interface"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield _ASK_STATUS
        if _is_refusal(reply):
            raise ProtocolError(f"it refuses to give its status: {reply!r}")
        status = int(reply)
        reply = yield _ASK_MEASUREMENT
        was_refused, self._was_refused = self._was_refused, _is_refusal(reply)
        if self._was_refused:
            raised = status_flags(status)
            if flags.is_valid(raised) and not reply.startswith(_NO_MEASUREMENT):
                raise ProtocolError(f"it refuses to give its measurement: {reply!r}")
            return Sample({"status_word": status}, frozenset({flags.NO_VALUE, *raised}))
        sample = self._parse_sample(reply, status)
        if was_refused:  # its latest measurement may be from before it stopped
            return replace(sample, flags=sample.flags | {flags.AGE_UNKNOWN})
        return sample

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _STATUS.fullmatch(frame):
            self._captured_status = int(frame)
        elif _MEASUREMENT.match(frame):
            sample = self._parse_sample(frame, self._captured_status)
            if "-" in sample.record:  # in a date with slashes, the order is not known
                seconds, _, fraction = sample.record.partition(".")
                stamp_ms = clock_ms(f"{seconds}.{fraction or 0}", "%Y-%m-%d %H:%M:%S.%f")
                sample = replace(sample, clock_ms=stamp_ms)
            yield sample

    def _parse_sample(self, reply: bytes, status: int | None) -> Sample:
        settings = self.settings
        stamp, *texts = reply.decode("latin-1").removesuffix(";").split(";")
        sent, listed = len(texts), len(settings.columns)
        if sent != listed:
            raise ProtocolError(f"it sends {sent} values, but columns lists {listed}: {reply!r}")
        raw = {
            column.name: number(text)
            for column, text in zip(settings.columns, texts, strict=True)
            if column.name and "nan" not in text.lower()
        }
        water_mmol_mol = self._water_mmol_mol(raw)
        raised = set()
        if _WATER in raw and not _is_possible_water(water_mmol_mol):
            raised.add(flags.IMPOSSIBLE)  # which also catches most wrong orders of the columns
        # A valve that is changing over shows a fraction, and that is not ambient air either.
        if any(raw.get(name) != state for name, state in settings.ambient.items()):
            raised.add(flags.CALIBRATION)
        values, missing = settings.values.convert(self._in_moist_air(raw, water_mmol_mol))
        if status is not None:
            values["status_word"] = status
            raised |= status_flags(status)
        return Sample(values, frozenset(raised | missing), record=stamp, has_ended=True)

    def _water_mmol_mol(self, raw: Mapping[str, float]) -> float:
        """Return the water vapour, or NaN if there is no value for it."""
        for column in self.settings.columns:
            if column.name == _WATER and _WATER in raw:
                return raw[_WATER] * _WATER_TO_MMOL_MOL[column.unit]
        return math.nan

    def _in_moist_air(self, raw: Mapping[str, float], water_mmol_mol: float) -> dict[str, float]:
        """Convert each dry mole fraction: moist = dry · (1 − H2O). Without H2O it is left out.

        Emission factors need the amount in a volume of the air as it is, with its water vapour.
        """
        moist = dict(raw)
        for column in self.settings.columns:
            if column.is_dry and column.name in raw:
                dry = moist.pop(column.name)
                if dry not in self.settings.values.missing and _is_possible_water(water_mmol_mol):
                    moist[column.name] = dry * (1 - water_mmol_mol / 1000)
        return moist


def _is_possible_water(mmol_mol: float) -> bool:
    return _WATER_RANGE_MMOL_MOL[0] <= mmol_mol <= _WATER_RANGE_MMOL_MOL[1]


def _is_refusal(frame: bytes) -> bool:
    return frame.startswith(b"ERR:")


_ASK_STATUS = Ask(
    b"_Instr_GetStatus\r", lambda frame: bool(_STATUS.fullmatch(frame)) or _is_refusal(frame)
)
_ASK_MEASUREMENT = Ask(
    b"_Meas_GetConcEx\r", lambda frame: bool(_MEASUREMENT.match(frame)) or _is_refusal(frame)
)

# The baud rate is unconfirmed: loggers use 19200 and 9600.
MODELS = [Model("picarro-crds", (), Line(19200), "5 s", read_settings, Picarro)]
