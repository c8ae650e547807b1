import pytest

from kerbwatch.config.shipped import DESIGNS, station_template
from kerbwatch.model.errors import InputError
from tests.support.stations import load, make_station

CANYON = {"inlet_side": "90 deg", "width": "20 m", "height": "15 m"}


@pytest.mark.parametrize("design", DESIGNS)
def test_each_design_has_the_instruments_that_its_methods_need(design):
    station = load(station_template(design))
    assert (station.design, station.warnings()) == (design, [])


@pytest.mark.parametrize(
    ("street", "message"),
    [
        ({"methods": ["pfm"]}, 'unknown method "pfm"'),
        ({"methods": []}, "unknown method"),
        ({"ef_nox_ldv": "1 g/km"}, '"ef_nox_hdv" is missing'),
        ({"both_sides": True}, "a wind sector of under 180 degrees"),
        ({"canyon": CANYON, "road": {}}, "either a canyon or a road"),
        ({"canyon": CANYON | {"width": "20"}}, "has no unit"),
        ({"road": {"inlet_side": "0 deg", "width": "30 m", "distance": "3 m"}}, "from 15 to 500"),
        ({"pmf": {"names": ["diesel", "other"], "factors": 3}}, "as many names"),
        ({"light_bore": "other"}, "cannot be the light bore"),
        ({"light_bore": "main"}, "cannot be the light bore"),
        ({"sites": ["kerb"]}, 'or choose methods = \\["slope"\\] or \\["single'),
    ],
)
def test_a_mistake_in_a_streets_methods_is_named(tmp_path, street, message):
    with pytest.raises(InputError, match=message):
        make_station(tmp_path, street=street)
