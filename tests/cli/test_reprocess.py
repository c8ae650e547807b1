"""`reprocess` in a running station, as far as InfluxDB."""

import pytest

from tests.support.six_hours import SPAN, START
from tests.support.stations import instrument, sizer
from tests.support.times import HOUR


def directions(campaign):
    return {
        r["time"]: r["wind_direction"]
        for r in campaign.select("reading", "instrument = 'wind' AND valid = true")
    }


async def test_reprocess_applies_todays_settings_to_the_raw_bytes(campaign):
    campaign.change(
        wind=instrument("roof", "gill-windsonic", interval="1 min"), kerb_nox={"check": SPAN}
    )
    await campaign.acquire()
    before, turned, readings = campaign.factor(), directions(campaign), campaign.select("reading")
    async with campaign.processing() as command:
        done = await command("reprocess")
        assert (done.returncode, done.stdout.count("720 readings made anew")) == (0, 4)
        assert (campaign.factor(), campaign.select("reading")) == (before, readings)

        warm = {"sample_temperature": "30 degC"}
        campaign.change(wind={"north_offset": "40 deg"}, kerb_cpc=warm, roof_cpc=warm)
        await command("reprocess", "--instrument", "wind", "--from", "2024-03-04T10:00Z")
        assert directions(campaign) == {
            time: (value + 40 * (time >= START + 4 * HOUR)) % 360 for time, value in turned.items()
        }
        assert campaign.factor() == before
        await command("reprocess")
    assert campaign.factor()["value"] == pytest.approx(before["value"] * 303.15 / 293.15, rel=1e-9)


async def test_reprocess_withdraws_what_todays_parser_refuses_but_never_a_whole_stretch(campaign):
    dust = instrument("kerb", "generic-ascii", interval="1 min", line="C,{co2 [ppm]},{}")
    campaign.change(dust=dust)

    def prepare(rig):
        rig.devices["dust"].emit = lambda s: b"C,%.1f,%d\r\n" % (400 + s / 60 % 50, s % 600 == 300)

    await campaign.acquire(START + HOUR, prepare)
    own = "instrument = 'dust'"
    async with campaign.processing() as command:
        campaign.change(dust={"line": "PM {co2 [ppm]}"}, kerb_nox={"model": "thermo-42i"})
        done = await command("reprocess", "--instrument", "dust", "--instrument", "kerb-nox")
        assert (done.returncode, done.stdout.count("nothing was changed")) == (1, 2)
        assert "dust: the bytes of 1 hours give no reading" in done.stderr
        assert "kerb-nox: 120 polls or frames give no reading today: 120 stay" in done.stderr
        assert (
            len(campaign.select("reading", f"{own} AND valid = true")),
            len(campaign.increments()),
        ) == (60, 2)

        campaign.change(dust={"line": "C,{co2 [ppm]},0"})
        done = await command("reprocess", "--instrument", "dust")
        assert "0 stay as they were, and any reading of the other 6 is withdrawn" in done.stderr
        assert "Traceback" not in (await command("reprocess", "--from", "2030-01-01")).stderr
    withdrawn = campaign.select("reading", f"{own} AND valid = false")
    assert [(row["flags"], row["co2"]) for row in withdrawn] == [("withdrawn", None)] * 6
    assert [row["n"] for row in campaign.select("mean", f"{own} AND \"interval\" = '30min'")] == [
        27,
        27,
    ]


async def test_a_stuck_analyser_is_out_from_the_start_and_reprocess_can_undo_that(campaign):
    def prepare(rig):
        device = rig.devices["kerb-nox"]
        receive, frozen_s = device.receive, (START + 2 * HOUR) / 1000
        device.receive = lambda data, s: receive(data, frozen_s if 0 < s - frozen_s < 5400 else s)

    await campaign.acquire(prepare=prepare)
    assert [(time - START) / HOUR for time in campaign.increments()] == [
        0,
        0.5,
        1,
        1.5,
        3.5,
        4,
        4.5,
        5,
        5.5,
    ]
    async with campaign.processing() as command:
        await command("reprocess", "--instrument", "kerb-nox")
        assert len(campaign.increments()) == 9
        campaign.change(kerb_nox={"stuck_after": "0 s"})
        await command("reprocess", "--instrument", "kerb-nox")
    assert (len(campaign.increments()), campaign.select("reading", "valid = false")) == (12, [])


async def test_reprocess_inverts_scans_again_and_allows_for_the_counters_diluter(campaign):
    keys = sizer("kerb", "dmps", "tsi-3022a", "srs-ps300", interval="10 min")
    campaign.change(dmps=keys)

    def dilute(rig):
        device = rig.devices["kerb-cpc"]
        device.receive = lambda data, s, own=device.receive: (
            own(data, s)
            if b"RALL" not in data
            else b"1.0%dE+03,0,39,14,40,33,101.3,54,0.05,31,FULL\r" % (s / 30 % 2)
        )

    await campaign.acquire(START + HOUR + 1, dilute)

    def scans():
        return campaign.select("reading", "instrument = 'dmps'", "pn_sizer, flags")[:6]

    before = scans()
    assert {row["flags"] for row in before} == {"above_cpc sizer_fault"}
    campaign.change(kerb_cpc={"diluter": [{"ratio": 200}]}, dmps={"inlet_length": "5 m"})
    async with campaign.processing() as command:
        await command("reprocess", "--instrument", "dmps")
    assert [row["flags"] for row in scans()] == [""] * 6
    assert all(
        1.05 < new["pn_sizer"] / old["pn_sizer"] < 1.6
        for old, new in zip(before, scans(), strict=True)
    )
