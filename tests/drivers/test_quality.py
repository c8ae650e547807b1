import pytest

from kerbwatch.drivers.protocol import Sample
from kerbwatch.drivers.runtime.quality import Memory, QualityControl
from kerbwatch.model.amendments import PeriodFlag
from tests.support.models import setup
from tests.support.stations import make_station
from tests.support.times import MINUTE

T0 = 1_200_000_000_000


@pytest.fixture
def quality(tmp_path):
    def make(name="thermo-48i", memory=None, **keys):
        keys = setup(name, **{"interval": "1 min", **keys})
        return QualityControl(
            make_station(tmp_path, {"it": keys}).instruments["it"], memory or Memory(), False
        )

    return make


def flags_of(quality, values, minutes=None):
    minutes = minutes or range(len(values))
    processed = (
        quality.process(T0 + m * MINUTE, Sample({"co": v}))
        for m, v in zip(minutes, values, strict=True)
    )
    return [" ".join(taken[-1].flags) for taken in processed]


def test_a_value_at_the_top_of_the_range_is_flagged(quality):
    # 10 ppm are 11.644 mg/m3.
    assert flags_of(quality(range="10 ppm"), [11.64, 11.645, 999]) == [
        "",
        "over_range",
        "impossible_value",
    ]


def test_warm_up_follows_an_outage_and_not_a_quick_restart(quality):
    memory = Memory()
    first = flags_of(quality(memory=memory, warm_up="2 min"), [1, 2, 3])
    restarted = flags_of(quality(memory=memory, warm_up="2 min"), [4, 5, 6, 7], [4, 20, 21, 22])
    assert (first, restarted) == (["warm_up", "warm_up", ""], ["", "warm_up", "warm_up", ""])


def test_a_stuck_value_is_flagged_back_to_its_start(quality):
    process = quality(stuck_after="10 min").process
    taken = [
        one
        for minute, value in enumerate([0.4, *[0.5] * 13, 0.6])
        for one in process(T0 + minute * MINUTE, Sample({"co": value, "sample_flow": minute}))
    ]
    assert taken.pop(11) == PeriodFlag(T0 + MINUTE, T0 + 11 * MINUTE, "it", "stuck")
    assert [one.flags for one in taken] == [()] * 11 + [("stuck",)] * 3 + [()]


def test_no_rain_and_a_steady_zero_gas_are_not_stuck(quality):
    dry, zero = quality("vaisala-wxt", parts=["rain"]), quality(settling="0 s")
    for minute in range(200):
        (rain,) = dry.process(T0 + minute * MINUTE, Sample({"precipitation": 0}))
        (gas,) = zero.process(T0 + minute * MINUTE, Sample({"co": 0}, frozenset({"zero"})))
        assert (rain.flags, gas.flags) == ((), ("zero",))


def test_a_repeated_record_counts_once_even_across_a_restart(quality):
    memory, taken = Memory(), []
    for second, record in ((0, "a"), (10, "a"), (20, "b"), (30, "b"), (80, "c"), (900, "d")):
        sample = Sample({"bc": 1}, record=record, span_ms=MINUTE, has_ended=True)
        taken += quality("magee-ae33", memory, interval="10 s").process(T0 + second * 1000, sample)
    assert [((r.time_ms - T0) / 1000, r.span_ms, r.flags) for r in taken] == [
        (-60, MINUTE, ("age_unknown",)),
        (-40, MINUTE, ()),
        (20, MINUTE, ()),
        (840, MINUTE, ("age_unknown",)),
    ]
