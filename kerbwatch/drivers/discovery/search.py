"""The search on one port: listen at every baud rate, and ask only if the port is silent.

Nothing is sent to a port on which anything is heard, and the queries stop at the first that
identifies. A streaming instrument takes up to 20 s, a polled one at 9600 baud under 35 s, and a
silent port two minutes. An AE31 needs `--listen` to be longer than its time base.

Some risk remains. At a wrong baud rate a query arrives as arbitrary bytes, and a single byte can
switch a Teledyne to its computer mode. A Partector that is too old to answer `name?` hears every
query. Refused queries can raise an instrument's count of communication errors. A serial port is
seen to be busy only if the other program has locked it, and a TCP port never is.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from kerbwatch.config.ports import Line, SerialPort, TcpPort
from kerbwatch.drivers.discovery.channels import Channel
from kerbwatch.drivers.discovery.queries import QUERIES, UNASKED, Query, Signature
from kerbwatch.drivers.discovery.recognition import Identified, Received

# The likely ones first. 9600 and 19200 must lead: they are the rates of the instruments that act on
# single letters, and bytes that are sent too fast can arrive as any letter.
BAUD_RATES = (9600, 19200, 115200, 1200, 38400, 57600, 4800, 2400)
_MOST_NOISE_BYTES = 2  # opening a port, or changing its rate, can give a stray 00 or FF
_LONGEST_REPLY = 40  # as a multiple of the wait for a reply
_SHOWN_BYTES = 80


@dataclass(frozen=True, slots=True)
class Plan:
    """What to try, and how long to wait."""

    bauds: Sequence[int] = BAUD_RATES
    listen_s: float = 7.0  # for an instrument that talks by itself, at the first baud rate
    reply_s: float = 0.3
    may_ask: bool = True

    @property
    def brief_listen_s(self) -> float:
        """By default, long enough for an instrument that sends once a second."""
        return min(4 * self.reply_s, self.listen_s)


class NotIdentified(Exception):
    """The port works, but nothing on it was recognised. The message says what was heard."""


class Search:
    """One search of one open port. `report` is given a few words at each step."""

    def __init__(
        self,
        port: SerialPort | TcpPort,
        channel: Channel,
        plan: Plan,
        report: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._port, self._channel, self._plan, self._report = port, channel, plan, report
        self._is_serial = isinstance(port, SerialPort)
        # A serial device server keeps its own line settings.
        self._bauds = plan.bauds if self._is_serial else plan.bauds[:1]
        self._heard: list[Received] = []
        self._sent: set[bytes] = set()

    async def run(self) -> Identified:
        """Return the instrument, or raise `NotIdentified` or `LinkError`."""
        plan = self._plan
        self._report("listening")
        found = await self._listen(self._bauds, plan.brief_listen_s)
        if not self._heard and self._is_serial:
            raise NotIdentified("the port refuses the baud rate")
        if not found and not self._has_heard_something():
            found = await self._listen(self._bauds[:1], plan.listen_s)
        if not found and self._has_heard_something():
            self._report("it talks by itself, so nothing is sent; listening for longer")
            found = await self._listen(self._bauds, plan.listen_s)
            if not found:
                raise NotIdentified(f"it talks by itself, and so was not asked; {self._sample()}")
        if found:
            return found
        if not plan.may_ask:
            raise NotIdentified("silent, and nothing was sent")
        return await self._ask_at_each_rate()

    async def _listen(self, bauds: Iterable[int], duration_s: float) -> Identified | None:
        for baud in bauds:
            if not await self._channel.select(Line(baud)):
                continue
            received = Received(Line(baud))
            self._heard.append(received)
            end_s = self._channel.now_s() + duration_s
            while (left_s := end_s - self._channel.now_s()) > 0:
                await self._collect(received, min(left_s, self._plan.brief_listen_s))
                if found := received.identify(UNASKED):
                    return await self._timed(found) if found.finding.is_timed else found
        return None

    async def _timed(self, found: Identified) -> Identified:
        """Listen afresh, free of any bytes that had queued up, to measure the rate of a stream."""
        received = Received(self._heard[-1].line)
        await self._collect(received, min(self._plan.listen_s, Plan().listen_s))
        return received.identify(UNASKED) or found

    async def _ask_at_each_rate(self) -> Identified:
        self._heard = []
        for baud in self._bauds:
            self._report(f"asking at {baud} baud" if self._is_serial else "asking")
            if found := await self._ask_at(baud):
                return found
            if any(received.is_legible(self._sent) for received in self._heard):
                break  # this is its rate, and the others would only send it garbage
        if self._has_heard_something():
            raise NotIdentified(f"it answers, but is not recognised; {self._sample()}")
        raise NotIdentified(
            "silent; check the power, the cable (it may need a null modem) and the instrument's"
            " protocol and address. For one that sends only now and then, use --listen"
        )

    async def _ask_at(self, baud: int) -> Identified | None:
        """Go through the queries at one baud rate, each in its own framings."""
        by_framing: dict[str, Received] = {}
        # A reply may be late, so those to earlier queries are still looked for, the latest first.
        expected: list[Signature] = []
        is_known_quiet = False
        for query in self._queries():
            for framing in query.framings if self._is_serial else ("8N1",):
                if framing not in by_framing:
                    by_framing[framing] = Received(Line.parse(baud, framing))
                    self._heard.append(by_framing[framing])
                received = by_framing[framing]
                if not received.matches(query.only_after):
                    continue
                if not await self._channel.select(received.line, reconnect=bool(query.tcp_port)):
                    continue
                if query.reply:
                    expected.insert(0, query.reply)
                signatures = [*expected, *UNASKED]
                before = len(received.data)
                is_quiet = await self._send(query, received, signatures)
                is_news = received.data[before:] not in (b"", b"".join(query.commands))
                if (
                    is_quiet
                    and is_news
                    and not is_known_quiet
                    and not received.identify(signatures)
                ):
                    # That may have been no reply, but the start of a stream.
                    is_quiet = not await self._collect(received, self._plan.brief_listen_s)
                    is_known_quiet = True
                if found := received.identify(signatures):
                    return found
                if not is_quiet:
                    raise NotIdentified(
                        f"it began to talk by itself, or answers late (see --timeout), and so was"
                        f" not asked further; {self._sample()}"
                    )
        return None

    def _queries(self) -> Sequence[Query]:
        number = self._port.number if isinstance(self._port, TcpPort) else None
        return [query for query in QUERIES if query.tcp_port == number] or QUERIES

    async def _send(self, query: Query, received: Received, signatures: list[Signature]) -> bool:
        """Send a query and collect the reply. Return whether the line has gone quiet after it."""
        reply_s = self._plan.reply_s
        for index, command in enumerate(query.commands):
            if index and await self._collect(received, reply_s / 4):
                if not await self._collect_until_quiet(received):
                    return False
                if received.identify(signatures):
                    return True
            self._sent.add(command)
            await self._channel.write(command)
        has_reply = await self._collect(received, reply_s * query.patience)
        return not has_reply or await self._collect_until_quiet(received)

    async def _collect_until_quiet(self, received: Received) -> bool:
        for _ in range(2 * _LONGEST_REPLY):
            if not await self._collect(received, self._plan.reply_s / 2):
                return True
        return False

    async def _collect(self, received: Received, duration_s: float) -> bool:
        """Receive for this long, and return whether anything came."""
        channel, has_data = self._channel, False
        end_s = channel.now_s() + duration_s
        while True:
            data = await channel.read(max(end_s - channel.now_s(), 0))
            received.add(data, channel.now_s())
            has_data |= bool(data)
            if channel.now_s() >= end_s:
                return has_data

    def _has_heard_something(self) -> bool:
        return any(
            len(received.data) > _MOST_NOISE_BYTES or received.data.strip(b"\0\xff")
            for received in self._heard
        )

    def _sample(self) -> str:
        """Show the start of what looks most like text, with all else escaped."""

        def score(received: Received) -> tuple[float, int]:
            data = received.data
            printable = sum(32 <= byte < 127 or byte in b"\r\n" for byte in data)
            return printable / (len(data) + 10), len(data)

        best = max(self._heard, key=score)
        where = f"at {best.line.baud} {best.line.framing} " if self._is_serial else ""
        return f"{where}it sent {escaped(best.data)}"


def escaped(data: bytes) -> str:
    """Quote the start of an instrument's bytes in printable ASCII, safe for a terminal or TOML."""
    return repr(data[:_SHOWN_BYTES])[1:] + ("..." if len(data) > _SHOWN_BYTES else "")
