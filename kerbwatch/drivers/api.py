"""The public interface for a driver in another package. See docs/drivers.md."""

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, PatternFramer
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample

__all__ = [
    "Ask",
    "Dialogue",
    "Driver",
    "Framer",
    "Line",
    "LineFramer",
    "Model",
    "PatternFramer",
    "ProtocolError",
    "Sample",
    "Section",
    "number",
]
