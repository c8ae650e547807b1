"""How a lasting fault is reported and retried."""

import logging

log = logging.getLogger("kerbwatch")


class Fault:
    """Logs when a fault starts and ends, instead of every time that it is met."""

    def __init__(self, subject: str, recovery: str) -> None:
        self._subject, self._recovery = subject, recovery
        self._said: set[str] = set()
        self.text = ""

    def raise_(self, text: str, kind: str = "") -> None:
        """Logs each `kind` of trouble once until the fault clears; by default, each text."""
        self.text = text
        if (kind or text) not in self._said:
            self._said.add(kind or text)
            log.warning("%s: %s", self._subject, text)

    def clear(self) -> None:
        if self.text:
            log.info("%s: %s", self._subject, self._recovery)
            self.text = ""
            self._said.clear()


class Backoff:
    """Waits that double up to a limit."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self.wait_s = first_s

    def next_s(self) -> float:
        wait_s, self.wait_s = self.wait_s, min(2 * self.wait_s, self._longest_s)
        return wait_s

    def reset(self) -> None:
        self.wait_s = self._first_s
