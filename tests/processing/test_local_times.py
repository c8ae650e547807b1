from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.model.calendar import Calendar
from kerbwatch.processing.local_times import local_times

ZONES = ["UTC", "Europe/London", "America/St_Johns", "Australia/Lord_Howe", "Pacific/Apia"]


@given(st.sampled_from(ZONES), st.integers(0, 15_000), st.sampled_from([600, 3600, 86_400, 10**7]))
def test_local_times_are_those_of_datetime_across_changes_of_the_clocks(name, hours, step_s):
    times_s = 1_293_840_000 + 3600 * hours + step_s * np.arange(400)  # from 2011
    moments = [datetime.fromtimestamp(time_s, ZoneInfo(name)) for time_s in times_s.tolist()]
    local = local_times(Calendar(ZoneInfo(name)), 1000 * times_s)
    expected = [(one.toordinal(), one.weekday(), one.hour) for one in moments]
    assert list(zip(local.day, local.weekday, local.hour, strict=True)) == expected
