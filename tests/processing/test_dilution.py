"""The check values of the street-dilution sheet, sections 1.9 and 2.4."""

import numpy as np
import pytest

from kerbwatch.config.methods import Canyon, MethodSettings, Road
from kerbwatch.processing.dispersion import line_source, ospm
from kerbwatch.processing.dispersion.dilution import modelled_s_m2
from tests.support.campaigns import frame

CANYON = Canyon(0, 25, 18, 18, length_m=70, roof_wind=1)
SIGMA_TRAFFIC = ospm.traffic_turbulence_ms(CANYON, np.array([1400]), np.array([100]))


def modelled(shape, both_sides=False, **columns):
    return modelled_s_m2(
        frame(1, **columns), MethodSettings(geometry=shape, both_sides=both_sides)
    )[0]


def test_traffic_makes_turbulence():
    assert SIGMA_TRAFFIC[0] == pytest.approx(0.22111, abs=5e-6)


@pytest.mark.parametrize(
    ("u", "phi", "leeward", "windward", "vortex", "meandering"),
    [
        (0.5, 90, 0.41630, 0.29062, 0.07991, (0.4172, 0.3340)),
        (1, 90, 0.34328, 0.05967, 0.05967, (0.3395, 0.0635)),
        (2, 90, 0.24389, 0.04918, 0.04918, (0.2423, 0.0450)),
        (4, 90, 0.14284, 0.02542, 0.02542, (0.1427, 0.0232)),
        (8, 90, 0.07382, 0.01283, 0.01283, (0.0742, 0.0117)),
        (4, 45, 0.15216, 0.01366, 0.01366, (0.1556, 0.0436)),
        (4, 10, 0.19704, 0.20115, 0.00326, (0.1851, 0.1532)),
        (1, 10, 0.39324, 0.39764, 0.00994, (0.3822, 0.3600)),
    ],
)
def test_ospm(u, phi, leeward, windward, vortex, meandering):
    directions = [90 - phi, 90 + phi]
    direct, recirculating = ospm.direct_and_recirculating(
        CANYON, np.array([u]), np.radians(directions), SIGMA_TRAFFIC
    )
    assert direct + recirculating == pytest.approx([leeward, windward], abs=6e-6)
    assert recirculating == pytest.approx([vortex] * 2, abs=6e-6)
    means = [
        modelled(CANYON, wind_speed=u, wind_direction=d, traffic=1500, hdv=100) for d in directions
    ]
    assert means == pytest.approx(meandering, rel=0.003, abs=5e-5)


def test_a_calm_needs_no_direction_but_does_need_traffic():
    assert modelled(CANYON, wind_speed=0.01, traffic=1500, hdv=100) > 0.3
    assert np.isnan(modelled(CANYON, wind_speed=0.01, traffic=0, hdv=0))
    assert np.isnan(modelled(CANYON, wind_speed=3, traffic=1500))


def test_a_roads_plume_after_10_m():
    road, unknown = Road(0, 10), np.array([np.nan])
    air = line_source.surface_layer(road, np.array([4.0]), unknown, unknown)
    sigma_z, _, speed = line_source.spread(road, air, np.array([[10.0]]))
    found = air.friction_ms, sigma_z, speed, line_source.vertical_s_m2(road, sigma_z, speed)
    assert np.ravel(found) == pytest.approx([0.3513, 1.732, 2.313, 0.05806], rel=3e-4)


@pytest.mark.parametrize(
    ("distance_m", "direction", "expected"),
    [(10, 180, 0.0587), (30, 180, 0.0574), (10, 135, 0.0819), (10, 90, 0.162), (10, 0, 0.0075)],
)
def test_line_source(distance_m, direction, expected):
    found = modelled(Road(0, distance_m), wind_speed=4, wind_direction=direction)
    assert found == pytest.approx(expected, rel=0.004, abs=5e-5)


def test_between_two_sides_of_a_road_the_upwind_part_is_subtracted():
    found = [modelled(Road(0, 10), True, wind_speed=4, wind_direction=d) for d in (0, 180)]
    assert found == pytest.approx([0.0587 - 0.0075] * 2, abs=2e-4)


def test_stable_air_holds_the_exhaust_and_convection_takes_it_away():
    wind = {"wind_speed": 4, "wind_direction": 180, "friction_velocity": 0.3513}
    stable, neutral, unstable = (
        modelled(Road(0, 100), **wind, heat_flux=q) for q in (-0.05, 0, 0.2)
    )
    assert neutral == pytest.approx(modelled(Road(0, 100), wind_speed=4, wind_direction=180), 1e-3)
    assert stable > 1.1 * neutral > 1.2 * unstable
