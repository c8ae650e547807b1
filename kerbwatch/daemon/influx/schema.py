"""Readings and results as InfluxDB lines. The schema is public: see docs/influxdb.md.

Tags hold only names, which need no escaping; free text goes in string fields. Every number is a
float, since InfluxDB accepts an integer in one shard and a float in the next without a word.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, repeat
from typing import NamedTuple

import msgspec
from msgspec import structs

from kerbwatch.config.station import Station
from kerbwatch.model.flags import is_valid
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.readings import Series
from kerbwatch.model.results import (
    Checked,
    Detail,
    Exclusion,
    Factors,
    Increments,
    Means,
    Plumes,
    Result,
)
from kerbwatch.model.sizes import CHANNEL, by_diameter, channel_diameter
from kerbwatch.model.time import HOUR_MS, label

Fields = Mapping[str, float | str | bool]

FORMAT = 1
_NS_PER_MS = 1_000_000
_RETRACTED: Fields = {"valid": False}


class Point(NamedTuple):
    measurement: str
    tags: Mapping[str, str]
    time_ms: int
    fields: Fields

    def line(self) -> str:
        fields = ",".join(f"{name}={_field(value)}" for name, value in self.fields.items())
        return f"{_series_key(self.measurement, self.tags)} {fields} {self.time_ms * _NS_PER_MS}"


def reading_lines(station: Station, site: str, series: Series) -> Iterator[str]:
    tags = {"station": station.name, "site": site, "instrument": series.instrument}
    key = _series_key(measurement_of(station, "reading"), tags)
    columns = [(name, c) for name, c in series.values.items() if not by_diameter(name)]
    spectrum = _spectrum_lines(station, tags, series)
    states = {
        own: f'flags="{" ".join(own)}",valid={_field(is_valid(own))}' for own in {*series.flags}
    }
    parts: list[Iterable[str]] = [repeat(f"{key} ")]
    for name, column in columns:
        # As JSON, numbers are written several times as fast as by Python, and are as exact.
        texts = msgspec.json.encode(column)[1:-1].decode().split(",")
        if "null" in texts:
            parts.append(["" if text == "null" else f"{name}={text}," for text in texts])
        else:
            parts += [repeat(f"{name}="), texts, repeat(",")]
    times = msgspec.json.encode(series.time_ms)[1:-1].decode().split(",")
    parts += [map(states.__getitem__, series.flags), repeat(" "), times, repeat("000000")]
    return chain(spectrum, map("".join, zip(*parts, strict=False)))


def _spectrum_lines(station: Station, tags: Mapping[str, str], series: Series) -> Iterator[str]:
    channels: dict[float, dict[str, list[float | None]]] = {}
    for name, column in series.values.items():
        if parts := by_diameter(name):
            channels.setdefault(parts[1], {})["value" if parts[0] == CHANNEL else parts[0]] = column
    if not channels:
        return
    measurement = measurement_of(station, "spectrum")
    rows = zip(series.time_ms, series.flags, strict=True)
    ends = [f"valid={_field(is_valid(own))} {ms * _NS_PER_MS}" for ms, own in rows]
    for diameter_nm, columns in channels.items():
        key = _series_key(measurement, {**tags, "diameter": _diameter_tag(diameter_nm)})
        for row, end in enumerate(ends):
            known = (f"{name}={v!r}," for name, c in columns.items() if (v := c[row]) is not None)
            if fields := "".join(known):
                yield f"{key} {fields}{end}"


def result_lines(station: Station, result: Result, retracted: list[str]) -> tuple[list[str], str]:
    """The lines to write and, if a value was retracted, the statement that must go before them."""
    if isinstance(result, Checked | Exclusion):
        return [point.line() for point in _records(station, result)], ""
    if isinstance(result, Plumes):
        return _plume_lines(station, result, retracted)
    if isinstance(result, Means):
        kind, tags, fields = "mean", *_means(result)
    elif isinstance(result, Increments):
        kind, tags, fields = "increment", *_increments(result)
    else:
        kind, tags, fields = "factor", *_factors(result)
    measurement = measurement_of(station, kind)
    tags |= {"station": station.name, "interval": label(result.interval_ms)}
    gone = [key for key in retracted if "=" not in key]
    points = [
        Point(measurement, tags | _quantity_tags(key), result.time_ms, own)
        for key, own in (dict.fromkeys(gone, _RETRACTED) | fields).items()
    ]
    emptied = [measurement] * bool(gone)
    if not isinstance(result, Means):
        is_window = isinstance(result, Factors)
        measurement = measurement_of(station, "detail" if is_window else "derived")
        details = result.details if isinstance(result, Factors) else result.derived
        points += [
            Point(measurement, tags | own_tags, result.time_ms, own)
            for own_tags, own in _details(details, set(retracted).difference(gone))
        ]
        emptied += [measurement] * (len(gone) < len(retracted))
    # All of the result's points go, and are written again: one statement even for a spectrum.
    deletions = (_deletion(one, tags, result.time_ms, result.time_ms + 1) for one in emptied)
    return [point.line() for point in points], "; ".join(deletions)


def _details(details: list[Detail], retracted: set[str]) -> Iterator[tuple[dict[str, str], Fields]]:
    shown = {one.key: one.values | {"valid": True} for one in details}
    for key, fields in (dict.fromkeys(sorted(retracted), _RETRACTED) | shown).items():
        tags = dict(pair.split("=") for pair in key.split(",")[:-1])
        yield tags | (_quantity_tags(tags["quantity"]) if "quantity" in tags else {}), fields


def _plume_lines(station: Station, hour: Plumes, retracted: list[str]) -> tuple[list[str], str]:
    tags = {"station": station.name, "street": hour.street}
    measurement = measurement_of(station, "plume")
    fields: dict[str, Fields] = dict.fromkeys(retracted, _RETRACTED)
    for plume in hour.plumes:
        own: Fields = {"seconds": plume.seconds, "co2": plume.co2_ppm, "valid": True}
        for name, value in plume.per_kg.items():
            fields[f"{name}/{plume.time_ms}"] = {"value": value, **own}
    points = [
        Point(measurement, tags | {"quantity": key.split("/")[0]}, int(key.split("/")[1]), own)
        for key, own in fields.items()
    ]
    counts: Fields = {"accepted": len(hour.plumes), **hour.rejected, "valid": True}
    points.append(Point(measurement_of(station, "plume_hour"), tags, hour.time_ms, counts))
    deletion = _deletion(measurement, tags, hour.time_ms, hour.time_ms + HOUR_MS)
    return [point.line() for point in points], deletion * bool(retracted)


def reading_deletions(
    station: Station, site: str, instrument: str, from_ms: int, to_ms: int
) -> list[str]:
    tags = {"station": station.name, "site": site, "instrument": instrument}
    kinds = ("reading", "spectrum")
    return [_deletion(measurement_of(station, kind), tags, from_ms, to_ms) for kind in kinds]


def _deletion(measurement: str, tags: Mapping[str, str], from_ms: int, to_ms: int) -> str:
    where = " AND ".join(f"\"{name}\" = '{value}'" for name, value in tags.items())
    period = f"time >= {from_ms * _NS_PER_MS} AND time < {to_ms * _NS_PER_MS}"
    return f'DELETE FROM "{measurement}" WHERE {where} AND {period}'


def _records(station: Station, record: Checked | Exclusion) -> Iterator[Point]:
    tags = {"station": station.name, "site": record.site}
    if isinstance(record, Exclusion):
        tags |= {"flag": record.flag} | (
            {"instrument": record.instrument} if record.instrument else {}
        )
        fields: Fields = {
            "until": record.until_ms,
            "reason": record.reason,
            "valid": record.in_force,
        }
        yield Point(measurement_of(station, "exclusion"), tags, record.time_ms, fields)
        return
    check = record.check
    for name, one in check.responses.items():
        fields = {
            **(
                {} if one.value is None else {"value": one.value, "drift": one.value - one.expected}
            ),
            "expected": one.expected,
            "limit": one.limit,
            "unit": unit_of(name, station.declared),
            "n": check.n,
            "passed": one.passed,
            "reason": check.reason,
            "valid": one.value is not None,
        }
        own = {"instrument": check.instrument, "gas": check.gas, "quantity": name}
        yield Point(measurement_of(station, "check"), tags | own, record.time_ms, fields)


def _quantity_tags(key: str) -> dict[str, str]:
    tags = dict(zip(("quantity", "fleet"), key.split("/"), strict=False))
    if diameter_nm := channel_diameter(tags["quantity"]):
        tags |= {"quantity": CHANNEL, "diameter": _diameter_tag(diameter_nm)}
    return tags


def _diameter_tag(diameter_nm: float) -> str:
    # A number, or Grafana's heatmap will not sort by it; of fixed width, so that InfluxDB does.
    return f"{diameter_nm:08.2f}"


def refusal_point(station: Station, now_ms: int, reason: str) -> Point:
    measurement = measurement_of(station, "refusal")
    return Point(measurement, {"station": station.name}, now_ms, {"reason": reason})


def _means(result: Means) -> tuple[dict[str, str], dict[str, Fields]]:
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


def _increments(result: Increments) -> tuple[dict[str, str], dict[str, Fields]]:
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


def _factors(result: Factors) -> tuple[dict[str, str], dict[str, Fields]]:
    fields: dict[str, Fields] = {}
    for factor in result.factors:
        optional = {n: getattr(factor, n) for n in ("per_nox", "least_squares", "standard_error")}
        optional["ef_nox"] = (
            result.ef_nox_g_km if factor.per_nox and factor.fleet == "all" else None
        )
        fields[f"{factor.quantity}/{factor.fleet}"] = {
            "value": factor.value,
            "unit": factor.unit,
            "low": factor.low,
            "high": factor.high,
            "n": factor.n,
            **{name: value for name, value in optional.items() if value is not None},
            **(structs.asdict(factor.mode) if factor.mode else {}),
            "reason": "",
            "valid": True,
        }
    for withheld in result.withheld:
        fields[f"{withheld.quantity}/{withheld.fleet}"] = {
            "reason": withheld.reason,
            "valid": False,
        }
    tags = {"street": result.street, "method": result.method, "window": label(result.window_ms)}
    return tags, fields


def measurement_of(station: Station, kind: str) -> str:
    # Not a tag: a query that forgot to filter on it would mix simulated data with the real.
    return f"simulated_{kind}" if station.simulated else kind


def _series_key(measurement: str, tags: Mapping[str, str]) -> str:
    return ",".join((measurement, *(f"{name}={tags[name]}" for name in sorted(tags))))


def _field(value: float | str | bool) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return '"' + " ".join(value.replace("\\", "\\\\").replace('"', '\\"').split()) + '"'
    return repr(float(value))
