"""From an anemometer's own axes to the compass."""

import math
from dataclasses import dataclass

from kerbwatch.config.section import Section

WIND = ("wind_speed", "wind_direction")
_BEARINGS = {"north": 0, "east": 90, "south": 180, "west": 270}


@dataclass(frozen=True, slots=True)
class Mounting:
    north_offset_deg: float = 0.0  # the bearing of its north mark
    axes: tuple[str, ...] = ()  # where the air moves when each part is positive, from that mark

    def bearing(self, direction_deg: float) -> float:
        """One that cannot be is passed on, to be flagged."""
        is_possible = 0 <= direction_deg <= 360
        return (direction_deg + self.north_offset_deg) % 360 if is_possible else direction_deg

    def polar(self, first_ms: float, second_ms: float) -> dict[str, float]:
        """The speed, and unless that is nil, the direction that the wind comes from."""
        first, second = (math.radians(_BEARINGS[axis]) for axis in self.axes)
        east = first_ms * math.sin(first) + second_ms * math.sin(second)
        north = first_ms * math.cos(first) + second_ms * math.cos(second)
        values = {"wind_speed": math.hypot(first_ms, second_ms)}
        if values["wind_speed"]:
            from_deg = round(math.degrees(math.atan2(-east, -north)), 9) % 360
            values["wind_direction"] = self.bearing(from_deg)
        return values


def read_mounting(section: Section, usual_axes: tuple[str, ...] = ()) -> Mounting:
    axes = tuple(section.texts("axes", list(usual_axes))) if usual_axes else ()
    bearings = [_BEARINGS.get(axis, -1) for axis in axes]
    if usual_axes and (len(axes) != 2 or -1 in bearings or sum(bearings) % 180 != 90):
        section.fail("axes", 'axes are two compass points at right angles, like ["north", "west"]')
    return Mounting(section.amount("north_offset", "deg", "0 deg", -360, 360), axes)
