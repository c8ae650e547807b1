"""Talks to InfluxDB, and sorts its answers into: stored, refused for good, or try again later."""

import json
import logging
import re
from base64 import b64encode
from collections.abc import Sequence
from typing import Any

import urllib3
from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException

from kerbwatch.config.station import Influx

log = logging.getLogger("kerbwatch")

_TIMEOUT_MS = 30_000
_BAD_LINES = (400, 422)  # 1.x keeps the good lines of such a batch, 2.x may not
_TOO_LARGE = 413
_CURES = {
    401: "check the token, or the username and password",
    403: "give this user or token the right to write there",
    404: "check the url, and the database or the bucket and org; before 1.8 use `database`",
}


class Unavailable(Exception):
    """Nothing was stored, through no fault of the lines. They are to be kept and sent again."""

    def __init__(self, status: int, text: str) -> None:
        cure = f"; {_CURES[status]}" if status in _CURES else ""
        super().__init__(f"HTTP {status}: {text}{cure}" if status else text)
        self.status, self.text = status, text


class Refused(Exception):
    """The server will never take some of these lines."""


class InfluxHttp:
    """Blocks. The client's own batching writer is of no use: on a 404 it loses data silently."""

    def __init__(self, settings: Influx, may_create: bool = True) -> None:
        self._settings, self._may_create, self.has_created = settings, may_create, False
        basic = bool(settings.username)
        self._client = InfluxDBClient(
            settings.url,
            token=f"{settings.username}:{settings.password}" if basic else settings.token or None,
            auth_basic=basic,
            timeout=_TIMEOUT_MS,
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
        )

    def write(self, lines: Sequence[str]) -> None:
        """Raises `Refused` or `Unavailable` unless every line was stored."""
        try:
            self._write_or_create(lines)
        except Unavailable as error:
            if error.status in _BAD_LINES or (error.status == _TOO_LARGE and len(lines) == 1):
                raise Refused(error.text) from None
            if error.status == _TOO_LARGE:
                self.write(lines[: len(lines) // 2])
                self.write(lines[len(lines) // 2 :])
            else:
                raise

    def write_good(self, lines: Sequence[str]) -> list[tuple[str, str]]:
        """Stores what the server will take. Returns each other line with the server's reason."""
        try:
            self.write(lines)
        except Refused as error:
            if len(lines) == 1 or re.search(rf"\bdropped={len(lines)}\b", str(error)):
                return [(line, str(error)) for line in lines]
            half = len(lines) // 2
            return self.write_good(lines[:half]) + self.write_good(lines[half:])
        return []

    def query(self, influxql: str) -> list[dict[str, Any]]:
        """The result of each statement. InfluxDB 2 gives none for a deletion."""
        database = self._settings.database or self._settings.bucket
        form = "application/x-www-form-urlencoded"
        parameters = {"db": database, "epoch": "ms"}
        status, body = self._post("/query", parameters, form, post_params=[("q", influxql)])
        if body.strip() == b"{}":
            return []
        try:
            results: list[dict[str, Any]] = json.loads(body)["results"]
        except (ValueError, KeyError, TypeError):
            raise Unavailable(status, self._text(body)) from None
        for result in results:
            if "error" in result:  # under a 200
                raise Refused(self._text(result["error"]))
        return results

    def close(self) -> None:
        self._client.close()

    def _write_or_create(self, lines: Sequence[str]) -> None:
        try:
            self._write(lines)
        except Unavailable as error:
            if not (error.status == 404 and "database not found" in error.text and self._create()):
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
            raise Unavailable(status, f"this is no answer of InfluxDB's: {self._text(answer)}")

    def _create(self) -> bool:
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
            if not error.status and "SSL" in (reason := self._text(error.reason)):
                cure = "check that the server has TLS, and ca_file, the url's name and the clock"
                raise Unavailable(0, f"TLS has failed ({reason}); {cure}") from None
            raise Unavailable(error.status or 0, self._text(error.body or error.reason)) from None
        except (urllib3.exceptions.HTTPError, OSError) as error:
            cause = error.__cause__ or error
            text = f"no answer ({self._text(str(cause))}); check the url, and that it runs"
            raise Unavailable(0, text) from None

    def _text(self, body: bytes | str | None) -> str:
        """One short line. A proxy's error page may repeat the request, with its secret."""
        text = body.decode(errors="replace") if isinstance(body, bytes) else body or ""
        settings = self._settings
        pair = b64encode(f"{settings.username}:{settings.password}".encode()).decode()
        for secret in (settings.token, settings.password, settings.password and pair):
            text = text.replace(secret, "…") if secret else text
        text = " ".join(text.split())
        # The count of dropped lines comes last.
        return text if len(text) <= 400 else f"{text[:300]} … {text[-80:]}"
