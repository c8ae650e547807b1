import numpy as np
import pytest

from kerbwatch.model.readings import Series
from kerbwatch.processing.averaging.means import interval_means

# Four readings whose departures from the mean are ±1 along the wind, ±0.5 across it and ∓0.25
# upward, with ∓0.4 K. So cov(u, w) = −0.25, cov(v, w) = 0 and cov(w, T) = 0.1.
U, V, W = np.array([[6, 4, 6, 4], [0.5, 0.5, -0.5, -0.5], [-0.25, 0.25, -0.25, 0.25]])
CELSIUS = 15 + 1.6 * W
BY_HAND = {"sigma_u": 1, "sigma_v": 0.5, "sigma_w": 0.25, "tke": 0.65625, "friction_velocity": 0.5}


def means(from_deg=270.0, tilt_deg=0.0, span_ms=1000, flags=((),) * 4, **more):
    tilt, towards = np.radians([tilt_deg, from_deg + 180])
    along, up = U * np.cos(tilt) - W * np.sin(tilt), U * np.sin(tilt) + W * np.cos(tilt)
    east = along * np.sin(towards) - V * np.cos(towards)
    north = along * np.cos(towards) + V * np.sin(towards)
    columns = {"wind_speed": np.hypot(east, north), "wind_up": up, **more}
    columns["wind_direction"] = np.degrees(np.arctan2(-east, -north)) % 360
    values = {name: column.tolist() for name, column in columns.items()}
    series = Series("it", span_ms, list(range(0, 4 * span_ms, span_ms)), values, list(flags))
    table = interval_means([series], 4 * span_ms, 0.75).values.columns
    return {name: table[name][0] for name in table if not name.startswith("wind")}


@pytest.mark.parametrize(("from_deg", "tilt_deg"), [(270, 0), (0, 0), (123, 7)])
def test_turbulence_does_not_depend_on_the_direction_or_on_a_tilt(from_deg, tilt_deg):
    found = means(from_deg, tilt_deg, sonic_temperature=CELSIUS)
    assert found == pytest.approx(BY_HAND | {"heat_flux": 0.1})


def test_without_a_temperature_there_is_no_heat_flux():
    assert means() == pytest.approx(BY_HAND)


@pytest.mark.parametrize(
    "spoiled", [{"span_ms": 10_000}, {"flags": [("path_blocked",)] * 2 + [()] * 2}]
)
def test_slow_or_flagged_readings_give_no_turbulence(spoiled):
    assert np.isnan(list(means(**spoiled).values())).all()
