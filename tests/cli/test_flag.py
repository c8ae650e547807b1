"""`flag` in a running station, as far as InfluxDB."""

import pytest

from tests.support.six_hours import START
from tests.support.stations import write_station
from tests.support.times import HOUR


async def test_flag_takes_a_period_out_of_influxdb_and_remove_puts_it_back(campaign):
    await campaign.acquire()
    before, period = (
        campaign.factor(),
        ("--from", "2024-03-04T08:00Z", "--to", "2024-03-04T10:00+01:00"),
    )
    reason = 'filter "B" changed, x=1\\'
    async with campaign.processing() as command:
        done = await command("flag", "--instrument", "kerb-cpc", *period, "--reason", reason)
        line = f"2024-03-04T08:00:00Z to 2024-03-04T09:00:00Z, kerb, kerb-cpc: {reason}\n"
        assert (done.returncode, done.stdout) == (0, f"flagged {line}")
        assert (await command("flag", "--list")).stdout == line
        assert (
            campaign.factor()["n"],
            len(campaign.increments("pn")),
            len(campaign.increments()),
        ) == (10, 10, 12)
        spoiled = campaign.select("reading", "valid = false")
        assert (len(spoiled), {row["flags"] for row in spoiled}) == (120, {"excluded"})
        (mark,) = campaign.select("exclusion")
        assert (mark["reason"], mark["until"], mark["valid"]) == (reason, START + 3 * HOUR, True)

        assert (await command("flag", "--site", "roof", *period, "--remove")).returncode == 2
        done = await command("flag", "--all-sites", *period, "--remove")
        assert done.returncode == 0 and f"this also unflagged {line.strip()}" in done.stderr
    assert campaign.factor() == before
    assert (
        campaign.select("reading", "valid = false")
        == campaign.select("exclusion", "valid = true")
        == []
    )


@pytest.mark.parametrize(
    ("options", "code", "complaint"),
    [
        ("--site kerb --from 2024-03-04 --to 2024-03-05", 2, "say why"),
        ("--from 2024-03-04 --to 2024-03-05 --reason x", 2, "--all-sites"),
        ("--site kerb --from 2024-03-04 --reason x", 2, "--from and --to"),
        ("--site kerb --from 2024-03-04 --to 2024-03-04 --reason x", 2, "later than --from"),
        ("--site kerb --from 2024-03-04T10:00 --to 2024-03-05 --reason x", 2, "has no zone"),
        ("--site kerb --from 4.3.2024 --to 2024-03-05 --reason x", 2, "is not a time"),
        ("--site krb --from 2024-03-04 --to 2024-03-05 --reason x", 2, 'did you mean "kerb"'),
        ("--site kerb --from 2024-03-04 --to 2024-03-05 --reason x", 1, "is not running"),
    ],
)
def test_a_flag_that_cannot_be_set_says_why(cli, tmp_path, options, code, complaint):
    found, out, err = cli("flag", write_station(tmp_path), *options.split())
    assert (found, out, complaint in err) == (code, "", True), err
