"""What a title, a note or a footer says about the zone of a table's times, and what they mark.

`CET`, `MEZ`, `EST` and the like in a title are taken as fixed offsets. People also write them for a
clock with summer time, so --timezone overrides them, and is needed if the rows show a clock change.
`local time`, `standard time`, `GMT/BST` and `IST` need --timezone. So does a statement like `Times
are …` that goes on in words we do not know, or else --stamp. A zone on the time of a download is
ignored.
"""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo

from kerbwatch.config.reading import parse_zone
from kerbwatch.files.tabular import time_words as words
from kerbwatch.files.tabular.dates import is_timestamp
from kerbwatch.files.tabular.sheet import Sheet

_MAX_LINE_LENGTH = 2000  # a longer line is a row of a table, not prose
_MAX_FOOTER_LINES = 60


@dataclass(frozen=True, slots=True)
class Statement:
    """What a text says about times. Each text here is the file's own sentence, for messages."""

    zone: tzinfo | None = None
    likely_zone: tzinfo | None = None  # named in a way that people also use with summer time
    zone_text: str = ""  # if there is neither zone, it leaves the zone in doubt
    stamp: str = ""  # "start", "middle" or "end"
    stamp_text: str = ""  # if there is no stamp, it leaves the stamp in doubt


def read_statement(text: str) -> Statement:
    """Return the zone and the stamp that the text states, or the sentence that leaves a doubt."""
    lines = [line for line in text.splitlines() if len(line) < _MAX_LINE_LENGTH]
    sentences = [part.strip(" #*.") for line in lines for part in words.SENTENCE_END.split(line)]
    about_zone: dict[str, str] = {}  # each sentence, and its words that bear on the data's zone
    stamps: dict[str, str] = {}  # each stamp with its sentence, and "" for one in doubt
    not_understood = []
    for sentence in sentences:
        relevant = _with_abbreviations(_without_other_moments(sentence))
        found = _stamps_in(relevant)
        if _speaks_of_zone(relevant):
            about_zone[sentence] = relevant
        elif not found and words.TIMES_MARK.search(relevant):
            found = [""]
        elif not found and words.TIMES_ARE.search(relevant) and not words.FORMAT.search(relevant):
            not_understood.append(sentence)
        for stamp in found:
            stamps.setdefault(stamp, sentence)
    zone, likely_zone = _zone_in(list(about_zone.values()))
    zone_text = "; ".join(about_zone)
    if not_understood and not zone_text:
        zone_text = not_understood[0]
    elif not_understood and not stamps:
        stamps[""] = not_understood[0]
    stamp = next(iter(stamps)) if len(stamps) == 1 else ""
    return Statement(zone, likely_zone, zone_text, stamp, "; ".join(dict.fromkeys(stamps.values())))


def text_below(sheet: Sheet) -> str:
    """Return the lines of prose that end a sheet, and any notes on a workbook's other sheets."""
    footer: list[str] = []
    for index in reversed(range(len(sheet.lines))[-_MAX_FOOTER_LINES:]):
        cells = [cell for cell in sheet.cells(index) if cell]
        if cells and (is_timestamp(cells[0]) or cells[0].isdecimal()) and len(cells) > 1:
            break
        if not any(re.fullmatch(r"[-+]?[\d.,]+", cell) or is_timestamp(cell) for cell in cells[1:]):
            footer.insert(0, " ".join(cells))
        elif len(cells) > 2 and any(map(is_timestamp, cells)):
            break
    else:  # the rows of data were not reached, so these lines may be the headings
        footer = footer if len(sheet.lines) > _MAX_FOOTER_LINES else []
    return "\n".join([*footer, sheet.notes])


def _without_other_moments(sentence: str) -> str:
    """Remove a file's path, and the zone of a moment such as that of the download."""
    sentence = words.PATH.sub(" ", sentence).replace("_", " ").replace("\N{MINUS SIGN}", "-")
    event = words.EVENT.search(sentence)
    if event:
        before, after = sentence[: event.start()], sentence[event.start() :]
        return before + words.ZONE_OF_A_MOMENT.sub(" ", words.ZONE_OF_AN_EVENT.sub(" ", after))
    if words.YEAR.search(sentence) and not words.PERIOD.search(sentence):
        return words.ZONE_OF_A_CLOCK_TIME.sub(" ", sentence)
    return sentence


def _with_abbreviations(sentence: str) -> str:
    """Write a zone's name as its abbreviation, and "time zone: +1" as UTC+1."""
    for name, abbreviation in words.ZONE_NAMES:
        sentence = name.sub(abbreviation, sentence)
    return sentence


def _abbreviations_in(sentence: str) -> list[str]:
    """Return the abbreviations of zones, but not a place like GRAND EST or LONDON WEST."""
    is_about_time = words.TIME.search(sentence) is not None
    found = []
    for match in words.ABBREVIATION.finditer(sentence):
        name = match[0].upper()
        before = sentence[: match.start()]
        ends_a_name = words.PLACE.search(before) or re.search(r"\b[A-Z]{2,}[ -]$", before)
        is_in_context = is_about_time or not (ends_a_name or name in words.WORDS)
        if name in words.ONLY_ZONES:
            is_zone = match[0] == name or is_about_time  # "cet" is a French word
        else:
            is_zone = match[0] == name and bool(is_in_context)
        if is_zone:
            found.append(name)
    return found


def _speaks_of_zone(sentence: str) -> bool:
    patterns = (words.UTC, words.LOCAL, words.SUMMER, words.STANDARD, words.ZONE, words.OTHER_TIME)
    return bool(
        any(pattern.search(sentence) for pattern in patterns)
        or _abbreviations_in(sentence)
        or _named_zones(sentence)
    )


def _named_zones(text: str) -> set[tzinfo]:
    return set(filter(None, map(_parsed_zone, words.NAMED_ZONE.findall(text))))


def _parsed_zone(text: str) -> tzinfo | None:
    try:
        return parse_zone(text)
    except ValueError:
        return None


def _zone_in(sentences: list[str]) -> tuple[tzinfo | None, tzinfo | None]:
    """Return the zone that the sentences settle, or else the one that they make likely."""
    text = "\n".join(sentences)
    is_fixed = bool(words.NO_SUMMER_TIME.search(text))
    rest = words.NO_SUMMER_TIME.sub(" ", text)
    if words.ARITHMETIC.search(rest):
        return None, None
    offsets = {
        _parsed_zone(re.sub(r"\s", "", offset)) for offset in words.UTC.findall(text) if offset
    }
    has_plain_utc = "" in words.UTC.findall(text)
    names = {name for sentence in sentences for name in _abbreviations_in(sentence)}
    is_local = bool(words.LOCAL.search(rest) or names & {"LT", "LST"})
    is_fixed = is_fixed or bool(words.STANDARD.search(rest)) or "LST" in names
    named = _named_zones(text)
    if named and not is_fixed:
        return (named.pop() if len(named) == 1 and not has_plain_utc else None), None
    zones = offsets | {
        timezone(timedelta(hours=words.ZONE_HOURS[name])) for name in names & {*words.ZONE_HOURS}
    }
    if has_plain_utc:
        zones.add(parse_zone("UTC"))
    has_unknown_name = bool(names - {*words.ZONE_HOURS, "LT", "LST"})
    is_unclear = words.SUMMER.search(rest) or (has_unknown_name and not offsets)
    if (
        len(zones) != 1
        or None in zones
        or is_unclear
        or (is_local and has_plain_utc and not is_fixed)
    ):
        return None, None
    if (is_fixed and (offsets or not names & {"EST", "PST"})) or not (names or is_local):
        return zones.pop(), None
    return None, zones.pop()


def _stamps_in(sentence: str) -> list[str]:
    """Return the points of a row that the sentence says times mark, or "" if it denies one."""
    example = words.EXAMPLE.search(sentence)
    if example and example[1] in (example[2], example[3]):
        return ["end" if example[1] == example[3] else "start"]
    if words.ONLY_AN_EVENT.fullmatch(sentence):
        return []
    stamps = [
        stamp
        for stamp, pattern in words.STAMPS.items()
        for match in pattern.finditer(sentence)
        if _is_about_each_row(sentence, match)
    ]
    if not stamps and _may_state_a_stamp(sentence):
        return [""]
    if stamps and words.DENIAL.search(words.NO_SUMMER_TIME.sub(" ", sentence)):
        return [""]
    return stamps


def _is_about_each_row(sentence: str, match: re.Match[str]) -> bool:
    """Whether words like "end of the hour" are about neither the file nor some event."""
    if words.A_MOMENT_FOLLOWS.match(sentence, match.end()):  # "Start time 10:29"
        return words.HOUR_ENDING.fullmatch(match[0]) is not None
    before = sentence[: match.start()]
    return not words.HAPPENS_AT.search(before) or words.ABOUT_ROWS.search(before) is not None


def _may_state_a_stamp(sentence: str) -> bool:
    subject = words.TIMES_ARE.search(sentence)
    if subject and not words.YEAR.search(sentence):
        return words.START_OR_END.search(sentence, subject.end()) is not None
    return words.DIRECTION.search(sentence) is not None
