"""Thermo iQ analysers, through their streaming output on TCP 9881 or a serial port.

The variables are chosen on the analyser. With the time stamp and the labels on, each line is the
time, the date, and a label and a value for each variable. There is no checksum:

    08:36:25 02-15-2023 Concentration_(ppb_or_ug/m3) 29.439602 Photometer_Pressure_A_Alarm 0

Lines without labels are refused, because a change of variables would shift their columns unseen.
The driver sends nothing.

Set `interval` to the stream's period. Stream the concentrations, `General Alarm` and the gas mode,
and give each value its `label` and the `unit` set on the panel. If a label is wrong, `check
--probe` lists those that are sent. A space may stand for an underscore. These labels are a 42iQ's
as in its exported files, and the gas mode's is a 49iQ's:

    [instruments.nox-42iq]
    site = "kerb"
    model = "thermo-iq"
    port = "tcp://nox-analyser:9881"
    values.nox = { label = "NOx Concentration (ppb or ug/m3)", unit = "ppb" }
    values.no = { label = "NO Concentration (ppb or ug/m3)", unit = "ppb" }
    ambient = { Selected_Gas_Mode = "0" }  # replace 0 with what the probe shows on sample air

Any other gas mode is flagged `calibration`. Each variable with "alarm" or "error" in its label
makes the reading invalid unless it is 0, and gives the flag its name. At least one must be
streamed.

Caution: Set a Thermo iQ's concentration alarms beyond any ambient value, or peaks are flagged.

Evidence (capture, code): five real lines of a 49iQ, and two loggers of that model. The codes of the
gas modes are unknown. The 42iQ, the 48iQ and the baud rate are unconfirmed.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.values import Values, describe_tables, read_values, value_tables
from kerbwatch.model import flags
from kerbwatch.model.units import normalise_unit

_STAMP = r"\d\d:\d\d:\d\d [\d/-]{8,10} "
_HEADER = "time date "  # starts a line that holds only the labels
_LABEL = re.compile(r"[A-Za-z][!-~]*")
_ALARM = re.compile("alarm|error")
_GAS_MODE = "gas_mode"  # is part of the label of the valves' position
_UNITS_IN_LABEL = re.compile(r"\((pp[bm])_or_([um]g/m3)\)")
_EXAMPLE_LABEL = '"Concentration_(ppb_or_ug/m3)"'


@dataclass(frozen=True, slots=True)
class Settings:
    labels: Mapping[str, str]  # of each value, by its name
    values: Values
    ambient: Mapping[str, str]  # by label: what is sent while it samples ambient air
    ignored_alarms: frozenset[str]

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities


def read_settings(section: Section) -> Settings:
    tables = value_tables(section, f'o3 = {{ label = {_EXAMPLE_LABEL}, unit = "ppb" }}')
    values = read_values(section, describe_tables(tables))
    labels: dict[str, str] = {}
    for table in tables:
        #: label: A value's label in the stream.
        table.need("label", _EXAMPLE_LABEL)
        label = _normalised(table.text("label"))
        if label in labels.values():
            table.fail("label", "another value has that label")
        units = _UNITS_IN_LABEL.search(label)
        if units and normalise_unit(table.text("unit")) not in units.groups():
            table.fail("unit", f"its label says {units[1]} or {units[2]}; give one of those")
        labels[table.name] = label
        table.finish()
    #: ambient (table): The gas mode on ambient air. **Without it, calibrations go unseen.**
    with section.table("ambient") as table:
        keys = table.keys()
        ambient = {_normalised(key): table.text(key) for key in keys}
    #: ignored_alarms: The labels of harmless alarms.
    ignored_alarms = frozenset(map(_normalised, section.texts("ignored_alarms", [])))
    return Settings(labels, values, ambient, ignored_alarms)


def _normalised(label: str) -> str:
    """Let a label be written as in the stream or with spaces, and in either case."""
    return label.replace(" ", "_").strip("_").lower()


class ThermoIq(Driver[Settings]):
    streams = True
    end_unmarked = True

    def framer(self) -> Framer:
        return LineFramer()

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample | None:
        line = text_from_last(_STAMP, frame)
        if not line or line.startswith(_HEADER):
            return None
        settings, sent = self.settings, _parse_line(line)
        absent = [one for one in (*settings.labels.values(), *settings.ambient) if one not in sent]
        if absent:
            raise ProtocolError(f"it streams {', '.join(sent)}, and not {absent[0]}")
        values, missing = settings.values.convert(
            {name: _number_or_none(sent[label]) for name, label in settings.labels.items()}
        )
        return Sample(values, frozenset(missing | self._alarms(sent) | self._mode_flags(sent)))

    def _alarms(self, sent: Mapping[str, str]) -> set[str]:
        """Return a flag, named after its label, for each alarm that is not 0."""
        alarms = [label for label in sent if _ALARM.search(label)]
        alarms = [label for label in alarms if label not in self.settings.ignored_alarms]
        if not alarms:
            raise ProtocolError(
                "it streams no alarm, so a fault would go unseen; add General Alarm to its"
                " streaming variables"
            )
        return {_flag_name(label) for label in alarms if sent[label] != "0"}

    def _mode_flags(self, sent: Mapping[str, str]) -> set[str]:
        """The codes of the gas modes are not known, so the station file gives that of sampling."""
        ambient = self.settings.ambient
        for label, text in sent.items():
            if _GAS_MODE in label and label not in ambient:
                raise ProtocolError(
                    f"its {label} is {text}; if it is sampling ambient air now, add"
                    f' ambient = {{ {label} = "{text}" }} to the instrument\'s table'
                )
        is_ambient = all(sent[label] == text for label, text in ambient.items())
        return set() if is_ambient else {flags.CALIBRATION}


def _parse_line(line: str) -> dict[str, str]:
    """Return the text of each variable, by its normalised label."""
    words = line.split()[2:]
    labels, texts = words[::2], words[1::2]
    sent = dict(zip(map(_normalised, labels), texts, strict=False))
    are_pairs = 2 * len(sent) == len(words) and all(map(_LABEL.fullmatch, labels))
    if not (re.match(_STAMP, line) and are_pairs):
        raise ProtocolError(
            f"{line[:80]!r} is not a time, a date and labelled values; if every line is so, switch"
            " on the time stamp and the labels in its streaming settings"
        )
    return sent


def _number_or_none(text: str) -> float | None:
    return None if "nan" in text.lower() else number(text)


def _flag_name(label: str) -> str:
    return "_".join(re.findall("[a-z0-9]+", label))[:64]


# The baud rate is unconfirmed: the known loggers of this stream use TCP.
MODELS = [Model("thermo-iq", (), Line(9600), "1 s", read_settings, ThermoIq)]
