import pytest

from kerbwatch.config.ports import Line
from kerbwatch.model.errors import InputError
from kerbwatch.model.mobility import Dma
from tests.support.manual import examples
from tests.support.stations import load, make_station, sizer, write_station


def load_sizer(tmp_path, model="dmps", counter="tsi-3010", supply="tsi-3080", **keys):
    keys = sizer("kerb", model, counter, supply, interval="10 min") | keys
    return make_station(tmp_path, {"it": keys}).instruments["it"]


def test_each_link_has_its_devices_line_settings(tmp_path):
    plugs = load_sizer(tmp_path, counter="tsi-3775").ports
    assert (plugs["main"].line, plugs["supply"].line) == (Line(115200), Line(9600, 7, "E", 1))


def test_the_channels_are_those_in_reach_of_the_voltages(tmp_path):
    # A 3081 at 3 L/min selects 12.65 nm at 10 V and 500 nm at 5421 V.
    keys = {"sheath_flow": "3 l/min", "aerosol_flow": "1 l/min", "max_voltage": "5421 V"}
    midpoints = load_sizer(tmp_path, **keys).settings.sizer.grid.midpoints_nm
    assert (round(midpoints[0], 1), round(midpoints[-1])) == (14.3, 453)


def test_the_channels_lie_within_the_requested_sizes(tmp_path):
    edges = load_sizer(tmp_path, smallest="10 nm", largest="0.25 um").settings.sizer.grid.edges_nm
    assert (edges[0], edges[-1]) == pytest.approx((10, 237.14), rel=1e-4)


def test_an_own_dma_is_given_by_its_dimensions(tmp_path):
    own = {"dma_inner_radius": "25 mm", "dma_outer_radius": "3.35 cm", "dma_length": "0.28 m"}
    settings = load_sizer(
        tmp_path, dma="own", internal_length="5 m", polarity="positive", **own
    ).settings
    assert (settings.sizer.dma, settings.sizer.particle_charge) == (Dma(0.025, 0.0335, 0.28), -1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_voltage": ""}, '"max_voltage" is missing'),
        ({"max_voltage": "12 kV"}, "from 100 to 10000"),
        ({"largest": "900 nm"}, "this sizer reaches 10 to 365 nm; stay within that"),
        ({"interval": "1 min"}, "a scan of 25 channels takes 2"),
        ({"oversize_slope": "steep"}, "a number from 0 to 20"),
        ({"aerosol_flow": "0.3 l/min"}, "set counted_flow to the aerosol flow"),
        ({"supply_gain": "1 kV/V"}, 'only for supply = "analog"'),
        ({"supply": "analog", "supply_gain": "-1000 V/V"}, "or none on"),
        ({"settle_time": "2 s"}, "settle for longer"),
        ({"aerosol_flow": "5 l/min"}, "from 0.03 to 3.75"),
        ({"corrections": ["coincidance"]}, 'did you mean "coincidence"'),
        ({"model": "smps", "delay": ""}, '"delay" is missing'),
        ({"model": "smps", "supply": "srs-ps300"}, 'step it, with model = "dmps"'),
        ({"model": "smps", "supply": "analog", "supply_offset": "5 V"}, "would bend the ramp"),
        ({"supply": "analog", "supply_offset": "500 V"}, "turns this supply off"),
        ({"counter": "tsi-3022a", "supply": "analog"}, "no command is known"),
        ({"port": "/dev/x", "supply_port": "/dev/x"}, 'port "/dev/x" is also that of "it"'),
    ],
)
def test_a_sizer_that_cannot_work_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=f'instrument "it": .*{message}'):
        load_sizer(tmp_path, **keys)


def test_the_manuals_example_is_valid(tmp_path):
    path = write_station(tmp_path)
    path.write_text(path.read_text() + examples("how-to/run-a-sizer.md", "toml")[0])
    assert load(path).instruments["kerb-sizer"].interval_ms == 360_000  # for a scan of 319 s
