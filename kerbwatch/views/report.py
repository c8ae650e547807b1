"""A campaign as one HTML file that needs nothing else.

Most of its 6 MB is plotly.js. A missing, flagged or excluded interval is a gap. --hours and --days
limit the factors, the statistics and the daily cycles, but not the time series. A time series of
over 10 000 intervals, or a heatmap of over 800, is averaged to longer steps, while tables always
use every interval. A factor with a caution shows its code in each table and an orange ring in each
figure. Simulated data is labelled inside each figure and file.
"""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from kerbwatch.analysis.result import SpeciesResult, StreetResult
from kerbwatch.files.export.output import refuse_to_overwrite, write_text
from kerbwatch.views.document import (
    Origin,
    ReportSection,
    Spec,
    slug,
    standalone_spec,
)
from kerbwatch.views.page import specs_in, standalone_page
from kerbwatch.views.report_change import change_sections
from kerbwatch.views.report_factors import factor_sections
from kerbwatch.views.report_light_bore import light_bore_sections
from kerbwatch.views.report_methods import methods_section
from kerbwatch.views.report_sections import Report, measurement_sections
from kerbwatch.views.report_species import SpeciesReport
from kerbwatch.views.report_summary import summary_section


def report_of(result: StreetResult | SpeciesResult) -> Report | SpeciesReport:
    return SpeciesReport(result) if isinstance(result, SpeciesResult) else Report.of(result)


def as_page(report: Report | SpeciesReport, title: str = "", command: str = "") -> str:
    """The whole page. `command` repeats a result that no options of `analyse` gave."""

    def titled(origin: Origin) -> Origin:
        return origin._replace(sites=f"{title}. {origin.sites}") if title else origin

    sections = [
        replace(section, origin=titled(section.origin or report.origin))
        for section in _all_sections(report, command)
    ]
    heading = title or report.result.provenance.title
    return standalone_page(sections, heading, report.subtitle, report.is_simulated)


def _all_sections(report: Report | SpeciesReport, command: str) -> list[ReportSection]:
    """All sections. A report on change alone needs no summary, as it opens with its verdicts."""
    if isinstance(report, SpeciesReport):
        return [report.summary(), *report.sections(), report.methods_section()]
    summary = [] if report.is_only_on_change else [summary_section(report)]
    return [*summary, *_sections_of_results(report), methods_section(report, command)]


def write_report(
    report: Report | SpeciesReport, output: Path, title: str = "", command: str = ""
) -> None:
    refuse_to_overwrite(output, report.result.provenance.paths, "--output")
    page = as_page(report, title, command)
    write_text(output, lambda out: print(page, file=out))


def figure_specs(report: Report | SpeciesReport) -> dict[str, Spec]:
    """The report's figures as Plotly takes them, by the name under which the page saves each."""
    specs: dict[str, Spec] = {}
    counts: Counter[str] = Counter()
    for figure, spec in specs_in(_sections_of_results(report), report.is_simulated, report.origin):
        name = slug(figure.title)
        counts[name] += 1
        if counts[name] > 1:  # as for a second intervention
            name += f"-{counts[name]}"
        specs[name] = standalone_spec(spec)
    return specs


def _sections_of_results(report: Report | SpeciesReport) -> list[ReportSection]:
    if isinstance(report, SpeciesReport):
        return report.sections()
    if report.is_only_on_change:
        measured = [section for section in measurement_sections(report) if any(section.items)]
        return [*change_sections(report), *measured]
    return [
        *change_sections(report),
        *factor_sections(report),
        *measurement_sections(report),
        *light_bore_sections(report),
    ]
