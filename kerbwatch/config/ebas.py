"""The metadata file for an export to EBAS: who measured what, and where. See docs/export.md."""

import re
from dataclasses import dataclass
from pathlib import Path

from kerbwatch.config.section import Section

# For each key, an example and the pattern that EBAS's own checks require.
_REQUIRED = {
    "station_code": ("DK0034U", r"[A-Z]{2}\d{4}[A-Z]"),
    "laboratory_code": ("DK01L", r"[A-Z]{2}\d\dL"),
    "organisation": ("Name of the institute", r".+"),
    "originator": ("Surname, First name", r"[^,;]+, *[^,;]+"),
    "projects": ("ACTRIS", r"[\w.-]+( [\w.-]+)*"),
    "instrument_type": ("smps", r"\w+"),
    "instrument_name": ("TSI_3938_kerb", r"[\w-]+"),
    "method": ("smps_v1", r"[\w-]+"),
    "matrix": ("pm10", r"\w+"),
}
# The export writes these header lines itself, so [tags] must not repeat them.
_RESERVED_TAGS = re.compile(
    r"(?i)data definition|set type code|timezone|file (name|creation)|startdate|revision date"
    r"|data level|(period|resolution) code|sample duration|orig\. time res\.|(station|platform|"
    r"laboratory) code|regime|component|unit|matrix|instrument (type|name)|method ref"
    r"|volume std\..*|originator|submitter|version|statistics"
)


@dataclass(frozen=True, slots=True)
class Metadata:
    """The contents of the metadata file."""

    keys: dict[str, str]  # the required keys, and `submitter`
    version: int
    tags: dict[str, str]  # further header lines, which are copied as they are


def load_metadata(path: Path) -> Metadata:
    """Read the metadata file, and refuse values that EBAS would refuse."""
    section = Section.load(path)
    for key, (example, _) in _REQUIRED.items():
        section.need(key, f'"{example}"')
    keys: dict[str, str] = {}
    # The submitter is optional. It is written like the originator, which is also its default.
    formats = _REQUIRED | {"submitter": _REQUIRED["originator"]}
    for key, (example, pattern) in formats.items():
        keys[key] = section.text(key, keys.get("originator", ""))
        if not (re.fullmatch(pattern, keys[key], re.ASCII) and keys[key].isprintable()):
            section.fail(key, f'EBAS would refuse this {key}; write it like "{example}"')
    if keys["instrument_type"].lower() in ("cpc", "smps", "dmps"):  # EBAS has these in lower case
        keys["instrument_type"] = keys["instrument_type"].lower()
    with section.table("tags") as table:
        tags = _read_tags(table)
    version = section.whole("version", 1, 1, 999)
    section.finish()
    return Metadata(keys, version, tags)


def _read_tags(section: Section) -> dict[str, str]:
    tags = {}
    for name in section.keys():  # noqa: SIM118 (a Section is not a dict)
        text = section.text(name)
        is_plain_line = ":" not in name and name.isprintable() and text.isprintable()
        if _RESERVED_TAGS.fullmatch(name) or not is_plain_line:
            section.fail(name, f'"{name}" cannot be set here, or is not one line of plain text')
        tags[name] = text
    return tags
