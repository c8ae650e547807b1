"""Formats results as InfluxDB lines. The schema is public: see docs/reference/influxdb.md.

- A value that has the name of a tag is written as `NAME-value`, like `interval-value`.
- A mean's `flags` lists all that occurred in it. Size channels, classes and modes have the codes of
  their cautions, but no `caution_text`.
- A `caution` about a whole method has the quantity `all`. One that has ceased to hold for its
  window gets `valid = false` and an empty `text`.
- In `change`, `number` counts a series' shifts from 1. Two kinds of point have `of = 'all'`: one
  with `quantity = 'all'`, whose `text` says which record was used or what the test waits for, and
  one with the verdict `withheld` for each quantity that has a series which cannot be tested.
- A `derived` dilution has the `model` `tracer` or `street`.
"""

import math
from collections.abc import Iterator, Mapping

import msgspec
from msgspec import structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.influx.points import (
    Fields,
    Point,
    delete_statement,
    diameter_tag,
    field_name,
    measurement_of,
)
from kerbwatch.daemon.influx.record_lines import log_line, record_points
from kerbwatch.model.methods import METHODS
from kerbwatch.model.quantities import is_size_resolved
from kerbwatch.model.readings import LARGEST_VALUE
from kerbwatch.model.results import (
    CAUTION_KEY,
    CAUTION_TIME_KEY,
    FIELD_KEY,
    Change,
    Changes,
    CheckResult,
    Detail,
    Exclusion,
    Factor,
    Factors,
    Increments,
    LogRecord,
    Means,
    Plumes,
    Result,
    Withheld,
    caution_key,
)
from kerbwatch.model.sizes import CHANNEL, channel_diameter
from kerbwatch.model.time import HOUR_MS, format_duration

FORMAT = 1
_RETRACTED: Fields = {"valid": False}
# Where nothing can be deleted, these also overwrite the fields that are read from invalid points.
_RETRACTED_BY_KIND: dict[str, Fields] = {
    "mean": {"coverage": 0, "n": 0, "flags": "", "valid": False},
    "increment": _RETRACTED,
    "factor": {"reason": "", "valid": False},
}
# The tags that any detail has. A field of one detail must not have the name of another's tag.
_DETAIL_TAGS = frozenset(
    (
        *("station", "street", "method", "window", "interval", "kind", "quantity", "diameter"),
        *("fleet", "by", "period", "place", "model", "against", "day_type", "hour", "below_nm"),
        *("source", "origin", "start", "factors", "fpeak", "dq_max", "variable", "part"),
        *("traffic_exponent", "wood_exponent"),
    )
)
_OPTIONAL_FACTOR_FIELDS = (
    *("per_nox", "least_squares", "standard_error", "total_low", "total_high"),
    *("of", "intercept", "intercept_low", "intercept_high", "note"),
)
_CHANGE_NUMBERS = (
    *("at_ms", "at_low_ms", "at_high_ms", "before", "after", "percent", "low", "high"),
    *("detectable_percent", "percent_without_trend", "weeks_before", "weeks_after"),
)


def result_lines(station: Station, result: Result, retracted: list[str]) -> tuple[list[str], str]:
    """Return a result's lines, and a DELETE statement to run before them, which may be empty.

    `retracted` names the values that an earlier version of the result had and this one lacks.
    """
    if isinstance(result, CheckResult | Exclusion):
        return [point.line() for point in record_points(station, result)], ""
    if isinstance(result, LogRecord):
        return [log_line(station, result)], ""
    if isinstance(result, Changes):
        return [point.line() for point in _change_points(station, result, retracted)], ""
    if isinstance(result, Plumes):
        return _plume_lines(station, result, retracted)
    if isinstance(result, Means):
        kind, tags, fields = "mean", *_mean_fields(result)
    elif isinstance(result, Increments):
        kind, tags, fields = "increment", *_increment_fields(result)
    else:
        kind, tags, fields = "factor", *_factor_fields(result, retracted)
    measurement = measurement_of(station, kind)
    tags |= {"station": station.name, "interval": format_duration(result.interval_ms)}
    # A detail's key lists its tags, as in "kind=dilution,", and that of a field or a caution has a
    # prefix, as in "field:". Any other key names a quantity.
    retracted_quantities = [key for key in retracted if "=" not in key and ":" not in key]
    retracted_details = {key for key in retracted if "=" in key}
    fields = dict.fromkeys(retracted_quantities, _RETRACTED_BY_KIND[kind]) | fields
    points = [
        Point(measurement, tags | _quantity_tags(key), result.time_ms, point_fields)
        for key, point_fields in fields.items()
    ]
    lost_fields = [key.partition("/")[2] for key in retracted if key.startswith(FIELD_KEY)]
    # By measurement, the further tags of each series to delete.
    to_delete = {measurement: [_quantity_tags(key) for key in retracted_quantities + lost_fields]}
    if isinstance(result, Factors):
        points += _caution_points(station, tags, result, retracted)
        to_delete[measurement_of(station, "caution")] = [
            _caution_tags(key) for key in retracted if key.startswith(CAUTION_TIME_KEY)
        ]
    if not isinstance(result, Means):
        is_window = isinstance(result, Factors)
        measurement = measurement_of(station, "detail" if is_window else "derived")
        details = result.details if isinstance(result, Factors) else result.derived
        points += [
            Point(measurement, tags | detail_tags, result.time_ms, point_fields)
            for detail_tags, point_fields in _detail_fields(details, retracted_details)
        ]
        to_delete[measurement] = [_detail_tags(key) for key in sorted(retracted_details)]
    deletions = (
        delete_statement(name, tags, result.time_ms, result.time_ms + 1, series)
        for name, series in to_delete.items()
        if series
    )
    return [point.line() for point in points], "; ".join(deletions)


def after_deletion(line: str) -> str:
    """Return the line for a server that has deleted the old point, and so has no stale total."""
    return line.replace(",total_withdrawn=true,", ",total_withdrawn=false,", 1)


def _caution_points(
    station: Station, tags: Mapping[str, str], result: Factors, retracted: list[str]
) -> Iterator[Point]:
    """Yield a point for each caution. One that no longer holds is overwritten as not valid."""
    fields_by_key: dict[str, Fields] = {
        key: {"text": "", "valid": False} for key in retracted if key.startswith(CAUTION_KEY)
    }
    for caution in result.cautions:
        at = {} if caution.time_ms is None else {"at": caution.time_ms}
        fields_by_key[caution_key(caution)] = {"text": caution.text, **at, "valid": True}
    for key, fields in fields_by_key.items():
        own_tags = {**tags, **_caution_tags(key)}
        yield Point(measurement_of(station, "caution"), own_tags, result.time_ms, fields)


def _caution_tags(key: str) -> dict[str, str]:
    code, name = key.partition(":")[2].split("/")
    return {"code": code, "quantity": name or "all"}


def _change_points(station: Station, result: Changes, retracted: list[str]) -> Iterator[Point]:
    """Yield a point for each verdict. One that no longer holds is overwritten as not valid.

    A series of points always has the same fields, so nothing needs to be deleted.
    """
    fields_by_key: dict[str, Fields] = dict.fromkeys(retracted, _RETRACTED)
    for key, entry in result.by_key().items():
        fields: Fields = {"verdict": "", "text": result.text}
        if isinstance(entry, Withheld):
            fields = {"verdict": "withheld", "text": entry.reason}
        elif entry:
            fields = _change_fields(entry)
        fields_by_key[key] = {**fields, "intervention": result.name, "valid": True}
    tags = {"station": station.name, "street": result.street, "test": result.test}
    for key, fields in fields_by_key.items():
        own_tags = dict(zip(("quantity", "of", "number"), key.split("/"), strict=True))
        yield Point(measurement_of(station, "change"), tags | own_tags, result.time_ms, fields)


def _change_fields(change: Change) -> Fields:
    numbers = {name: getattr(change, name) for name in _CHANGE_NUMBERS}
    return {
        # InfluxDB has no infinity, which is the limit of an interval that the data cannot bound.
        **{
            name.removesuffix("_ms"): min(max(value, -LARGEST_VALUE), LARGEST_VALUE)
            for name, value in numbers.items()
            if value is not None and not math.isnan(value)
        },
        "unit": change.unit,
        "verdict": change.verdict,
        "text": change.text,
        "adjusted_for": " ".join(change.adjusted_for),
        "notes": " ".join(change.notes),
        "coincides_with": "; ".join(change.coincides_with),
    }


def _detail_fields(
    details: list[Detail], retracted: set[str]
) -> Iterator[tuple[dict[str, str], Fields]]:
    """Yield the tags and fields of each detail, and of each one that was retracted."""
    shown: dict[str, Fields] = {}
    for detail in details:
        taken = _DETAIL_TAGS.union(detail.about)
        values = {field_name(name, taken): value for name, value in detail.values.items()}
        shown[detail.key] = values | {"valid": True}
    for key, fields in (dict.fromkeys(sorted(retracted), _RETRACTED) | shown).items():
        yield _detail_tags(key), fields


def _detail_tags(key: str) -> dict[str, str]:
    tags = dict(pair.split("=") for pair in key.split(",")[:-1])
    return tags | (_quantity_tags(tags["quantity"]) if "quantity" in tags else {})


def _plume_lines(station: Station, hour: Plumes, retracted: list[str]) -> tuple[list[str], str]:
    """Return the lines and the DELETE statement for one hour's plumes, as `result_lines` does."""
    tags = {"station": station.name, "street": hour.street}
    measurement = measurement_of(station, "plume")
    fields_by_key: dict[str, Fields] = dict.fromkeys(retracted, _RETRACTED)
    for plume in hour.plumes:
        shared: Fields = {"seconds": plume.seconds, "co2": plume.co2_ppm, "valid": True}
        for name, value in plume.per_kg.items():
            fields_by_key[f"{name}/{plume.time_ms}"] = {"value": value, **shared}
    points = []
    for key, fields in fields_by_key.items():
        name, time_ms = key.split("/")
        points.append(Point(measurement, tags | {"quantity": name}, int(time_ms), fields))
    counts: Fields = {"accepted": len(hour.plumes), **hour.rejected, "valid": True}
    points.append(Point(measurement_of(station, "plume_hour"), tags, hour.time_ms, counts))
    series = [{"quantity": key.partition("/")[0]} for key in retracted]
    deletion = delete_statement(measurement, tags, hour.time_ms, hour.time_ms + HOUR_MS, series)
    return [point.line() for point in points], deletion if retracted else ""


def _quantity_tags(key: str) -> dict[str, str]:
    """Return the tags for a key such as "pm10", "pm10/hdv" or "dndlogdp_51.4"."""
    tags = dict(zip(("quantity", "fleet"), key.split("/"), strict=False))
    diameter_nm = channel_diameter(tags["quantity"])
    if diameter_nm:
        tags |= {"quantity": CHANNEL, "diameter": diameter_tag(diameter_nm)}
    return tags


def refusal_point(station: Station, now_ms: int, reason: str) -> Point:
    """Return the point that records why the server refused some lines."""
    measurement = measurement_of(station, "refusal")
    return Point(measurement, {"station": station.name}, now_ms, {"reason": reason})


def _mean_fields(result: Means) -> tuple[dict[str, str], dict[str, Fields]]:
    """Return the tags that the result's points share, and the fields for each quantity."""
    fields: dict[str, Fields] = {
        name: {
            **({} if mean.value is None else {"value": mean.value}),
            "unit": mean.unit,
            "coverage": mean.coverage,
            "n": mean.n,
            "flags": " ".join(result.flags),
            "valid": mean.value is not None,
        }
        for name, mean in result.means.items()
    }
    return {"site": result.site, "instrument": result.instrument}, fields


def _increment_fields(result: Increments) -> tuple[dict[str, str], dict[str, Fields]]:
    """Return the tags that the result's points share, and the fields for each quantity."""
    fields: dict[str, Fields] = {
        name: {
            "value": increment.value,
            "unit": increment.unit,
            "kerbside": increment.kerbside,
            "background": increment.background,
            "in_sector": result.in_sector,
            "valid": True,
        }
        for name, increment in result.increments.items()
    }
    return {"street": result.street}, fields


def _factor_fields(
    result: Factors, retracted: list[str]
) -> tuple[dict[str, str], dict[str, Fields]]:
    """Return the tags that the result's points share, and the fields by "quantity/fleet"."""
    fields: dict[str, Fields] = {}
    lost = set(retracted)
    for factor in result.factors:
        key = f"{factor.quantity}/{factor.fleet}"
        optional = {name: getattr(factor, name) for name in _OPTIONAL_FACTOR_FIELDS}
        if factor.per_nox and factor.fleet == "all":
            optional["ef_nox"] = factor.ef_nox or result.ef_nox_g_km
        if factor.budget is not None:
            optional["budget"] = msgspec.json.encode(factor.budget).decode()
            optional["not_included"] = " ".join(factor.not_included or ())
        fields[key] = {
            "value": factor.value,
            "unit": factor.unit,
            "low": factor.low,
            "high": factor.high,
            "n": factor.n,
            **{name: value for name, value in optional.items() if value is not None},
            **(structs.asdict(factor.mode) if factor.mode else {}),
            "total_withdrawn": f"{FIELD_KEY}total_low/{key}" in lost,
            "cautions": " ".join(factor.cautions),
            "caution_text": _caution_text(factor, result),
            "reason": "",
            "valid": True,
        }
    for withheld in result.withheld:
        fields[f"{withheld.quantity}/{withheld.fleet}"] = {
            "reason": withheld.reason,
            "valid": False,
        }
    tags = {
        "street": result.street,
        "method": result.method,
        "window": format_duration(result.window_ms),
    }
    return tags, fields


def _caution_text(factor: Factor, result: Factors) -> str:
    """Return the sentences of the factor's cautions. For sizes they stand on the sizer's total.

    InfluxQL has no join, so only these let one query give the cautions of the latest factors.
    """
    if not factor.cautions or is_size_resolved(factor.quantity):
        return ""
    subjects = (factor.quantity, METHODS[result.method].tracer, "")
    return " ".join(
        caution.text
        for caution in result.cautions
        if caution.quantity in subjects and caution.code in factor.cautions
    )
