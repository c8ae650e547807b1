"""Campaigns written out by hand."""

import numpy as np

from kerbwatch.analysis.campaign import StreetMeans, assemble
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.config.methods import MethodSettings
from kerbwatch.config.station import Analysis
from kerbwatch.model.calendar import Calendar
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.dispatch import run_method
from tests.support.times import HOUR

MONDAY = 1_231_113_600_000
# How near a simulated street's truth each fleet's factors must come.
TOLERANCES = {"all": 0.05, "ldv": 0.1, "hdv": 0.1, "gasoline": 0.2, "diesel": 0.2}


def frame(rows=12, **columns):
    """Hours from a Monday's midnight. Each column is repeated to the number of rows."""
    columns = {name: np.resize(np.array(v, float), rows) for name, v in columns.items()}
    return Frame(MONDAY + HOUR * np.arange(rows), columns)


def campaign_of(street, analysis, calendar, kerbside, background, wind, others=(), declared=None):
    means = StreetMeans(
        interval_ms=analysis.interval_ms,
        kerbside=kerbside,
        background=background,
        wind=wind,
        others=others,
        declared=declared or {},
    )
    return assemble(means, AnalysisSettings(street=street, analysis=analysis, calendar=calendar))


def campaign(method, kerbside, background=None, calendar=None, **settings):
    """Weather and traffic stand among the kerbside's columns. Without a background, that is 0."""
    zeros = Frame(kerbside.start_ms, {n: np.zeros(len(c)) for n, c in kerbside.columns.items()})
    basics = MethodSettings(methods=(method,), **settings), Analysis(HOUR), calendar or Calendar()
    return campaign_of(*basics, kerbside, background or zeros, kerbside, [kerbside])


def nox_tracer_results(increments, in_sector, expected=(), ef_nox=1.0):
    """The NOx tracer's factors and what it withholds, from increments alone."""
    nothing = Frame(increments.start_ms)
    frames = nothing, nothing, nothing, increments, nothing
    basics = MethodSettings(ef_nox_g_km=ef_nox), Analysis(), Calendar()
    outcome = run_method("nox-tracer", Campaign(*basics, *frames, in_sector, frozenset(expected)))
    return outcome.factors, outcome.withheld


class MethodResults:
    """By quantity and fleet, the factor or the reason why there is none."""

    def __init__(self, of):
        self._outcome = run_method(of.settings.methods[0], of)

    def __call__(self, name, fleet="all"):
        return self._outcome.get(name, fleet)

    def details(self, name, **about):
        own = (one for one in self._outcome.details if one.name == name)
        return [one.about | one.values for one in own if about.items() <= one.about.items()]

    def detail(self, name, **about):
        (one,) = self.details(name, **about)
        return one


def run_on_frames(*arguments, **settings):
    return MethodResults(campaign(*arguments, **settings))
