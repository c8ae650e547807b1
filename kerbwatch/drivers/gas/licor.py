"""LI-COR LI-820, LI-830, LI-840 and LI-850 CO2 analysers: 9600 8N1, one XML document a line.

There is no status. `<cal>`, which would change the calibration, is never sent.

The driver stops the stream and polls. CO2 is a fraction of moist air. `h2o` (mmol/mol) is recorded
where there is one.

Evidence (capture, code): one real line of an LI-820, and several loggers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags

# For each XML element, the value's name and the gain to its unit. The pressure is sent in kPa.
_ELEMENTS = {
    "co2": ("co2", 1),
    "celltemp": ("cell_temperature", 1),
    "cellpres": ("cell_pressure", 10),
    "h2o": ("h2o", 1),
    "flowrate": ("sample_flow", 1),
}


@dataclass(frozen=True, slots=True)
class Settings:
    min_cell_temperature_c: float = 50.0


def read_settings(section: Section) -> Settings:
    #: min_cell_temperature: A colder cell is flagged as warming up.
    return Settings(section.amount("min_cell_temperature", "degC", "50 degC", -50, 60))


class Licor(Driver[Settings]):
    @property
    def _root(self) -> str:
        """The name of the root element, such as "li820"."""
        return self.model.replace("licor-", "li")

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(b"\n")
        # Stop the stream, so that readings are fresh. Turn XML on, in case it was turned off.
        settings = "<cfg><outrate>0</outrate></cfg><rs232><strip>false</strip></rs232>"
        reply = yield Ask(self._document(settings), _is_acknowledgement)
        if f"<{self._root}>".encode() not in reply.lower():
            raise ProtocolError(f"it says {reply!r}; correct the model in the station file")
        if b">true<" not in reply.lower():
            raise ProtocolError(f"it refuses to stop its stream: {reply!r}")
        return f"LI-COR LI-{self._root.removeprefix('li')}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield Ask(self._document("<data>?</data>"), _is_data)
        return self._parse_sample(reply)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _is_data(frame):
            yield self._parse_sample(frame)

    def _document(self, body: str) -> bytes:
        return f"<{self._root}>{body}</{self._root}>\n".encode()

    def _parse_sample(self, frame: bytes) -> Sample:
        text = text_from_last(f"<{self._root}>", frame.lower())
        try:
            # The text must start at the root, so that it cannot declare XML entities.
            root = ElementTree.fromstring(text if text.startswith(f"<{self._root}>") else "")
        except ElementTree.ParseError:
            raise ProtocolError(f"{frame!r} is not a whole <{self._root}> document") from None
        # Only the direct children: the LI-850 has another `co2` among its raw counts.
        values = {}
        for tag, (name, gain) in _ELEMENTS.items():
            element = root.find(f"data/{tag}")
            if element is not None:
                values[name] = number(element.text or "") * gain
        raised = set() if "co2" in values else {flags.NO_VALUE}
        cell_c = values.get("cell_temperature")
        if cell_c is not None and cell_c < self.settings.min_cell_temperature_c:
            raised.add(flags.WARM_UP)
        return Sample(values, frozenset(raised))


def _is_data(frame: bytes) -> bool:
    return b"</data>" in frame.lower() and b">?<" not in frame  # an echo has the "?"


def _is_acknowledgement(frame: bytes) -> bool:
    return b"<ack>" in frame.lower() or b"<error>" in frame.lower()


MODELS = [
    Model(f"licor-{model}", ("co2",), Line(9600), "1 s", read_settings, Licor)
    for model in (820, 830, 840, 850)
]
