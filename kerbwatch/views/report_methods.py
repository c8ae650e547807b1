"""The report's last section: the methods, and all that is needed to repeat the result.

For a store, the command that it prints ends at the report's last interval, so later readings do not
change the result. The SHA-256 of a file is that of its bytes. That of a DataFrame is of its
`to_csv()` in UTF-8 with Unix line ends, and that of a store is of each site's valid means in the
period.
"""

import platform
import re
import shlex
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from kerbwatch.analysis.checksums import stored_checksums
from kerbwatch.analysis.result import Provenance
from kerbwatch.config.analysis_options import flag_of
from kerbwatch.model.time import format_duration, format_iso
from kerbwatch.views.document import ReportSection, Statement, Statements, Table
from kerbwatch.views.labels import (
    format_minute,
    listed,
    method_label,
    quantity_in_sentence,
    quantity_label,
)
from kerbwatch.views.methods_text import CONVENTIONS, PMF_METHOD, selection_note, settings_table
from kerbwatch.views.report_sections import Report

GivenOptions = Mapping[str, Sequence[str | Path]]

_MAX_UNFOLDED_INPUTS = 12
_KEYWORDS = {"from_": "start", "to": "end"}
_ROLES = {
    "met": "weather",
    "light_kerbside": "light-duty bore, exit",
    "light_background": "light-duty bore, entrance",
}
_DATAFRAME_NOTE = "A DataFrame's checksum is that of its to_csv(), in UTF-8 with Unix line ends."
_STORE_NOTE = (
    "A checksum of stored means covers the period's valid means, after corrections and flags. It"
    " stays the same as the store grows, and changes if any of those means does."
)


def methods_section(report: Report, command: str = "") -> ReportSection:
    result, campaign, provenance = report.result, report.result.campaign, report.result.provenance
    groupings = list(dict.fromkeys(group.by for group in result.periods))
    descriptions = [method.description for method in campaign.settings.chosen_methods]
    if result.fit:
        descriptions.append(PMF_METHOD)
    conventions = CONVENTIONS[:1] if report.is_only_on_change else CONVENTIONS
    options, stored = dict(provenance.options), []
    if provenance.store:
        stored = list(stored_checksums(campaign, report.period))
        options.setdefault("to", [format_iso(report.period.to_ms)])  # the store goes on growing
    items: list[Table | Statements | None] = [
        settings_table(campaign, groupings, made_with()),
        how_to_repeat(options, command),
        inputs_table(provenance, stored),
        _instruments(provenance),
        remarks_table(result.remarks),
    ]
    paragraphs = [_what_was_done(report), *filter(None, descriptions), *conventions]
    return ReportSection("Methods", items, paragraphs=paragraphs)


def _what_was_done(report: Report) -> str:
    """Describe this campaign and its analysis, as the methods section of a paper would."""
    campaign, places, period = report.result.campaign, report.places, report.period
    settings, analysis = campaign.settings, campaign.analysis
    sites = f"at one site ({report.site_name('kerbside')})"
    if "background" in places.frames:
        first, second = report.site_name("kerbside"), report.site_name("background")
        sites = f"at a kerbside site ({first}) and a background site ({second})"
        if settings.both_sides:
            sites = f"on the two sides of a road ({first} and {second})"
    if campaign.light_bore:
        ends = listed([report.site_name(role) for role in ("light_kerbside", "light_background")])
        sites += f", and at the two ends of a bore for light-duty vehicles ({ends}),"
    pollutants = listed([quantity_in_sentence(name) for name in places.main_pollutants])
    sentences = [
        f"The data was {'simulated' if campaign.is_simulated else 'measured'} {sites} from"
        f" {format_minute(period.from_ms)} to {format_minute(period.to_ms)} UTC.",
        f"It covers {pollutants}." if pollutants else "",
        f"Readings were averaged over intervals of {format_duration(analysis.interval_ms)}, and a"
        " mean counted if valid readings covered at least"
        f" {100 * analysis.min_coverage:g} % of it.",
        report.simulation_note,
        wind_note(report),
        selection_note(settings),
    ]
    methods = [method_label(m.name) for m in settings.chosen_methods if m.gives_factors]
    if methods:
        sentences.append(
            f"Emission factors were computed by the {listed(methods)}"
            f" {'methods' if len(methods) > 1 else 'method'}, each factor from at least"
            f" {analysis.min_intervals} intervals."
        )
    sentences.append(f"The analysis was made with kerbwatch {version('kerbwatch')}.")
    return " ".join(filter(None, sentences))


def wind_note(report: Report) -> str:
    """Say which winds the increments are limited to. It is empty if they use all."""
    settings = report.result.campaign.settings
    if not settings.sector:
        return ""
    sector = settings.sector.in_words
    if settings.both_sides:
        sector += " or from the opposite sector, with the downwind site as the kerbside"
    return f"The factors use only intervals with the wind from {sector}."


def made_with() -> dict[str, str]:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "scipy"))
    return {
        "Made with": f"kerbwatch {version('kerbwatch')}",
        "Running on": f"Python {platform.python_version()}, {libraries}",
        "Made at": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
    }


def how_to_repeat(options: GivenOptions, command: str = "") -> Statements:
    """Give the command and the Python call that have these options, or else just `command`."""
    if command:
        return Statements("To repeat this result", [Statement("In a terminal:", code=command)])
    ways = [Statement("In Python:", code=_call(options))]
    if all(isinstance(value, str) for values in options.values() for value in values):
        ways.insert(0, Statement("In a terminal:", code=_command(options)))
    condition = (
        "Run it in the same folder and with the same version. Random numbers are seeded, so inputs"
        " with the checksums below give the same results."
    )
    return Statements("To repeat this result", [*ways, Statement(condition)])


def _command(options: GivenOptions) -> str:
    words = ["kerbwatch", "report"]
    for option, values in options.items():
        flag = flag_of(option)
        if not values:
            words.append(flag)
        for value in map(str, values):
            # On its own, a value like -1,1 would be taken for a flag.
            words += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    return shlex.join([*words, "--output", "repeated.html"])


def _call(options: GivenOptions) -> str:
    lines = []
    for option, values in options.items():
        texts = [repr(one) if isinstance(one, str) else _variable(one) for one in values] or [
            "True"
        ]
        value = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
        lines.append(f"    {_KEYWORDS.get(option, option)}={value},\n")
    return f"kerbwatch.analyse(\n{''.join(lines)})"


def _variable(name_of_frame: Path) -> str:
    """Turn "kerbside DataFrame 2" into kerbside_dataframe_2."""
    return re.sub(r"\W", "_", str(name_of_frame).lower())


def inputs_table(provenance: Provenance, stored: Sequence[tuple[str, str]] = ()) -> Table:
    """Tabulate the checksums of the files and DataFrames, after those of any stored means."""
    rows = []
    for role, checksum in stored:
        site = provenance.site_labels.get(role)
        name = f"stored means of {site}" if site else "in the store"
        rows.append((_ROLES.get(role, role), name, checksum))
    for file in provenance.files:
        name = str(file.path) if file.frame is None else _variable(file.path)
        rows.append((_ROLES.get(file.role, file.role), name, file.sha256()))
    notes = [_STORE_NOTE] if stored else []
    if any(file.frame is not None for file in provenance.files):
        notes.append(_DATAFRAME_NOTE)
    is_folded = len(rows) > _MAX_UNFOLDED_INPUTS
    return Table(
        "Inputs", ("Used as", "Input", "SHA-256"), rows, " ".join(notes), is_folded=is_folded
    )


def _instruments(provenance: Provenance) -> Table | None:
    rows = []
    for instrument in provenance.instruments:
        corrections = [
            f"{step.kind}: {step.gain:g} × {quantity_label(step.quantity)} {step.offset:+g}"
            for step in instrument.corrections.steps
        ]
        corrections += [f"lag: {lag.lag_ms / 1000:g} s" for lag in instrument.corrections.lags]
        rows.append(
            (instrument.site_label, instrument.name, instrument.model, "; ".join(corrections))
        )
    return (
        Table("Instruments", ("Site", "Instrument", "Model", "Corrections"), rows) if rows else None
    )


def remarks_table(remarks: Sequence[str]) -> Table | None:
    rows = [[text] for text in remarks]
    return Table("Remarks on the inputs", ["Remark"], rows) if rows else None
