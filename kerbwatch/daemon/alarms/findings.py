"""Finds what is wrong in the statuses and the store, and what cannot be known at present.

The sources are "processor", "processor/INSTRUMENT", "link/SITE", "site/SITE", "backlog/SITE",
"instrument/NAME" with its "/readings" and "/flags", "check/NAME/GAS", and "cautions/STREET/METHOD"
with a "/QUANTITY".

Besides the problems in the status, it finds a check that has failed or was missed twice in a row,
and a caution on a factor of the longest window. A caution starts an alarm after 2 h, and must be
gone for 24 h. No alarm starts or ends for the instruments of a cabin that is gone, for the cabins
while the processor has no broker, for a withheld factor, or for an instrument under maintenance.
"""

import re
from collections.abc import Collection, Sequence

from kerbwatch.config.station import Instrument, Station, Street
from kerbwatch.daemon.alarms.decision import Finding, Level, Observation
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.checks import Check
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.results import CheckResult, Factors
from kerbwatch.model.status import InstrumentStatus, Problem, Status
from kerbwatch.model.time import format_iso

_INSTRUMENT = re.compile(r'instrument "([^"]+)"')
_FAILED_CHECK = re.compile(r"(now and then: )?its (zero|span) check of ")
_UNHEARD = re.compile(r"(now and then: )?(no receipt from|the broker drops its messages)")
_FLAGGED = "its readings are flagged"
_INTERMITTENT = "now and then: "
_BACKLOG = "there has been a backlog"
_CAUGHT_UP_S = 5
# Why a check was not made at all. These follow from an outage, a restart or a visit.
_NOT_MADE = (
    "it was not being read when the check was due",
    "it was being calibrated or serviced",
    "kerbwatch stopped during the check",
)


def observe(
    station: Station,
    statuses: Sequence[Status],
    stored: Observation | None,
    in_maintenance: Collection[str],
    has_listened: bool,
) -> Observation:
    """Combine the statuses with what `observe_store` found, which is None if that is not known.

    `has_listened` is whether the processor has been connected for long enough to miss a cabin.
    """
    sources = _stored_sources(station) | dict(stored.sources if stored else {})
    findings = list(stored.findings if stored else ())
    for name in station.instruments:
        sources[f"instrument/{name}"] = False
    for status in statuses:
        if status.site is None:
            sources["processor"] = True
        else:
            sources[f"link/{status.site}"] = status.running or has_listened
            sources[f"site/{status.site}"] = status.running
        sources[f"backlog/{status.site or ''}"] = _shows_backlog(status)
        findings += _status_findings(station, status)
        for instrument in status.instruments:
            if instrument.name in station.instruments:
                sources |= _instrument_sources(instrument)
    # A silent instrument's checks fail because it is silent.
    silent = {one.name for s in statuses for one in s.instruments if one.state == "silent"}
    hidden = [f"check/{name}" for name in silent]
    for name in in_maintenance:
        sources[f"processor/{name}"] = False
        hidden += [f"instrument/{name}", f"check/{name}"]
    prefixes = tuple(f"{source}/" for source in hidden)
    return Observation(
        findings,
        {key: seen and not f"{key}/".startswith(prefixes) for key, seen in sources.items()},
    )


def _shows_backlog(status: Status) -> bool:
    """Whether the status says if a backlog is a problem of its own.

    A restart begins the count of its age anew, and a server that is down explains it.
    """
    if not status.running or any(
        problem.level == "critical" and not _INSTRUMENT.match(problem.subject)
        for problem in status.problems
    ):
        return False
    is_long = any(problem.text.startswith(_BACKLOG) for problem in status.problems)
    return is_long or (status.backlog_s or 0) < _CAUGHT_UP_S


def _instrument_sources(instrument: InstrumentStatus) -> dict[str, bool]:
    source, state = f"instrument/{instrument.name}", instrument.state
    return {
        source: state not in ("starting", "unknown"),
        f"{source}/flags": state in ("ok", "flagged"),
    }


def _is_down(instrument: InstrumentStatus) -> bool:
    return instrument.state in ("fault", "silent")


def _status_findings(station: Station, status: Status) -> list[Finding]:
    """Return a finding for each problem. Of several that are one thing, the first is kept."""
    findings: dict[object, Finding] = {}
    for problem in sorted(status.problems, key=lambda one: one.text.startswith(_INTERMITTENT)):
        finding = finding_of(station, status, problem)
        if finding.source.startswith("instrument/") and _FAILED_CHECK.match(problem.text):
            continue  # the acquirer forgets it at a restart, so it is taken from the store
        is_one_thing = finding.kind and finding.source.startswith(("link/", "instrument/"))
        findings.setdefault(finding.source if is_one_thing else finding, finding)
    return list(findings.values())


def finding_of(station: Station, status: Status, problem: Problem) -> Finding:
    """Return one of the status's problems as a finding, with the source that shows it."""
    instruments = {one.name: one for one in status.instruments if one.name in station.instruments}
    named = _INSTRUMENT.match(problem.subject)
    if named and named[1] in instruments:
        return _instrument_finding(problem, instruments[named[1]])
    if named and status.site is None:
        return Finding(f"processor/{named[1]}", problem.subject, problem.text, problem.level)
    return _role_finding(problem, status)


def _instrument_finding(problem: Problem, instrument: InstrumentStatus) -> Finding:
    # The subject is without the port, which a repair may change.
    source, subject = f"instrument/{instrument.name}", f'instrument "{instrument.name}"'
    text = problem.text
    if _is_down(instrument) and text == instrument.reason:
        return Finding(f"{source}/readings", subject, text, "critical", "readings")
    if text.startswith(_FLAGGED):
        return Finding(f"{source}/flags", subject, text, problem.level, "flags")
    if text.startswith(_INTERMITTENT):
        return Finding(f"{source}/readings", subject, text, problem.level, "readings")
    return Finding(source, subject, text, problem.level)


def _role_finding(problem: Problem, status: Status) -> Finding:
    role, site = status.role, status.site
    level: Level = problem.level
    if site and not status.running:
        return Finding(f"link/{site}", role, f"it does not report: {problem.text}", level, "link")
    if site and problem.subject.startswith(f"{role}, broker"):
        # The same link, as the cabin sees it between two breaks.
        return Finding(f"link/{site}", role, f"its link breaks: {problem.text}", level, "link")
    if site and _UNHEARD.match(problem.text):
        return Finding(f"link/{site}", role, problem.text, level, "link")
    if problem.text.startswith(_BACKLOG):
        return Finding(f"backlog/{site or ''}", role, problem.text, level, "backlog")
    if site is None:
        source, subject = "processor", problem.subject
    else:
        source = f"site/{site}"
        subject = (
            problem.subject if problem.subject.startswith(role) else f"{role}, {problem.subject}"
        )
    # A role's disk, clock or broker is the same problem, whatever is said about it.
    is_part = re.fullmatch(rf"{re.escape(role)}, (disk|clock|broker .*)", problem.subject)
    return Finding(source, subject, problem.text, level, "part" if is_part else "")


def _stored_sources(station: Station) -> dict[str, bool]:
    """Return every source that `observe_store` looks at, as not known."""
    sources = {
        f"check/{instrument.name}/{phase.gas}": False
        for instrument in station.instruments.values()
        for phase in (instrument.check.phases if instrument.check else ())
    }
    for street in station.streets.values():
        sources |= {f"cautions/{street.name}/{method}": False for method in street.methods}
    return sources


def observe_store(store: Store, station: Station, now_ms: int) -> Observation:
    """Return the latest checks that failed, and the cautions of the longest window."""
    parts = [
        _observe_check(store, instrument, phase.gas, now_ms)
        for instrument in station.instruments.values()
        for phase in (instrument.check.phases if instrument.check else ())
    ]
    campaigns, window_ms = Campaigns(store, station), max(station.analysis.windows_ms)
    for street in station.streets.values():
        for method in street.methods:
            key = campaigns.factors_key(street.name, window_ms, method)
            result = store.newest_result(key, now_ms)
            if isinstance(result, Factors):
                parts.append(_observe_cautions(street, method, result))
    return Observation(
        [finding for part in parts for finding in part.findings],
        {source: seen for part in parts for source, seen in part.sources.items()},
    )


def _observe_check(store: Store, instrument: Instrument, gas: str, now_ms: int) -> Observation:
    key = ResultKey(Stage.RECORDS, instrument.site, f"{gas} check of {instrument.name}", 0)

    def latest(until_ms: int) -> Check | None:
        result = store.newest_result(key, until_ms)
        return result.check if isinstance(result, CheckResult) else None

    check = latest(now_ms)
    if check and check.reason in _NOT_MADE:
        # One check that was not made says nothing new. Two in a row are a problem.
        before = latest(check.time_ms - 1)
        if not (before and before.reason in _NOT_MADE):
            check = before
    if check is None:
        return Observation([], {})
    source = f"check/{instrument.name}/{gas}"
    failure = check.reason or ", ".join(
        f"{name} read {response.value:.4g} {unit_of(name, instrument.declared)},"
        f" not {response.expected:.4g} ± {response.limit:.2g}"
        for name, response in check.responses.items()
        if response.value is not None and not response.passed
    )
    text = f"its {gas} check of {format_iso(check.time_ms)} failed: {failure}"
    finding = Finding(source, f'instrument "{instrument.name}"', text, "warning", gas)
    return Observation([finding] if failure else [], {source: True})


def _observe_cautions(street: Street, method: str, result: Factors) -> Observation:
    """A factor that is withheld has no cautions, which does not mean that they have ended."""
    source = f"cautions/{street.name}/{method}"
    given = {factor.quantity for factor in result.factors}
    sources = {source: bool(result.factors)}
    sources |= {f"{source}/{w.quantity}": False for w in result.withheld if w.quantity not in given}
    findings = {}
    for caution in result.cautions:
        own_source = f"{source}/{caution.quantity}"
        subject = ", ".join(filter(None, (f'street "{street.name}"', method, caution.quantity)))
        text = f"caution {caution.code}: {caution.text}"
        sources[own_source] = True
        findings[subject, caution.code] = Finding(
            own_source, subject, text, "caution", caution.code
        )
    return Observation(list(findings.values()), sources)
