"""LI-COR LI-820, LI-830, LI-840 and LI-850 CO2 analysers: one XML document per line."""

import math
import re
from collections.abc import Mapping
from xml.etree import ElementTree

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.noise import Noise

_MAX_LINE_BYTES = 1024  # the command that selects the output fields is long
_MAX_OVERWRITES = 1000
_CO2 = ("celltemp", "cellpres", "co2", "co2abs")
_H2O = ("h2o", "h2oabs", "h2odewpoint")
_FIELDS = {
    "820": (*_CO2, "ivolt", "raw"),
    "830": (*_CO2, "ivolt", "raw", "flowrate"),
    "840": (*_CO2, *_H2O, "ivolt", "raw"),
    "850": (*_CO2, *_H2O, "ivolt", "raw", "flowrate"),
}
# These do not follow the air. The CO2 figures and the voltage are a real LI-820's.
_FIXED = {"co2abs": 0.070640377, "h2oabs": 0.06, "ivolt": 17.046508, "flowrate": 0.75}
_COUNTS = {"co2": "3265640", "co2ref": "3115406", "h2o": "1850000", "h2oref": "2010000"}


class Licor:
    """The analyser, which starts out streaming. Tests may set `cell_temperature_c`.

    The sources differ on whether CR precedes the LF, so `ending` is an option.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        model: str = "820",
        ending: bytes = b"\n",
        noisy: bool = True,
    ) -> None:
        check_choice("model", model, _FIELDS)
        self.cell_temperature_c = 51.4
        self.overwrites: list[str] = []
        self._air = air
        self._model = model
        self._root = f"li{model}"
        self._ending = ending
        self._noise = {gas: Noise(seed, f"licor {gas}") for gas in ("co2", "h2o")}
        self._noisy = noisy
        self._streaming = True
        self._switches = dict.fromkeys(_FIELDS[model], True) | {"echo": False, "strip": False}
        self._line = b""

    def receive(self, data: bytes, time_s: float) -> bytes:
        *lines, rest = (self._line + data).split(b"\n")
        self._line = rest[:_MAX_LINE_BYTES]
        commands = (line[:_MAX_LINE_BYTES].strip() for line in lines)
        return b"".join(self._execute(command, time_s) for command in commands if command)

    def emit(self, time_s: float) -> bytes:
        return self._data_line(time_s) if self._streaming else b""

    def _execute(self, line: bytes, time_s: float) -> bytes:
        reply = line + self._ending if self._switches["echo"] else b""
        text = line.decode("latin-1").lower()
        if "<cal>" in text and len(self.overwrites) < _MAX_OVERWRITES:
            self.overwrites.append(line.decode("latin-1"))
        sections = self._sections(text)
        accepted = bool(sections) and all(map(self._is_valid, sections))
        if accepted:
            reply += b"".join(self._apply(section, time_s) for section in sections)
        return reply + self._document(_tags({"ack": "true" if accepted else "false"}))

    def _sections(self, text: str) -> list[ElementTree.Element]:
        """Return the children of the document's root, or none if it is malformed."""
        if not text.startswith(f"<{self._root}>"):
            return []
        try:
            return list(ElementTree.fromstring(text))
        except ElementTree.ParseError:
            return []

    def _is_valid(self, section: ElementTree.Element) -> bool:
        if section.tag == "data":
            return section.text == "?"
        for item in section:
            text = item.text or ""
            match section.tag, item.tag:
                case "cfg", "outrate" if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text):
                    valid = float(text) == 0 or 0.5 <= float(text) <= 20  # unconfirmed limits
                case "rs232", name:
                    valid = name in self._switches and text in ("true", "false")
                case "cal", name:
                    valid = name in ("date", "co2zero", "co2span")
                case _:
                    valid = False
            if not valid:
                return False
        return len(section) > 0

    def _apply(self, section: ElementTree.Element, time_s: float) -> bytes:
        """Carry out one valid section of a command, and return the data if it asks for them."""
        # A calibration is only acknowledged, as the form of its result is not known.
        for item in section:
            if section.tag == "cfg":
                self._streaming = float(item.text or 0) > 0
            elif section.tag == "rs232":
                self._switches[item.tag] = item.text == "true"
        return self._data_line(time_s) if section.tag == "data" else b""

    def _data_line(self, time_s: float) -> bytes:
        texts = {name: _number(value) for name, value in self._measure(time_s).items()}
        # The LI-820's pair of counts is unconfirmed for the LI-830 and LI-840.
        texts["raw"] = f"{_COUNTS['co2']},{_COUNTS['co2ref']}"
        if self._model == "850":
            texts["raw"] = " ".join(_COUNTS.values()) if self._switches["strip"] else _tags(_COUNTS)
        chosen = {name: texts[name] for name in _FIELDS[self._model] if self._switches[name]}
        if self._switches["strip"]:
            return " ".join(chosen.values()).replace(",", " ").encode() + self._ending
        return self._document(_tags({"data": _tags(chosen)}))

    def _measure(self, time_s: float) -> dict[str, float]:
        air = self._air(time_s)
        co2_ppm, h2o_mmol_mol = air.co2_ppm, air.h2o_mmol_mol
        if self._noisy:
            co2_ppm += 0.3 * self._noise["co2"].white(time_s)
            h2o_mmol_mol += 0.01 * self._noise["h2o"].white(time_s)
        # Magnus's formula, with a floor because dry air has no dew point.
        log = math.log(max(h2o_mmol_mol / 1000 * air.pressure_hpa, 1e-3) / 6.112)
        return _FIXED | {
            "celltemp": self.cell_temperature_c,
            "cellpres": air.pressure_hpa / 10,
            "co2": co2_ppm,
            "h2o": h2o_mmol_mol,
            "h2odewpoint": 243.12 * log / (17.62 - log),
        }

    def _document(self, content: str) -> bytes:
        return _tags({self._root: content}).encode() + self._ending


def _tags(elements: Mapping[str, str]) -> str:
    return "".join(f"<{name}>{text}</{name}>" for name, text in elements.items())


def _number(value: float) -> str:
    """Format a number as the analyser does, as in 4.5745673e2."""
    mantissa, exponent = f"{value:.7e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _create(setup: Setup) -> Licor:
    return Licor(setup.air, setup.seed, model=setup.variant)


SIMULATORS = {f"licor-{model}": _create for model in _FIELDS}
