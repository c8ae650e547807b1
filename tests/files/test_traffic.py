import pytest

from kerbwatch.model.errors import InputError
from kerbwatch.model.time import parse_time

T1, T2 = "2023-03-20 08:00", "2023-03-20 08:15"
# In the first quarter of an hour 30 light and 3 heavy vehicles; in the second 40 and none.
LAYOUTS = {
    "classes": f"time,cars,vans,buses,HGVs\n{T1},20,10,1,2\n{T2},35,5,0,0\n",
    "total and heavy": f"time,Kfz,Lkw\n{T1},33,3\n{T2},40,0\n",
    "rates": f"time,ldv [1/min],hdv [1/h]\n{T1},2,12\n{T2},{40 / 15},0\n",
    "directions": f"time,cars north,cars south,lorries north,lorries south\n{T1},20,10,1,2\n"
    f"{T2},35,5,0,0\n",
    "lanes": f"time,lane,light,heavy\n{T1},1,20,1\n{T1},2,10,2\n{T2},1,35,0\n{T2},2,5,0\n",
    "long": f"time,direction,class,count\n{T1},N,car,20\n{T1},N,bus,1\n{T1},S,car,10\n"
    f"{T1},S,truck,2\n{T2},N,car,35\n{T2},S,van,5\n",
    "WebTRIS": "Site Name,Report Date,Time Period Ending,0 - 520 cm,521 - 660 cm,661 - 1160 cm,"
    "1160+ cm,Avg mph,Total Volume\nM1/1A,20/03/2023 00:00:00,08:14:00,20,10,1,2,60,33\n"
    "M1/1A,20/03/2023 00:00:00,08:29:00,35,5,0,0,60,40\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_counts_in_any_layout_become_vehicles_an_hour(read, text):
    found = read(text)
    assert (found.times, found["ldv"], found["hdv"]) == ([T1, T2], [120, 160], [12, 0])


def test_a_lane_that_is_missing_leaves_no_count_rather_than_half(read):
    text = LAYOUTS["lanes"] + "2023-03-20 08:30,1,9,9\n"
    assert read(text)["ldv"] == [120, 160, None]


def test_the_length_of_a_heavy_vehicle_is_not_guessed(read):
    text = f"time,<5.8 m,5.8-12.5 m,>12.5 m\n{T1},30,2,1\n{T2},40,0,0\n"
    with pytest.raises(InputError, match=r"--heavy-from 5\.8m or --heavy-from 12\.5m"):
        read(text)
    assert read(text, "heavy-from=5.8m")["hdv"] == [12, 0]
    assert read(text, "heavy-from=12.5m")["hdv"] == [4, 0]


def test_an_unknown_class_is_not_dropped(read):
    text = LAYOUTS["long"].replace("bus", "tractor")
    with pytest.raises(InputError, match='what is the class "tractor"'):
        read(text)
    assert read(text, "column=tractor=hdv")["hdv"] == [12, 0]
    assert read(text, "column=tractor=")["hdv"] == [8, 0]


def test_single_vehicles_are_counted_with_quiet_minutes_as_zero_and_outages_as_gaps(read):
    passed = [
        ("08:00:05", 4.2),
        ("08:00:05", 16),
        ("08:00:50", 4),
        ("08:02:00", 5),
        ("11:00:00", 4),
    ]
    text = "time,length [m]\n" + "".join(f"2023-03-20 {t},{m}\n" for t, m in passed)
    found = read(text, "heavy-from=7m")
    assert [time[-5:] for time in found.times] == ["08:00", "08:01", "08:02", "11:00"]
    assert (found["ldv"], found["hdv"]) == ([120, 0, 60, 60], [60, 0, 0, 0])


def test_fintraffics_records_are_in_finnish_time_and_the_faulty_do_not_count(read):
    rows = [(1, 0), (4, 0), (1, 1), (7, 0)]
    found = read(
        "".join(f"101;23;32;10;0;{n};5;4.5;1;1;{c};80;{f};0;0;0\n" for n, (c, f) in enumerate(rows))
    )
    assert (found.times, found["ldv"], found["hdv"]) == (["2023-02-01 08:00"], [120], [60])


PROFILE = "hour,weekday,saturday,sunday\n" + "".join(
    f"{hour},{25 if hour == 8 else 1},1,1\n" for hour in range(24)
)


def test_a_weekly_profile_follows_the_local_clock_and_keeps_its_daily_total(read):
    period_ms = tuple(
        parse_time(time, "UTC") for time in ("2023-03-19T23:00Z", "2023-03-27T22:00Z")
    )
    found = read(PROFILE, "daily-total=2880", "timezone=Europe/Berlin", period_ms=period_ms)
    # The week's shares add up to 5 * 48 + 2 * 24 = 288, for 7 * 2880 vehicles.
    peaks = [time for time, n in zip(found.times, found["traffic"], strict=True) if n == 25 * 70]
    assert peaks == [*(f"2023-03-{day} 07:00" for day in range(20, 25)), "2023-03-27 06:00"]
    assert (len(found.times), set(found["traffic"])) == (8 * 24 - 1, {70, 1750})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PROFILE, [], "--daily-total"),
        (PROFILE, ["daily-total=100"], "--from and --to"),
        (PROFILE.replace("sunday", "note"), ["daily-total=100"], "all of Sunday"),
        (PROFILE.replace("\n9,1,1,1", ""), ["daily-total=100"], "divide the day evenly"),
    ],
)
def test_a_profile_that_leaves_something_open_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, *options)


@pytest.mark.parametrize("name", ["Total", "Querschnitt", "0"])
def test_a_lane_that_is_the_total_is_not_added(read, name):
    found = read(LAYOUTS["lanes"].replace("35,0", "35,1") + f"{T1},{name},30,3\n{T2},{name},40,1\n")
    assert (found["ldv"], f'total of the other lanes: "{name}"' in found.notes) == (
        [120, 160],
        True,
    )


def test_a_class_that_is_the_total_is_not_added(read):
    found = read(f"time,class,qty\n{T1},car,30\n{T1},bus,3\n{T1},Total,33\n{T2},car,40\n")
    assert (found["ldv"][0], found["hdv"][0], found["traffic"][0]) == (120, 12, 132)


def test_the_british_classes_all_count(read):
    heading = "two_wheeled_motor_vehicles,cars_and_taxis,LGVs,all_HGVs,all_motor_vehicles"
    found = read(f"time,{heading}\n{T1},1,20,9,3,33\n{T2},0,40,0,0,40\n")
    assert (found["ldv"], found["traffic"]) == ([120, 160], [132, 160])


def test_lengths_in_feet_are_not_taken_for_metres(read):
    text = f"time,length (ft)\n{T1}:01,15\n{T1}:30,14\n{T1}:59,40\n"
    assert read(text, "heavy-from=6.6m")["hdv"] == [60]
    with pytest.raises(InputError, match="not in metres"):
        read(text.replace("ft", "yd"), "heavy-from=6.6m")


def test_counts_under_an_unknown_heading_are_not_taken_for_single_vehicles(read):
    with pytest.raises(InputError, match='--column "HEADING=count"'):
        read(f"time,class,antal\n{T1},car,500\n{T2},car,400\n")


def test_an_hour_that_the_record_covers_in_part_has_no_count(read):
    rows = "".join(f"2023-03-20 {m // 60}:{m % 60:02}:30,car\n" for m in range(650, 730))
    assert read("time,class\n" + rows, "row-interval=1h")["ldv"] == [None, 60, None]


def test_a_few_hourly_counts_among_finer_ones_are_refused(read):
    times = ["04:00", "05:00", "06:00", *(f"0{7 + q // 4}:{q % 4 * 15:02}" for q in range(12))]
    with pytest.raises(InputError, match="comes 1h after another"):
        read("time,cars\n" + "".join(f"2023-03-20 {time},100\n" for time in times))
