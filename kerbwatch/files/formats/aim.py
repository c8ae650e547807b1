"""Size distributions as TSI's Aerosol Instrument Manager exports them, by row or by column."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.dates import Stamps, read_stamps
from kerbwatch.files.tabular.names import key
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, table_of
from kerbwatch.files.tabular.values import drop_flagged, in_our_unit
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.sizes import CHANNEL, Grid
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import SECOND_MS

_HEADERS = ("sample", "scannumber")
_DIAMETER = re.compile(r"\d+([.,]\d+)?")
_STATES = {
    SAMPLE_TEMPERATURE: ("degC", ("sampletempc", "sheathtempc")),
    SAMPLE_PRESSURE: ("kPa", ("samplepressurekpa", "sheathpressurekpa")),
}
_STATUSES = ("statusflag", "instrumenterrors", "detectorstatus", "classifiererrors")
_DURATIONS = ("scanuptimes", "scantimes", "retracetimes", "dmavrampinguptups")
# The power of the diameter, one particle of 1 nm, and AIM's usual unit among those of that measure.
_WEIGHTS = {
    "number": (0, 1.0, {"": 1.0}),
    "diameter": (1, 1.0, {"mm": 1e6, "um": 1e3, "nm": 1.0}),
    "surface": (2, math.pi, {"nm": 1.0, "um": 1e6}),
    "volume": (3, math.pi / 6, {"nm": 1.0, "um": 1e9}),
    "mass": (3, math.pi / 6, {"ug": 1e9, "mg": 1e12}),  # 1 µg/m³ at 1 g/cm³ is 1 µm³/cm³
}


def is_aim_export(sheet: Sheet) -> bool:
    labels = {key(sheet.cells(at)[0]) for at in range(min(len(sheet.lines), 80))}
    return bool(labels & {"classifiermodel", "channelsdecade"} and labels.intersection(_HEADERS))


@dataclass(frozen=True, slots=True)
class _Export:
    """One export of those in a file, with a line for each scan however it was laid out."""

    settings: dict[str, tuple[int, str]]
    headings: list[str]
    line: int
    scans: Sheet


def read_aim(source: Source, sheet: Sheet) -> Table:
    parts = [_Scans(source, export) for export in _exports(source, sheet) if export.scans.lines]
    if not parts:
        source.fail(None, "it holds no scan; export it again")
    lines = np.concatenate([part.lines for part in parts])
    found = [part.values() for part in parts]
    names = sorted({name for one in found for name in one}, key=lambda n: (n in _STATES, _nm(n), n))
    values = {
        name: np.concatenate(
            [
                one.get(name, np.full(len(p.lines), np.nan))
                for one, p in zip(found, parts, strict=True)
            ]
        )
        for name in names
    }
    values = {name: column for name, column in values.items() if not np.isnan(column).all()}
    if not values.keys() - _STATES.keys():
        source.fail(None, "its scans hold no values; export it again")
    drop_flagged(source, values, lines, [text for part in parts for text in part.warnings()])
    dates, clocks = (
        [text for part in parts for text in part.texts(name)] for name in ("date", "starttime")
    )
    stamps = scan_stamps(source, sheet, dates, clocks if len(clocks) == len(dates) else None, lines)
    return table_of(
        source, stamps, values, Timing(stamp="start", usual_span_ms=parts[0].duration_ms())
    )


def scan_stamps(
    source: Source, sheet: Sheet, dates: list[str], clocks: list[str] | None, lines: Times
) -> Stamps:
    """AIM writes dates as Windows is set to, but people put the day into their names for files."""
    return read_stamps(
        source, dates, lines, clocks, " ".join(line[:200] for line in sheet.lines[:3])
    )


def _nm(name: str) -> float:
    return float(name.rpartition("_")[2]) if name.startswith(CHANNEL) else 0


def _exports(source: Source, sheet: Sheet) -> Iterator[_Export]:
    firsts = [line.split(sheet.separator, 1)[0].strip() for line in sheet.lines]
    labels = ["" if _DIAMETER.fullmatch(text) else key(text) or "-" for text in firsts]
    headers = [at for at, label in enumerate(labels) if label in _HEADERS]
    settings: dict[str, tuple[int, str]] = {}
    done = 0
    for at, following in pairwise([*headers, len(labels)]):
        for above in range(done, at):
            if labels[above] in ("units", "weight", "channelsdecade"):
                settings[labels[above]] = sheet.numbers[above], [*sheet.cells(above), ""][1]
        headings, done = sheet.cells(at), at
        if not "".join(headings[1:]).isdecimal():
            rows = [row for row in range(at + 1, following) if not labels[row]]
            lines, numbers = (
                [sheet.lines[row] for row in rows],
                [sheet.numbers[row] for row in rows],
            )
            yield _Export(
                dict(settings), headings, sheet.numbers[at], Sheet(lines, numbers, sheet.separator)
            )
            continue
        # By column. With raw counts each scan has two, and the next export starts with its name.
        stops = (r for r in range(at, following) if labels[r].startswith(("rawdata", "samplefile")))
        block = map(sheet.cells, range(at, next(stops, following)))
        columns = list(zip_longest(*block, fillvalue=""))
        lines = [sheet.separator.join(column) for column in columns[1:] if column[0]]
        scans = Sheet(
            lines, [sheet.numbers[min(at + 1, following - 1)]] * len(lines), sheet.separator
        )
        yield _Export(dict(settings), list(columns[0]), sheet.numbers[at], scans)


class _Scans:
    def __init__(self, source: Source, export: _Export) -> None:
        self._source, self._export = source, export
        self._keys = [key(heading) for heading in export.headings]
        self._keys = ["date" if name == "datetimesamplestart" else name for name in self._keys]
        self._channels: dict[int, float] = {}
        for position, heading in enumerate(export.headings):
            diameter_nm = float(heading.replace(",", ".")) if _DIAMETER.fullmatch(heading) else 0
            # Only the first run of sizes: version 11 may put raw concentrations after it.
            if diameter_nm > max(self._channels.values(), default=0.5) and (
                not self._channels or position - 1 in self._channels
            ):
                self._channels[position] = diameter_nm
        if (
            len(self._channels) < 2
            or "date" not in self._keys
            or max(self._channels.values()) > 1e4
        ):
            source.fail(export.line, "its scans have no date, or no size channels; export it again")
        self._total = self._place("totalconc")
        self._density = self._place("density", "aerosoldensity")
        scans, last = export.scans, max(self._channels)
        whole = [
            at
            for at, line in enumerate(scans.lines)
            if line.count(scans.separator)
            >= last + (last < len(self._keys) - 1 and bool(self._keys[last + 1]))
        ]
        source.note_rows(
            sorted(set(scans.numbers) - {scans.numbers[at] for at in whole}), "left out, being cut"
        )
        if not whole:
            source.fail(export.line, "no scan below is whole; export it again")
        named = {name for _, names in _STATES.values() for name in names}.union(_DURATIONS)
        numeric = {*self._channels, self._total, self._density} - {None}
        numeric |= {at for at, name in enumerate(self._keys) if name in named}
        textual = [
            at for at, name in enumerate(self._keys) if name in ("date", "starttime", *_STATUSES)
        ]
        lines, numbers = [scans.lines[at] for at in whole], [scans.numbers[at] for at in whole]
        self._cells = TextCells(source, lines, numbers, scans.separator, numeric, textual)  # type: ignore[arg-type]
        self.lines = self._cells.line_numbers

    def texts(self, name: str) -> list[str]:
        return self._cells.texts(self._keys.index(name)) if name in self._keys else []

    def warnings(self) -> list[str]:
        found = zip([""] * len(self.lines), *filter(None, map(self.texts, _STATUSES)), strict=True)
        return [
            "; ".join(t for t in texts if key(t) not in ("", "normalscan", "none"))
            for texts in found
        ]

    def duration_ms(self) -> int | None:
        seconds = sum(self._numbers(self._keys.index(n))[0] for n in _DURATIONS if n in self._keys)
        return round(seconds * SECOND_MS) if 1 <= seconds < 86400 else None

    def values(self) -> dict[str, Floats]:
        source, values = self._source, {}
        for name, (unit, headings) in _STATES.items():
            for heading in (heading for heading in headings if heading in self._keys):
                numbers = self._numbers(self._keys.index(heading))
                values[name] = in_our_unit(source, name, unit, numbers, self.lines, 1)
        for diameter_nm, column in zip(self._channels.values(), self._dndlogdp().T, strict=True):
            name = f"{CHANNEL}_{diameter_nm:g}"
            values[name] = in_our_unit(source, name, "1/cm3", column, self.lines, 1)
        return values

    def _place(self, *starts: str) -> int | None:
        return next((at for at, name in enumerate(self._keys) if name.startswith(starts)), None)

    def _numbers(self, position: int) -> Floats:
        return self._cells.numbers(position, self._export.headings[position])

    def _setting(self, name: str) -> tuple[int, str]:
        if name not in self._export.settings:
            self._source.fail(
                None, f'there is no line "{name.title()}" above its scans; export it again'
            )
        return self._export.settings[name]

    def _dndlogdp(self) -> Floats:
        source, (line, units) = self._source, self._setting("units")
        if (grid := Grid.of(list(self._channels.values()))) is None:
            source.fail(self._export.line, "a size channel is missing; export it again")
        widths, kind = np.diff(np.log10(grid.edges_nm)), key(units)
        table = np.column_stack([self._numbers(position) for position in self._channels])
        total = None if self._total is None else self._numbers(self._total)
        is_share = "%" in units or "percent" in kind
        if kind.startswith("cum"):
            table = table - np.nan_to_num(np.pad(table, ((0, 0), (1, 0)))[:, :-1])
        if (
            "count" in kind
            or not re.search("dlog|conc|^dw$|^dn$|cum", kind)
            or (is_share and total is None)
        ):
            source.fail(
                line, f"{quoted(units)} cannot be turned into dN/dlogDp; export it as dw/dlogDp"
            )
        if is_share and total is not None:
            table = table * total[:, None] / 100
        if "dlog" not in kind:
            table = table / widths
        # AIM's own total shows whether the units were understood.
        if total is not None and np.nansum(total) > 0:
            ratio = np.nansum((table * widths)[~np.isnan(total)]) / np.nansum(total)
            if abs(ratio - 1) > 0.02:
                source.note(f"its channels add up to {ratio:.3g} times its totals; check its Units")
        return table / self._per_particle(np.array(grid.midpoints_nm))

    def _per_particle(self, diameters_nm: Floats) -> Floats:
        """What one particle in a cm³ weighs, in the export's own measure and unit."""
        line, weight = self._setting("weight")
        if (name := key(weight).removesuffix("area")) not in _WEIGHTS:
            self._source.fail(line, f"{quoted(weight)} is no known weighting; export it by Number")
        power, factor, units = _WEIGHTS[name]
        heading = "" if self._total is None else self._export.headings[self._total]
        stated = re.search(r"\(\s*(\S[mg])", heading)
        unit = re.sub("^[^nm]", "u", stated[1]) if stated and power else next(iter(units))
        if unit not in units:
            self._source.fail(line, f"{quoted(heading)} does not go with it; export it by Number")
        if power:
            self._source.note(
                f"it is weighted by {name}, and is turned into number as if of spheres"
            )
        each: Floats = factor * diameters_nm**power / units[unit]
        if name != "mass":
            return each
        if self._density is None or not (density := self._numbers(self._density)).min() > 0:
            self._source.fail(line, "it gives no density; export it by Number")
        return each * density[:, None]
