"""Size channels, the grids that they form, and size classes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

CHANNEL = "dndlogdp"
# A sizer's total number, surface and volume, with the power of the diameter that each one sums.
SIZER_TOTALS = {"pn_sizer": 0, "pa": 2, "pv": 3}
MODES = ("pn_mode1", "pn_mode2", "pn_mode3")  # the number in each fitted lognormal mode

_NUMBER = r"\d{1,5}(?:\.\d+)?"
_BY_DIAMETER = re.compile(rf"({CHANNEL}|uncertainty|counts)_({_NUMBER})")
_CLASS = re.compile(rf"(pn|pa|pv)_({_NUMBER})_({_NUMBER}|inf)")
_POWERS = {"pn": 0, "pa": 2, "pv": 3}
_ROUNDING = 0.006  # the relative error of a diameter that is printed with three digits
_GAP_RATIO = 1.6  # a step this many times as wide as its neighbours means a missing channel


def channel_name(diameter_nm: float, kind: str = CHANNEL) -> str:
    """Return the column name of a size channel, such as "dndlogdp_51.4"."""
    return f"{kind}_{round(diameter_nm, 1 if diameter_nm >= 10 else 2):g}"


@lru_cache(maxsize=4096)
def parse_channel_name(name: str) -> tuple[str, float] | None:
    """Split a name such as "counts_51.4" into its kind and its diameter in nm, or return None."""
    match = _BY_DIAMETER.fullmatch(name)
    return (match[1], float(match[2])) if match and float(match[2]) > 0 else None


def channel_diameter(name: str) -> float | None:
    """Return the diameter in nm if the name is that of a dN/dlogDp channel, or else None."""
    parts = parse_channel_name(name)
    return parts[1] if parts and parts[0] == CHANNEL else None


def size_sort_key(name: str) -> tuple[bool, float, str]:
    """Return a sort key that puts other quantities first, and then the channels by diameter."""
    diameter_nm = channel_diameter(name)
    return diameter_nm is not None, diameter_nm or 0, name


@dataclass(frozen=True, slots=True)
class SizeClass:
    """The number, surface or volume between two diameters. 0 and inf mean the sizer's limits."""

    name: str
    power: int  # of the diameter: 0 for number, 2 for surface, 3 for volume
    low_nm: float
    high_nm: float

    @classmethod
    def parse(cls, name: str) -> "SizeClass":
        """Parse a name such as "pn_10_100"."""
        match = _CLASS.fullmatch(name)
        if not match or float(match[2]) >= float(match[3]):
            raise ValueError(
                f'"{name}" is not a size class; write pn, pa or pv and two diameters in nm, like'
                ' "pn_10_100", "pv_0_300" or "pn_100_inf"'
            )
        return cls(name, _POWERS[match[1]], float(match[2]), float(match[3]))

    @property
    def is_open_ended(self) -> bool:
        """Whether it reaches to a limit of the sizer, and so depends on the sizer's range."""
        return self.low_nm == 0 or self.high_nm == math.inf


def is_size_class(name: str) -> bool:
    match = _CLASS.fullmatch(name)
    return match is not None and float(match[2]) < float(match[3])


# The classes for which the published studies report emission factors.
_DEFAULT_NAMES = "pn_10_100 pn_10_40 pn_40_100 pn_0_30 pn_0_50 pn_50_100 pn_100_inf pv_0_300"
DEFAULT_CLASSES = tuple(SizeClass.parse(name) for name in _DEFAULT_NAMES.split())


@dataclass(frozen=True, slots=True)
class Grid:
    """Adjacent size channels. `edges_nm` has one entry more than `midpoints_nm`."""

    midpoints_nm: tuple[float, ...]
    edges_nm: tuple[float, ...]

    @classmethod
    @lru_cache(maxsize=256)
    def regular(cls, per_decade: int, first: int, channels: int) -> "Grid":
        """Make TSI's grid, whose edges are at 10^(i / per_decade) nm, starting at i = `first`."""
        return cls(
            tuple(10 ** ((first + i + 0.5) / per_decade) for i in range(channels)),
            tuple(10 ** ((first + i) / per_decade) for i in range(channels + 1)),
        )

    @classmethod
    def from_midpoints(cls, printed_nm: Sequence[float]) -> "Grid | None":
        """Make a grid from rising midpoints. Return None if they are too few or one is missing.

        Diameters in files are rounded, which would make the widths of a fine grid uneven by a
        tenth. So if they fit a regular grid, that grid is returned instead.
        """
        logs = [math.log10(diameter_nm) for diameter_nm in printed_nm]
        steps = [later - earlier for earlier, later in pairwise(logs)]
        if not steps or min(steps) <= 0:
            return None
        per_decade = max(1, round(len(steps) / sum(steps)))
        regular = cls.regular(per_decade, round(logs[0] * per_decade - 0.5), len(logs))
        pairs = zip(printed_nm, regular.midpoints_nm, strict=True)
        if all(abs(printed / exact - 1) < _ROUNDING for printed, exact in pairs):
            return regular
        for index, step in enumerate(steps):
            neighbours = steps[max(index - 1, 0) : index] + steps[index + 1 : index + 2]
            if neighbours and step > _GAP_RATIO * max(neighbours):
                return None
        # The edges lie halfway between the midpoints, on a logarithmic scale.
        inner = (log + step / 2 for log, step in zip(logs, steps, strict=False))
        edges = (logs[0] - steps[0] / 2, *inner, logs[-1] + steps[-1] / 2)
        return cls(tuple(printed_nm), tuple(10**edge for edge in edges))

    @property
    def names(self) -> list[str]:
        return [channel_name(diameter_nm) for diameter_nm in self.midpoints_nm]
