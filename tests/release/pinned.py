"""The files that the release wrote, and how today's output is compared with them."""

import csv
import gzip
import io
import math
from pathlib import Path

RELEASE = Path(__file__).parent / "0ff14ec"

# Sentences for people. They must still be there, but their wording is free.
PROSE_KEYS = {"reason", "text"}
# Room for another processor's rounding and for the order of a sum, but not for another method.
TOLERANCE = 1e-6
LATEST_TIME_MS = 2e12


def released_text(name):
    data = (RELEASE / name).read_bytes()
    return (gzip.decompress(data) if name.endswith(".gz") else data).decode()


def differences(released, today, path=""):
    """List where today's JSON value differs from the released one. Added keys are allowed."""
    if isinstance(released, dict) and isinstance(today, dict):
        found = []
        for key, value in released.items():
            if key not in today:
                found.append(f"{path}/{key} is missing")
            elif key in PROSE_KEYS and value and today[key]:
                continue
            elif key != "value" or not (_is_zero(released) and _is_zero(today)):
                found += differences(value, today[key], f"{path}/{key}")
        return found
    if isinstance(released, list) and isinstance(today, list):
        if len(released) != len(today):
            return [f"{path} had {len(released)} items and has {len(today)}"]
        return differences(dict(enumerate(released)), dict(enumerate(today)), path)
    if type(released) in (int, float) and type(today) in (int, float):
        # Counts and times are exact. InfluxDB also prints a large float without its point.
        if type(released) is int and abs(released) < LATEST_TIME_MS:
            is_same = released == today
        else:
            is_same = math.isclose(released, today, rel_tol=TOLERANCE, abs_tol=1e-12)
    else:
        is_same = type(released) is type(today) and released == today
    return [] if is_same else [f"{path} was {released!r} and is {today!r}"]


def _is_zero(estimate):
    """Whether a value is zero but for rounding, like 0.001 with an interval of ±6e12."""
    value, low, high = (estimate.get(key) for key in ("value", "low", "high"))
    return None not in (value, low, high) and abs(value) < 1e-14 * (high - low)


def table_cells(text):
    """Read a CSV table as a list of rows, with numbers as floats."""
    rows = csv.DictReader(io.StringIO(text))
    return [{column: _number_or_text(cell) for column, cell in row.items()} for row in rows]


def _number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell
