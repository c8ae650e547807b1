"""Turning what a sizer writes for each channel into dN/dlogDp, checked against its own totals.

A difference from the file's total of over 2 % is reported, and a factor of 1.5 or more is refused.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbwatch.files.source import Source
from kerbwatch.model.sizes import Grid
from kerbwatch.model.table import Floats

_DIAMETER = re.compile(r"\d+([.,]\d+)?([eE]\+?\d\d?)?")
_ROUNDING = 0.02  # by which the channels' sum may differ from the total without a remark
# Beyond this factor a total contradicts the channels. dN and dN/dlogDp differ by 4 or more.
_CONTRADICTION = 1.5


class Weighting(NamedTuple):
    """A sphere of diameter D in nm contributes `factor` · D ** `power` to the weighted quantity."""

    power: int
    factor: float
    divisors: dict[str, float]  # from there to each unit that TSI writes, the usual one first


WEIGHTINGS = {
    "number": Weighting(0, 1.0, {"": 1.0}),
    "diameter": Weighting(1, 1.0, {"mm": 1e6, "um": 1e3, "nm": 1.0}),
    "surface": Weighting(2, math.pi, {"nm": 1.0, "um": 1e6}),
    "volume": Weighting(3, math.pi / 6, {"nm": 1.0, "um": 1e9}),
    "mass": Weighting(3, math.pi / 6, {"ug": 1e9, "mg": 1e12}),  # 1 µg/m³ at 1 g/cm³ is 1 µm³/cm³
}


def unit_of_weighting(text: str) -> str:
    """Return the length or mass in a unit in brackets, such as "ug" for "(µg/m³)", or ""."""
    stated = re.search(r"[(\[]\s*(\S{1,2}?[mg])", text)
    # The micro sign is often garbled.
    return re.sub("^[^nm]+(?=[mg]$)", "u", stated[1]) if stated and "/" not in stated[1] else ""


def find_channels(headings: Sequence[str]) -> dict[int, float]:
    """Return the diameter of each size channel, by its position.

    Only the first run of rising diameters counts. AIM 11 may put raw concentrations after it.
    """
    channels: dict[int, float] = {}
    for position, heading in enumerate(headings):
        diameter_nm = float(heading.replace(",", ".")) if _DIAMETER.fullmatch(heading) else 0
        continues_run = not channels or position - 1 in channels
        if continues_run and diameter_nm > max(channels.values(), default=0.5):
            channels[position] = diameter_nm
    return channels


def channel_widths(grid: Grid) -> Floats:
    """Return dlogDp of each channel."""
    return np.diff(np.log10(grid.edges_nm))


def ratio_to_totals(per_channel: Floats, totals: Floats) -> float | None:
    """Return the sum of the channels over that of the totals, or None if no scan has both."""
    has_both = (totals > 0) & ~np.isnan(per_channel).all(axis=1)
    if not has_both.any():
        return None
    return float(np.nansum(per_channel[has_both]) / totals[has_both].sum())


def contradicts(ratio: float) -> bool:
    return not 1 / _CONTRADICTION < ratio < _CONTRADICTION


def check_totals(source: Source, line: int, ratio: float | None, read_as: str, cure: str) -> None:
    """Refuse channels that contradict the file's totals, and remark on a smaller difference."""
    if ratio is None or abs(ratio - 1) <= _ROUNDING:
        return
    finding = f"read as {read_as}, its channels add up to {ratio:.3g} times its totals"
    if contradicts(ratio):
        source.fail(line, f"{finding}; {cure}")
    source.note(finding)
