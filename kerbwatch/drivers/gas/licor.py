"""LI-COR LI-820, LI-830, LI-840 and LI-850 CO2 analysers: 9600 8N1, one XML document a line.

There is no status. `<cal>`, which would change the calibration, is never sent.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, from_last
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample, number
from kerbwatch.model import flags

# Each element's name with us, and the gain to our unit. The cell's pressure comes in kPa.
_ELEMENTS = {
    "co2": ("co2", 1),
    "celltemp": ("cell_temperature", 1),
    "cellpres": ("cell_pressure", 10),
    "h2o": ("h2o", 1),
    "flowrate": ("sample_flow", 1),
}


@dataclass(frozen=True, slots=True)
class Settings:
    warm_c: float = 50.0


def read_settings(section: Section) -> Settings:
    return Settings(section.amount("min_cell_temperature", "degC", "50 degC", -50, 60))


class Licor(Driver[Settings]):
    @property
    def _root(self) -> str:
        return self.model.replace("licor-", "li")

    def framer(self) -> Framer:
        return LineFramer()

    def greet(self) -> Dialogue[str]:
        yield Ask(b"\n")
        # No stream, so that readings are fresh; and XML, which another program may have turned off.
        settings = "<cfg><outrate>0</outrate></cfg><rs232><strip>false</strip></rs232>"
        reply = yield Ask(self._document(settings), _is_verdict)
        if f"<{self._root}>".encode() not in reply.lower():
            raise ProtocolError(f"it says {reply!r}; correct the model in the station file")
        if b">true<" not in reply.lower():
            raise ProtocolError(f"it refuses to stop its stream: {reply!r}")
        return f"LI-COR LI-{self._root.removeprefix('li')}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        return self._sample((yield Ask(self._document("<data>?</data>"), _is_data)))

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _is_data(frame):
            yield self._sample(frame)

    def _document(self, body: str) -> bytes:
        return f"<{self._root}>{body}</{self._root}>\n".encode()

    def _sample(self, frame: bytes) -> Sample:
        text = from_last(f"<{self._root}>", frame.lower())
        try:
            # Starting at the root leaves no room for a declaration of entities.
            root = ElementTree.fromstring(text if text.startswith(f"<{self._root}>") else "")
        except ElementTree.ParseError:
            raise ProtocolError(f"{frame!r} is not a whole <{self._root}> document") from None
        # Only the direct children: the LI-850 has another `co2` among its raw counts.
        values = {
            name: number(element.text or "") * gain
            for tag, (name, gain) in _ELEMENTS.items()
            if (element := root.find(f"data/{tag}")) is not None
        }
        raised = set() if "co2" in values else {flags.NO_VALUE}
        if values.get("cell_temperature", self.settings.warm_c) < self.settings.warm_c:
            raised.add(flags.WARM_UP)
        return Sample(values, frozenset(raised))


def _is_data(frame: bytes) -> bool:
    return b"</data>" in frame.lower() and b">?<" not in frame  # the second is an echo


def _is_verdict(frame: bytes) -> bool:
    return b"<ack>" in frame.lower() or b"<error>" in frame.lower()


MODELS = [
    Model(f"licor-{model}", ("co2",), Line(9600), "1 s", read_settings, Licor)
    for model in (820, 830, 840, 850)
]
