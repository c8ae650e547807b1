"""Tells a misspelt built-in quantity, such as "nxo", from a further pollutant, such as "nh3"."""

from kerbwatch.model.pollutants import MOLAR_MASSES_G, can_declare
from kerbwatch.model.quantities import QUANTITIES
from kerbwatch.model.units import UnitError, conversion_for

# Pollutants in common use whose names happen to be one letter away from a built-in one.
_IN_COMMON_USE = frozenset({"pm4", "ec", "oc", "tc", "ebc", "brc", "noy"})


def probably_meant(name: str, unit: str) -> str:
    """Return the built-in quantity of which `name` looks like a misspelling, or else "".

    Only quantities that can be given in `unit` are considered.
    """
    if not can_declare(name) or name in MOLAR_MASSES_G or name in _IN_COMMON_USE:
        return ""
    typed = name.replace("_", "")
    candidates = [known for known in QUANTITIES if _accepts(known, unit)]
    # Swapped letters come first: "nxo" is also one letter away from "no".
    for is_close in (_has_same_letters, _differs_by_one_letter):
        for known in candidates:
            if is_close(typed, known.replace("_", "")):
                return known
    return ""


def _accepts(name: str, unit: str) -> bool:
    try:
        conversion_for(QUANTITIES[name], unit)
    except UnitError:
        return False
    return True


def _has_same_letters(first: str, second: str) -> bool:
    """Whether the two differ only in the order of their letters, or in a zero for an o."""
    return sorted(first.replace("0", "o")) == sorted(second.replace("0", "o"))


def _differs_by_one_letter(first: str, second: str) -> bool:
    """Whether one character was added, left out or replaced."""
    if len(first) == len(second):
        return sum(a != b for a, b in zip(first, second, strict=True)) == 1
    shorter, longer = sorted((first, second), key=len)
    return any(longer[:at] + longer[at + 1 :] == shorter for at in range(len(longer)))
