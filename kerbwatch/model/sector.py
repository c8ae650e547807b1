"""The wind directions for which kerbside minus background is the street's own contribution."""

import re
from dataclasses import dataclass

_SECTOR = re.compile(r"\s*(\d+(?:\.\d+)?)\s*:\s*(\d+(?:\.\d+)?)\s*")


@dataclass(frozen=True, slots=True)
class Sector:
    """The directions clockwise from `from_deg` to `to_deg`, inclusive. It may include north."""

    from_deg: float
    to_deg: float

    @classmethod
    def parse(cls, text: str) -> "Sector":
        """Parse a sector such as "105:225"."""
        match = _SECTOR.fullmatch(text)
        if not match or max(float(match[1]), float(match[2])) > 360:
            raise ValueError(
                f'"{text}" is not a wind sector; write FROM:TO, clockwise in degrees from 0 to 360,'
                ' like "105:225"'
            )
        sector = cls(float(match[1]), float(match[2]))
        if sector.width_deg == 0:
            raise ValueError(f'the sector "{text}" has no width; "0:360" takes every direction')
        return sector

    @property
    def width_deg(self) -> float:
        turn = self.to_deg - self.from_deg
        return 360.0 if turn == 360 else turn % 360

    @property
    def in_words(self) -> str:
        """The sector for a sentence, like "105° to 225°"."""
        return f"{self.from_deg:g}° to {self.to_deg:g}°"

    def __str__(self) -> str:
        return f"{self.from_deg:g}:{self.to_deg:g}"
