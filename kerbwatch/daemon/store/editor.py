"""Applies flags, corrections and log entries to the store, and leaves ratified periods alone."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import msgspec
from msgspec import structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.analysed import remember_choices
from kerbwatch.daemon.store.calibrations import Calibrations
from kerbwatch.daemon.store.held import Held, HeldChange, flags_held
from kerbwatch.daemon.store.identities import add_identity, identity_changes
from kerbwatch.daemon.store.log import SiteLog, correction_entries, flag_entry, identity_entry
from kerbwatch.daemon.store.log_effects import LogEffects
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.scaling_inputs import scaling_fingerprint
from kerbwatch.daemon.store.stale_means import StaleMeans
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import flags, log
from kerbwatch.model.amendments import (
    Corrections,
    Period,
    PeriodFlag,
    active_flags,
    in_order_of_use,
)
from kerbwatch.model.checks import Check
from kerbwatch.model.log import LogEntry, id_for
from kerbwatch.model.periods import differing, inside, merged, outside
from kerbwatch.model.results import CheckResult, Exclusion, Identity
from kerbwatch.model.time import LAST_TIME_MS, format_iso

logger = logging.getLogger("kerbwatch")

P = TypeVar("P", bound=Period)

# After any of these, an instrument with `apply = true` is scaled anew.
_CHANGES_SCALING = log.Maintenance | log.MaintenanceEnd | log.Swap | log.Calibration | log.Discard


class Editor:
    """Call its methods inside a transaction of the store."""

    def __init__(
        self, store: Store, station: Station, stale: StaleMeans, now_ms: Callable[[], int]
    ) -> None:
        self._store, self._stale, self._now_ms = store, stale, now_ms
        self._running = station
        self.saved = station  # the file as it was last saved, for its cylinders and limits
        self._amendments, self._effects = Amendments(store), LogEffects(store)
        self.log = SiteLog(store, station.declared)
        self.held = Held(store, now_ms)

    def start(self, saved: Station) -> None:
        """Log what has changed in the station file since the last start, and apply that."""
        self.log.begin()
        remember_choices(self._store, self._running)
        for instrument in self._running.instruments.values():
            self._log_settings(instrument.site, instrument.name, dict(instrument.as_written))
        self.adopt(saved)

    def adopt(self, saved: Station) -> None:
        """Apply the corrections, cylinders and limits of the station file."""
        self.saved = saved
        for instrument in saved.instruments.values():
            self.apply_corrections(instrument.site, instrument.name, instrument.corrections)
            self._scale_if_automatic(instrument.name)

    def apply_corrections(self, site: str, instrument: str, new: Corrections) -> None:
        """Log and apply the station file's corrections of one instrument, if they have changed."""
        old = self._typed_corrections(instrument)
        if old == new:
            return
        logger.info('instrument "%s": its corrections have changed; applying them', instrument)
        for entry in correction_entries(instrument, old, new, self.saved.declared, self._now_ms()):
            self.log.append(site, entry)
        self._store.set_value(_typed_key(instrument), msgspec.json.encode(new).decode())
        self._update_corrections(site, instrument)

    def log_recomputation(self, what: str) -> None:
        """Log, at each site with a ratified period, that results are computed again."""
        for site in {one.site for one in self.log.of_kind(log.Ratification)}:
            text = f"the settings or a method have changed; all {what} are computed again"
            self.log.append(site, LogEntry.by("", log.SettingsChange(), None, text, self._now_ms()))

    def add_flag(self, site: str, change: PeriodFlag) -> None:
        """Log and apply a flag, or its removal."""
        if change.flag in flags.FROM_LOG:
            return
        # A flag that kerbwatch set comes again when a journal is sent again.
        entry_id = id_for(site, change, self._now_ms() if change.author or change.remove else 0)
        self.log.append(site, flag_entry(change, entry_id, self._now_ms()))
        self.apply_flag(site, change)

    def apply_flag(self, site: str, change: PeriodFlag) -> None:
        """Flag or unflag a period. The part that is ratified for any instrument is held back."""
        names = [change.instrument] if change.instrument else list(self._store.instruments(site))
        locked = []
        for name in names:
            for part in inside([change], self.log.ratified(site, name)):
                locked.append((name, part))
        ratified = [part for _, part in locked]
        for part in inside([change], ratified):
            before = self._amendments.flagged_periods(site, 0, LAST_TIME_MS)
            changes = differing(before, active_flags([*before, part]))
            if changes or flags_held(self._store, site, part):
                name = next(name for name, own in locked if own.overlaps(part.from_ms, part.to_ms))
                self.held.hold(site, name, part, HeldChange(flag=part))
        for part in outside([change], ratified):
            self._set_flag(site, part)

    def add_identity(self, site: str, identity: Identity) -> None:
        name = identity.instrument
        known = list(identity_changes(self._store, site, name))
        add_identity(self._store, site, identity)
        for change in identity_changes(self._store, site, name):
            if change not in known and self.log.append(
                site, identity_entry(*change, self._now_ms())
            ):
                self._update_corrections(site, name)

    def add_check(self, site: str, check: Check) -> None:
        key = ResultKey(Stage.RECORDS, site, f"{check.gas} check of {check.instrument}", 0)
        if self._store.put_result(key, CheckResult(site, check.time_ms, check)):
            instrument = self.saved.instruments.get(check.instrument)
            # A zero that a span follows is applied together with that.
            if instrument and instrument.check and check.gas == instrument.check.phases[-1].gas:
                self._scale_if_automatic(check.instrument)

    def add_entry(self, site: str, entry: LogEntry) -> None:
        """Add a person's entry to the log, and apply it."""
        action = entry.action
        if isinstance(action, log.Scaling):
            self._scale(entry, action)
        elif isinstance(action, log.Undo):
            self._undo(site, entry, action)
        else:
            self.restore_entry(site, entry)
            for instrument in self.saved.instruments_at(site):
                if isinstance(action, _CHANGES_SCALING):
                    self._scale_if_automatic(instrument.name)

    def _undo(self, site: str, entry: LogEntry, undo: log.Undo) -> None:
        """Take an entry out of force, and out of the scalings that were worked out since."""
        undone = self.log.with_id(undo.entry)
        if not (undone and undone.site == site and isinstance(undone.entry.action, log.Undoable)):
            return
        self.restore_entry(site, entry)
        if not isinstance(undone.entry.action, _CHANGES_SCALING):
            return
        scalings = [one for one in self.log.of_kind(log.Scaling) if one.number > undone.number]
        for name in self._names_at(site):
            own = [one.entry for one in scalings if one.entry.instrument == name]
            periods = merged(one.action for one in own if isinstance(one.action, Period))
            if periods and undone.entry.instrument in (None, name):
                extent = log.Scaling(periods[0].from_ms, periods[-1].to_ms)
                text = f"without entry {undone.number}"
                request = LogEntry.by(entry.author, extent, name, text, entry.written_ms)
                self._scale(request, extent, until_ms=own[-1].written_ms)
            self._scale_if_automatic(name)

    def restore_entry(self, site: str, entry: LogEntry) -> None:
        """Add an entry as it is, and bring the flags and corrections in line with the log."""
        if not self.log.append(site, entry) or isinstance(entry.action, log.Note | log.Automatic):
            return
        if isinstance(entry.action, log.Scaling) and entry.instrument:
            affected = [(site, entry.instrument)]
        else:  # a swap or a co-location concerns an instrument at another site too
            affected = [
                (one, name)
                for one in self._running.sites
                for name in {*self._store.instruments(one), *self._names_at(one)}
            ]
        for own_site, name in sorted(affected):
            self._update_corrections(own_site, name)
            self._update_flags(own_site, name)

    def _names_at(self, site: str) -> list[str]:
        return [instrument.name for instrument in self.saved.instruments_at(site)]

    def _scale_if_automatic(self, name: str) -> None:
        instrument, key = self.saved.instruments[name], f"inputs of the scaling of {name}"
        inputs = partial(scaling_fingerprint, self._store, self.saved, instrument)
        if instrument.control.is_automatic and self._store.get_value(key, "") != inputs():
            everything = log.Scaling(0, LAST_TIME_MS)
            self._scale(LogEntry.by("", everything, name, "", self._now_ms()), everything)
            self._store.set_value(key, inputs())

    def _scale(self, request: LogEntry, period: Period, until_ms: int = LAST_TIME_MS) -> None:
        """Work out an instrument's scaling in the period, and enter it if it differs."""
        instrument = self.saved.instruments.get(request.instrument or "")
        if instrument is None:
            return
        scaling = Calibrations(self._store, self.saved, instrument, until_ms).pending(period)
        if scaling:
            entry = structs.replace(request, time_ms=request.written_ms, action=scaling)
            self.restore_entry(instrument.site, entry)

    def _typed_corrections(self, instrument: str) -> Corrections:
        """Return what the station file asks for. A ratified period may have kept others."""
        text = self._store.get_value(_typed_key(instrument), "")
        if not text:
            return self._amendments.corrections(instrument)
        return msgspec.json.decode(text, type=Corrections)

    def _update_corrections(self, site: str, name: str) -> None:
        """Store the corrections that the file and the log ask for, and mark what that changes."""
        amendments, typed = self._amendments, self._typed_corrections(name)
        old, old_logged = amendments.corrections(name), amendments.logged_steps(name)
        steps = self._unless_ratified(site, name, "a correction", old.steps, typed.steps)
        lags = self._unless_ratified(site, name, "a lag", old.lags, typed.lags)
        wanted = self._effects.steps(site, name, typed.steps)
        logged = self._unless_ratified(site, name, "a calibration", old_logged, wanted)

        new = Corrections(in_order_of_use(steps), tuple(lags))
        if new != old:
            amendments.set_corrections(name, new)
        gone, added = set(old_logged) - set(logged), set(logged) - set(old_logged)
        amendments.replace_logged_steps(name, gone, added)
        lag_ms = max(old.longest_lag_ms, new.longest_lag_ms)
        changed = differing([*old.steps, *old.lags, *gone], [*steps, *lags, *added])
        for one in self._running.sites:
            for period in changed if name in self._store.instruments(one) else ():
                self._stale.mark_period(one, name, period.from_ms, period.to_ms, lag_ms)
                if gone or added:  # their residual errors are in the factors' budgets
                    self._stale.mark_increments(one, period.from_ms, period.to_ms)

    def _update_flags(self, site: str, name: str) -> None:
        """Put on and take off the flags that follow from the log."""
        stored = self._amendments.flagged_periods(site, 0, LAST_TIME_MS)
        asked = active_flags(self._effects.flags(site, name))
        for flag in flags.FROM_LOG:
            old = [one for one in stored if (one.instrument, one.flag) == (name, flag)]
            wanted = [one for one in asked if one.flag == flag]
            new = self._unless_ratified(site, name, f'the flag "{flag}"', old, wanted)
            changed = differing(old, new)
            for period in changed:
                removal = PeriodFlag(period.from_ms, period.to_ms, name, flag, remove=True)
                self._set_flag(site, removal)
            for mark in new:
                if inside([mark], changed):
                    self._set_flag(site, mark)

    def _unless_ratified(
        self, site: str, name: str, what: str, old: Sequence[P], wanted: Sequence[P]
    ) -> list[P]:
        """Return `wanted`, but `old` wherever a ratified period would change, and report that."""
        ratified = self.log.ratified(site, name)
        refused = inside(differing(old, wanted), ratified) if ratified else []
        if not refused:
            return list(wanted)
        extent = Period(refused[0].from_ms, refused[-1].to_ms)
        text = f"a change of {what}, until {format_iso(extent.to_ms)}"
        self.held.report(site, name, extent, text, inside(wanted, refused))
        return [*inside(old, refused), *outside(wanted, refused)]

    def _set_flag(self, site: str, change: PeriodFlag) -> None:
        """Flag or unflag a period, and queue the means and InfluxDB points that this affects."""
        around = Period(max(change.from_ms - 1, 0), change.to_ms + 1)  # with what is cut off
        before = self._amendments.whole_flagged_periods(site, around)
        self._amendments.add_flagged_period(site, change)
        after = self._amendments.whole_flagged_periods(site, around)
        removed = [period for period in before if period not in after]
        added = [period for period in after if period not in before]
        if not (removed or added):
            return
        for period in (*removed, *added):
            instrument, flag = period.instrument, period.flag
            key = ResultKey(Stage.RECORDS, site, f"{flag} mark of {instrument or ''}", 0)
            record = Exclusion(
                site, instrument, flag, period.from_ms, period.to_ms, period.reason, period in added
            )
            self._store.put_result(key, record)
        for name in self._store.instruments(site):
            if change.instrument in (None, name):
                self._stale.mark_period(site, name, change.from_ms, change.to_ms)
                # A reading that starts before the period may last into it.
                from_ms = change.from_ms - self._store.longest_span_ms(site, name)
                self._amendments.add_rewrite(site, name, from_ms, change.to_ms, has_deletions=False)

    def _log_settings(self, site: str, name: str, new: dict[str, str]) -> None:
        key = f"keys of {name}"
        old: dict[str, str] = msgspec.json.decode(self._store.get_value(key, "{}"))
        changes = [
            f"{one} is {new.get(one, 'not set')}, was {old.get(one, 'not set')}"
            for one in sorted(old | new)
            if old.get(one) != new.get(one)
        ]
        if old and changes:
            text = "; ".join(changes)[: log.MAX_TEXT_LENGTH]
            self.log.append(site, LogEntry.by("", log.SettingsChange(), name, text, self._now_ms()))
        if changes:
            self._store.set_value(key, msgspec.json.encode(new).decode())


def _typed_key(instrument: str) -> str:
    return f"typed corrections of {instrument}"
