"""An InfluxDB client that sorts the answers into stored, refused for good, and try again.

After a 400 or 422, as for a type conflict or a point past retention, the batch is split until the
refused lines are found. Those are quarantined, and the reason goes to the measurement `refusal`.
After a 413 the batch is halved. After any other answer but 204, no whole answer in 30 s, or a 400
even for the `refusal` point, everything is kept and tried again, after a wait that grows to 15 s.
"""

import json
import logging
import re
import shlex
from base64 import b64encode
from collections.abc import Callable, Sequence
from typing import Any

import urllib3
from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException

from kerbwatch.config.station import Influx
from kerbwatch.daemon.influx.deadline import limit_whole_answers

log = logging.getLogger("kerbwatch")

_TIMEOUT_MS = 30_000
_BAD_LINES_STATUSES = (400, 422)  # 1.x keeps the good lines of such a batch, 2.x may not
_TOO_LARGE = 413
_TRANSIENT_STATUSES = (0, 429, 502, 503, 504)  # 0 stands for no answer
_ADVICE = {
    401: "check the token, or the username and password",
    403: "give this user or token the right to write there",
    404: "check the url, and the database or the bucket and org; before 1.8 use `database`",
}


class Unavailable(Exception):
    """Nothing was stored, but the lines are not at fault. Keep them and send them again."""

    def __init__(self, status: int, text: str) -> None:
        advice = f"; {_ADVICE[status]}" if status in _ADVICE else ""
        super().__init__(f"HTTP {status}: {text}{advice}" if status else text)
        self.status, self.text = status, text


class Refused(Exception):
    """The server will never take some of these lines."""


def is_transient(error: Refused | Unavailable) -> bool:
    """Return whether the server is down or busy, rather than unwilling to do what was asked."""
    return isinstance(error, Unavailable) and error.status in _TRANSIENT_STATUSES


def is_over_file_limit(error: Refused | Unavailable) -> bool:
    """Return whether InfluxDB 3 Core has refused a query for the length of its time range."""
    return re.search(r"parquet files.*limit|limit.*parquet files", str(error), re.I) is not None


def lacks_database(error: Refused | Unavailable) -> bool:
    """Return whether the server says that there is no such database. Version 3 names it."""
    return re.search(r"database (\S+ )?not found", str(error), re.I) is not None


def lacks_delete(error: Refused | Unavailable) -> bool:
    """Return whether a DELETE has failed because the server has none, as InfluxDB 3 has not."""
    # Its early releases refuse several statements in one query before they look at them.
    return re.search(r"not implemented|only one InfluxQL statement", str(error), re.I) is not None


def reading_advice(settings: Influx, error: Refused | Unavailable) -> str:
    """Return what to do about a query that has failed."""
    if is_over_file_limit(error):
        return "start InfluxDB with a higher --query-file-limit"
    if settings.bucket and re.search(r"not found|dbrp", str(error), re.I):
        return (
            "InfluxDB Cloud needs a DBRP mapping for InfluxQL, so run `influx v1 dbrp create"
            f" --db {shlex.quote(settings.bucket)} --rp autogen --default --bucket-id ID`;"
            " elsewhere, give the right to read"
        )
    return "give the right to read"


class InfluxHttp:
    """Writes and queries over HTTP. Every call blocks until an answer or a timeout.

    The library's batching writer is not used, because on a 404 it loses data silently. With
    `may_create`, a missing version 1 database is created, and `has_created` is then set.
    `on_request` is called before each request, which shows a watchdog that long work goes on.
    """

    def __init__(
        self,
        settings: Influx,
        may_create: bool = True,
        on_request: Callable[[], None] | None = None,
    ) -> None:
        self._on_request = on_request
        self._settings = settings
        self._may_create = may_create
        self.has_created = False
        uses_password = bool(settings.username)
        self._client = InfluxDBClient(
            settings.url,
            token=f"{settings.username}:{settings.password}"
            if uses_password
            else settings.token or None,
            auth_basic=uses_password,
            timeout=_TIMEOUT_MS,
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
        )
        limit_whole_answers(self._client.api_client.rest_client.pool_manager)

    def write(self, lines: Sequence[str]) -> None:
        """Write the lines. Raise `Refused` or `Unavailable` unless every one was stored."""
        try:
            self._write_or_create(lines)
        except Unavailable as error:
            if error.status in _BAD_LINES_STATUSES or (
                error.status == _TOO_LARGE and len(lines) == 1
            ):
                raise Refused(error.text) from None
            if error.status == _TOO_LARGE:
                self.write(lines[: len(lines) // 2])
                self.write(lines[len(lines) // 2 :])
            else:
                raise

    def write_accepted(self, lines: Sequence[str]) -> list[tuple[str, str]]:
        """Write the lines that the server accepts.

        Return each other line with its reason. The bad lines are found by halving the batch.
        """
        try:
            self.write(lines)
        except Refused as error:
            if len(lines) == 1 or re.search(rf"\bdropped={len(lines)}\b", str(error)):
                return [(line, str(error)) for line in lines]
            half = len(lines) // 2
            return self.write_accepted(lines[:half]) + self.write_accepted(lines[half:])
        return []

    def query(self, influxql: str) -> list[dict[str, Any]]:
        """Run InfluxQL, and return each statement's result. InfluxDB 2 gives none for a DELETE."""
        database = self._settings.database or self._settings.bucket
        form = "application/x-www-form-urlencoded"
        parameters = {"db": database, "epoch": "ms"}
        status, body = self._post("/query", parameters, form, post_params=[("q", influxql)])
        if body.strip() == b"{}":
            return []
        try:
            results: list[dict[str, Any]] = json.loads(body)["results"]
        except (ValueError, KeyError, TypeError) as error:
            if isinstance(error, ValueError) and body.lstrip()[:1] in (b"", b"{"):
                raise Unavailable(0, "its answer broke off; see its own log") from None
            raise Unavailable(status, self._safe_text(body)) from None
        for result in results:
            if "error" in result:  # a failed query still has the status 200
                raise Refused(self._safe_text(result["error"]))
        return results

    def close(self) -> None:
        self._client.close()

    def _write_or_create(self, lines: Sequence[str]) -> None:
        try:
            self._write(lines)
        except Unavailable as error:
            if not (
                error.status == 404
                and "database not found" in error.text
                and self._create_database()
            ):
                raise
            self._write(lines)

    def _write(self, lines: Sequence[str]) -> None:
        settings = self._settings
        if settings.bucket:
            path = "/api/v2/write"
            target = {"bucket": settings.bucket} | ({"org": settings.org} if settings.org else {})
        else:
            path, target = "/write", {"db": settings.database}
        body = "\n".join(lines).encode()
        status, answer = self._post(
            path, target | {"precision": "ns"}, "text/plain; charset=utf-8", body=body
        )
        if status != 204:  # a login page answers 200
            raise Unavailable(status, f"this is no answer of InfluxDB's: {self._safe_text(answer)}")

    def _create_database(self) -> bool:
        """Try to create the database, and return whether that worked."""
        if not (self._settings.database and self._may_create):
            return False
        name = self._settings.database.replace("\\", "\\\\").replace('"', '\\"')
        try:
            self.query(f'CREATE DATABASE "{name}"')
        except (Refused, Unavailable):
            return False
        log.info("InfluxDB %s: created the database", self._settings)
        self.has_created = True
        return True

    def _post(
        self, path: str, parameters: dict[str, str], content_type: str, **content: Any
    ) -> tuple[int, bytes]:
        """Send a request, and return the status and body. Raise `Unavailable` on any failure."""
        if self._on_request:
            self._on_request()
        try:
            answer = self._client.api_client.call_api(
                path,
                "POST",
                query_params=list(parameters.items()),
                header_params={"Content-Type": content_type},
                _preload_content=False,
                _return_http_data_only=True,
                **content,
            )
            return answer.status, answer.data
        except ApiException as error:
            reason = self._safe_text(error.reason)
            if not error.status and "SSL" in reason:
                advice = "check that the server has TLS, and ca_file, the url's name and the clock"
                raise Unavailable(0, f"TLS has failed ({reason}); {advice}") from None
            raise Unavailable(
                error.status or 0, self._safe_text(error.body or error.reason)
            ) from None
        except (urllib3.exceptions.HTTPError, OSError) as error:
            cause = error.__cause__ or error
            if isinstance(error, urllib3.exceptions.ReadTimeoutError):
                text = f"no answer in full within {_TIMEOUT_MS / 1000:g} s of connecting"
                raise Unavailable(0, f"{text}; check its load and disk, or restart it") from None
            text = f"no answer ({self._safe_text(str(cause))}); check the url, and that it runs"
            raise Unavailable(0, text) from None

    def _safe_text(self, body: bytes | str | None) -> str:
        """Shorten an answer to one line, and remove secrets, which a proxy's page may repeat."""
        text = body.decode(errors="replace") if isinstance(body, bytes) else body or ""
        settings = self._settings
        pair = b64encode(f"{settings.username}:{settings.password}".encode()).decode()
        for secret in (settings.token, settings.password, settings.password and pair):
            text = text.replace(secret, "…") if secret else text
        text = " ".join(text.split())
        # The end is kept too, because the count of dropped lines is there.
        return text if len(text) <= 400 else f"{text[:300]} … {text[-80:]}"
