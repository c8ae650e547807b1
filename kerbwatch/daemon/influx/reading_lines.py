"""Formats readings and spectra as InfluxDB lines.

A scan's sums, shares, state and flags are in `reading`, with `corrected_NAME` as 1 or 0 for each
correction. A further pollutant is a field like any other, whose unit is in its means.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, repeat

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.daemon.influx.points import (
    NS_PER_MS,
    delete_statement,
    diameter_tag,
    field_name,
    format_field,
    measurement_of,
    series_key,
)
from kerbwatch.model.flags import is_valid
from kerbwatch.model.readings import Series
from kerbwatch.model.sizes import CHANNEL, parse_channel_name


def reading_lines(station: Station, site: str, series: Series) -> Iterator[str]:
    """Return a `reading` line for each reading, after `spectrum` lines for any size channels.

    Every reading passes through here, so the lines are built column by column: each element of
    `parts` gives one piece of every line.
    """
    tags = {"station": station.name, "site": site, "instrument": series.instrument}
    key = series_key(measurement_of(station, "reading"), tags)
    flag_fields = {
        flags: f'flags="{" ".join(flags)}",valid={format_field(is_valid(flags))}'
        for flags in set(series.flags)
    }
    parts: list[Iterable[str]] = [repeat(f"{key} ")]
    for name, column in series.values.items():
        if parse_channel_name(name):
            continue
        field, texts = field_name(name, tags), _format_numbers(column)
        if "null" in texts:
            parts.append(["" if text == "null" else f"{field}={text}," for text in texts])
        else:
            parts += [repeat(f"{field}="), texts, repeat(",")]
    parts += [map(flag_fields.__getitem__, series.flags), repeat(" ")]
    parts += [_format_numbers(series.time_ms), repeat("000000")]  # from ms to ns
    return chain(spectrum_lines(station, site, series), map("".join, zip(*parts, strict=False)))


def _format_numbers(numbers: Sequence[float | None]) -> list[str]:
    """Format numbers exactly, and None as "null". JSON is several times as fast as `repr`."""
    return msgspec.json.encode(numbers)[1:-1].decode().split(",")


def spectrum_lines(station: Station, site: str, series: Series) -> Iterator[str]:
    """Yield a line for each diameter and scan."""
    columns_by_diameter: dict[float, dict[str, list[float | None]]] = {}
    for name, column in series.values.items():
        channel = parse_channel_name(name)
        if channel:
            kind, diameter_nm = channel
            field = "value" if kind == CHANNEL else kind
            columns_by_diameter.setdefault(diameter_nm, {})[field] = column
    if not columns_by_diameter:
        return
    measurement = measurement_of(station, "spectrum")
    tags = {"station": station.name, "site": site, "instrument": series.instrument}
    endings = [
        f"valid={format_field(is_valid(flags))} {time_ms * NS_PER_MS}"
        for time_ms, flags in zip(series.time_ms, series.flags, strict=True)
    ]
    for diameter_nm, columns in columns_by_diameter.items():
        key = series_key(measurement, {**tags, "diameter": diameter_tag(diameter_nm)})
        for row, ending in enumerate(endings):
            fields = ""
            for field, column in columns.items():
                if column[row] is not None:
                    fields += f"{field}={column[row]!r},"
            if fields:
                yield f"{key} {fields}{ending}"


def reading_deletions(
    station: Station, site: str, instrument: str, from_ms: int, to_ms: int
) -> list[str]:
    """Return the statements that delete an instrument's readings and spectra in the period."""
    tags = {"station": station.name, "site": site, "instrument": instrument}
    kinds = ("reading", "spectrum")
    return [delete_statement(measurement_of(station, kind), tags, from_ms, to_ms) for kind in kinds]
