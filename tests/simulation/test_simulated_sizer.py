"""Reference values are TSI's and aerosolpy's, at 296.15 K and 101.3 kPa unless stated."""

import math
import tracemalloc
from dataclasses import replace
from statistics import fmean, pvariance

import numpy as np
import pytest

from kerbwatch.simulation import aerosol, response
from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.hardware import Hardware
from kerbwatch.simulation.instruments.sizer_counters import SizerCounter
from kerbwatch.simulation.instruments.supplies import SrsPs300, Tsi3080, Tsi3082
from kerbwatch.simulation.poisson import poisson
from kerbwatch.simulation.street import Air, Street

NOW = 1_700_000_000
# A TSI 3081 with no losses, before a perfect counter.
IDEAL = Hardware(
    inner_radius_m=0.00937,
    outer_radius_m=0.01961,
    length_m=0.44369,
    sheath_lpm=5,
    aerosol_lpm=1,
    counted_lpm=1,
    rod_polarity=-1,
    internal_length_m=0,
    inlet_length_m=0,
    inlet_lpm=1,
    d50_nm=0,
    d0_nm=0,
    dead_time_s=0,
    delay_s=1.779,
    temperature_c=23,
)
VOLTS = {10: 10.475, 20: 40.876, 50: 236.36, 100: 826.84, 500: 9035.7}
TO_STANDARD = 296.15 / 293.15 * 1013.25 / 1013


def steady(*modes_cm3, pressure_hpa=1013.0):
    air = Air(0, 0, 0, sum(modes_cm3), 5.0, pressure_hpa, 0, 0, 0, modes_cm3)
    return lambda time_s: air


AIR = steady(0, 0, 1e5)


def pulses_per_s(column, time_s=NOW):
    start_ms = round(time_s * 1000)
    return column.expected(range(start_ms, start_ms + 100, 100))[1][0] * 10


def counted_cm3(voltage_v, air=AIR, **changes):
    """Return the concentration counted at a steady voltage. `changes` modify the hardware."""
    column = Column(air, replace(IDEAL, **changes))
    column.power_on(voltage_v)
    return pulses_per_s(column) / 16.6667


def ask(device, command, time_s=NOW):
    return device.receive(command.encode() + b"\r", time_s).decode()


def counter(model, air=AIR, analog=lambda volts: 1000 * volts, **changes):
    column = Column(air, replace(IDEAL, **changes), seed=1)
    return column, SizerCounter(column, air, model=model, analog=analog)


def start_ramp(device, volts="10,9600", tenths="0,1200,150"):
    ask(device, "SCM,2")
    for command in "ZU", f"ZV{volts}", f"ZT{tenths}", "ZB":
        assert ask(device, command) == "OK\r"


def test_mobility_and_voltage_match_the_reference():
    diameters_nm = np.array(list(VOLTS), float)
    expected = [2.10754e-6, 5.40081e-7, 9.34003e-8, 2.66996e-8, 2.44323e-9]
    assert aerosol.mobility_m2_vs(diameters_nm, 296.15, 1013) == pytest.approx(expected, rel=1e-4)
    selected = aerosol.centroid_mobility_m2_vs(IDEAL, np.array(list(VOLTS.values())))
    assert selected == pytest.approx(expected, rel=1e-4)
    thin = aerosol.mobility_m2_vs(np.array([105.2]), 296.15, 900)
    assert thin == pytest.approx([2.66996e-8], rel=1e-3)


@pytest.mark.parametrize(
    ("charges", "fractions"),
    [
        (-3, [0, 0.00391, 0.11125]),
        (-2, [0, 0.05608, 0.12607]),
        (-1, [0.05142, 0.27932, 0.13845]),
        (1, [0.04111, 0.21380, 0.10390]),
        (2, [0, 0.03171, 0.07535]),
        (3, [0, 0.00176, 0.04993]),
    ],
)
def test_charge_fractions_match_the_reference(charges, fractions):
    found = aerosol.charged_fraction(np.array([10.0, 100, 1000]), charges, 296.15)
    assert found == pytest.approx(fractions, abs=2e-5)


def test_charge_fit_is_not_used_beyond_its_range():
    # Gunn's formula with s = 26.58; the fit would give 0.30.
    found = aerosol.charged_fraction(np.array([3000.0]), 2, 296.15)
    assert found == pytest.approx([0.0434], abs=2e-4)


def test_diffusion_lowers_the_transfer_function_and_keeps_its_area():
    hardware = replace(IDEAL, sheath_lpm=3, aerosol_lpm=0.3)
    sigma = aerosol.broadening(hardware, np.array([5.37849e-8, 1.37830e-8, 6.81381e-10]))
    assert sigma == pytest.approx([0.1128, 0.0571, 0.0127], abs=1e-4)
    curves = aerosol.transfer(hardware, np.linspace(0, 2, 2001)[:, None], sigma)
    assert curves[1000] == pytest.approx([0.332, 0.563, 0.899], abs=1e-3)
    assert curves.sum(axis=0) / 1000 == pytest.approx([0.1] * 3, rel=1e-4)


def test_concentrations_match_the_worked_example(monkeypatch):
    monkeypatch.setattr(response, "MODES", ((60, 1.8),))
    volts = np.array([VOLTS[20], VOLTS[50], VOLTS[100], 2561])  # the last is 200 nm
    found = 5000 * response.integrated_shares(IDEAL, volts, 1013)[:, 0]
    # The example takes the transfer function as narrow. At 20 nm the charged particles fall off as
    # Z ** -3.2, so its variance of β²/6 + σ² = 0.009 adds about 5 %, to second order.
    assert found == pytest.approx([5.26 * 1.05, 65.26, 65.23, 12.00], rel=0.02)
    narrow = replace(IDEAL, sheath_lpm=20)
    found = 4 * 5000 * response.integrated_shares(narrow, 4 * volts, 1013)[:, 0]
    assert found == pytest.approx([5.26, 65.26, 65.23, 12.00], rel=0.01)


@pytest.mark.parametrize("pressure_hpa", [871.0, 1009.7])
def test_tables_stay_close_to_the_integral(pressure_hpa):
    hardware = replace(IDEAL, aerosol_lpm=0.5, d0_nm=5, d50_nm=9, internal_length_m=7.1)
    volts = np.geomspace(6, 10_000, 157)
    exact = response.integrated_shares(hardware, volts, pressure_hpa)
    found = response.interpolated_shares(hardware, volts, np.full(157, pressure_hpa))
    matters = exact > 1e-3 * exact.max(axis=0)
    assert found[matters] == pytest.approx(exact[matters], rel=0.002)


def test_singly_charged_particles_are_counted_per_actual_volume():
    # β · f(+1) · dN/dlog10 d / |dlnZ/dlog10 d| at 20 nm, for the mode at 19 nm.
    expected = 0.02 * 0.08465 * 1e4 * 1.9178 / 4.490
    air = steady(0, 1e4 * TO_STANDARD)
    assert counted_cm3(VOLTS[20], air, aerosol_lpm=0.1) == pytest.approx(expected, rel=0.006)


def test_thin_air_holds_fewer_particles_and_makes_them_more_mobile():
    # At a tenth less pressure the free path is a ninth longer, and 10 nm is 10.97 % more mobile.
    thin = counted_cm3(VOLTS[10] / 1.1097, steady(1e4, pressure_hpa=911.7))
    assert thin / counted_cm3(VOLTS[10], steady(1e4)) == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize(
    ("changes", "ratio"),
    [
        ({"rod_polarity": 1}, 0.10956 / 0.08465),
        ({"internal_length_m": 7.1}, 0.8431),
        ({"inlet_length_m": 7.1, "inlet_lpm": 0.3}, 0.6787),
        ({"d0_nm": 4, "d50_nm": 12}, 0.75),
        ({"counted_lpm": 0.3}, 0.3),
    ],
)
def test_each_part_of_the_hardware_acts_on_20_nm(changes, ratio):
    air = steady(0, 1e4)
    found = counted_cm3(VOLTS[20], air, **changes) / counted_cm3(VOLTS[20], air)
    assert found == pytest.approx(ratio, rel=0.008)


def test_coincidence_loss_matches_that_of_a_3010():
    air = steady(0, 0, 1e5 * 3e4 / counted_cm3(500))
    assert counted_cm3(500, air, dead_time_s=0.4e-6) == pytest.approx(0.819 * 3e4, rel=1e-3)


def test_rod_at_zero_lets_nothing_through():
    assert counted_cm3(0, steady(1e7, 1e7, 1e7, 1e7, 1e7)) < 1e-12


def test_jump_reaches_the_optics_after_the_delay_and_the_residence_time():
    column = Column(AIR, replace(IDEAL, sheath_lpm=4))
    column.set_voltage(NOW, 300)
    assert column.voltage_v(NOW + 0.2) == pytest.approx(300 * (1 - 1 / math.e), rel=1e-4)
    assert pulses_per_s(column, NOW + 1.6) < 1e-12
    # Half of the 4.964 s in the DMA, after the delay and the supply's lag.
    halfway = pulses_per_s(column, NOW + 1.779 + 0.2 + 2.482 - 0.05) / 16.6667
    assert halfway == pytest.approx(counted_cm3(150, sheath_lpm=4), rel=0.005)
    assert pulses_per_s(column, NOW + 8) / 16.6667 == pytest.approx(
        counted_cm3(300, sheath_lpm=4), 1e-4
    )


def test_plume_is_counted_after_the_residence_time_and_the_delay():
    column = Column(lambda t: steady(0, 0, 1e5 * (t == NOW))(t), replace(IDEAL, sheath_lpm=4))
    column.power_on(300)
    _, pulses = column.expected(range(NOW * 1000, (NOW + 20) * 1000, 100))
    arrival_s = np.average(np.arange(200) / 10 + 0.05, weights=pulses)
    assert arrival_s == pytest.approx(4.96374 + 1.779, abs=0.005)


@pytest.mark.parametrize(
    ("time_s", "diameter_nm"),
    [(10, 13.153231), (30, 23.548710), (60, 57.861365), (90, 154.497010), (120, 518.000595)],
)
def test_ramp_passes_tsis_diameters_delayed_by_the_supply_lag(time_s, diameter_nm):
    # Through this supply, whole volts give the ramp of TSI's file: 10.3413 to 9596.36 V.
    power = math.log(9596.36 / 10.3413) / math.log(960)
    air = steady(0, 0, 1e5)
    column, device = counter("3010", air, lambda v: 10.3413 * (100 * v) ** power, sheath_lpm=4)
    start_ramp(device)
    mobility = aerosol.mobility_m2_vs(np.array([diameter_nm]), 296.15, 1013)[0]
    voltage_v = VOLTS[100] * 4 / 5 * 2.66996e-8 / mobility
    found = pulses_per_s(column, NOW + time_s + 0.2 - 0.05) / 16.6667
    assert found == pytest.approx(counted_cm3(voltage_v, air, sheath_lpm=4), rel=0.001)


def test_history_of_the_voltage_is_bounded():
    column = Column(AIR, IDEAL)
    tracemalloc.start()
    for step in range(1500):
        column.set_voltage(NOW + 5 * step, 10 + step)
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept_bytes < 400_000
    assert column.voltage_v(NOW + 5 * 1400 + 4.5) == pytest.approx(1410)


@pytest.mark.parametrize("mean", [0.02, 0.7, 6, 4000])
def test_counts_are_poisson(mean):
    size = 40_000
    counts = poisson(np.full(size, float(mean)), 3, range(0, size * 100, 100))
    assert counts.mean() == pytest.approx(mean, abs=4 * math.sqrt(mean / size))
    assert counts.var() == pytest.approx(mean, abs=4 * math.sqrt((mean + 2 * mean**2) / size))
    assert (counts == 0).mean() == pytest.approx(math.exp(-mean), abs=0.008)
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 0.02


def test_dc_gives_the_time_and_counts_since_it_was_last_asked():
    _, device = counter("3010")
    assert ask(device, "V500", NOW - 100) == "OK\r"
    assert float(ask(device, "DC").split(",")[0]) > 5
    replies = [ask(device, "DC", NOW + 2.5 * step).split(",") for step in range(1, 401)]
    assert {seconds for seconds, _ in replies} == {"2.5"}
    counts = [int(count) for _, count in replies]
    assert fmean(counts) == pytest.approx(counted_cm3(500) * 16.6667 * 2.5, rel=0.001)
    assert pvariance(counts) == pytest.approx(fmean(counts), rel=0.25)
    assert ask(device, "DC", NOW + 1000) == "0.0,0\r"
    seconds, count = ask(device, "DC", NOW + 87_400).split(",")
    assert (seconds, int(count)) == ("86400.0", pytest.approx(fmean(counts) * 34_560, rel=0.001))


@pytest.mark.parametrize(
    ("model", "refused"),
    [("3010", {"I"}), ("3022a", {"RV", "RB", "V100"}), ("3025a", {"RV", "V100"})],
)
def test_older_models_differ_in_what_they_refuse(model, refused):
    _, device = counter(model)
    commands = ["DC", "RD", "RB", "R0", "R5", "RV", "I", "V100", "ZU"]
    assert {command for command in commands if ask(device, command) == "ERROR\r"} == refused
    for command in "", "RALL", "SCM,2", "V10001", "V-1", "V1.5", "V" + "9" * 500:
        assert ask(device, command) == "ERROR\r"
    assert ask(device, "R5") == "READY\r"
    device.ready = False
    assert ask(device, "R5") == "NOTREADY\r"


@pytest.mark.parametrize(
    ("model", "command", "expected"),
    [
        ("3010", "RD", 0.819 * 3e4),
        ("3010", "RB", 0.819 * 5e5),
        ("3025a", "RD", 3e4),
        ("3772", "RD", 3e4),
        ("3772", "RCOUNT1", 5e5),
        ("3772", "RCOUNT2", 0.819 * 5e5),
    ],
)
def test_only_some_replies_are_corrected_for_coincidence(model, command, expected):
    air = steady(0, 0, 1e5 * 3e4 / counted_cm3(500))
    _, device = counter(model, air, lambda volts: 500, dead_time_s=0.4e-6)
    assert float(ask(device, command)) == pytest.approx(expected, rel=0.007)
    assert ask(device, command, NOW + 0.9) == ask(device, command)


def test_377x_reports_the_concentration_behind_the_dma_and_its_faults():
    column, device = counter("3775", steady(0, 0, 1e5, pressure_hpa=988))
    device.error_word = 0x40
    fields = ask(device, "RALL").split(",")
    assert (fields[0], fields[1], fields[6]) == ("0.00E+00", "0040", "98.8")
    assert ask(device, "SVO,4.482") == "OK\r"
    assert ask(device, "SVO,10.5") == ask(device, "SVO,nan") == ask(device, "DC") == "ERROR\r"
    assert column.voltage_v(NOW + 5) == pytest.approx(4482)


def test_inverted_supply_is_at_full_voltage_from_power_on():
    column, device = counter("3010", analog=lambda volts: -2000 * (5 - volts))
    assert column.voltage_v(NOW) == column.commanded_v == 10_000
    ask(device, "V5000")
    assert (column.voltage_v(NOW + 5), column.commanded_v, column.highest_v) == (0, 0, 10_000)


def test_ramp_needs_smps_mode_and_valid_settings():
    _, device = counter("3776")
    assert ask(device, "ZU") == "ERROR\r"
    ask(device, "SCM,2")
    for command in "ZB", "ZV9,100", "ZV10,10001", "ZV10.5,100", "ZV,10,100", "ZT0,0,10", "ZT0,10":
        assert ask(device, command) == "ERROR\r"
    start_ramp(device)
    assert ask(device, "ZB", NOW + 1) == ask(device, "SVO,0", NOW + 1) == "ERROR\r"


@pytest.mark.parametrize("model", ["3010", "3775"])
def test_ramp_sends_the_same_line_for_each_tenth_however_it_is_fetched(model):
    street = Street(1)
    outputs = []
    for every_s in 1, 7.33, 200:
        _, device = counter(model, lambda time_s: street.air("kerbside", time_s))
        start_ramp(device, tenths="20,1200,240")
        outputs.append([device.emit(NOW + every_s * n) for n in range(1, int(200 / every_s) + 1)])
    assert [piece.count(b"\r") for piece in outputs[0][:4]] == [0, 0, 10, 10]
    assert b"".join(outputs[0]) == b"".join(outputs[1]) == outputs[2][0]
    *counts, end = map(int, outputs[2][0].split())
    assert (len(counts), end) == (1440, -1)
    assert min(counts) >= 0 and sum(counts) > 1000


def test_ramp_runs_up_and_down_without_a_host():
    column, device = counter("3010")
    start_ramp(device, "10,1000", "0,1000,200")
    assert column.commanded_v == column.highest_v == pytest.approx(1000)
    found = [column.voltage_v(NOW + 0.2 + time_s) for time_s in (50, 110, 130)]
    assert found == pytest.approx([100, 100, 10], rel=0.002)
    device.emit(NOW + 130)
    assert column.commanded_v == pytest.approx(10)


@pytest.mark.parametrize("command", ["ZE", "SCM,0"])
def test_ended_ramp_leaves_the_voltage_where_it_is(command):
    column, device = counter("3772")
    start_ramp(device, "10,1000", "0,1000,200")
    assert ask(device, command, NOW + 50) == "OK\r"
    assert device.emit(NOW + 200) == b""
    assert [column.voltage_v(NOW + 200), column.commanded_v] == pytest.approx([100, 100])


def test_3080_follows_the_counter_only_in_analog_mode():
    column, device = counter("3775", analog=None)
    classifier = Tsi3080(column, AIR)
    start_ramp(device, "10,1000", "0,1000,200")
    assert (column.voltage_v(NOW + 20), column.highest_v) == (10, 10)
    assert ask(classifier, "SVMA", NOW + 20.03) == ask(classifier, "SHV80.6", NOW + 21) == "OK\r"
    assert ask(classifier, "SVM", NOW + 21) == "A\r"
    assert column.voltage_v(NOW + 50.2) == pytest.approx(100, rel=0.001)
    ask(classifier, "SVMP", NOW + 60)
    assert column.voltage_v(NOW + 70) == 80.6


def test_3080_reports_what_is_true_rather_than_what_was_set():
    column = Column(AIR, IDEAL)
    classifier = Tsi3080(column, AIR, start_v=3000)
    assert ask(classifier, "SHV0") == ask(classifier, "SHV10001") == "ERROR\r"
    assert classifier.receive(b"SHV80.6\r\nSQS3.0\r\nSHV\r\nSQS\r", NOW) == b"OK\rOK\r80.6\r3.0\r"
    fields = ask(classifier, "RMV").split(",")
    assert len(fields) == 21
    assert [float(fields[n]) for n in (1, 2, 4, 5)] == [3000, 5, 1013, 23]
    assert float(ask(classifier, "RMV", NOW + 5).split(",")[1]) == 80.6
    assert ask(classifier, "RFL", NOW + 5) == "1,0,1\r"
    classifier.sheath_stable = False
    assert ask(classifier, "RFL", NOW + 5) == "0,0,1\r"


@pytest.mark.parametrize(("acknowledges", "reply"), [(True, b"OK\r\n"), (False, b"")])
def test_3082_accepts_writes_with_or_without_a_reply(acknowledges, reply):
    classifier = Tsi3082(Column(AIR, IDEAL), AIR, acknowledges=acknowledges)
    assert classifier.receive(b"wshv 500\r\nWSSHFLOW 3.0\r\n", NOW) == 2 * reply
    assert classifier.receive(b"WSHV500\r\nWSHV -1\r\nSHV50\r\n", NOW) == 3 * b"ERROR\r\n"
    expected = {"RDMN": 3082, "RSHV": 500, "RMHV": 500, "RSSHFLOW": 3, "RMSHFLOW": 5}
    expected |= {"RMSHTEMP": 23, "RMSHAP": 101.3, "RSHVPOL": 0}
    assert {name: float(ask(classifier, name, NOW + 5)) for name in expected} == expected


@pytest.mark.parametrize(("sign", "model"), [(-1, "PS355"), (1, "PS365")])
def test_srs_needs_the_right_sign_hvon_and_a_voltage_within_its_limit(sign, model):
    column = Column(AIR, replace(IDEAL, rod_polarity=sign))
    supply = SrsPs300(column, AIR)
    assert ask(supply, "*IDN?").startswith(f"StanfordResearchSystems,{model},")
    assert (
        ask(supply, f"VLIM{sign * 600};VSET{sign * 500.4};VSET{-sign * 80};VSET{sign * 601}") == ""
    )
    assert supply.receive(b"VSET?;VLIM?;VOUT?\n", NOW + 5) == (
        f"{sign * 500};{sign * 600};0\r\n".encode()
    )
    ask(supply, "HVON", NOW + 5)
    assert ask(supply, "VOUT?;HVOF", NOW + 10) == f"{sign * 500}\r\n"
    assert (column.voltage_v(NOW + 15), column.highest_v) == (0, 500)


def test_tripped_srs_falls_to_zero_and_stays_there():
    column = Column(AIR, IDEAL)
    supply = SrsPs300(column, AIR, start_v=4000)
    assert ask(supply, "VOUT?") == "-4000\r\n"
    supply.tripped = True
    assert (column.voltage_v(NOW - 1), column.voltage_v(NOW + 5)) == (4000, 0)
    ask(supply, "VSET-500;HVON", NOW + 5)
    assert ask(supply, "VOUT?", NOW + 10) == "0\r\n"
    supply.tripped = False
    ask(supply, "HVON", NOW + 10)
    assert column.voltage_v(NOW + 15) == 500
