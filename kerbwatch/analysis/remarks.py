"""What a user should know about the inputs: what was assumed, left out or looks wrong."""

import logging
from collections.abc import Iterable

log = logging.getLogger("kerbwatch")


class Remarks:
    """Collects remarks for the result, and logs each at once. A command prints the log."""

    def __init__(self, earlier: Iterable[str] = ()) -> None:
        self.texts = list(earlier)

    def add(self, text: str) -> None:
        if text not in self.texts:
            self.texts.append(text)
            log.warning("%s", text)
