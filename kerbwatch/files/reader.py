"""Any file that we can read, recognised by its content."""

from dataclasses import replace

import numpy as np

from kerbwatch.files.formats import aim, ebas, helsinki, instruments
from kerbwatch.files.formats.general import read_general
from kerbwatch.files.formats.profile import read_profile
from kerbwatch.files.source import Source, listed, quoted
from kerbwatch.files.tabular import workbook
from kerbwatch.files.tabular.frames import FrameSheet
from kerbwatch.files.tabular.layout import find_layout
from kerbwatch.files.tabular.names import key
from kerbwatch.files.tabular.sheet import Sheet, sheet_of
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE, Kind, quantity
from kerbwatch.model.table import Table

_HEAD_BYTES = 32_000  # that tell the kind of a file


def read(source: Source) -> list[Table]:
    """One table for each site and resolution. What there is to say is added to `source.notes`."""
    data = source.data() if source.frame is None else b""
    if source.frame is not None:
        tables = _of_table(source, FrameSheet(source))
    elif workbook.is_workbook(data):
        tables = _of_sheet(source, _chosen(source, workbook.sheets_of(source, data)))
    else:
        text = source.text(data)
        del data
        head = text[:_HEAD_BYTES].decode(errors="ignore")
        if ebas.is_nasa_ames(head):
            tables = [ebas.read_ebas(source, text.decode())]
        elif instruments.is_ae33(head):
            tables = [instruments.read_ae33(source, text.decode())]
        elif instruments.is_fintraffic(head):
            tables = instruments.read_fintraffic(source, sheet_of(source, text))
        else:
            sheet = sheet_of(source, text)
            del text
            tables = _of_sheet(source, sheet)
    if not tables:
        source.fail(None, "it holds no row of data")
    return [_at_told_state(source, table) for table in tables]


def only_sheet(source: Source) -> Sheet | FrameSheet:
    if source.frame is not None:
        return FrameSheet(source)
    data = source.data()
    if workbook.is_workbook(data):
        return _chosen(source, workbook.sheets_of(source, data))
    return sheet_of(source, source.text(data))


def _of_sheet(source: Source, sheet: Sheet) -> list[Table]:
    if aim.is_aim_export(sheet):
        return [aim.read_aim(source, sheet)]
    if instruments.is_cpc_export(sheet):
        return instruments.read_cpc_export(source, sheet)
    if helsinki.is_sum_matrix(sheet):
        return [helsinki.read_sum_matrix(source, sheet)]
    return _of_table(source, sheet)


def _of_table(source: Source, sheet: Sheet | FrameSheet) -> list[Table]:
    if layout := find_layout(source, sheet):
        return read_general(source, sheet, layout)
    if profile := read_profile(source, sheet):
        return [profile]
    if isinstance(sheet, FrameSheet):
        source.fail(None, 'it has no times; give it a DatetimeIndex, or a column "time"')
    source.fail(
        None,
        "no column holds dates; a table needs a line of headings, and then rows with a date and a"
        ' time, like "2009-01-31 13:00"',
    )


def _chosen(source: Source, sheets: list[Sheet]) -> Sheet:
    names, told = [sheet.name for sheet in sheets], source.options.sheet
    if not sheets:
        source.fail(None, "the workbook is empty")
    if told:
        for sheet in (sheet for sheet in sheets if key(sheet.name) == key(told)):
            return sheet
        source.fail(None, f"it has no sheet {quoted(told)}, but {listed(names)}; see --sheet")
    tables = [sheet for sheet in sheets if _holds_rows(source, sheet)] or sheets
    if len(tables) > 1:
        source.fail(None, f"choose one of {listed([sheet.name for sheet in tables])} with --sheet")
    if others := [name for name in names if name != tables[0].name]:
        source.note(f"sheets not used: {listed(others)}")
    return tables[0]


def _holds_rows(source: Source, sheet: Sheet) -> bool:
    try:
        layout = find_layout(source, sheet)
    except InputError:
        return False
    return layout is not None and len(sheet.lines) - layout.first > 1


def _at_told_state(source: Source, table: Table) -> Table:
    kinds = {known.kind for name in table.values if (known := quantity(name, table.declared))}
    if (state := source.options.volume_at) is None or Kind.PARTICLE not in kinds:
        return table
    names, rows = (SAMPLE_TEMPERATURE, SAMPLE_PRESSURE), len(table.time_ms)
    told = {name: np.full(rows, value) for name, value in zip(names, state, strict=True)}
    return replace(table, values=table.values | told)
