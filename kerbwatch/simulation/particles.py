"""The sizes of the street's particles: lognormal modes of fixed shape."""

import math
from collections.abc import Sequence

# Count median diameter in nm, and geometric standard deviation.
MODES: tuple[tuple[float, float], ...] = (
    # Traffic: the urban site of Wang et al. (2009), Table 5.
    (10.0, 1.25),
    (19.0, 1.61),
    (59.0, 1.96),
    # Background: an Aitken and an accumulation mode. Both are chosen.
    (45.0, 1.8),
    (160.0, 1.7),
)


def moment_between(
    numbers: Sequence[float], low_nm: float, high_nm: float, power: int = 0
) -> float:
    """Return the integral of d_nm ** power dN over a range, given the number in each mode.

    Modes beyond the end of `numbers` are empty. The range may start at 0 and end at infinity.
    """
    if len(numbers) > len(MODES):
        raise ValueError(f"there are {len(MODES)} modes, not {len(numbers)}")
    if not 0 <= low_nm <= high_nm:
        raise ValueError(f"the range must rise from 0 nm or more, not span {low_nm} to {high_nm}")
    total = 0.0
    for number, (median_nm, sigma) in zip(numbers, MODES, strict=False):
        width = math.log(sigma)
        # Weighted by a power of the diameter, a lognormal keeps its width and moves its median.
        weighted_median_nm = median_nm * math.exp(power * width**2)
        fraction = _fraction_below(high_nm / weighted_median_nm, width) - _fraction_below(
            low_nm / weighted_median_nm, width
        )
        total += number * median_nm**power * math.exp((power * width) ** 2 / 2) * fraction
    return total


def _fraction_below(ratio_to_median: float, width: float) -> float:
    """Return the lognormal cumulative distribution, where `width` is ln(sigma)."""
    return (
        math.erfc(-math.log(ratio_to_median) / width / math.sqrt(2)) / 2 if ratio_to_median else 0.0
    )
