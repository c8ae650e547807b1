"""The numbers of EBAS's list of flags that stand for ours."""

from functools import lru_cache

from kerbwatch.model import flags

Codes = tuple[int, ...]

MISSING = 999
MISSING_FOR_CHECK = 980  # "missing due to calibration or zero/span check"

_INVALIDATED = 456  # "invalidated by data originator"
_MECHANICAL_PROBLEM = 699
_FLOW, _TEMPERATURE = 664, 635  # each "too far off target value"
_CHECKS = {flags.SETTLING: 682, flags.CALIBRATION: 683, flags.ZERO: 686, flags.SPAN: 687}
_INVALID = {
    **_CHECKS,
    **dict.fromkeys((flags.EXCLUDED, "maintenance", "suspect", "colocation"), _INVALIDATED),
    **dict.fromkeys((flags.SERVICE, flags.CLOCK, flags.AGE_UNKNOWN), _INVALIDATED),
    flags.IMPOSSIBLE: 459,
    flags.BROKEN_SCAN: 670,
    flags.OVER_RANGE: 696,
}
# For an hour that is valid, but whose data capture is below each share.
_COVERAGE = ((0.5, 390), (0.75, 392), (0.9, 394))


@lru_cache(maxsize=1024)
def reading_codes(names: tuple[str, ...]) -> Codes:
    """Return the flags of a level 0 reading. All make it invalid, so an advisory flag has none."""
    codes = {_invalid_code(name) for name in names if not flags.is_valid([name])}
    return tuple(sorted(codes, reverse=True))


def missing_code(names: tuple[str, ...]) -> int:
    """Return the flag of a level 1 reading whose values are left out."""
    return MISSING if _CHECKS.keys().isdisjoint(names) else MISSING_FOR_CHECK


def hour_codes(coverage: float) -> Codes:
    """Return the flags of an hour of which the samples cover this share."""
    if not coverage:
        return (MISSING,)
    return next(((code,) for limit, code in _COVERAGE if coverage < limit), ())


def is_missing(codes: Codes) -> bool:
    return MISSING in codes or MISSING_FOR_CHECK in codes


def _invalid_code(name: str) -> int:
    if name.endswith("_flow"):
        return _FLOW
    if name.endswith("_temperature"):
        return _TEMPERATURE
    return _INVALID.get(name, _MECHANICAL_PROBLEM)
