import pytest

from kerbwatch.drivers.particles.tsi_cpc import Settings, Tsi377x
from kerbwatch.drivers.protocol import ProtocolError
from tests.support.transcripts import play

REAL = b"3.15E+01,0000,39.0,14.0,40.0,33.0,98.8,54.9,0.054,31,FULL (2475)\r"
INITIALISATION = [
    (b"\r", b""),
    (b"SSTART,0\r", b"U17,1,2,3\rERROR\r"),
    (b"SCM,0\r", b"OK\r"),
    (b"RV\r", b"OK\rModel 3772 Ver 2.3.1 S/N 70514396\r"),
]


def polled(reply):
    driver = Tsi377x("tsi-3775", Settings(sample_temperature_c=23))
    return play(driver, driver.poll(0), [(b"RALL\r", reply)])


def test_the_initialisation_stops_a_stream_and_reads_the_identity():
    driver = Tsi377x("tsi-3772", Settings())
    assert (
        play(driver, driver.initialise_and_identify(), INITIALISATION)
        == "TSI Model 3772 Ver 2.3.1 S/N 70514396"
    )


def test_another_model_than_the_station_files_is_refused():
    driver = Tsi377x("tsi-3776", Settings())
    with pytest.raises(ProtocolError, match=r"Model 3772.*correct the model"):
        play(driver, driver.initialise_and_identify(), INITIALISATION)


def test_a_real_reply_gives_the_concentration_and_its_state():
    sample = polled(REAL)
    assert not sample.flags
    assert sample.values == pytest.approx(
        {
            "pn": 31.5,
            "sample_temperature": 23,
            "sample_pressure": 988,
            "saturator_temperature": 39,
            "condenser_temperature": 14,
            "optics_temperature": 40,
            "cabinet_temperature": 33,
            "orifice_pressure": 549,
            "nozzle_pressure": 0.54,
            "laser_current": 31,
        }
    )


@pytest.mark.parametrize(
    ("word", "flags"),
    [
        (b"0001", {"saturator_temperature"}),
        (b"2", {"condenser_temperature"}),
        (b"000C", {"optics_temperature", "inlet_flow"}),
        (b"0010", {"sample_flow"}),
        (b"60", {"laser_power", "liquid_level"}),
        (b"0080", {"over_range"}),
        (b"0100", {"unknown_fault"}),
    ],
)
def test_the_error_word_is_hexadecimal_and_its_bits_become_flags(word, flags):
    assert polled(REAL.replace(b"0000", word)).flags == flags


def test_a_reservoir_that_is_not_full_is_noted():
    assert polled(REAL.replace(b"FULL (2475)", b"NOTFULL (100)")).flags == {"liquid_not_full"}


def test_an_impossible_pressure_is_flagged_since_the_mean_is_scaled_by_it():
    assert polled(REAL.replace(b"98.8", b"9.8")).flags == {"sample_pressure"}


@pytest.mark.parametrize("reply", [b"ERROR\r", REAL[2:], b"3" + REAL, REAL[9:], REAL[:30] + REAL])
def test_a_cut_or_merged_reply_gives_no_number(reply):
    with pytest.raises(ProtocolError):
        polled(reply)
