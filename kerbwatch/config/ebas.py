"""The metadata file for an export to EBAS: who measured what, and where."""

import re
from dataclasses import dataclass
from pathlib import Path

from kerbwatch.config.section import Section

PHOTOMETER = "filter_absorption_photometer"
_AETHALOMETER_NM = (370, 470, 520, 590, 660, 880, 950)
# A MAAP has one wavelength, which is nominally 670 nm and has been measured as 637 nm.
_WAVELENGTHS_NM = {"AE33": _AETHALOMETER_NM, "AE31": _AETHALOMETER_NM, "MAAP": (637, 670)}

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
    photometer: str  # AE33, AE31 or MAAP; empty for another kind of instrument
    cross_sections: dict[int, float]  # by nm, the m²/g that turn black carbon into absorption

    @property
    def instrument_type(self) -> str:
        return self.keys["instrument_type"]

    @property
    def wavelengths_nm(self) -> tuple[int, ...]:
        return _WAVELENGTHS_NM[self.photometer]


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
    if keys["instrument_type"].lower() in ("cpc", "smps", "dmps", PHOTOMETER):
        keys["instrument_type"] = keys["instrument_type"].lower()  # as EBAS has them
    photometer, cross_sections = "", {}
    if keys["instrument_type"] == PHOTOMETER:
        section.need("photometer", '"AE33"')
        photometer = section.choice("photometer", _WAVELENGTHS_NM, "photometer")
        with section.table("cross_sections") as table:
            cross_sections = _read_cross_sections(table, photometer)
    with section.table("tags") as table:
        tags = _read_tags(table)
    version = section.whole("version", 1, 1, 999)
    section.finish()
    return Metadata(keys, version, tags, photometer, cross_sections)


def _read_cross_sections(section: Section, photometer: str) -> dict[int, float]:
    # An AE31's loading is corrected only at 880 nm.
    known = ["880"] if photometer == "AE31" else [str(nm) for nm in _WAVELENGTHS_NM[photometer]]
    cross_sections: dict[int, float] = {}
    for key in section.keys():  # noqa: SIM118 (a Section is not a dict)
        if key not in known:
            section.fail(key, f"the {photometer} gives absorption at {' or '.join(known)} nm")
        if photometer == "MAAP" and cross_sections:
            section.fail(key, "the MAAP has one wavelength; give only one cross section")
        cross_sections[int(key)] = section.number(key, 0, 0.1, 100)
    return cross_sections


def _read_tags(section: Section) -> dict[str, str]:
    tags = {}
    for name in section.keys():  # noqa: SIM118 (a Section is not a dict)
        text = section.text(name)
        is_plain_line = ":" not in name and name.isprintable() and text.isprintable()
        if _RESERVED_TAGS.fullmatch(name) or not is_plain_line:
            section.fail(name, f'"{name}" cannot be set here, or is not one line of plain text')
        tags[name] = text
    return tags
