from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.files.clean_table import read_clean_table, refuse_contradictions
from kerbwatch.model.errors import InputError

T0, HOUR = 1_230_768_000_000, 3_600_000
TABLE = """time,nox [ppb],pn [1/cm3]
2009-01-01T00:00:00Z,10,1.5e4
2009-01-01T01:00:00Z,-2,
2009-01-01T03:00:00Z,,300
2009-01-01T04:00:00Z,20,400
"""


def read(folder, text, name="table.csv", encoding="utf-8", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return read_clean_table(folder / name, **options)


def test_a_table_gives_utc_starts_our_units_and_its_own_interval(tmp_path):
    series = read(tmp_path, TABLE).series
    assert (series.span_ms, series.time_ms) == (HOUR, [T0 + h * HOUR for h in (0, 1, 3, 4)])
    assert [nox and round(nox, 3) for nox in series.values["nox"]] == [19.125, -3.825, None, 38.25]
    assert series.values["pn"] == [15000, None, 300, 400]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        (TABLE.replace(",", "\t"), "utf-16"),
        (TABLE.replace(",", ";"), "utf-8"),
        (TABLE.upper().replace(",", " , "), "utf-8"),
        (TABLE.replace("\n", ",\n\n"), "utf-8"),
        (TABLE.replace("T04:00:00Z", "T06:00+02:00").replace("T00:00:00Z", " 00:00"), "utf-8"),
        (TABLE.replace(",,", ",NA,").replace("1/cm3", "cm⁻³").replace(",10,", ',"10",'), "utf-8"),
    ],
)
def test_the_same_table_saved_otherwise_reads_the_same(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding=encoding).series == read(tmp_path, TABLE).series


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time,", "date,", r'line 1: the header needs one column "time"'),
        ("time,", "Marylebone Road\ntime,", r"line 1: .*with nothing above it"),
        (" [ppb]", "", r'line 1: "nox" has no unit; write "nox \[ug/m3\]"'),
        ("1/cm3", "ppb", r'line 1: column "pn \[ppb\]": .*use one of 1/cm3'),
        ("pn [1/cm3]", "NOx [ppm]", r'line 1: "nox" heads two columns'),
        ("2009-01-01T01:00:00Z", "01/01/2009 01:00", r"line 3: .*not an ISO 8601 time"),
        ("2009-01-01T01", "1909-01-01T01", r"line 3: .*correct the year"),
        ("T03:", "T01:", r"line 4: 2009-01-01T01:00:00Z is also on line 3"),
        (",400\n", ",400\n2009-01-01T04:10,1,1\n", r"line 6: .*10min after another"),
        (",-2,", ",-999,", r'line 3: .*"-999" cannot be a real nox.*missing value empty'),
        (",-2,", ",9999,", r"line 3: .*9999 looks like a mark for no data"),
        (",-2,", ",-500,", r"line 3: .*cannot be a real nox"),
        ("pn [", "dndlogdp_0.0107 [", r"line 1: .*give diameters in nm"),
        (",-2,", ",<LOD,", r'line 3: column "nox \[ppb\]": "<LOD" is not a number'),
        (",-2,", ",inf,", r'line 3: .*"inf"'),
        (",300", ",-300", r"line 4: .*cannot be a real pn"),
        (",20,400", ",20,4,400", r"line 5: 4 cells under 3 headings"),
        (",20,400", ",2", r"line 5: 2 cells under 3 headings"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_cure(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"table\.csv, {message}"):
        read(tmp_path, TABLE.replace(old, new))


def minutes_table(minutes, values):
    start = datetime(2009, 1, 1, tzinfo=UTC)
    rows = zip(minutes, values, strict=True)
    return "time,pn [1/cm3]\n" + "".join(f"{start + timedelta(minutes=m)},{v}\n" for m, v in rows)


def test_nines_among_ordinary_values_are_a_mark_only_if_they_repeat(tmp_path):
    values = [9999, *range(20_000, 20_009)]
    assert read(tmp_path, minutes_table(range(10), values)).series.values["pn"][0] == 9999
    with pytest.raises(InputError, match="mark for no data"):
        read(tmp_path, minutes_table(range(12), [*values, 9999, 9999]))


def test_hourly_rows_among_finer_ones_are_not_taken_for_gaps(tmp_path):
    minutes = [*range(0, 1200, 60), *range(1200, 1800, 15)]
    with pytest.raises(InputError, match=r"line 3: this row comes 1h after.*a file of its own"):
        read(tmp_path, minutes_table(minutes, minutes))


def test_a_legacy_encoding_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="line 1: not UTF-8"):
        read(tmp_path, TABLE.replace("ppb", "µg/m³"), encoding="cp1252")


def test_unknown_columns_are_named(tmp_path):
    assert read(tmp_path, TABLE.replace("pn [", "ufp [")).unused == ["ufp [1/cm3]"]


def test_a_single_row_needs_its_interval_stated(tmp_path):
    one_row = "".join(TABLE.splitlines(keepends=True)[:2])
    with pytest.raises(InputError, match="--row-interval"):
        read(tmp_path, one_row)
    assert read(tmp_path, one_row, row_interval_ms=HOUR).series.span_ms == HOUR


def test_files_of_one_site_may_overlap_but_not_disagree(tmp_path):
    first = read(tmp_path, TABLE, "a.csv")
    refuse_contradictions([first, read(tmp_path, TABLE.replace(",400", ","), "b.csv")])
    with pytest.raises(InputError, match=r"b\.csv: pn at 2009-01-01T04:00:00Z is 401, but 400"):
        refuse_contradictions([first, read(tmp_path, TABLE.replace(",400", ",401"), "b.csv")])


@given(st.lists(st.none() | st.floats(-50, 900), min_size=2, max_size=20), st.randoms())
def test_values_come_back_exactly_whatever_the_order_of_rows(tmp_path_factory, values, random):
    start = datetime(2009, 1, 1, tzinfo=UTC)
    rows = [
        f"{(start + timedelta(hours=hour)).isoformat()},{'' if value is None else repr(value)}\n"
        for hour, value in enumerate(values)
    ]
    random.shuffle(rows)
    series = read(tmp_path_factory.getbasetemp(), "time,pm10 [ug/m3]\n" + "".join(rows)).series
    assert series.span_ms == HOUR
    assert dict(zip(series.time_ms, series.values["pm10"], strict=True)) == {
        T0 + hour * HOUR: value for hour, value in enumerate(values)
    }


@given(st.integers(0, len(TABLE)), st.integers(0, 30), st.text(max_size=5))
def test_a_damaged_table_is_read_or_refused_by_name(tmp_path_factory, at, lost, gained):
    try:
        series = read(
            tmp_path_factory.getbasetemp(), TABLE[:at] + gained + TABLE[at + lost :]
        ).series
    except InputError as refusal:
        assert "table.csv" in str(refusal)
    else:
        assert series.span_ms > 0
