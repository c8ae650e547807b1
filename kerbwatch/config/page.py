"""The settings of the live page: where it is served, and who may write in the site log from it."""

import ipaddress
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from kerbwatch.config.section import Section

_MIN_PASSWORD_LENGTH = 10
_URL = re.compile(r"(https?)://(\[[0-9a-f:]+\]|[a-z0-9_.-]+)(:[1-9][0-9]{0,4})?/?")
_USUAL_PORTS = {"http": ":80", "https": ":443"}


@dataclass(frozen=True, slots=True)
class PageSettings:
    """The table [page]."""

    listen: str
    port: int | None = None  # None if none was chosen
    url: str = ""  # another address at which people open it, as a browser's Origin header has it
    # By user. A password is empty if its file cannot be read on this computer.
    passwords: Mapping[str, str] = field(default_factory=dict, repr=False)

    def warnings(self) -> Iterator[str]:
        url = urlsplit(self.url)
        problem = "the live page's passwords cross the network in the clear"
        if self.passwords and not is_loopback(self.listen):
            cure = 'set listen = "127.0.0.1", and put a proxy with TLS in front'
            yield f"{problem}; {cure}"
        elif self.passwords and url.scheme == "http" and not is_loopback(url.hostname):
            yield f"{problem}; let the proxy use TLS, and the url start with https"


def read_page(section: Section) -> PageSettings | None:
    """Read the table [page], or return None if the page is not to be served."""
    #: listen: The address to listen on; `"0.0.0.0"` for all.
    host = section.text("listen", "127.0.0.1")
    try:
        ipaddress.ip_address(host)
    except ValueError:
        section.fail("listen", 'listen must be an address of this computer, or "0.0.0.0" for all')
    #: port [`8280`, or a free one]: The page's port.
    port = section.whole("port", 0, 1, 65535) or None
    #: url: Another address of the page, such as a TLS proxy's.
    url = section.parsed("url", _parse_url, "") if section.has("url") else ""
    passwords = {user.name: _read_password(user) for user in section.tables("users")}
    #: serve: Whether to serve the page.
    return PageSettings(host, port, url, passwords) if section.switch("serve", True) else None


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def _read_password(user: Section) -> str:
    #: password: Lets this user write in the site log.
    key = "password" if user.has("password") else "password_file"
    user.need(key, f'"secrets/page-{user.name}"')
    password = user.secret("password")
    user.finish()
    if not password and key == "password_file":
        return ""  # only the processor's computer needs the file
    if len(password) < _MIN_PASSWORD_LENGTH or not password.isprintable():
        user.fail(
            key, f"the password must be one line of {_MIN_PASSWORD_LENGTH} characters or more"
        )
    return password


def _parse_url(text: str) -> str:
    match = _URL.fullmatch(text.lower())
    try:
        if not (match and urlsplit(text).hostname):
            raise ValueError
    except ValueError:
        # The text is not repeated in the message, since it may hold a password.
        advice = 'write only the address, with no path, like "https://station.example.org"'
        raise ValueError(advice) from None
    scheme, host, port = match.groups("")
    return f"{scheme}://{host}{'' if port == _USUAL_PORTS[scheme] else port}"
