"""Drivers for three imaginary instruments, written against the released `kerbwatch.drivers.api`."""

from kerbwatch.drivers.api import (
    Ask,
    Dialogue,
    Driver,
    Framer,
    Line,
    LineFramer,
    Model,
    PatternFramer,
    ProtocolError,
    Sample,
    Section,
    number,
)

FLAGS = {"OK": [], "WARM": ["warm_up"], "ZERO": ["zero"]}


class Acme7(Driver[dict]):
    """A polled CO2 analyser. It also sends the signal of an SO2 cell, unasked and with no unit."""

    speaks_unasked = True

    def __init__(self, model: str, settings: dict) -> None:
        super().__init__(model, settings)
        self.diagnostics = {}

    def framer(self) -> Framer:
        return Framer(end=b"\r", longest=80)

    def greet(self) -> Dialogue[str]:
        model = yield from super().greet()
        yield Ask(b"ECHO OFF\r")
        reply = yield Ask(
            command=b"ID\r",
            is_reply=lambda frame: frame.startswith(b"ACME7"),
            optional=False,
            timeout_ms=20_000,
        )
        return f"{model} is {reply.decode('latin-1')}"

    def hear(self, frame: bytes, time_ms: int) -> Sample | None:
        if frame.startswith(b"SO2"):
            self.diagnostics["so2"] = number(frame[3:].decode("latin-1"))
        return super().hear(frame, time_ms)

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield Ask(b"GET\r", lambda frame: frame.startswith(b"CO2"))
        return self.parse(reply)

    def switch(self, gas: str) -> Dialogue[None]:
        yield Ask(f"VALVE {gas}\r".encode(), lambda frame: frame == b"DONE")

    def decode(self, frame: bytes):
        if frame.startswith(b"CO2"):
            yield self.parse(frame)
        else:
            yield from super().decode(frame)

    def parse(self, frame: bytes) -> Sample:
        fields = frame.decode("latin-1").split()
        if len(fields) != 3:
            raise ProtocolError(f"{frame!r} is not a reading")
        co2 = number(fields[1]) * self.settings["scale"] + self.settings["offset_ppm"]
        flags = frozenset(FLAGS.get(fields[2], ["unknown_fault"]))
        return Sample(values={"co2": co2, **self.diagnostics}, flags=flags)


class Acme8(Driver[None]):
    """A particle counter that streams lines like `PN 27100 3.5`: the count and the SO2 signal."""

    streams = True

    def framer(self) -> Framer:
        return LineFramer()

    def hear(self, frame: bytes, time_ms: int) -> Sample | None:
        fields = frame.decode("latin-1").strip("<>").split()
        if len(fields) != 3 or fields[0] != "PN":
            return super().hear(frame=frame, time_ms=time_ms)
        return Sample({"pn": number(fields[1]), "so2": number(text=fields[2])})


class Acme9(Acme8):
    """The same counter, with each record in angle brackets and no line ends."""

    def framer(self) -> Framer:
        return PatternFramer(rb"<[^<>]{1,40}>")


def read_settings(section: Section) -> dict:
    section.need("serial", '"A123"')
    if not section.text("serial").startswith("A"):
        section.fail("serial", "an Acme's serial number starts with A")
    with section.table("cell") as cell:
        cell_length = cell.whole("length", 10, least=1, most=100)
    return {
        "scale": section.number("scale", 1, least=0.1, most=10),
        "offset_ppm": section.amount("zero_offset", "ppm", "0 ppm", -50, 50),
        "range": section.choice("span_range", ("low", "high"), "range", default="low"),
        "heated": section.switch("heated", False),
        "purge_ms": section.duration_ms("purge", "30 s", least_ms=1000),
        "cell_length": cell_length,
    }


ACME_7 = Model(
    name="acme-7",
    quantities=("co2",),
    line=Line(baud=9600, data_bits=8, parity="N", stop_bits=1),
    interval="1 s",
    read_settings=read_settings,
    driver=Acme7,
    has_valves=True,
)
ACME_8 = Model("acme-8", ("pn",), Line(9600), "1 s", lambda section: None, Acme8)
ACME_9 = Model("acme-9", ("pn",), Line.parse(19200, "8N1"), "1 s", lambda section: None, Acme9)
