"""How an instrument is reached: a serial device, a TCP address, a VISA resource or a topic.

A serial device is best named under /dev/serial/by-id, which unlike /dev/ttyUSB0 survives a reboot.
A VISA resource is like "ASRL/dev/ttyUSB0::INSTR" or "TCPIP::host::9880::SOCKET". GPIB, USB and
VXI-11 resources are accepted, but untested. USB needs `pip install "kerbwatch[usb]"` and libusb.
GPIB needs `kerbwatch[gpib]` and linux-gpib, or a maker's `visa_library`.

Several `bayern-hessen` instruments of one site, or several Modbus RTU ones, may have the same port.
They take turns, so a silent one delays the others by its `timeout`.
"""

import os
import re
import socket
import zlib
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from kerbwatch.config.section import Section

_HOST = r"(\[[0-9a-fA-F:]+\]|[A-Za-z0-9._-]+)"
_TCP = re.compile(rf"tcp://{_HOST}:(\d{{1,5}})/?")
_MQTT = re.compile(rf"mqtt://{_HOST}(?::(\d{{1,5}}))?/?")
_VISA = re.compile(r"(ASRL|TCPIP|GPIB|USB).*::\S+", re.IGNORECASE)
_VISA_SERIAL = re.compile(r"ASRL(.+?)::INSTR", re.IGNORECASE)
_VISA_SOCKET = re.compile(r"TCPIP\d*::(.+)::(\d+)::SOCKET", re.IGNORECASE)
_FRAMING = re.compile(r"([78])([NEO])([12])")


@dataclass(frozen=True, slots=True)
class Line:
    """The settings of a serial line."""

    baud: int
    data_bits: int = 8
    parity: str = "N"
    stop_bits: int = 1

    @classmethod
    def parse(cls, baud: int, framing: str) -> "Line":
        """Make the settings from a baud rate and a framing such as "8N1"."""
        match = _FRAMING.fullmatch(framing.upper())
        if not match:
            raise ValueError(f'"{framing}" is not data bits, parity and stop bits, like "8N1"')
        return cls(baud, int(match[1]), match[2], int(match[3]))

    @property
    def framing(self) -> str:
        return f"{self.data_bits}{self.parity}{self.stop_bits}"


@dataclass(frozen=True, slots=True)
class SerialPort:
    device: str

    def __str__(self) -> str:
        return self.device


@dataclass(frozen=True, slots=True)
class TcpPort:
    host: str
    number: int

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.number}"


@dataclass(frozen=True, slots=True)
class VisaPort:
    resource: str
    library: str = "@py"

    def __str__(self) -> str:
        return self.resource

    @property
    def underlying_port(self) -> SerialPort | TcpPort | None:
        """The serial line or socket that the resource names, or None for GPIB, USB and VXI-11."""
        serial = _VISA_SERIAL.fullmatch(self.resource)
        if serial:
            return SerialPort(serial[1])
        tcp = _VISA_SOCKET.fullmatch(self.resource)
        if tcp:
            return TcpPort(tcp[1], int(tcp[2]))
        return None


@dataclass(frozen=True, slots=True)
class MqttPort:
    """A topic on a broker, to which an instrument publishes its readings."""

    host: str
    number: int
    topic: str
    # The client id under which the broker queues messages while we are disconnected. If it is
    # empty, only live messages are received.
    client_id: str
    accepts_retained: bool = False
    username: str = ""
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        return f"mqtt://{self.host}:{self.number} {self.topic}"


@dataclass(frozen=True, slots=True)
class FilePort:
    """The files that another program writes. Nothing is opened as a link."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)


Port = SerialPort | TcpPort | VisaPort | MqttPort | FilePort


# The names of an instrument's links. Only a sizer has the second, to its high-voltage supply.
MAIN, SUPPLY = "main", "supply"


@dataclass(frozen=True, slots=True)
class PortSettings:
    """A port, and the settings that apply if it is a serial line."""

    port: Port
    line: Line


def read_port_settings(section: Section, default: Line, prefix: str = "") -> PortSettings:
    """Read the keys `port`, `baud` and `framing`, each with `prefix` before its name."""
    #: port: A serial device, `"tcp://host:3000"` or a VISA resource.
    section.need(f"{prefix}port", '"/dev/serial/by-id/usb-…"')
    port = section.parsed(f"{prefix}port", parse_port, "")
    if isinstance(port, VisaPort):
        #: visa_library: The backend of pyvisa, such as `"@ivi"`.
        port = replace(port, library=section.text("visa_library", port.library))
    #: baud, framing [the model's]: The serial settings, like `9600` and `"8N1"`.
    baud = section.whole(f"{prefix}baud", default.baud, 50, 4_000_000)
    line = section.parsed(f"{prefix}framing", partial(Line.parse, baud), default.framing)
    return PortSettings(port, line)


def read_subscription(section: Section, has_times: bool) -> PortSettings:
    """Read the broker, topic and login of an instrument that publishes over MQTT.

    `has_times` says whether each message carries the time of its measurement. Only then can a
    message be used that was queued or retained by the broker.
    """
    #: port, topic: The broker, like `"mqtt://host:1883"`, and one topic.
    section.need("port", '"mqtt://localhost:1883"')
    section.need("topic", '"counter/main-street"')
    address = _MQTT.fullmatch(section.text("port"))
    topic = section.text("topic")
    number = int(address[2] or 1883) if address else 0
    if not address or not 0 < number < 65536:
        section.fail("port", 'port must be the address of a broker, like "mqtt://localhost:1883"')
    # With a wildcard, the messages of several senders would overwrite each other, not add up.
    if not (0 < len(topic) < 1000 and topic.isprintable()) or "+" in topic or "#" in topic:
        section.fail("topic", "topic must be one MQTT topic, without + or #")
    client = ""
    if has_times:
        # The id must be the same after a restart, and differ between computers and stations.
        identity = f"{socket.gethostname()} {section.file.resolve()} {section.name} {topic}"
        client = f"kerbwatch-{zlib.crc32(identity.encode()):08x}"
    port = MqttPort(
        host=address[1].strip("[]"),
        number=number,
        topic=topic,
        client_id=client,
        accepts_retained=has_times,
        #: username, password: The login to that broker.
        username=section.text("username"),
        password=section.secret("password"),
    )
    return PortSettings(port, Line(9600))  # the serial settings are not used


def parse_port(text: str) -> Port:
    """Parse a serial device, a TCP address or a VISA resource."""
    tcp = _TCP.fullmatch(text)
    if tcp and 0 < int(tcp[2]) < 65536:
        return TcpPort(tcp[1].strip("[]"), int(tcp[2]))
    if _VISA.fullmatch(text):
        return VisaPort(text)
    if text.startswith("/") and text.isprintable():
        return SerialPort(text)
    raise ValueError(
        f'"{text}" is not a port; write a device ("/dev/serial/by-id/usb-…"), an address'
        ' ("tcp://host:3000") or a VISA resource ("TCPIP::host::9880::SOCKET")'
    )


def endpoint_key(port: Port, computer: str) -> tuple[str, str]:
    """Return a key that is equal for two ports that are the same, however each is written.

    `computer` is the one that opens the port. It is part of the key unless the port is remote.
    """
    if isinstance(port, VisaPort):
        return (
            endpoint_key(port.underlying_port, computer)
            if port.underlying_port
            else (computer, str(port).upper())
        )
    if isinstance(port, SerialPort):
        return computer, os.path.realpath(port.device)
    if isinstance(port, FilePort):
        return computer, str(port)
    if port.host.lower() in ("localhost", "127.0.0.1", "::1"):
        return computer, str(port.number)
    return "", str(port).lower()
