"""Wind as a vector, and the wind-sector filter."""

import numpy as np

from kerbwatch.model.sector import Sector
from kerbwatch.processing.frame import Floats, Mask

CALM_MS = 0.05  # below this a sonic anemometer gives no direction either


def components(speed_ms: Floats, direction_deg: Floats) -> tuple[Floats, Floats]:
    """Return the east and north components of the vector that points into the wind.

    A calm without a direction is the zero vector. A real wind without one is unknown.
    """
    angle = np.radians(direction_deg)
    calm = np.isnan(angle) & (speed_ms <= CALM_MS)
    return np.where(calm, 0, speed_ms * np.sin(angle)), np.where(calm, 0, speed_ms * np.cos(angle))


def direction(east: Floats, north: Floats) -> Floats:
    """Return where the wind comes from, in [0, 360) degrees from north. It is NaN in a calm."""
    # Rounding undoes the trigonometry's last digits, which would move 270° out of a sector to 270°.
    angle = np.round(np.degrees(np.arctan2(east, north)) % 360, 9) % 360
    return np.where(np.hypot(east, north) < CALM_MS, np.nan, angle)


def in_sector(direction_deg: Floats, sector: Sector | None) -> Mask:
    """Return which directions lie in the sector. A missing one never does. No sector takes all."""
    if sector is None:
        return np.ones(len(direction_deg), np.bool_)
    return np.asarray((direction_deg - sector.from_deg) % 360 <= sector.width_deg)
