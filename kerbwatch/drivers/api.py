"""The public interface for a driver in another package. See docs/how-to/write-a-driver.md.

A `Model` holds its name, its quantities, its default line settings and interval, a function that
reads its own keys from its `Section`, and the driver class. A key that the function does not ask
for is refused. Name a further pollutant with the unit in which the driver reports it, like `("no2",
"nh3 [ppb]")`; its key in a `Sample` is then `nh3`. A gas in a mass unit must refer to 20 °C and
1013.25 hPa. A model from another package has no simulator, so `--simulate` leaves it out.

A `Sample` holds the values and flags of one poll or frame. A value that the model does not declare
is a diagnostic. Names consist of lower-case letters, digits and `_`, and start with a letter. No
value may be named `time`, `flags`, `valid`, `station`, `site` or `instrument`. If the instrument
answers with its latest stored record, give `record`, `span_ms` and `has_ended=True`, and repeats
are dropped. Raise `ProtocolError` for a damaged frame, which loses only that reading.

`Driver` describes each method and attribute. In short:

- A polled instrument overrides `initialise_and_identify`, `poll` and `decode`. Given the same
  replies, `poll` must send the same commands, or it cannot be replayed.
- A streaming one sets `streams`, and returns each sample from `handle_unsolicited_frame`.
- A frame ends at a carriage return, unless `framer` returns another `Framer`, a `LineFramer` or a
  `PatternFramer`.
- An analyser with valves overrides `switch_valves_to`, and its model has `has_valves=True`.

The earlier names `greet`, `hear`, `switch`, `secure`, `interrupted` and `speaks_unasked` keep
working. To move a driver to the new names, rename its overrides and its calls to them together.
"""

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
