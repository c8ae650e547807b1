"""`read` on AIM's exports with raw counts, against TSI's own inversion of them."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from kerbwatch.files.formats.aim_raw import RawExport
from kerbwatch.files.reader import read as read_source
from kerbwatch.files.source import Source
from kerbwatch.model.errors import InputError
from kerbwatch.processing.sizes.inversion import invert
from tests.support.manual import is_printed

RANGES_NM = ((12, 20), (20, 30), (30, 300), (300, 563))


@pytest.fixture(scope="module")
def capture(reference):
    return reference / "captures/tsi-smps-3080-3010/aim-export-raw-counts-4-scans.txt"


def read(cli, *arguments):
    code, out, err = cli("read", *arguments)
    assert code == 0, err
    (time, *headings), *rows = csv.reader(io.StringIO(out))
    assert time == "time"
    sizes = np.array(
        [float(h.removeprefix("dndlogdp_").removesuffix(" [1/cm3]")) for h in headings]
    )
    values = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
    return [row[0] for row in rows], sizes, values


def ratios(cli, path):
    """Our number over TSI's, by scan and size range."""
    (_, sizes, theirs), (_, _, ours) = read(cli, path), read(cli, path, "--invert")
    within = [(sizes >= low) & (sizes < high) for low, high in RANGES_NM]
    return np.array([ours[:, w].sum(axis=1) / theirs[:, w].sum(axis=1) for w in within]).T


def edited(capture, folder, *changes):
    data = capture.read_bytes()
    for old, new in changes:
        assert old in data
        data = data.replace(old, new)
    (folder / "export.txt").write_bytes(data)
    return folder / "export.txt"


def test_read_gives_tsis_spectra_as_a_clean_table(cli, capture):
    times, sizes, values = read(cli, capture)
    assert (times[0], len(times)) == ("2013-06-18T14:09:25Z", 4)
    assert (sizes[0], sizes[-1], len(sizes)) == (12.2, 552.3, 107)
    assert values[0].sum() / 64 == pytest.approx(196.599, abs=5e-4)


def test_the_steady_scans_give_the_reference_ratios(cli, capture):
    expected = [
        [0.904, 0.953, 0.965, 0.976],
        [0.878, 0.954, 0.966, 0.976],
        [0.892, 0.954, 0.965, 0.976],
    ]
    assert ratios(cli, capture)[:3] == pytest.approx(np.array(expected), abs=0.002)


def test_the_unsteady_scan_keeps_its_negative_channels(cli, capture):
    _, sizes, values = read(cli, capture, "--invert")
    assert values[3, (sizes > 20) & (sizes < 30)].min() < 0
    assert ratios(cli, capture)[3, [0, 2, 3]] == pytest.approx([0.735, 0.918, 0.976], abs=0.006)


def test_the_wrong_polarity_would_be_caught(cli, capture):
    export = RawExport(Source(capture))
    scan, within = export.scans()[0], [30 <= nm < 300 for nm in export.diameters_nm]
    ours = invert(replace(scan, sizer=replace(scan.sizer, particle_charge=-1))).dndlogdp
    ratio = ours[within].sum() / read(cli, capture)[2][0, within].sum()
    assert ratio == pytest.approx(0.66, abs=0.01)


def test_on_160_real_scans_our_number_is_within_5_percent_of_tsis(cli, reference):
    found = ratios(cli, reference / "data/smps-raw-counts-soas/20130618_1410_SMPS3_BP.txt")
    print("median, 5 % and 95 %:", np.percentile(found, [50, 5, 95], axis=0).round(3))
    assert len(found) == 160
    assert np.median(found[:, 2]) == pytest.approx(1, abs=0.05)
    smallest, _, middle, _ = np.median(found, axis=0)
    assert is_printed("proven.md", f"{middle:.3f} from 30 to 300 nm, but {smallest:.3f} from 12")


def test_the_header_chooses_the_corrections(cli, capture, tmp_path):
    def total(*changes):
        return read(cli, edited(capture, tmp_path, *changes), "--invert")[2][0].sum()

    assert total((b"Charge Correction\tTRUE", b"Charge Correction\tFALSE")) > 1.1 * total()
    assert total((b"Diffusion Correction\tFALSE", b"Diffusion Correction\tTRUE")) > 1.03 * total()


@pytest.mark.parametrize(
    "changes",
    [
        [(b"\t", b",")],
        [(b".", b",")],
        [(b"#/cm3", b"#/cm\xb3"), (b"\r\n", b"\n")],
        [(b"0.00937", b"0.937"), (b"0.01961", b"1.961"), (b"0.44369", b"44.369")],
    ],
)
def test_the_same_export_in_another_dress_inverts_the_same(cli, capture, tmp_path, changes):
    other = read(cli, edited(capture, tmp_path, *changes), "--invert")[2]
    assert other == pytest.approx(read(cli, capture, "--invert")[2])


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        (b"Weight\tNumber", b"Weight\tCharge", [], 'line 17: "Charge" is no known weighting'),
        (b"06/18/13", b"18/18/13", [], "line 19: "),
        (b"Raw Data - Time(s)", b"Comment", ["--invert"], "there are no raw counts"),
        (b"Down Scan First\tFALSE", b"Down Scan First\tTRUE", ["--invert"], "single upward scans"),
        (b"Sheath Flow(lpm)\t4", b"Sheath Flow(lpm)\t0", ["--invert"], "sample 1: its settings"),
        (b"\r\n60.0\t", b"\r\n61.0\t", ["--invert"], "line 754: raw counts must follow"),
    ],
)
def test_an_export_that_would_mislead_is_refused(
    cli, capture, tmp_path, old, new, options, message
):
    code, out, err = cli("read", edited(capture, tmp_path, (old, new)), *options)
    assert (code, out, message in err) == (2, "", True), err


def test_a_cut_export_gives_no_spectrum_and_says_so(cli, capture, tmp_path):
    (tmp_path / "cut.txt").write_bytes(capture.read_bytes().partition(b"\r\n100.0\t")[0])
    assert np.isnan(read(cli, tmp_path / "cut.txt", "--invert")[2]).all()
    assert "left empty: broken_scan" in cli("read", tmp_path / "cut.txt", "--invert")[2]


@settings(max_examples=60)
@given(
    st.integers(0, 7500),
    st.integers(0, 40),
    st.sampled_from([b"", b"0", b"-", b"\t", b"\r\n", b"e9"]),
)
def test_a_damaged_export_is_read_or_refused_by_name(capture, tmp_path_factory, at, lost, gained):
    data, path = capture.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes(data[:at] + gained + data[at + lost :])
    try:
        assert 0 < len(read_source(Source(path))[0].time_ms) <= 4
        assert 0 < len(RawExport(Source(path)).scans()) <= 4
    except InputError as refusal:
        assert "damaged.txt" in str(refusal)


def test_what_read_prints_goes_into_analyse(cli, reference, tmp_path):
    export = reference / "data/smps-raw-counts-soas/20130618_1410_SMPS3_BP.txt"
    for name, options in (("tsi", []), ("ours", ["--invert"])):
        (tmp_path / name).write_text(cli("read", export, *options)[1])
    assert cli("read", tmp_path / "tsi")[1] == (tmp_path / "tsi").read_text()
    sites = ("--kerbside", tmp_path / "tsi", "--background", tmp_path / "ours")
    result = json.loads(cli("analyse", *sites, "--size-class", "pn_30_300", "--json")[1])
    assert len([name for name in result["increments"] if name.startswith("dndlogdp")]) == 107
    assert result["increments"]["pn_30_300"]["mean"] > 0
    assert "pn_0_50" not in result["increments"]
