"""How each instrument is recognised. `QUERIES` holds every byte that `discover` can send.

A query reaches whichever instrument is really there, so a new one must be harmless to all:

- It only reads, on the instrument for which it is meant.
- It has no `*`, which stops a Gill's output, unless `only_after` has ruled a Gill out.
- No line starts with V (a TSI 3010 takes that as its analog output, which may drive a high
  voltage), or with S, X or Z (TSI's settings, fill and ramp), or with A, F, K or Y (a MAAP's or
  its relatives' pump, filter and settings). TSI takes lower case too.
- It starts with `!` and the protocol's line end. The instrument's input may hold garbage from
  another baud rate, or half a command from another program. A bare line end would carry that out,
  whereas with `!` it is refused. `!` also undoes a `?`, which lets a polled Gill be polled.
- It does not end in something that a Partector would carry out with the next `!`.
- It comes after the queries that recognise the instruments that it could harm.

Only the usual addresses are asked: 42, 48 and 49 for Thermo, 1 for Ecotech, Eco Physics and Modbus,
4 for a TEOM and 0 for a WXT. To add an instrument, add a `Signature` to `UNASKED` or a `Query` to
`QUERIES`. The tests play the whole list to every simulator, also garbled.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from kerbwatch.drivers.discovery import findings
from kerbwatch.drivers.discovery.findings import Finding, Match


@dataclass(frozen=True, slots=True)
class Signature:
    """A regular expression for an instrument's bytes, read as Latin-1, and what a match means."""

    pattern: str
    means: Finding | Callable[[Match], Finding]

    def search(self, text: str) -> Match | None:
        return re.search(self.pattern, text)


@dataclass(frozen=True, slots=True)
class Query:
    """Commands, which are sent with a pause between them, and the reply that identifies."""

    commands: tuple[bytes, ...]
    reply: Signature | None = None
    only_after: str = ""  # a pattern that the earlier replies at this line setting must match
    framings: tuple[str, ...] = ("8N1",)  # to try on a serial port; none if it is only for TCP
    patience: int = 1  # a multiple of the usual wait for a reply
    # A TCP port that is reserved for this protocol. There, no other query is sent. On any other
    # TCP port it gets a new connection, because the earlier queries may have upset the server.
    tcp_port: int = 0


def _thermo_program(instrument_id: int) -> Signature:
    pattern = r"program no\s+(?:iSeries (?P<i>\d\di)\b|processor (?P<c>\d\d))"
    return Signature(pattern, partial(findings.thermo, instrument_id))


_TELEDYNE_LINE = r" +\d{1,3}:\d\d:\d\d +\d{1,4} +"
_TELEDYNE_VALUE = f"T{_TELEDYNE_LINE}"
_TELEDYNE_GAS = Signature(_TELEDYNE_VALUE + "(?P<gas>NOX|CO) *=", findings.teledyne)
_TSI_ERROR = "ERROR\r"
_TSI_FRAMINGS = ("8N1", "7E1")
_LICOR = Signature(r"(?i)<li(?P<model>8\d0)><(?:data><|ack>|error>)", findings.licor)
_RECORD_3783 = Signature(r"D,\d{4}/\d\d?/\d\d?,[\d:]{5,8},[0-9A-Fa-f]{1,4},\d", findings.WATER_3783)
_RECORD_3786 = Signature(
    r"D,\d,[0-9A-Fa-f]{1,4},[\d.eE+-]{1,12}(?:,[\d.]{1,12}){5}\r", findings.WATER_3786
)
_RECORD_AE33 = Signature(
    r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d (?P<timebase>[1-9]\d{0,3})(?: \d{1,9}){21}", findings.ae33
)
_WIND = r"[-+\d.]{0,8},"

# What instruments send by themselves. These are also looked for among the replies to queries.
UNASKED = (
    Signature(
        rf"\x02[A-Z],{_WIND}{_WIND}(?P<up>{_WIND})?[MNPKF],(?P<sound>(?:{_WIND}){{1,2}}?)??"
        r"[0-9A-F]{2},[ -~]{0,80}\x03[0-9A-F]{2}",
        findings.gill,
    ),
    Signature(r"[MHD]:[\d.: ]{0,18}(?:[xyzvdt] *= *-?\d{1,6} *){3}", findings.METEK),
    Signature(r"(?s)U\xaa(?=.{10}U\xaa.{10}U\xaa)", findings.csat("csat3")),
    Signature(r"(?:-?\d{1,5}\.\d{1,9},){4}\d{1,10},\d\d?,[0-9a-f]{4}\r", findings.csat("csat3b")),
    # Some send each wind twice, as R and as T, and only one of the two must be timed.
    Signature(r"\$[A-Z]{2}MWV,[\d.]*,R,[\d.]*,[MNK]?,\w\w?\*[0-9A-F]{2}", findings.NMEA),
    Signature(r"\$[A-Z]{2}MWV,[\d.]*,T,[\d.]*,[MNK]?,\w\w?\*[0-9A-F]{2}", findings.NMEA),
    Signature(r"(?P<address>[0-9A-Za-z])[Rr][0-35],[A-Z][a-z]=[-\d.]+[A-Za-z#]", findings.wxt),
    _LICOR,
    Signature(r"U\d{1,9}(?:,[\d.Ee+-]{1,12}){20}", findings.STREAMING_377X),
    _RECORD_3783,
    _RECORD_3786,
    _RECORD_AE33,
    Signature(r"concent= *[\d.]+ *\r", findings.BRECHTEL),
    Signature(r"(?m)^(?:-?[\d.]{1,12}\t){17,25}-?[\d.]{1,12}[\r\n]", findings.PARTECTOR),
    Signature(r"N_,(?: +\d{1,7}){3} *\r", findings.GRIMM_180),
    Signature(
        r"\d\d:\d\d:\d\d [\d/-]{8,10} [ -~]{0,2000}_\(pp[bm]_or_[um]g/m3\) ", findings.THERMO_IQ
    ),
    Signature("AE33>", findings.NETWORK_AE33),
    Signature(
        r'"\d\d-[A-Za-z]{3}-\d\d","\d\d:\d\d(?::\d\d)?"(?P<bc>(?:, *-?[\d.]{1,12}){7}),',
        findings.ae31,
    ),
    Signature(r"(?<!\d)\d\d-\d\d-\d\d \d\d:\d\d:\d\d(?: +\d+\.\d\d){8} +\d\.\d{3}", findings.MAAP),
    Signature(f"[WC]{_TELEDYNE_LINE}[A-Z]", findings.TALKING_TELEDYNE),
)

# In the order in which they are sent at each baud rate.
QUERIES = (
    # First the instruments that the later queries could harm.
    # A Grimm acts on each letter as it arrives. It echoes `!`, and then gives its model.
    Query(
        (b"!\r",),
        Signature(r"(?i)Model\s*:?\s*(?!3\d{3})(?P<model>[\w.-]+)\s*Version", findings.grimm),
    ),
    Query((), only_after="!", patience=16),
    # A Partector carries out whatever precedes a `!`. Until it is ruled out, `#` takes that place.
    # A MAAP's commands are single letters. `#` reads its status, which can take a second.
    Query(
        (b"#\r\n", b"#\r\n"),
        Signature(r"(?:[0-9A-Fa-f]{4} ){4}[0-9A-Fa-f]{6} *\r", findings.MAAP),
        framings=("8N1", "7E2"),
        patience=4,
    ),
    # A CSAT3 acts on single letters too, and S reads its status.
    Query((b"#S",), Signature(r"[012][0-9a-h][012][012][DT]\w{4}[PU]", findings.SILENT_CSAT3)),
    Query((b"#?", b"name?"), Signature(r"(?m)^\0*P2(?P<variant>\w{0,8})\s", findings.partector)),
    # A Picarro has refused the queries so far. This reads its latest measurement.
    Query(
        (b"!\r", b"_Meas_GetConcEx\r"),
        Signature(r"[\d/-]{8,10} \d\d:\d\d:\d\d[.\d]{0,7};|ERR:300[12]", findings.PICARRO),
        only_after="ERR:",
    ),
    # TSI's counters and classifiers answer ERROR to what they do not know. RV reads the version,
    # or on a 3010 the vacuum. Of the two that refuse it but answer R5, only the 3022A has RC.
    Query(
        (b"!\r", b"RV\r"),
        Signature(
            r"(?i:model\D{0,8}(?P<number>3\d{3}))|VAC\r",
            lambda match: findings.counter(match["number"] or "3010"),
        ),
        framings=_TSI_FRAMINGS,
    ),
    Query(
        (b"!\r", b"RMN\r"),
        Signature("Classifier 3080", findings.supply("a TSI 3080 classifier", "tsi-3080")),
        only_after=_TSI_ERROR,
        framings=_TSI_FRAMINGS,
    ),
    Query(
        (b"!\r", b"RDMN\r"),
        Signature(r"[\r\n]3082\r", findings.supply("a TSI 3082 classifier", "tsi-3082")),
        only_after=_TSI_ERROR,
    ),
    Query((b"!\r", b"R5\r"), only_after=_TSI_ERROR, framings=_TSI_FRAMINGS),
    Query(
        (b"!\r", b"RV\r", b"RC\r", b"R5\r"),
        Signature(
            r"READY\rERROR\rERROR\r(?:(?P<refused>ERROR)|[ -~]+)\r(?:NOT)?READY\r",
            lambda match: findings.counter("3025a" if match["refused"] else "3022a"),
        ),
        only_after="READY\r",
        framings=_TSI_FRAMINGS,
    ),
    Query((b"!\r", b"RDD\r", b"RRD\r"), only_after=_TSI_ERROR),  # a water counter's record
    # An SRS high-voltage supply: read its current and voltage, and ask only then for its name.
    Query((b"!\n", b"IOUT?;VOUT?\n")),
    Query(
        (b"!\n", b"*IDN?\n"),
        Signature(r"Stanford.{0,30}PS3\d\d", findings.supply("an SRS supply", "srs-ps300")),
        only_after=r"\A[-+\d.Ee; ]*\d\r?\n\Z",
    ),
    # Teledyne takes ETX, which later queries hold, as a switch to its computer mode.
    Query((b"!\r\n", b"T LIST\r\n"), _TELEDYNE_GAS),
    Query((b"!\r\n", b"T NOX\r\n", b"T CO\r\n"), only_after=_TELEDYNE_VALUE, patience=4),
    Query((), Signature(_TELEDYNE_VALUE, findings.OTHER_TELEDYNE), only_after=_TELEDYNE_VALUE),
    # Thermo's first byte is 128 + its ID. These are the factory IDs of the 42, 48 and 49.
    # A reply does not name the ID, so it must not be late.
    Query((b"!\r", b"\xaaprogram no\r"), _thermo_program(42), patience=2),
    Query((b"!\r", b"\xb0program no\r"), _thermo_program(48), patience=2),
    Query((b"!\r", b"\xb1program no\r"), _thermo_program(49), patience=2),
    Query((), Signature("program no bad cmd", findings.OTHER_THERMO), only_after="bad cmd"),
    Query(
        (b"!\r\n", b":SYST:PRNT\r\n"), Signature(r":SYST:PRNT \d", findings.AIRMODUS)
    ),  # settings
    Query((b"!\r", b"read\r")),  # a Brechtel's record
    Query(
        (b"!\r\n", b"<getVal 22>0F\r\n"),  # the operating mode
        Signature("<sendVal 22=", findings.FIDAS),
    ),
    Query((b"!\r", b"$AE33:D1\r")),  # the latest record
    Query((b"!\r\n", b"0XU\r\n"), Signature(r"(?P<address>0)XU,[ -~]*M=", findings.wxt)),
    Query((b"!\n", b"<li820><data>?</data></li820>\n")),  # other models refuse it by their name
    Query(
        (b"!\r", b"DCONC,001\r"),
        Signature(
            r"(?P<values>(?:[-+]?\d{0,9}\.\d{1,9}(?:[eE][-+]?\d+)?[ ,]+){1,3})[0-9A-F]{4}\r\n",
            findings.ecotech,
        ),
    ),
    # The rest have frames, which need no line end before them.
    Query((b"!\x024AREG K0 63\x03",), Signature(r"\x024AREG +\d ", findings.TEOM)),  # serial number
    Query(
        (b"!\x0201RP0\x032",),  # a pressure
        Signature(r"\x06[@-\x7f]\x02[ -~]{1,40}\x03", findings.ECO_PHYSICS),
        framings=("8N1", "7N1"),
    ),
    Query(
        (b"!\x02DA\x0304",),  # the data of any address
        Signature(r"\x02MD\d\d [ -~]{12,2000}[\x03\r]", findings.hessen),
        framings=("8N1", "7E2"),
    ),
    # Modbus: read the input registers 0 and 1 of unit 1. A refusal shows the protocol as well.
    Query(
        (bytes.fromhex("01 04 0000 0002 71CB"),),
        Signature(r"(?s)\x01(?:\x04\x04.{6}|\x84[\x01-\x04]..)", findings.modbus("rtu")),
        framings=("8N1", "8E1"),
    ),
    Query(
        (bytes.fromhex("0001 0000 0006 01 04 0000 0002"),),
        Signature(r"\0\x01\0\0\0(?:\x07\x01\x04\x04|\x03\x01\x84)", findings.modbus("tcp")),
        framings=(),
        tcp_port=502,
    ),
    Query((b"!\r\n", b"HELLO\r\n"), framings=(), tcp_port=8002),  # an AE33 then shows its prompt
)
