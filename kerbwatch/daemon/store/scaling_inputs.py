"""Tells whether an analyser's scaling could have changed, without working it out."""

import hashlib

from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.store.identities import identity_changes
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import log

# Raise this when a change to the code gives another scaling for the same checks.
_SCALING_VERSION = 1
_ACTIONS: tuple[type[log.Action], ...] = (
    *(log.Maintenance, log.MaintenanceEnd, log.Swap),
    *(log.Calibration, log.Discard, log.Scaling),
)
_KINDS = [log.kind_of(action) for action in _ACTIONS]


def scaling_fingerprint(store: Store, station: Station, instrument: Instrument) -> str:
    """A text that differs after any change to the checks, the log, the limits or the cylinders."""
    site, name = instrument.site, instrument.name
    checks = store.sql.execute(
        "SELECT count(*), max(id) FROM results WHERE stage = ? AND place = ? AND source IN (?, ?)",
        (Stage.RECORDS, site, f"zero check of {name}", f"span check of {name}"),
    ).fetchone()
    entries = store.sql.execute(
        "SELECT count(*), max(number) FROM log WHERE site = ? AND coalesce(instrument, ?2) = ?2"
        f" AND kind IN ({', '.join('?' * len(_KINDS))})",
        (site, name, *_KINDS),
    ).fetchone()
    undone = store.sql.execute("SELECT count(*) FROM log WHERE undoes > ''").fetchone()
    settings = instrument.control, instrument.check, instrument.quantities, instrument.declared
    reported = list(identity_changes(store, site, name))
    inputs = _SCALING_VERSION, site, checks, entries, undone, reported, settings, station.cylinders
    return hashlib.sha256(repr(inputs).encode()).hexdigest()
