"""A station recomputes its stored results when, and only when, they would differ."""

from dataclasses import dataclass, replace

import pytest

from kerbwatch.analysis import versions
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.config.methods import MethodSettings
from kerbwatch.daemon.store.results import Stage
from kerbwatch.model.methods import METHODS
from kerbwatch.processing.methods import nox_tracer
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import make_station
from tests.support.times import DAY, HOUR, T0


@pytest.fixture
def station(tmp_path):
    station = make_station(tmp_path, analysis=HOURLY)
    with open_bench(station) as bench:
        bench.add_a_day()
    return station


def is_due(station, stage):
    with open_bench(station) as bench:
        return bench.store.next_due(T0 + 2 * DAY, [stage]) is not None


def raise_version(monkeypatch, name):
    monkeypatch.setitem(METHODS, name, replace(METHODS[name], version=METHODS[name].version + 1))


def test_a_corrected_method_replaces_the_stored_factors(station, monkeypatch):
    released = nox_tracer.nox_tracer

    def corrected(campaign):
        return released(replace(campaign, settings=replace(campaign.settings, ef_nox_g_km=2)))

    def stored_factor():
        with open_bench(station) as bench:
            bench.compute_all()
            return bench.window().factors[0].value

    monkeypatch.setattr(nox_tracer, "nox_tracer", corrected)
    assert stored_factor() == pytest.approx(0.2)
    raise_version(monkeypatch, "nox-tracer")
    assert stored_factor() == pytest.approx(0.4)


def test_a_method_that_the_street_does_not_use_changes_nothing(station, monkeypatch):
    raise_version(monkeypatch, "pmf")
    assert not is_due(station, Stage.INCREMENTS)


@pytest.mark.parametrize(
    ("version", "stage"), [("MEANS_VERSION", Stage.MEANS), ("INCREMENTS_VERSION", Stage.INCREMENTS)]
)
def test_corrected_means_or_increments_are_recomputed(station, monkeypatch, version, stage):
    assert not is_due(station, stage)
    monkeypatch.setattr(versions, version, 99)
    assert is_due(station, stage)


def test_the_means_of_the_first_release_are_computed_again(station):
    """They lack an aethalometer's wavelengths. That release wrote its settings as a tuple."""
    with open_bench(station) as bench:
        bench.store.transact(bench.store.set_value, "settings of means", repr((HOUR, HOUR, 0.75)))
    assert is_due(station, Stage.MEANS)


def test_the_key_depends_on_values_and_not_on_how_the_code_holds_them():
    @dataclass(frozen=True, kw_only=True)
    class LaterSettings(MethodSettings):
        new_setting: float | None = None

    def key(street):
        return versions.results_fingerprint(AnalysisSettings(street=street), {})

    assert key(LaterSettings(ef_nox_g_km=1)) == key(MethodSettings(ef_nox_g_km=1.0))
    assert key(LaterSettings(new_setting=0.0)) != key(MethodSettings())
