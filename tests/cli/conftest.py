import pytest

from tests.support.six_hours import Campaign


@pytest.fixture
def campaign(tmp_path, mosquitto, influx):
    return Campaign(tmp_path, mosquitto, influx)
