"""The settings of the broker and InfluxDB.

With TLS, the certificate and its name are always verified. `mosquitto_sub` cannot read the
compressed blocks of a `metered` broker. Without [influxdb], results are only stored and published
on MQTT. InfluxDB 3 needs no `org`.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit, urlunsplit

from kerbwatch.config.section import Section
from kerbwatch.config.station import Broker, Influx, Login
from kerbwatch.model.errors import suggest

_HOST_NAME_OR_IPV6 = re.compile(
    r"([A-Za-z0-9_-]{1,63}\.?)+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:]*"
)


def read_broker(section: Section) -> Broker:
    """Read the table [broker]."""
    #: host: The broker's name or address.
    section.need("host", '"localhost"')
    host = section.text("host")
    if not _HOST_NAME_OR_IPV6.fullmatch(host):
        section.fail("host", 'host must be a bare name or address, like "localhost"; see also port')
    ca_file = _read_ca_file(section)
    #: tls [`true` with `ca_file`]: Whether to use TLS.
    tls = section.switch("tls", ca_file is not None)
    if ca_file and not tls:
        section.fail("tls", "ca_file is for TLS; take one of the two lines out")
    #: port [`1883`, with TLS `8883`]: The broker's port.
    port = section.whole("port", 8883 if tls else 1883, 1, 65535)
    #: metered: Cabins send compressed, every 10 s, to save bytes.
    return Broker(host, port, read_login(section), tls, ca_file, section.switch("metered", False))


def read_login(section: Section) -> Login | None:
    """Read a username and a password for the broker, or return None if there is no username."""
    #: username, password: The login to the broker.
    username, password = section.text("username"), section.secret("password")
    file = section.path("password_file") if section.has("password_file") else None
    if (password or file) and not username:
        section.fail(None, 'a password needs a username; add a line like username = "kerbwatch"')
    return Login(username, password, file) if username else None


def _read_ca_file(section: Section) -> Path | None:
    #: ca_file: The certificate authority, in place of the computer's own.
    return section.path("ca_file") if section.has("ca_file") else None


def read_influx(section: Section) -> Influx:
    """Read the table [influxdb]."""
    #: url: The server's address.
    section.need("url", '"http://localhost:8086"')
    influx = Influx(
        url=section.parsed("url", _parse_server_url, ""),
        #: database, username, password: For InfluxDB 1. A missing database is created.
        database=section.text("database"),
        username=section.text("username"),
        password=section.secret("password"),
        #: bucket, org, token: For InfluxDB 2 and 3. The bucket must exist.
        bucket=section.text("bucket"),
        org=section.text("org"),
        token=section.secret("token"),
        ca_file=_read_ca_file(section),
    )
    try:
        _validate_influx(influx)
    except ValueError as error:
        section.fail(None, str(error))
    return influx


def influx_from_url(text: str, environment: Mapping[str, str]) -> Influx:
    """Parse InfluxDB's settings from a URL, as the option `--influx` takes it.

    For version 1 that is http://[user:password@]host:8086[?database=…]. For versions 2 and 3 it is
    http://host:8086?bucket=…&org=…, with the token in the environment variable INFLUX_TOKEN.
    """
    parts = urlsplit(text)
    query = dict(parse_qsl(parts.query))
    known = ("database", "bucket", "org", "ca_file")
    for key in query:
        if key not in known:
            raise ValueError(f'unknown parameter "{key}"; {suggest(key, known)}')
    bucket = query.get("bucket", "")
    host_and_port = parts.netloc.rpartition("@")[2]
    address = urlunsplit((parts.scheme, host_and_port, parts.path, "", ""))
    influx = Influx(
        url=_parse_server_url(address),
        database=query.get("database", "" if bucket else "kerbwatch"),
        username=unquote(parts.username or ""),
        password=unquote(parts.password or ""),
        bucket=bucket,
        org=query.get("org", ""),
        token=environment.get("INFLUX_TOKEN", "") if bucket else "",
        ca_file=Path(query["ca_file"]) if "ca_file" in query else None,
    )
    _validate_influx(influx)
    return influx


def _parse_server_url(text: str) -> str:
    # The text is not repeated in the message, since it may hold a password.
    if not re.fullmatch(r"https?://(\[[0-9a-fA-F:]+\]|[\w.-]+)(:\d{1,5})?(/[\w./~-]*)?", text):
        raise ValueError('write only the server\'s address, like "http://localhost:8086"')
    return text.rstrip("/")


def _validate_influx(influx: Influx) -> None:
    """Raise ValueError if the settings are incomplete or contradict each other."""
    advice = "give database, username and password (InfluxDB 1), or bucket, org and token (2 and 3)"
    if not (influx.database or influx.bucket):
        raise ValueError(f"there is no database or bucket; {advice}")
    has_version_1_keys = influx.database or influx.username or influx.password
    has_version_2_keys = influx.bucket or influx.org or influx.token
    if has_version_1_keys and has_version_2_keys:
        raise ValueError(f"settings of two InfluxDB versions are mixed; {advice}")
    if influx.ca_file and not influx.url.startswith("https:"):
        raise ValueError("ca_file is for TLS; let the url start with https")
    if not (influx.token.isascii() and influx.token.isprintable()):
        raise ValueError("the token holds a line break or other stray character; copy it again")
