"""The levels of EBAS, loaded by NILU's `ebas-io` with its checks on."""

import logging
from datetime import datetime, timedelta

import numpy as np
import pytest
from ebas.domain.masterdata.fl import EbasMasterFL
from ebas.io.file.nasa_ames import EbasNasaAmes

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.drivers.particles.ae33 import parse_record
from kerbwatch.files.export.ebas_flags import reading_codes
from kerbwatch.model.mobility import Dma
from kerbwatch.model.readings import Reading, Series
from kerbwatch.model.scans import Scan, Sizer, Steps
from tests.support.files import Read
from tests.support.manual import examples
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import instrument, load, write_station
from tests.support.times import DAY, HOUR, MINUTE, T0

(METADATA,) = examples("how-to/report-and-export.md", "toml")
START = datetime.fromisoformat("2008-05-01")  # T0, as ebas-io gives times
NUMBER, BC = "particle_number_concentration", "equivalent_black_carbon"
ABSORPTION = "aerosol_absorption_coefficient"
AE33_FILE = "data/ae33/AE33_AE33-S05-00503_20250305.dat"
INSTRUMENTS = {
    "cpc": instrument("kerb", "tsi-3775", diluter=[{"ratio": 10}]),
    "diluted": instrument("roof", "magee-ae33", diluter=[{"ratio": 2}]),
}


class Loaded:
    def __init__(self, path):
        self.name, self.file = path.name, EbasNasaAmes()
        self.file.read(str(path))  # raises on any error
        self.metadata = self.file.metadata
        self.seconds = [
            tuple((moment - START).total_seconds() for moment in (times[0], times[1]))
            for times in self.file.sample_times
        ]

    def _variables(self, component, statistics="arithmetic mean", **characteristics):
        for number, variable in enumerate(self.file.variables):
            own = self.file.get_characteristics_for_var(number) or {}
            kind = (self.file.get_meta_for_var(number, key) for key in ("comp_name", "statistics"))
            if tuple(kind) == (component, statistics) and characteristics.items() <= own.items():
                yield own, variable

    def each(self, component, characteristic):
        return [own.get(characteristic) for own, _ in self._variables(component)]

    def values(self, component, **selection):
        ((_, variable),) = self._variables(component, **selection)
        return [value if value is None else float(value) for value in variable.values_]

    def flags(self, component, **selection):
        ((_, variable),) = self._variables(component, **selection)
        return [sorted(flags) for flags in variable.flags]


def metadata_text(kind, more=""):
    if kind in ("AE33", "AE31", "MAAP"):
        kind, more = "filter_absorption_photometer", f'photometer = "{kind}"\n{more}'
    return f"{more}\n" + METADATA.replace('"smps"', f'"{kind}"')


@pytest.fixture
def path(tmp_path):
    return write_station(tmp_path, INSTRUMENTS, analysis=HOURLY)


@pytest.fixture
def bench(path):
    with open_bench(load(path)) as bench:
        yield bench


@pytest.fixture
def run(cli, path, tmp_path):
    def run(kind, level, *source, more=""):
        (tmp_path / "ebas.toml").write_text(metadata_text(kind, more))
        source = ("--station", path, *source) if str(source[0]).startswith("--") else source
        options = "--format", "ebas", "--metadata", tmp_path / "ebas.toml", "--output", tmp_path
        return cli("export", *source, *options, "--level", str(level))

    return run


@pytest.fixture
def ebas(run, tmp_path, caplog):
    def export(*arguments, **keywords):
        code, _, err = run(*arguments, **keywords)
        assert code == 0, err
        (path,) = tmp_path.glob("*.nas")
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            loaded = Loaded(path)
        # These warnings mean that ebas-io had to mend the file.
        mended = ("inconsistent", "not consistent", "Resolution code", "Sample duration", "VNAME")
        assert [text for text in caplog.messages if any(word in text for word in mended)] == []
        path.unlink()
        loaded.remarks = err
        return loaded

    return export


def add_counter(bench):
    """Four minutes at 30 °C, in which 900 hPa rises to 903 hPa."""
    rows = (((), 1000.0), (("zero",), 2.0), (("no_value",), None), (("liquid_not_full",), 3000.0))
    for minute, (flags, pn) in enumerate(rows):
        state = {"sample_temperature": [30.0], "sample_pressure": [900.0 + minute]}
        bench.add_readings("kerb", T0 + minute * MINUTE, MINUTE, "cpc", flags, pn=[pn], **state)


def test_a_counters_level_0_is_as_reported(bench, ebas):
    add_counter(bench)
    file = ebas("cpc", 0, "--site", "kerb")
    assert file.name.endswith(".pm10.4mn.1mn.DK01L_TSI_3938_kerb.DK01L_smps_v1.lev0.nas")
    assert file.seconds == [(0, 60), (60, 120), (120, 180), (180, 240)]
    assert file.values(NUMBER) == [1000, 2, None, 3000]
    assert file.flags(NUMBER) == [[], [686], [699, 999], []]
    assert file.values("pressure") == [900, 901, None, 903]
    assert file.values("temperature")[0] == 303.15
    assert file.metadata.vol_std_temp == file.metadata.vol_std_pressure == "instrument internal"
    assert "dilution, are not applied" in file.metadata.comment


def test_its_levels_1_and_2_are_corrected_and_at_the_standard_state(bench, ebas):
    add_counter(bench)
    # 10 × 1000 × 303.15 / 273.15 × 1013.25 / 900, and 10 × 3000 × 303.15 / 273.15 × 1013.25 / 903
    file = ebas("cpc", 1, "--instrument", "cpc")
    assert file.values(NUMBER) == [12494.83, None, None, 37359.97]
    assert file.flags(NUMBER) == [[], [980], [999], []]
    assert (file.metadata.vol_std_temp, file.metadata.vol_std_pressure) == (273.15, 1013.25)
    file = ebas("cpc", 2, "--instrument", "cpc")
    assert (file.values(NUMBER), file.flags(NUMBER)) == ([24927.40], [[390]])


@pytest.mark.parametrize("level", [0, 1, 2])
def test_a_set_temperature_is_no_column_which_ebas_would_refuse_after_60_days(bench, ebas, level):
    for day in (0, 61):
        varying = {"pn": [1.0 + day + n for n in range(8)], "sample_pressure": [990.0 + day] * 8}
        bench.add_readings("kerb", T0 + day * DAY, HOUR, sample_temperature=[20.0] * 8, **varying)
    file = ebas("cpc", level, "--site", "kerb")
    assert file.each("temperature", "Location") == []
    assert file.metadata.vol_std_temp == (273.15 if level else 293.15)
    assert "constant 293.15 K" in file.metadata.comment


def test_readings_that_overlap_end_where_the_next_starts(bench, ebas):
    for start_ms in (400, 1330, 2400, 3400, 2 * DAY - 100, 2 * DAY + 700):
        bench.add_readings("kerb", T0 + start_ms, 1000, pn=[5.0])
    file = ebas("cpc", 0, "--site", "kerb")
    assert file.seconds[:3] == [(0, 1.3), (1.3, 2.3), (2.4, 3.4)]
    assert file.seconds[4:] == [(172799.9, 172800.7), (172800.7, 172801.7)]
    assert (file.metadata.type, file.metadata.resolution) == ("TI", "1s")


@pytest.mark.parametrize(
    ("flag", "meaning"),
    [
        ("zero", "zero check"),
        ("span", "span check"),
        ("calibration", "due to calibration."),
        ("settling", "calibration or zero/span"),
        *(
            (flag, "Invalidated by")
            for flag in ("excluded", "maintenance", "suspect", "colocation")
        ),
        ("over_range", "out of range"),
        ("impossible_value", "Extreme value"),
        ("broken_scan", "Incomplete data acquisition"),
        ("sample_flow", "flow(s) too far off"),
        ("optics_temperature", "temperatures too far off"),
        ("from_a_later_version", "Mechanical problem"),
    ],
)
def test_an_invalid_reading_is_invalid_in_ebass_own_list(flag, meaning):
    (code,) = reading_codes((flag, "box_temperature", "flow_history"))
    listed = EbasMasterFL()[code]
    assert (listed["FL_VALIDITY"], meaning in listed["FL_DESC"]) == ("I", True)


def test_a_real_ae33s_records_at_each_level(bench, ebas, reference):
    lines = (reference / AE33_FILE).read_bytes().splitlines()[8:128]
    readings = [Reading(T0 + n * MINUTE, parse_record(x).values) for n, x in enumerate(lines)]
    bench.ingest(Block(1, False, "kerb", "k", 1, 1, [Series.of("ae33", MINUTE, readings)]))
    uv, infrared = (np.array([int(x.split()[at]) for x in lines]) / 1000 for at in (40, 55))
    file = ebas("AE33", 0, "--site", "kerb")
    assert file.each(BC, "Wavelength") == [370, 470, 520, 590, 660, 880, 950]
    assert file.values(BC, Wavelength=370) == uv.tolist()
    assert file.values(BC, Wavelength=880)[:2] == [-0.155, -0.520]
    assert (file.values("flow_rate")[0], file.values("temperature")[0]) == (4.997, 294.26)
    assert (file.metadata.vol_std_temp, file.metadata.vol_std_pressure) == (294.26, 1013.25)
    standard = infrared * 294.26 / 273.15
    file = ebas("AE33", 1, "--site", "kerb")
    assert file.values(BC, Wavelength=880) == pytest.approx(standard, abs=0.00005)
    file = ebas("AE33", 2, "--site", "kerb", more="cross_sections = { 880 = 4.41, 370 = 10.5 }")
    assert (file.each(ABSORPTION, "Wavelength"), file.metadata.unit) == ([370, 880], "1/Mm")
    hours = 4.41 * standard.reshape(2, 60)
    assert file.values(ABSORPTION, Wavelength=880) == pytest.approx(hours.mean(1), abs=0.0005)
    high = file.values(ABSORPTION, Wavelength=880, statistics="percentile:84.13")
    assert high == pytest.approx(np.percentile(hours, 84.13, axis=1), abs=0.0005)


def test_an_ae33s_own_file_gives_its_known_mean(ebas, reference):
    file = ebas("AE33", 2, reference / AE33_FILE, "--timezone", "UTC")
    assert file.each(BC, "Wavelength") == [470, 880, 950]
    assert "370, 520, 590, 660 nm are left out" in file.remarks
    mean = np.mean(file.values(BC, Wavelength=880))
    assert mean == pytest.approx(0.471922 * 294.26 / 273.15, abs=0.0001)


def test_wavelengths_that_a_correction_does_not_cover_are_left_out(bench, ebas):
    values = {"bc": [1.0, 1.0], "bc_370": [3.0, 3.0], "bc_470": [2.0, None], "bc_950": [1.0, 1.0]}
    state = {"sample_temperature": [0.0] * 2, "sample_pressure": [1013.25] * 2}
    bench.add_readings("roof", T0, MINUTE, "diluted", **values, **state)
    file = ebas("AE33", 1, "--instrument", "diluted")
    assert file.each(BC, "Wavelength") == [470, 880, 950]
    assert "corrections do not cover them" in file.remarks
    assert (file.values(BC, Wavelength=470), file.values(BC, Wavelength=880)) == ([4, None], [2, 2])
    assert (file.flags(BC, Wavelength=470), file.flags(BC, Wavelength=880)) == (
        [[], [999]],
        [[], []],
    )


def test_an_ae31s_level_0_is_from_before_the_correction_for_loading(bench, ebas):
    values = {f"bc0_{nm}": [nm / 100] * 2 for nm in (370, 470, 520, 590, 660, 880, 950)}
    values |= {"bc": [11.0] * 2, "attenuation": [50.0] * 2, "sample_flow": [3.9] * 2}
    state = {"sample_temperature": [20.0] * 2, "sample_pressure": [1013.25] * 2}
    bench.add_readings("kerb", T0, 5 * MINUTE, **values, **state)
    file = ebas("AE31", 0, "--site", "kerb")
    assert (file.values(BC, Wavelength=880)[0], len(file.each(BC, "Wavelength"))) == (8.8, 7)
    assert (file.values("attenuation_coefficient")[0], file.values("flow_rate")[0]) == (50, 3.9)
    assert file.metadata.vol_std_temp == 293.15
    for level in (1, 2):
        assert ebas("AE31", level, "--site", "kerb").values(BC)[0] == 11.8054  # × 293.15 / 273.15


def test_a_maap_has_its_own_wavelength(bench, ebas):
    state = {"sample_temperature": [0.0] * 2, "sample_pressure": [1013.25] * 2}
    bench.add_readings("kerb", T0, MINUTE, bc=[1.5, 2.5], bc_transmission=[9.0] * 2, **state)
    assert ebas("MAAP", 0, "--site", "kerb").values(BC, Wavelength=670) == [1.5, 2.5]
    for level, expected in ((1, [9.9, 16.5]), (2, [13.2])):
        file = ebas("MAAP", level, "--site", "kerb", more="cross_sections = { 637 = 6.6 }")
        assert file.values(ABSORPTION, Wavelength=637) == expected


def test_a_sizers_level_0_is_what_its_counter_saw(bench, ebas):
    """By Z = Q ln(R2/R1) / 2πLV, 490 V selects 4.5e-8 m²/Vs in this DMA, which is about 75 nm."""
    dma = Dma(0.00937, 0.01961, 0.44369)
    sizer = Sizer(dma, 5.0, 1.0, 0.6, 1, per_decade=4, first_edge=7, channels=2)
    steps = Steps([1330.0, 490.0], [5.0, 2.0])

    def scan(minute, counts, flags=()):
        return Scan("dmps", T0 + minute * MINUTE, MINUTE, sizer, 23.0, 1013.0, steps, counts, flags)

    scans = [
        scan(0, [100, 300]),
        scan(1, [50, 20], ("sheath_flow",)),
        scan(2, [0, 0], ("broken_scan",)),
    ]
    bench.ingest(Block(1, False, "kerb", "k", 1, 1, scans=scans))
    file = ebas("dmps", 0, "--site", "kerb")
    first, second = ({"Size bin": number} for number in (1, 2))
    assert file.values(NUMBER, **first) == [15, 1, None]  # 300 in 2 s at 10 cm³/s
    assert file.values(NUMBER, **second) == [2, 1, None]
    assert file.flags(NUMBER, **first) == [[], [664], [670, 999]]
    assert file.values("particle_diameter", **first)[0] == pytest.approx(0.075, rel=0.03)
    assert file.values("flow_rate", Location="sheath air loop")[0] == 5
    file = ebas("dmps", 1, "--site", "kerb")
    assert file.flags("particle_number_size_distribution", D=75) == [[], [999], [999]]


def test_real_raw_counts_give_level_0(ebas, reference, tmp_path):
    """The export names the diameter of each 0.1 s, so the counts of a channel can be added up."""
    whole = reference / "data/smps-raw-counts-soas/20130618_1410_SMPS3_BP.txt"
    rows = [line.split("\t")[:7] for line in whole.read_text("latin-1").splitlines()]
    (tmp_path / "raw.txt").write_text("".join("\t".join(row) + "\n" for row in rows), "latin-1")
    file = ebas("smps", 0, tmp_path / "raw.txt", "--timezone", "UTC")
    assert file.file.sample_times[0][0] == datetime.fromisoformat("2013-06-18 14:09:25")
    bins = [{"Size bin": number} for number in file.each(NUMBER, "Size bin")]
    nm = np.array([file.values("particle_diameter", **one)[0] for one in bins]) * 1000
    assert (len(bins), nm[0], nm[-1]) == pytest.approx((107, 12.2, 552.3), abs=0.06)
    per_cm3 = np.array([file.values(NUMBER, **one)[0] for one in bins])
    raw_nm, counts = np.array([row[1:3] for row in rows[154:1594]], float).T
    for low, high in ((31.62, 100), (100, 316.2)):
        expected = counts[(raw_nm >= low) & (raw_nm < high)].mean() / (0.1 * 1000 / 60)
        assert per_cm3[(nm >= low) & (nm < high)].mean() == pytest.approx(expected, rel=0.02)


def test_storm_peaks_level_1_averages_to_the_archived_hour(ebas, reference):
    folder = reference / "data/ebas-storm-peak"
    options = (
        "--timezone",
        "UTC-7",
        "--volume-at",
        "273.15K,1013.25hPa",
        "--to",
        "2022-03-23T08:00Z",
    )
    ours = ebas("smps", 1, folder / "SMPS_SPL_TSI_20220323_MT.txt", *options)
    archived = Loaded(next(folder.glob("*.nas")))
    hour = [times[0] for times in archived.file.sample_times].index(
        datetime.fromisoformat("2022-03-23 07:00")
    )
    assert ours.file.sample_times[-1][0] - ours.file.sample_times[0][0] > timedelta(minutes=50)
    scans, hours = (f.values("particle_number_size_distribution", D=51.4) for f in (ours, archived))
    assert np.mean(scans) == pytest.approx(hours[hour], abs=0.01)


def test_an_import_takes_neither_rows_nor_a_state_from_other_imports(bench, ebas):
    bench.add_readings("kerb", T0 - 9 * DAY, HOUR, "import", nox=[1.0] * 24 * 10)
    bench.add_readings("kerb", T0, MINUTE, "import", pn=[2731.5] * 2)
    bench.add_readings("kerb", T0, MINUTE, "import", bc=[1.0] * 2, sample_temperature=[0.0] * 2)
    assert ebas("cpc", 1, "--site", "kerb").values(NUMBER) == [2931.5] * 2


def test_level_0_reads_back_at_880_nm_and_at_its_own_state(bench, run, tmp_path):
    state = {"sample_temperature": [25.0] * 2, "sample_pressure": [990.0, 991.0]}
    bench.add_readings("kerb", T0, MINUTE, pn=[1.0] * 2, bc_660=[2.0] * 2, bc=[3.0] * 2, **state)
    run("cpc", 0, "--site", "kerb")
    found = Read(next(tmp_path.glob("*.cpc.*.nas")))
    assert {name: found[name] for name in state} == state
    run("AE33", 0, "--site", "kerb")
    assert Read(next(tmp_path.glob("*photometer.*.nas")))["bc"] == [3, 3]


def test_the_instrument_is_chosen_where_a_site_has_two(bench, ebas, run):
    bench.add_readings("kerb", T0, HOUR, "first", pn=[2731.5])
    bench.add_readings("kerb", T0, HOUR, "second", pn=[1.0])
    bench.add_readings("kerb", T0, HOUR, "nox", nox=[1.0])
    assert ebas("cpc", 2, "--instrument", "first").values(NUMBER) == [2931.5]
    code, _, err = run("cpc", 1, "--site", "kerb")
    assert (code, "from first and second; choose one with --instrument" in err) == (2, True)


@pytest.mark.parametrize(
    ("kind", "level", "name", "more", "message"),
    [
        ("smps", 0, "sizer", "", "no raw counts of a sizer"),
        ("smps", 1, "sizer", "", "the size channels change at 2008-05-01T00:01"),
        ("cpc", 1, "sizer", "", "there is no particle number"),
        ("cpc", 0, "fast", "", "no resolution under 1 s"),
        ("cpc", 1, "zeroing", "", "no particle number in the valid readings"),
        ("cpc", 2, "zeroing", "", "no particle number in the valid readings"),
        ("AE33", 0, "maap", "", "readings of the MAAP"),
        ("filter_absorption_photometer", 2, "maap", "", "photometer"),
        ("AE31", 2, "maap", "cross_sections = { 370 = 9 }", "absorption at 880 nm"),
        ("MAAP", 2, "maap", "cross_sections = { 637 = 7, 670 = 7 }", "only one"),
    ],
)
def test_what_cannot_be_filled_is_refused(bench, run, tmp_path, kind, level, name, more, message):
    bench.add_readings("kerb", T0, MINUTE, "sizer", dndlogdp_10=[1.0, 1.0], dndlogdp_20=[1.0, None])
    bench.add_readings("kerb", T0, 100, "fast", pn=[1.0])
    bench.add_readings("kerb", T0, MINUTE, "zeroing", ("zero",), pn=[1.0])
    bench.add_readings("kerb", T0, MINUTE, "maap", bc=[1.0], bc_transmission=[1.0])
    code, _, err = run(kind, level, "--instrument", name, more=more)
    assert (code, message in err, list(tmp_path.glob("*.nas"))) == (2, True, []), err
