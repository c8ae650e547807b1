"""The input buffer of an instrument that takes one command per line."""

_MAX_LINE_BYTES = 128


class LineBuffer:
    """Collects bytes into lines, which end at any byte of `ends`. Overlong lines are truncated."""

    def __init__(self, ends: bytes = b"\r") -> None:
        self._ends = ends
        self._line = bytearray()

    def feed(self, data: bytes) -> list[str]:
        """Return the lines that these bytes complete, in capitals."""
        lines = []
        for byte in data:
            if byte in self._ends:
                lines.append(self._line.upper().decode("latin-1"))
                self._line.clear()
            elif len(self._line) < _MAX_LINE_BYTES:
                self._line.append(byte)
        return lines
