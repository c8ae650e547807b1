"""Converts wind from an anemometer's own axes to compass directions.

Set an anemometer to stream, and `interval` to its rate ("50 ms" for 20 Hz). The drivers only
listen. They also record `wind_up`, `sound_speed` and `sonic_temperature` where those are sent.
`axes` says where the air moves when the first and the second component are positive, seen from the
north mark. The wrong axes mirror the wind rose.
"""

import math
from dataclasses import dataclass

from kerbwatch.config.section import Section

WIND = ("wind_speed", "wind_direction")
_BEARINGS = {"north": 0, "east": 90, "south": 180, "west": 270}


@dataclass(frozen=True, slots=True)
class Mounting:
    """How an anemometer is oriented."""

    north_offset_deg: float = 0.0  # the bearing of its north mark
    # Towards where the air moves when each component is positive, taking that mark as north.
    axes: tuple[str, ...] = ()

    def bearing(self, direction_deg: float) -> float:
        """Add the north offset. An impossible direction is left as it is, so that it is flagged."""
        is_possible = 0 <= direction_deg <= 360
        return (direction_deg + self.north_offset_deg) % 360 if is_possible else direction_deg

    def polar(self, first_ms: float, second_ms: float) -> dict[str, float]:
        """Convert two components to a speed and, unless it is calm, the wind's direction."""
        first, second = (math.radians(_BEARINGS[axis]) for axis in self.axes)
        east = first_ms * math.sin(first) + second_ms * math.sin(second)
        north = first_ms * math.cos(first) + second_ms * math.cos(second)
        values = {"wind_speed": math.hypot(first_ms, second_ms)}
        if values["wind_speed"]:
            # The rounding keeps a north wind from coming out as 359.99999999°.
            from_deg = round(math.degrees(math.atan2(-east, -north)), 9) % 360
            values["wind_direction"] = self.bearing(from_deg)
        return values


def read_mounting(section: Section, default_axes: tuple[str, ...] = ()) -> Mounting:
    """Read `north_offset`, and also `axes` for a model that has `default_axes`."""
    #: axes [Gill north, west; Metek north, east]: Where positive components point. These are
    #:   unconfirmed, so **check against a vane**.
    axes = tuple(section.texts("axes", list(default_axes))) if default_axes else ()
    bearings = [_BEARINGS.get(axis, -1) for axis in axes]
    if default_axes and (len(axes) != 2 or -1 in bearings or sum(bearings) % 180 != 90):
        section.fail("axes", 'axes are two compass points at right angles, like ["north", "west"]')
    #: north_offset: The bearing of an anemometer's north mark, or a CSAT3's head.
    return Mounting(section.amount("north_offset", "deg", "0 deg", -360, 360), axes)
