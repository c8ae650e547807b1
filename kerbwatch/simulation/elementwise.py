"""Arithmetic that works both on one number and on an array of them.

A simulated instrument asks for the air at one time, for which numpy is slow. A simulated past asks
for it at thousands of times, for which plain Python is slow. The same formulas serve both.
"""

import math
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Values: TypeAlias = Any  # a number, or an array with a number for each of several times


def maths_for(values: Values) -> ModuleType:
    """Return the module whose `exp`, `sin` and so on suit the values."""
    return np if isinstance(values, np.ndarray) else math


def at_least(values: Values, lowest: Values) -> Values:
    return np.maximum(values, lowest) if isinstance(values, np.ndarray) else max(values, lowest)


def at_most(values: Values, highest: Values) -> Values:
    return np.minimum(values, highest) if isinstance(values, np.ndarray) else min(values, highest)
