"""Reading any supported file or DataFrame. A file's format is recognised by its content."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from kerbwatch.files.content import Content
from kerbwatch.files.formats import (
    ae33,
    aim,
    bam,
    coarse_sizers,
    discmini,
    dusttrak,
    ebas,
    fintraffic,
    fmps,
    helsinki,
    microaeth,
    nanoscan,
    partector,
    teom,
    tsi_cpc,
    tsi_cpc_rows,
)
from kerbwatch.files.formats.general import read_general
from kerbwatch.files.formats.numbered_bc import with_known_wavelengths
from kerbwatch.files.formats.profile import read_profile
from kerbwatch.files.formats.spectrum_table import PER_CHANNEL, divided_by_widths, find_spectrum
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.frames import FrameSheet
from kerbwatch.files.tabular.layout import Layout, find_layout
from kerbwatch.files.tabular.reshape import with_usual_shape
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.title_start import with_full_times
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE, Kind, quantity
from kerbwatch.model.table import Table


class Format(Protocol):
    """What the module of a file format provides. `kerbwatch.files.formats` has an example."""

    def matches(self, content: Content) -> bool:
        """Whether the file is in this format."""

    def read(self, source: Source, content: Content) -> list[Table]:
        """Return the file's tables, in UTC and in the standard units."""


# The first that matches reads the file. A file that matches none is read as a general table.
# Those that look only at `content.head` come first, since their files need not be valid CSV.
FORMATS: tuple[Format, ...] = (
    *(ebas, ae33, fintraffic, coarse_sizers, discmini, fmps, partector, teom),
    *(bam, dusttrak, microaeth, nanoscan, aim, tsi_cpc, tsi_cpc_rows, helsinki),
)


def read(source: Source) -> list[Table]:
    """Return one table for each site and resolution. Remarks are added to `source.notes`."""
    is_file = source.frame is None
    tables = _read_file(source) if is_file else _read_table(source, FrameSheet(source))
    if not tables:
        source.fail(None, "it holds no row of data")
    return [_with_sample_state(source, table) for table in tables]


def _read_file(source: Source) -> list[Table]:
    content = Content(source)
    for file_format in FORMATS:
        if file_format.matches(content):
            return file_format.read(source, content)
    sheet = content.sheet
    del content  # frees the raw bytes before a large table is parsed
    return _read_table(source, with_full_times(source, with_usual_shape(source, sheet)))


def _read_table(source: Source, sheet: Sheet | FrameSheet) -> list[Table]:
    """Read a general table with times, or else a weekly traffic profile."""
    layout = find_layout(source, sheet)
    if layout is not None:
        return _read_general(source, sheet, layout)
    profile = read_profile(source, sheet)
    if profile is not None:
        return [profile]
    if isinstance(sheet, FrameSheet):
        source.fail(None, 'it has no times; give it a DatetimeIndex, or a column "time"')
    source.fail(
        None,
        "no column holds dates; a table needs a line of headings, and then rows with a date and a"
        ' time, like "2009-01-31 13:00"',
    )


def _read_general(source: Source, sheet: Sheet | FrameSheet, written: Layout) -> list[Table]:
    """Read a table with times, once headings that only make sense together have our names."""
    layout, content = find_spectrum(source, sheet, with_known_wavelengths(source, written))
    understood, instrument = source.understood, source.understood.format
    tables = read_general(source, sheet, layout)
    understood.format = instrument or understood.format
    pairs = list(zip(layout.headings, written.headings, strict=True))
    as_written = dict(pairs)
    understood.used = {as_written.get(text, text): name for text, name in understood.used.items()}
    understood.ignored += [old for new, old in pairs if old and not new]
    if content == PER_CHANNEL:
        return [divided_by_widths(source, table) for table in tables]
    return tables


def _with_sample_state(source: Source, table: Table) -> Table:
    """Add the temperature and pressure of --volume-at as columns, if the table holds particles.

    Gases were converted as they were read. Particles are converted when they are averaged.
    """
    quantities = [quantity(name, table.declared) for name in table.values]
    has_particles = any(known and known.kind is Kind.PARTICLE for known in quantities)
    if source.options.volume_at is None or not has_particles:
        return table
    celsius, hpa = source.options.volume_at
    state = {
        SAMPLE_TEMPERATURE: np.full(len(table.time_ms), celsius),
        SAMPLE_PRESSURE: np.full(len(table.time_ms), hpa),
    }
    return replace(table, values=table.values | state)
