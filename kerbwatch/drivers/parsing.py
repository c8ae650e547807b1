"""Parsers for the fields that many protocols have. Each raises `ProtocolError` on a bad field."""

import math
import operator
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from functools import reduce

from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.model import flags
from kerbwatch.model.readings import LARGEST_VALUE
from kerbwatch.model.time import to_ms


def number(text: str) -> float:
    """Parse a finite number that is small enough to be stored."""
    try:
        value = float(text) if "_" not in text else math.nan  # Python would accept "1_0"
    except ValueError:
        value = math.nan
    if not abs(value) <= LARGEST_VALUE:  # written so that NaN fails too
        raise ProtocolError(f"{text!r} is not a number")
    return value


def hexadecimal(text: str) -> int:
    """Parse a status word of up to eight hexadecimal digits."""
    if not re.fullmatch("[0-9A-Fa-f]{1,8}", text):
        raise ProtocolError(f"{text!r} is not a status word")
    return int(text, 16)


def clock_ms(text: str, layout: str) -> int:
    """Parse an instrument's time stamp with a `strptime` layout, as if it were UTC."""
    try:
        return to_ms(datetime.strptime(text, layout).replace(tzinfo=UTC))
    except ValueError:
        raise ProtocolError(f"{text!r} is not a time") from None


def xor(data: bytes) -> int:
    """Return the XOR of all the bytes, which several protocols use as their checksum."""
    return reduce(operator.xor, data, 0)


def flags_for_missing(values: Mapping[str, float], expected: Iterable[str]) -> set[str]:
    """Return the flag for expected values that are absent. Those that are present stay valid."""
    present = [name in values for name in expected]
    if all(present):
        return set()
    return {flags.SOME_MISSING if any(present) else flags.NO_VALUE}
