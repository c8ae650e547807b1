"""Serves the live page. Only a user who is logged in can change anything, and only by POST.

A page with users cannot be shown in a frame. It answers only to `localhost`, an IP address, the
computer's own name and `url`, which keeps other web sites from using it through a browser.
"""

import contextlib
import ipaddress
import logging
import re
import select
import socket
import socketserver
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import parse_qsl, urlsplit

import msgspec

from kerbwatch.config.page import PageSettings, is_loopback
from kerbwatch.model.errors import InputError
from kerbwatch.views.document import STATIC, plotly_script
from kerbwatch.views.live_form import Form
from kerbwatch.views.live_login import SESSION_S, Logins, Refusal

log = logging.getLogger("kerbwatch")

T = TypeVar("T")

# A route turns the query's parameters into JSON. It raises TimeoutError if the processor is busy.
Route = Callable[[Mapping[str, str]], bytes]
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data: blob:;"
    " style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'"
)
_STREAM_TIMEOUT_S = 600  # for one piece, which may be megabytes on a poor link
_MAX_BODY_BYTES = 32_000  # the longest note fits, however its characters are escaped


@dataclass(frozen=True, slots=True)
class Stream:
    """An answer that is sent while it is made. Its generator is closed if the reader leaves.

    A generator with nothing to send yet yields an empty piece. An `InputError` before the first
    bytes is shown to the reader, and a later one makes the transfer fail.
    """

    content_type: str
    pieces: Generator[bytes, None, None]
    file_name: str = ""  # if it is a download; it must need no escaping


@dataclass(frozen=True, slots=True)
class Content:
    """What the server gets from the station."""

    routes: Mapping[str, Route]
    form: Mapping[str, Any]  # the choices in the site log's form
    # Stores a user's form and returns the confirmation. Raises `InputError` or TimeoutError.
    write: Callable[[str, Form], str]
    cookie: str  # its name, which must differ between stations, as cookies ignore the port
    streams: Mapping[str, Callable[[Mapping[str, str]], Stream]] = field(default_factory=dict)


class _Credentials(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    password: str


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False

    def __init__(self, settings: PageSettings, port: int, content: Content) -> None:
        self.address_family = socket.AF_INET6 if ":" in settings.listen else socket.AF_INET
        self.settings, self.content = settings, content
        self.logins = Logins(settings.passwords)
        self.policy = _CONTENT_SECURITY_POLICY
        if settings.passwords:  # no other page may frame it, and so trick a user into a click
            self.policy += "; frame-ancestors 'none'"
        self.files = {
            f"/{file.name}": file
            for file in STATIC.iterdir()
            if file.suffix in (".css", ".js") and file.stem != "report"
        }
        self.files |= {"/": STATIC / "live.html", "/plotly.js": plotly_script()}
        self.files["/instrument"] = STATIC / "instrument.html"
        super().__init__((settings.listen, port), _Handler)

    def answers_to(self, host: str) -> bool:
        """Return whether a request may name this host.

        Without this check, any web site could use the page by pointing one of its own host names
        at this computer (DNS rebinding).
        """
        settings = self.settings
        if is_loopback(host) or host == urlsplit(settings.url).hostname:
            return True
        if is_loopback(settings.listen):
            return False
        if not (settings.passwords or settings.url):
            return True  # it is read-only, and the names by which people open it are not known
        own_name = socket.gethostname().lower()
        return host in (own_name, f"{own_name}.local") or _is_ip_address(host)

    def handle_error(self, *_: Any) -> None:
        log.debug("error while serving the live page", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        url, server = urlsplit(self.path), self.server
        if not server.answers_to(self._requested_host()):
            advice = "Open it as localhost or by its IP address, or give [page] this url"
            self.send_error(HTTPStatus.MISDIRECTED_REQUEST, advice)
        elif url.path in server.files:
            self._send_file(server.files[url.path])
        elif url.path == "/login.json":
            form = server.content.form if server.settings.passwords else None
            self._send_json({"user": server.logins.user_of(self._token()), "form": form})
        elif url.path in server.content.routes:
            route = server.content.routes[url.path]
            try:
                self._send("application/json", route(dict(parse_qsl(url.query))), "no-store")
            except TimeoutError:
                self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The processor is busy")
        elif url.path in server.content.streams:
            self._send_stream(server.content.streams[url.path], dict(parse_qsl(url.query)))
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        try:
            # The body is read first: closing with data unread could cut off the answer.
            body = self._read_body()
            self._refuse_unless_from_the_page()
            self._carry_out(body)
        except Refusal as refusal:
            self._send_json({"message": str(refusal)}, refusal.status)
        except InputError as error:
            self._send_json({"message": f"Not stored: {error}."}, HTTPStatus.BAD_REQUEST)
        except TimeoutError:
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The processor is busy")

    def _read_body(self) -> bytes:
        length = self.headers.get("Content-Length", "0")
        if "Transfer-Encoding" in self.headers or not re.fullmatch("[0-9]{1,18}", length):
            raise Refusal(HTTPStatus.LENGTH_REQUIRED, "The request must state its length.")
        if int(length) > _MAX_BODY_BYTES:
            raise Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "Not stored: it is too long.")
        return self.rfile.read(int(length))

    def _refuse_unless_from_the_page(self) -> None:
        """A browser says which site made a request, and lets no other site's form send JSON."""
        settings = self.server.settings
        if not settings.passwords:
            raise Refusal(HTTPStatus.FORBIDDEN, "The page is read-only, as [page] has no users.")
        advice = "If the page is opened at this address, give it as the url in [page]."
        if not self.server.answers_to(self._requested_host()):
            raise Refusal(HTTPStatus.MISDIRECTED_REQUEST, f"The host name is unknown. {advice}")
        origin = self.headers["Origin"]
        if not origin or origin not in (settings.url, f"http://{self.headers['Host']}"):
            raise Refusal(HTTPStatus.FORBIDDEN, f"The request is from another site. {advice}")
        if self.headers.get_content_type() != "application/json":
            raise Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "The request must be JSON.")

    def _carry_out(self, body: bytes) -> None:
        logins = self.server.logins
        if self.path == "/login":
            given = _decode(body, _Credentials)
            token = logins.log_in(given.name.strip(), given.password, self.client_address[0])
            self._send_json({"message": ""}, cookie=self._cookie(token, SESSION_S))
        elif self.path == "/logout":
            logins.log_out(self._token())
            self._send_json({"message": ""}, cookie=self._cookie("", 0))
        elif self.path == "/log":
            user = logins.user_of(self._token())
            if user is None:
                raise Refusal(
                    HTTPStatus.FORBIDDEN, "Your login has ended. Log in and send it again."
                )
            self._send_json({"message": self.server.content.write(user, _decode(body, Form))})
        else:
            raise Refusal(HTTPStatus.NOT_FOUND, "There is nothing at this address.")

    def _requested_host(self) -> str:
        try:
            return urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""
        except ValueError:
            return ""

    def _token(self) -> str:
        # http.cookies gives up at a malformed cookie, which another program here may have set.
        for cookie in self.headers.get("Cookie", "").split(";"):
            name, _, value = cookie.strip().partition("=")
            if name == self.server.content.cookie:
                return value
        return ""

    def _cookie(self, token: str, max_age_s: int) -> str:
        name = self.server.content.cookie
        cookie = f"{name}={token}; Max-Age={max_age_s}; Path=/; HttpOnly; SameSite=Strict"
        return f"{cookie}; Secure" if self.headers["Origin"].startswith("https:") else cookie

    def _send_file(self, file: Path) -> None:
        # plotly.js is large and seldom changes, so the browser may cache it for a day.
        cache = "no-cache" if file.parent == STATIC else "max-age=86400"
        self._send(_CONTENT_TYPES[file.suffix], file.read_bytes(), cache)

    def _send_stream(
        self, route: Callable[[Mapping[str, str]], Stream], query: Mapping[str, str]
    ) -> None:
        # Only with chunks can a browser tell a download that was cut short from a whole one.
        is_chunked, has_begun = self.request_version == "HTTP/1.1", False
        try:
            stream = route(query)
            with contextlib.closing(stream.pieces):
                for piece in stream.pieces:
                    if piece:
                        if not has_begun:
                            self._begin_stream(stream, is_chunked)
                        has_begun = True
                        self.wfile.write(
                            b"%x\r\n%b\r\n" % (len(piece), piece) if is_chunked else piece
                        )
                    elif self._has_reader_left():
                        return
        except InputError as error:
            if has_begun:
                log.warning("live page: a download was cut short: %s", error)
            else:
                message = f"No download: {error}.\n".encode(errors="replace")
                self._send("text/plain", message, "no-store", HTTPStatus.BAD_REQUEST)
        else:
            if is_chunked:
                self.wfile.write(b"0\r\n\r\n")

    def _begin_stream(self, stream: Stream, is_chunked: bool) -> None:
        headers = {"Connection": "close"}
        if is_chunked:
            self.protocol_version = "HTTP/1.1"
            headers["Transfer-Encoding"] = "chunked"
        if stream.file_name:
            headers["Content-Disposition"] = f'attachment; filename="{stream.file_name}"'
        self.connection.settimeout(_STREAM_TIMEOUT_S)
        self._send_headers(HTTPStatus.OK, stream.content_type, "no-store", headers)

    def _has_reader_left(self) -> bool:
        poll = select.poll()
        poll.register(self.connection, select.POLLIN)
        return bool(poll.poll(0)) and not self.connection.recv(1, socket.MSG_PEEK)

    def _send_json(
        self, content: object, status: HTTPStatus = HTTPStatus.OK, cookie: str = ""
    ) -> None:
        self._send("application/json", msgspec.json.encode(content), "no-store", status, cookie)

    def _send(
        self,
        content_type: str,
        body: bytes,
        cache: str,
        status: HTTPStatus = HTTPStatus.OK,
        cookie: str = "",
    ) -> None:
        headers = {"Content-Length": str(len(body))} | ({"Set-Cookie": cookie} if cookie else {})
        self._send_headers(status, content_type, cache, headers)
        self.wfile.write(body)

    def _send_headers(
        self, status: HTTPStatus, content_type: str, cache: str, others: Mapping[str, str]
    ) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Cache-Control", cache)
        self.send_header("Content-Security-Policy", self.server.policy)
        self.send_header("X-Content-Type-Options", "nosniff")
        for name, value in others.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        """Log no requests: an open page makes one every two seconds."""


@contextlib.contextmanager
def serve_page(settings: PageSettings, port: int, content: Content) -> Iterator[str]:
    """Serve the page on a thread for the length of the `with` block, and yield its address."""
    with _Server(settings, port, content) as server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        try:
            yield _address(settings.listen, server.server_address[1])
        finally:
            server.shutdown()


def _decode(body: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError):
        message = "The request was not understood. Load the page again."
        raise Refusal(HTTPStatus.BAD_REQUEST, message) from None


def _address(host: str, port: int) -> str:
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    return f"http://{host}:{port}/"


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
