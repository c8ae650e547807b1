"""Choosing the zone and the stamp, from what a file states, the user's options and the usual.

Each is taken from the first of these, and the remarks say which:

1. the rows: an offset on each time, or a column of offsets beside a local time;
2. the headings, like `End time (UTC+1)`, or the format;
3. the title, a footer or a sheet of notes, like `All data GMT hour ending`;
4. --timezone and --stamp;
5. what is usual for the format (a table with `24:00` marks ends);
6. UTC and the start.

An option does not override what a file states. --shift corrects a file that is wrong about itself.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.dates import Timestamps
from kerbwatch.model.time import DAY_MS

IN_ITS_TEXT = "its title or notes"


@dataclass(frozen=True, slots=True)
class Timing:
    """What a file states about its times, and what is usual for its format.

    A stamp is the point of a row that its time marks: "start", "middle" or "end". The user's
    options override what is only usual, but not a stated zone or stamp.
    """

    zone: tzinfo | None = None
    stamp: str = ""
    span_ms: int | None = None  # the length of a row
    usual_zone: tzinfo | None = None
    usual_stamp: str = ""
    usual_span_ms: int | None = None  # used only if the file has a single row
    usual_reason: str = "usual for the format"  # why `usual_zone` is assumed
    ambiguous_zone: str = ""  # words that mention a zone but do not settle it
    likely_zone: tzinfo | None = None  # what those words mean if taken literally
    ambiguous_stamp: str = ""  # words about what a time marks that do not settle it
    zone_evidence: str = "its format"  # where `zone` is stated
    stamp_evidence: str = "its format"
    is_clean_table: bool = False  # whose times are starts, so that nothing is assumed


def choose_stamp(source: Source, timestamps: Timestamps, timing: Timing) -> str:
    """Return the stated stamp, or the user's, or the usual one, and record which."""
    from_user, understood = source.options.stamp, source.understood
    # A date names its own day, whatever a title says about the hours of which it is the mean.
    is_about_hours = timestamps.are_dates and timing.stamp_evidence == IN_ITS_TEXT
    if timing.stamp and not is_about_hours:
        if from_user == timing.stamp:
            source.mark_used("stamp")
        elif from_user:
            source.note(
                f"it states that times mark the {timing.stamp} of a row; --stamp is not used"
            )
        understood.stamp = f"{timing.stamp} (from {timing.stamp_evidence})"
        return timing.stamp
    if from_user:
        source.mark_used("stamp")
        understood.stamp = f"{from_user} (from --stamp)"
        return from_user
    if timing.ambiguous_stamp and not timestamps.are_dates:
        source.fail(
            None,
            f"{quoted(timing.ambiguous_stamp)} leaves in doubt which point of a row its time marks;"
            " give --stamp start, --stamp middle or --stamp end",
        )
    usual = timing.usual_stamp or ("end" if timestamps.has_midnight_as_24 else "")
    reason = "usual for the format" if usual else "assumed"
    is_certain = not usual and (timestamps.are_dates or timing.is_clean_table)
    understood.stamp = "start" if is_certain else f"{usual or 'start'} ({reason}; see --stamp)"
    return usual or "start"


def choose_zone(source: Source, timing: Timing, span_ms: int) -> tzinfo:
    """Return the stated zone, or the user's, or the usual one, and record which."""
    from_user, understood = source.options.timezone, source.understood
    words, likely = quoted(timing.ambiguous_zone), timing.likely_zone
    if timing.zone:
        if from_user == timing.zone:
            source.mark_used("timezone")
        elif from_user:
            source.note(f"it states that its times are {timing.zone}; --timezone is not used")
        understood.zone = f"{timing.zone} (from {timing.zone_evidence})"
        return timing.zone
    if from_user:
        if likely and from_user != likely:
            source.note(f"it says {words}, which is {likely}, but --timezone {from_user} is used")
        source.mark_used("timezone")
        understood.zone = f"{from_user} (from --timezone)"
        return from_user
    if likely:
        understood.zone = (
            f"{likely} all year (from {words}; if its clock changes in summer, give --timezone)"
        )
        return likely
    zone = timing.usual_zone or UTC
    reason = timing.usual_reason if timing.usual_zone else "assumed"
    if timing.ambiguous_zone and span_ms < DAY_MS:
        source.fail(
            None,
            f"{words} leaves the zone in doubt; give --timezone, like Europe/Berlin with summer"
            " time, or UTC+1 without",
        )
    if timing.ambiguous_zone:  # whole days keep their dates
        reason = f"assumed, since {words} does not name the zone of its days"
    understood.zone = f"{zone} ({reason}; see --timezone)"
    return zone


def is_offset_of(fixed: tzinfo, zone: tzinfo) -> bool:
    """Whether a fixed offset is that of the zone in winter or in summer."""
    offsets = [datetime(2020, month, 1, tzinfo=zone).utcoffset() for month in (1, 7)]
    return fixed.utcoffset(None) in offsets
