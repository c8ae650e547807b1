"""Size distributions exported by TSI's Aerosol Instrument Manager (AIM), by row or by column.

Joined exports are read too. `dw/dlogDp`, concentrations, percentages and cumulative forms, weighted
by number, diameter, surface, volume or mass, become dN/dlogDp as if of spheres. Raw counts alone
cannot be converted.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.dates import Timestamps, parse_timestamps
from kerbwatch.files.tabular.names import match_key
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.spectra import (
    WEIGHTINGS,
    channel_widths,
    check_totals,
    find_channels,
    ratio_to_totals,
    unit_of_weighting,
)
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, build_table
from kerbwatch.files.tabular.values import apply_warnings, to_standard_unit
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.sizes import CHANNEL, Grid
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import SECOND_MS

# Labels and headings are given here as their `match_key`, in the spellings of all AIM versions.
_FIRST_HEADINGS = ("sample", "scannumber")
_SETTINGS = ("units", "weight", "channelsdecade")
_SAMPLE_STATE = {  # the unit and the headings of each
    SAMPLE_TEMPERATURE: ("degC", ("sampletempc", "sheathtempc")),
    SAMPLE_PRESSURE: ("kPa", ("samplepressurekpa", "sheathpressurekpa")),
}
_STATUS_HEADINGS = ("statusflag", "instrumenterrors", "detectorstatus", "classifiererrors")
_NORMAL_STATUSES = ("", "normalscan", "none")
_DURATION_HEADINGS = ("scanuptimes", "scantimes", "retracetimes", "dmavrampinguptups")
_NUMBER = re.compile(r"\d+([.,]\d+)?")


@dataclass(frozen=True, slots=True)
class _Export:
    """One of the exports that are joined in a file, with a line for each scan in either layout."""

    settings: dict[str, tuple[int, str]]  # the line number and the value of each
    headings: list[str]
    heading_line: int
    scans: Sheet


def matches(content: Content) -> bool:
    sheet = content.sheet
    labels = {match_key(sheet.cells(index)[0]) for index in range(min(len(sheet.lines), 80))}
    has_settings = "classifiermodel" in labels or "channelsdecade" in labels
    return has_settings and not labels.isdisjoint(_FIRST_HEADINGS)


def read(source: Source, content: Content) -> list[Table]:
    """Return dN/dlogDp of all the file's scans, with their temperature and pressure."""
    sheet = content.sheet
    source.understood.format = "a TSI AIM export of an SMPS"
    parts = [_Scans(source, export) for export in _split_exports(sheet) if export.scans.lines]
    if not parts:
        source.fail(None, "it holds no scan; export it again")
    line_numbers = np.concatenate([part.line_numbers for part in parts])
    values = _concatenate_values(parts)
    if not values.keys() - _SAMPLE_STATE.keys():
        source.fail(None, "its scans hold no values; export it again")
    source.understood.used |= {name.removeprefix(f"{CHANNEL}_"): name for name in values}
    warnings, dates, clocks = [], [], []
    for part in parts:
        warnings += part.warnings()
        dates += part.texts("date")
        clocks += part.texts("starttime")
    apply_warnings(source, values, line_numbers, warnings)
    has_clocks = len(clocks) == len(dates)  # version 11 has the time of day with the date
    timestamps = scan_timestamps(source, sheet, dates, clocks if has_clocks else None, line_numbers)
    timing = Timing(stamp="start", usual_span_ms=parts[0].duration_ms())
    return [build_table(source, timestamps, values, timing)]


def scan_timestamps(
    source: Source, sheet: Sheet, dates: list[str], clocks: list[str] | None, line_numbers: Times
) -> Timestamps:
    """Parse the times of the scans.

    AIM writes dates in the order to which Windows is set. The first lines hold the name of the
    sample file, in which people often put a date that settles the order.
    """
    preamble = " ".join(line[:200] for line in sheet.lines[:3])
    return parse_timestamps(source, dates, line_numbers, clocks, preamble)


def _concatenate_values(parts: list["_Scans"]) -> dict[str, Floats]:
    """Join exports that may have different channels, and drop the columns that are empty."""
    values_by_part = [part.values() for part in parts]
    values = {}
    for name in sorted(set[str]().union(*values_by_part), key=_column_order):
        pieces = [
            part_values.get(name, np.full(len(part.line_numbers), np.nan))
            for part, part_values in zip(parts, values_by_part, strict=True)
        ]
        column = np.concatenate(pieces)
        if not np.isnan(column).all():
            values[name] = column
    return values


def _column_order(name: str) -> tuple[float, str]:
    """Sort the channels by their diameter, and the sample state after them."""
    return math.inf if name in _SAMPLE_STATE else float(name.rpartition("_")[2]), name


def _split_exports(sheet: Sheet) -> Iterator[_Export]:
    """Yield each export in the file. A setting holds until a later export changes it."""
    labels = [_label_of(line, sheet.separator) for line in sheet.lines]
    starts = [index for index, label in enumerate(labels) if label in _FIRST_HEADINGS]
    settings: dict[str, tuple[int, str]] = {}
    previous_start = 0
    for start, end in pairwise([*starts, len(labels)]):
        for index in range(previous_start, start):
            label = labels[index]
            if label in _SETTINGS:
                cells = sheet.cells(index)
                value = cells[1] if len(cells) > 1 else ""
                settings[label] = sheet.line_numbers[index], value
        previous_start = start
        headings = sheet.cells(start)
        is_by_column = "".join(headings[1:]).isdecimal()  # "Sample #" is followed by 1, 2, 3
        if is_by_column:
            headings, scans = _transpose(sheet, labels, start, end)
        else:
            scans = sheet.select(
                [index for index in range(start + 1, end) if labels[index] is None]
            )
        yield _Export(dict(settings), headings, sheet.line_numbers[start], scans)


def _label_of(line: str, separator: str) -> str | None:
    """Return the `match_key` of a line's first cell, or None if that cell is a number."""
    first_cell = line.split(separator, 1)[0].strip()
    return None if _NUMBER.fullmatch(first_cell) else match_key(first_cell)


def _transpose(
    sheet: Sheet, labels: list[str | None], start: int, end: int
) -> tuple[list[str], Sheet]:
    """Turn an export by column into headings, and a line for each scan."""
    date_line = sheet.line_numbers[min(start + 1, end - 1)]  # which messages name for any scan
    # The scans end where raw counts follow, or where the next export gives its file's name.
    for index in range(start, end):
        if (labels[index] or "").startswith(("rawdata", "samplefile")):
            end = index
            break
    headings, *columns = zip_longest(*map(sheet.cells, range(start, end)), fillvalue="")
    # With raw counts each scan has a second column, which has no sample number.
    lines = [sheet.separator.join(column) for column in columns if column[0]]
    return list(headings), Sheet(lines, [date_line] * len(lines), sheet.separator)


class _Scans:
    """The parsed scans of one export."""

    def __init__(self, source: Source, export: _Export) -> None:
        self._source, self._export = source, export
        keys = [match_key(heading) for heading in export.headings]
        self._keys = ["date" if key == "datetimesamplestart" else key for key in keys]
        self._channels = find_channels(export.headings)
        has_channels = len(self._channels) > 1 and max(self._channels.values()) <= 1e4
        if not has_channels or "date" not in self._keys:
            source.fail(
                export.heading_line, "its scans have no date, or no size channels; export it again"
            )
        self._total_position = self._position_of("totalconc")
        self._density_position = self._position_of("density", "aerosoldensity")
        numeric_keys = set(_DURATION_HEADINGS)
        for _, headings in _SAMPLE_STATE.values():
            numeric_keys.update(headings)
        numeric, textual = set(self._channels), set()
        for position, key in enumerate(self._keys):
            if key in numeric_keys or position in (self._total_position, self._density_position):
                numeric.add(position)
            elif key in ("date", "starttime", *_STATUS_HEADINGS):
                textual.add(position)
        scans = self._complete_scans()
        self._cells = TextCells(
            source, scans.lines, scans.line_numbers, scans.separator, numeric, textual
        )
        self.line_numbers = self._cells.line_numbers

    def _complete_scans(self) -> Sheet:
        """Return the scans that are not cut off within their channels, and remark on the others."""
        scans, last_position = self._export.scans, max(self._channels)
        # If another column follows, its separator shows that the last channel is complete.
        if last_position + 1 < len(self._keys) and self._keys[last_position + 1]:
            last_position += 1
        complete = scans.select(
            [
                at
                for at, line in enumerate(scans.lines)
                if line.count(scans.separator) >= last_position
            ]
        )
        cut = sorted({*scans.line_numbers} - {*complete.line_numbers})
        self._source.note_rows(cut, "cut off, and left out")
        if not complete.lines:
            self._source.fail(
                self._export.heading_line, "no scan below is complete; export it again"
            )
        return complete

    def texts(self, key: str) -> list[str]:
        """Return the column with that heading, or an empty list if there is none."""
        return self._cells.texts(self._keys.index(key)) if key in self._keys else []

    def warnings(self) -> list[str]:
        """Return each scan's abnormal statuses as one text, which is empty for a normal scan."""
        columns = [self.texts(key) for key in _STATUS_HEADINGS if key in self._keys]
        warnings = []
        for row in range(len(self.line_numbers)):
            statuses = [column[row] for column in columns]
            abnormal = [text for text in statuses if match_key(text) not in _NORMAL_STATUSES]
            warnings.append("; ".join(abnormal))
        return warnings

    def duration_ms(self) -> int | None:
        """Return how long the first scan took, if the export says so."""
        positions = [self._keys.index(key) for key in _DURATION_HEADINGS if key in self._keys]
        seconds = sum(self._numbers(position)[0] for position in positions)
        return round(seconds * SECOND_MS) if 1 <= seconds < 86400 else None

    def values(self) -> dict[str, Floats]:
        """Return the sample state and dN/dlogDp of each channel, in the standard units."""
        source, values = self._source, {}
        for name, (unit, keys) in _SAMPLE_STATE.items():
            for key in keys:
                if key in self._keys:
                    numbers = self._numbers(self._keys.index(key))
                    values[name] = to_standard_unit(source, name, unit, numbers, self.line_numbers)
        for diameter_nm, column in zip(self._channels.values(), self._dndlogdp().T, strict=True):
            name = f"{CHANNEL}_{diameter_nm:g}"
            values[name] = to_standard_unit(source, name, "1/cm3", column, self.line_numbers)
        return values

    def _position_of(self, *prefixes: str) -> int | None:
        return next((at for at, key in enumerate(self._keys) if key.startswith(prefixes)), None)

    def _numbers(self, position: int) -> Floats:
        return self._cells.numbers(position, self._export.headings[position])

    def _setting(self, name: str) -> tuple[int, str]:
        if name not in self._export.settings:
            self._source.fail(
                None, f'there is no line "{name.title()}" above its scans; export it again'
            )
        return self._export.settings[name]

    def _dndlogdp(self) -> Floats:
        """Convert the channels from the export's Units and Weight. Each row is one scan."""
        source = self._source
        line, units = self._setting("units")
        grid = Grid.from_midpoints(list(self._channels.values()))
        if grid is None:
            source.fail(self._export.heading_line, "a size channel is missing; export it again")
        dlogdp, units_key = channel_widths(grid), match_key(units)
        spectra = np.column_stack([self._numbers(position) for position in self._channels])
        totals = None if self._total_position is None else self._numbers(self._total_position)
        is_percentage = "%" in units or "percent" in units_key
        is_known = "count" not in units_key and re.search("dlog|conc|^dw$|^dn$|cum", units_key)
        if not is_known or (is_percentage and totals is None):
            source.fail(
                line, f"{quoted(units)} cannot be turned into dN/dlogDp; export it as dw/dlogDp"
            )
        if units_key.startswith("cum"):
            spectra[:, 1:] -= np.nan_to_num(spectra[:, :-1])
        if is_percentage and totals is not None:
            spectra = spectra * totals[:, None] / 100
        if "dlog" not in units_key:
            spectra = spectra / dlogdp
        # AIM's own totals show whether the units were understood.
        if totals is not None:
            ratio = ratio_to_totals(spectra * dlogdp, totals)
            check_totals(source, line, ratio, quoted(units), "export it again as dw/dlogDp")
        return spectra / self._weight_per_particle(np.array(grid.midpoints_nm))

    def _weight_per_particle(self, diameters_nm: Floats) -> Floats:
        """Return what one particle in a cm³ contributes, in the export's weighting and unit."""
        source = self._source
        line, weight = self._setting("weight")
        name = match_key(weight).removesuffix("area")
        if name not in WEIGHTINGS:
            source.fail(line, f"{quoted(weight)} is no known weighting; export it by Number")
        power, factor, divisors = WEIGHTINGS[name]
        # The unit is stated only in the heading of the total, as in "Total Conc.(µg/m³)".
        heading = (
            "" if self._total_position is None else self._export.headings[self._total_position]
        )
        unit = (unit_of_weighting(heading) if power else "") or next(iter(divisors))
        if unit not in divisors:
            source.fail(
                line,
                f"{quoted(heading)} does not fit the weighting; export it by Number",
            )
        if power:
            source.note(f"it is weighted by {name}, and is turned into number as if of spheres")
        per_particle: Floats = factor * diameters_nm**power / divisors[unit]
        if name != "mass":
            return per_particle
        density = None if self._density_position is None else self._numbers(self._density_position)
        if density is None or not (density > 0).all():
            source.fail(line, "it gives no density; export it by Number")
        return per_particle * density[:, None]
