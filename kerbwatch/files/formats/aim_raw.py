"""Raw counts in an export of TSI's Aerosol Instrument Manager.

Each scan has a pair of columns. From the top, the rows hold the instrument's settings, the size
channels, each scan's own settings, and then each scan's diameter and count for every 0.1 s.

`read --invert` takes the particles to be positive, and applies the corrections that the header
names: `multiple_charges` for "Multiple Charge Correction", and `internal_losses` for "Diffusion
Correction". On 160 real scans, the median ratio of our number to TSI's is 0.860 from 12 to 20 nm,
0.953 up to 30, 0.965 up to 300 and 0.976 above. The shortfall at small sizes is what it would be if
TSI applied the counter's efficiency, which the header does not name.
"""

import math
import re
from dataclasses import dataclass
from typing import NoReturn

import msgspec
import numpy as np

from kerbwatch.config.hardware import DMAS
from kerbwatch.files.content import Content
from kerbwatch.files.formats import aim
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.timing import Timing, event_times_ms
from kerbwatch.model.errors import InputError
from kerbwatch.model.mobility import Dma
from kerbwatch.model.quantities import ZERO_CELSIUS_KELVIN
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.scans import RAMP_COUNT_S, Ramp, Scan, Sizer
from kerbwatch.model.sizes import Grid

_RAW_COUNTS_LABEL = "raw data - time(s)"
_CHANNELS_LABEL = "diameter midpoint"
_HOW_TO_EXPORT = "export it from AIM by column, with the raw data"
_MAX_RADIUS_M = 0.2  # older versions label the DMA's dimensions cm, but give metres


@dataclass(frozen=True, slots=True)
class _Row:
    line: int
    cells: list[str]


class RawExport:
    """An export by column with raw counts, from which the scans can be inverted again."""

    def __init__(self, source: Source) -> None:
        self._path = path = source.path
        content = Content(source)
        if not aim.matches(content):
            source.fail(None, "--invert needs an export of TSI's AIM that holds raw counts")
        sheet = content.sheet
        # A row starts with a label, or with a number. Those with a number form a block under the
        # last label.
        self._rows_by_label: dict[str, _Row] = {}
        self._blocks_by_label: dict[str, list[_Row]] = {}
        block: list[_Row] = []
        for index, line in enumerate(sheet.line_numbers):
            row = _Row(line, sheet.cells(index))
            if not any(row.cells):
                continue
            if re.fullmatch(r"\d+([.,]\d+)?", row.cells[0]):
                block.append(row)
            else:
                label = row.cells[0].lower()
                if label in ("sample #", _RAW_COUNTS_LABEL) and label in self._rows_by_label:
                    self._fail(row, "a second export starts here; put each in a file of its own")
                self._rows_by_label[label] = row
                block = self._blocks_by_label[label] = []
        if (
            not self._blocks_by_label.get(_CHANNELS_LABEL)
            or "start time" not in self._rows_by_label
        ):
            raise InputError(f"{path}: there are no raw counts to invert; {_HOW_TO_EXPORT}")
        self._scan_columns = [
            at for at, cell in enumerate(self._row("Sample #").cells) if at and cell
        ]
        if not self._scan_columns:
            self._fail(self._row("Sample #"), f"there is no scan; {_HOW_TO_EXPORT}")
        self.has_state = "sample temp (c)" in self._rows_by_label
        dates = [self._text("Date", column) for column in self._scan_columns]
        clocks = [self._text("Start Time", column) for column in self._scan_columns]
        lines = np.full(len(dates), self._row("Date").line)
        timestamps = aim.scan_timestamps(source, sheet, dates, clocks, lines)
        self.times_ms: list[int] = event_times_ms(source, timestamps, Timing()).tolist()
        self.diameters_nm = [self._number(row, 0) for row in self._blocks_by_label[_CHANNELS_LABEL]]

    def corrections(self) -> tuple[str, ...]:
        """Return our names for the corrections that are switched on in the header."""
        # AIM's diffusion correction is for particles that are lost, not for a broader transfer.
        labels = {
            "multiple_charges": "Multiple Charge Correction",
            "internal_losses": "Diffusion Correction",
        }
        return tuple(name for name, label in labels.items() if self._is_on(label))

    def scans(self) -> list[Scan]:
        """Return each scan with its counts and everything that its inversion needs."""
        if not self._blocks_by_label.get(_RAW_COUNTS_LABEL):
            raise InputError(f"{self._path}: there are no raw counts to invert; {_HOW_TO_EXPORT}")
        for position, row in enumerate(self._blocks_by_label[_RAW_COUNTS_LABEL], 1):
            if not math.isclose(self._number(row, 0), position * RAMP_COUNT_S, abs_tol=0.01):
                self._fail(row, f"raw counts must follow each other by 0.1 s; {_HOW_TO_EXPORT}")
        aggregates = "Nanoparticle Aggregate Mobility Analysis"
        if aggregates.lower() in self._rows_by_label and self._is_on(aggregates):
            self._fail(self._row(aggregates), "only spheres can be inverted; export without this")
        pairs = zip(self._scan_columns, self.times_ms, strict=True)
        return [self._scan(column, time_ms) for column, time_ms in pairs]

    def _scan(self, column: int, time_ms: int) -> Scan:
        def setting(label: str) -> float:
            return self._number(self._row(label), column)

        if setting("Scans Per Sample") != 1 or self._is_on("Down Scan First", column):
            self._fail(self._row("Scans Per Sample"), "only single upward scans can be inverted")
        # Without a measured state, AIM works at its reference state.
        if self.has_state and self._text("Sample Temp (C)", column):
            temperature_c, kpa = setting("Sample Temp (C)"), setting("Sample Pressure (kPa)")
        else:
            kelvin = self._number(self._row("Reference Gas Temperature (K)"), 1)
            temperature_c = kelvin - ZERO_CELSIUS_KELVIN
            kpa = self._number(self._row("Reference Gas Pressure (kPa)"), 1)
        counts = []
        for row in self._blocks_by_label[_RAW_COUNTS_LABEL]:
            if not self._cell(row, column + 1):
                break  # a shorter scan than the file's longest, or a file that was cut
            counts.append(self._number(row, column + 1))
        up_s = setting("Scan Up Time(s)")
        try:
            scan = Scan(
                IMPORTED,
                time_ms,
                round((up_s + setting("Retrace Time(s)")) * 1000),
                self._sizer(
                    setting("Sheath Flow(lpm)"),
                    setting("Aerosol Flow(lpm)"),
                    setting("CPC Sample Flow(lpm)"),
                ),
                temperature_c,
                kpa * 10,
                Ramp(setting("Low Voltage"), setting("High Voltage"), up_s, setting("td(s)")),
                counts,
            )
            return msgspec.convert(msgspec.to_builtins(scan), Scan)  # which checks the ranges
        except ValueError as error:
            raise InputError(
                f"{self._path}, sample {self._text('Sample #', column)}: its settings are"
                f" impossible ({error}); export it again"
            ) from None

    def _sizer(self, sheath_lpm: float, aerosol_lpm: float, counted_lpm: float) -> Sizer:
        """Describe the instrument from the header, at one scan's flows."""
        labels = ("Inner Radius", "Outer Radius", "Characteristic Length")
        dimensions = [self._number(self._row(f"DMA {label}(cm)"), 1) for label in labels]
        to_metres = 0.01 if dimensions[1] > _MAX_RADIUS_M else 1
        per_decade = round(self._number(self._row("Channels/Decade"), 1))
        first_edge = round(math.log10(self.diameters_nm[0] or 1) * per_decade - 0.5)
        channels = len(self.diameters_nm)
        grid = Grid.from_midpoints(self.diameters_nm)
        if per_decade < 1 or grid != Grid.regular(per_decade, first_edge, channels):
            self._fail(
                self._row(_CHANNELS_LABEL), "the channels below are not those of Channels/Decade"
            )
        corrections, model = self.corrections(), f"tsi-{self._text('DMA Model')}"
        if "internal_losses" in corrections and model not in DMAS:
            self._fail(
                self._row("DMA Model"), "its losses are unknown; export without that correction"
            )
        return Sizer(
            Dma(*(dimension * to_metres for dimension in dimensions)),
            sheath_lpm,
            aerosol_lpm,
            counted_lpm,
            1,  # the export does not say; a negative rod is TSI's standard
            per_decade,
            first_edge,
            channels,
            corrections,
            DMAS[model].internal_length_m if model in DMAS else 0,
        )

    def _row(self, label: str) -> _Row:
        if label.lower() not in self._rows_by_label:
            raise InputError(f'{self._path}: there is no line "{label}"; {_HOW_TO_EXPORT}')
        return self._rows_by_label[label.lower()]

    def _cell(self, row: _Row, column: int) -> str:
        return row.cells[column] if column < len(row.cells) else ""

    def _text(self, label: str, column: int = 1) -> str:
        return self._cell(self._row(label), column)

    def _is_on(self, label: str, column: int = 1) -> bool:
        text = self._text(label, column).upper()
        if text not in ("TRUE", "FALSE"):
            self._fail(self._row(label), f'"{text}" is neither TRUE nor FALSE; export it again')
        return text == "TRUE"

    def _number(self, row: _Row, column: int) -> float:
        text = self._cell(row, column)
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            self._fail(row, f'"{text}" in column {column + 1} is not a number; export it again')
        return number

    def _fail(self, row: _Row, message: str) -> NoReturn:
        raise InputError(f"{self._path}, line {row.line}: {message}")
