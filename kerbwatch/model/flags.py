"""Named flags. A flagged reading is kept; unless its flags are all advisory, it is not averaged."""

from collections.abc import Iterable

ZERO = "zero"
SPAN = "span"
CALIBRATION = "calibration"
SETTLING = "settling"
SERVICE = "service"
NO_VALUE = "no_value"
IMPOSSIBLE = "impossible_value"
OVER_RANGE = "over_range"
SAMPLE_FLOW = "sample_flow"
UNKNOWN_FAULT = "unknown_fault"
BROKEN_SCAN = "broken_scan"
SIZE_RANGE = "size_range"
UNSTEADY = "unsteady"
ABOVE_CPC = "above_cpc"
SIZER_FAULT = "sizer_fault"

# The instrument is not breathing street air, and needs time to settle afterwards.
NOT_AMBIENT = frozenset({ZERO, SPAN, CALIBRATION, SERVICE})

# Worth a technician's attention, but the value is still good. Any other flag spoils the value,
# so a flag that this version does not know errs on the safe side.
ADVISORY = frozenset(
    {
        ABOVE_CPC,
        UNSTEADY,
        "average_building",
        "box_temperature",
        "concentration_alarm",
        "gain_marginal",
        "heater_fault",
        "liquid_not_full",
        "system_reset",
    }
)


def is_valid(flags: Iterable[str]) -> bool:
    return ADVISORY.issuperset(flags)
