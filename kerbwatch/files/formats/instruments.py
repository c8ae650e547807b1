"""Files with a layout of their own: Magee's AE33, TSI's counters and Fintraffic's raw records."""

import re
from zoneinfo import ZoneInfo

import numpy as np

from kerbwatch.files.source import Source
from kerbwatch.files.tabular import traffic
from kerbwatch.files.tabular.dates import (
    Stamps,
    from_parts,
    is_time_of_day,
    read_stamps,
    times_of_day_ms,
)
from kerbwatch.files.tabular.names import key
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.sites import chosen
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import Timing, table_of, utc_ms
from kerbwatch.files.tabular.values import drop_flagged, in_our_unit
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.table import Table
from kerbwatch.model.time import DAY_MS, SECOND_MS

_AE33_ROW = re.compile(r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d( +\S+){65,} *")
_AE33_WARNINGS = 8 | 128 | 256  # the flow's history, and a tape that runs low
_FINTRAFFIC_ROW = re.compile(r"\d+;\d\d;\d{1,3};\d\d?;\d\d?;\d\d?;\d\d?;[\d.]+(;-?\d+){8}")
_FINTRAFFIC_HEAVY = (2, 3, 4, 5, 9)  # lorries and buses


def is_ae33(text: str) -> bool:
    return any(map(_AE33_ROW.fullmatch, text[:8000].split("\n")))


def read_ae33(source: Source, text: str) -> Table:
    """Its names are divided otherwise than its values, so they go by their place."""
    rows = [
        (n, " ".join(line.split()))
        for n, line in enumerate(text.split("\n"), 1)
        if line[:1].isdigit()
    ]
    source.note_rows(
        [n for n, line in rows if not _AE33_ROW.fullmatch(line)], "left out, being cut"
    )
    numbers, lines = zip(*(row for row in rows if _AE33_ROW.fullmatch(row[1])), strict=True)
    places = {"Timebase": 2, "Pressure": 27, "Temperature": 28, "Status": 32, "BC6": 55}
    cells = TextCells(source, lines, numbers, " ", places.values(), (0, 1))
    seconds, pascal, celsius, status, ng_m3 = (cells.numbers(p, name) for name, p in places.items())
    word = np.nan_to_num(status, nan=1).astype(np.int64)
    is_idle = (word & ~_AE33_WARNINGS != 0) | (word & 384 == 384)
    source.note_rows(
        cells.line_numbers[is_idle], "left empty, as the instrument was not measuring well"
    )
    source.note("only BC6, at 880 nm, is used")
    columns = {"bc": ("ng/m3", np.where(is_idle, np.nan, ng_m3))}
    columns |= {SAMPLE_TEMPERATURE: ("degC", celsius), SAMPLE_PRESSURE: ("Pa", pascal)}
    values = {
        n: in_our_unit(source, n, u, v, cells.line_numbers, 1) for n, (u, v) in columns.items()
    }
    stamps = read_stamps(source, cells.texts(0), cells.line_numbers, cells.texts(1))
    usual_ms = (
        round(np.nanmedian(np.append(seconds, seconds[:1])) * SECOND_MS)
        if (seconds > 0).all()
        else None
    )
    return table_of(source, stamps, values, Timing(usual_span_ms=usual_ms))


def is_cpc_export(sheet: Sheet) -> bool:
    labels = {key(sheet.cells(at)[0]) for at in range(min(len(sheet.lines), 40))}
    return {"startdate", "starttime", "time"} <= labels


def read_cpc_export(source: Source, sheet: Sheet) -> list[Table]:
    """Samples stand side by side, each with its date above and the time of day in its rows."""
    labels = [key(sheet.cells(at)[0]) for at in range(min(len(sheet.lines), 40))]
    header = labels.index("time")
    texts = sheet.cells(header)
    places = [p for p, text in enumerate(texts) if key(text).startswith("conc")]
    clocks = [p for p, text in enumerate(texts) if key(text) == "time"]

    def setting(label: str) -> list[str]:
        at = next((at for at, one in enumerate(labels[:header]) if one.startswith(label)), None)
        return (
            []
            if at is None
            else [text for text in sheet.cells(at)[1:] if text and key(text) != labels[at]]
        )

    dates, starts, errors = setting("startdate"), setting("starttime"), setting("instrumenterrors")
    if not len(places) == len(clocks) == len(dates) == len(starts) > 0:
        source.fail(sheet.numbers[header], "each sample needs its start, times and concentrations")
    body = sheet.part(header + 1)
    rows = [at for at in range(len(body.lines)) if any(map(is_time_of_day, body.cells(at)))]
    source.note_rows(
        sorted(set(body.numbers) - {body.numbers[at] for at in rows}), "left out, being no data"
    )
    if not rows:
        source.fail(sheet.numbers[header], "there is no row of data")
    lines, numbers = [body.lines[at] for at in rows], [body.numbers[at] for at in rows]
    cells = TextCells(source, lines, numbers, sheet.separator, places, clocks)
    at_line = np.full(len(dates), sheet.numbers[labels.index("startdate")])
    begun = read_stamps(source, dates, at_line, starts, "\n".join(sheet.lines[:header]))
    tables = []
    for sample, (place, clock) in enumerate(zip(places, clocks, strict=True)):
        column = cells.texts(clock)
        if not len(own := np.flatnonzero(np.array(column, object) != "")):
            continue
        clock_ms = times_of_day_ms(source, [column[row] for row in own], cells.line_numbers[own])
        start_ms = int(begun.wall_ms[sample])
        days = np.cumsum(np.diff(clock_ms, prepend=start_ms % DAY_MS) < -DAY_MS // 2)
        stamps = Stamps(
            start_ms - start_ms % DAY_MS + days * DAY_MS + clock_ms, cells.line_numbers[own]
        )
        values = {
            "pn": in_our_unit(
                source, "pn", "1/cm3", cells.numbers(place, texts[place], own), stamps.lines, 1
            )
        }
        error = errors[sample] if sample < len(errors) and errors[sample].lower() != "none" else ""
        drop_flagged(source, values, stamps.lines, [error] * len(own))
        first_ms = (
            int(stamps.wall_ms[0]) - start_ms
        )  # the first row comes one interval after the start
        timing = Timing(
            stamp="end" if first_ms > 0 else "start",
            usual_span_ms=first_ms if first_ms > 0 else None,
        )
        tables.append(table_of(source, stamps, values, timing))
    return tables


def is_fintraffic(text: str) -> bool:
    return _FINTRAFFIC_ROW.fullmatch(text[:200].partition("\n")[0]) is not None


def read_fintraffic(source: Source, sheet: Sheet) -> list[Table]:
    """One row for each vehicle, without headings, in Finnish local time."""
    places = {"station": 0, "year": 1, "doy": 2, "hour": 3, "minute": 4, "second": 5}
    places |= {"length": 7, "class": 10, "faulty": 12}
    cells = TextCells(source, sheet.lines, sheet.numbers, sheet.separator, places.values())
    found = {name: cells.numbers(place, name) for name, place in places.items()}
    source.note_rows(cells.line_numbers[found["faulty"] != 0], "left out, being marked faulty")
    is_heavy = np.isin(found["class"], _FINTRAFFIC_HEAVY).astype(np.float64)
    if source.options.heavy_from:
        is_heavy = (found["length"] >= source.options.heavy_from).astype(np.float64)
    stamps = from_parts(
        source, {name: found[name] for name in list(places)[1:6]}, cells.line_numbers
    )
    stations = [f"{station:.0f}" for station in np.unique(found["station"])]
    tables = []
    for station in chosen(source, stations, can_add=True):
        if (own := (found["station"] == float(station)) & (found["faulty"] == 0)).any():
            time_ms = utc_ms(
                source, stamps.rows(own), Timing(usual_zone=ZoneInfo("Europe/Helsinki"))
            )
            tables.append(traffic.counted(source, time_ms, is_heavy[own], station))
    return tables
