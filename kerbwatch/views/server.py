"""Serves the live page. It answers only GET, and changes nothing."""

import contextlib
import ipaddress
import logging
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from kerbwatch.views.document import STATIC, plotly_script

log = logging.getLogger("kerbwatch")

# A route turns the query's parameters into JSON. It raises TimeoutError if the processor is busy.
Route = Callable[[Mapping[str, str]], bytes]
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data: blob:;"
    " style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'"
)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False

    def __init__(self, host: str, port: int, routes: Mapping[str, Route]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.routes = routes
        self.is_loopback_only = _is_loopback(host)
        names = ("page.css", "live.css", "draw.js", "live.js")
        self.files = {f"/{name}": STATIC / name for name in names}
        self.files |= {"/": STATIC / "live.html", "/plotly.js": plotly_script()}
        super().__init__((host, port), _Handler)

    def handle_error(self, *_: Any) -> None:
        log.debug("error while serving the live page", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        url, server = urlsplit(self.path), self.server
        # Without this check, any web site could read the page by pointing one of its own host
        # names at 127.0.0.1 (DNS rebinding).
        if server.is_loopback_only and not _is_loopback(self._requested_host()):
            self.send_error(HTTPStatus.MISDIRECTED_REQUEST, "Open it as localhost")
        elif url.path in server.files:
            self._send_file(server.files[url.path])
        elif url.path in server.routes:
            route = server.routes[url.path]
            try:
                self._send("application/json", route(dict(parse_qsl(url.query))), "no-store")
            except TimeoutError:
                self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The processor is busy")
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _requested_host(self) -> str | None:
        return urlsplit(f"//{self.headers['Host']}").hostname

    def _send_file(self, file: Path) -> None:
        # plotly.js is large and seldom changes, so the browser may cache it for a day.
        cache = "no-cache" if file.parent == STATIC else "max-age=86400"
        self._send(_CONTENT_TYPES[file.suffix], file.read_bytes(), cache)

    def _send(self, content_type: str, body: bytes, cache: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", cache)
        self.send_header("Content-Security-Policy", _CONTENT_SECURITY_POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Log no requests: an open page makes one every two seconds."""


@contextlib.contextmanager
def serve_page(host: str, port: int, routes: Mapping[str, Route]) -> Iterator[str]:
    """Serve the page on a thread for the length of the `with` block, and yield its address."""
    with _Server(host, port, routes) as server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        try:
            yield _address(host, server.server_address[1])
        finally:
            server.shutdown()


def _address(host: str, port: int) -> str:
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    return f"http://{host}:{port}/"


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
