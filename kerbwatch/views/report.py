"""A campaign as one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from html import escape
from importlib.metadata import version
from pathlib import Path

import msgspec
import numpy as np

from kerbwatch.analysis.input_checks import TIMES_WARNING
from kerbwatch.analysis.result import Provenance, SpeciesResult, StreetResult
from kerbwatch.analysis.run import with_method
from kerbwatch.files.export.output import refuse_to_overwrite, write_text
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.methods import METHODS
from kerbwatch.model.results import Detail, Factor
from kerbwatch.model.time import label
from kerbwatch.processing.methods import strata
from kerbwatch.views import tables
from kerbwatch.views.document import (
    STATIC,
    Figure,
    Item,
    Spec,
    Table,
    as_html,
    marked,
    plotly_script,
    slug,
)
from kerbwatch.views.figures import factors, series, sizes, wind
from kerbwatch.views.figures.canvas import Steps
from kerbwatch.views.figures.factors import Truth
from kerbwatch.views.labels import fleet_name, moment, name_of, unit
from kerbwatch.views.methods_text import RULES, settings_table
from kerbwatch.views.places import Places
from kerbwatch.views.published import PUBLISHED, SOURCES

_MOST_COLUMNS = 800  # of a heatmap
_BY_CONDITION = [name for name, method in METHODS.items() if method.subtracts_background]
_FURTHER = {
    "hdv_ldv_ratio": "Heavy over light",
    "mean_dilution": "Dilution by the tracer",
    "model_against_tracer": "The dilution model against the tracer",
    "carbon": "Carbon",
    "size_fraction": "Size fractions",
    "prediction": "Published parameterisations at this campaign's means",
    "plumes": "Plumes",
    "distribution": "Distribution over the plumes",
    "worst_tenth": "Share of the worst tenth",
    "lag": "Lags behind CO₂",
}
_PMF = {"source": "Sources", "fit": "Quality of the fit", "bootstrap": "Bootstrap"}
_PMF |= {"apportionment": "Apportionment", "daily_emission": "Daily emissions"}


@dataclass(frozen=True)
class Report:
    """A result, with the statistics and the figures that its report adds."""

    result: StreetResult
    truth: Truth | None = None  # of a simulated street

    @classmethod
    def of(cls, result: StreetResult | SpeciesResult, truth: Truth | None = None) -> "Report":
        if isinstance(result, SpeciesResult):
            raise InputError("a PMF of any species has no report; its results are in the details")
        return cls(with_method(result, "statistics"), truth)

    @cached_property
    def places(self) -> Places:
        return Places(self.result.campaign, self.result.provenance.site_labels)

    @cached_property
    def details(self) -> list[Detail]:
        """Those of all the methods, each tagged with its method."""
        return [
            Detail(detail.name, {"method": method} | detail.about, detail.values)
            for method, details in self.result.details.items()
            for detail in details
        ]

    @property
    def period(self) -> Period:
        """From the kerbside's first valid interval to its last."""
        campaign = self.result.campaign
        is_valid = np.any(
            [np.isfinite(column) for column in campaign.site.columns.values()], axis=0
        )
        start_ms = campaign.start_ms[is_valid] if np.any(is_valid) else campaign.start_ms
        return Period(int(start_ms[0]), int(start_ms[-1]) + campaign.analysis.interval_ms)


@dataclass(frozen=True, slots=True)
class _Section:
    title: str
    items: Sequence[Item | None]
    if_empty: str = ""  # shown in place of the items, if there are none
    paragraphs: Sequence[str] = ()


def as_page(report: Report, title: str = "", command: str = "") -> str:
    """The whole page. `command` is the command line that made it, if one did."""
    is_simulated = report.result.campaign.is_simulated
    sections = [*_sections(report), _methods_section(report, command)]
    specs, body = [], []
    for section in sections:
        items = [item for item in section.items if item]
        body.append(f'<h2 id="{slug(section.title)}">{escape(section.title)}</h2>')
        body += [f"<p>{escape(text)}</p>" for text in section.paragraphs]
        if not items:
            body.append(f'<p class="lacking">{escape(section.if_empty)}</p>')
        body.append('<div class="items">')
        for item in items:
            kind = "item narrow" if item.is_narrow else "item"
            body.append(f'<section class="{kind}">{as_html(item, is_simulated)}</section>')
            if isinstance(item, Figure):
                specs.append(marked(item, is_simulated))
        body.append("</div>")
    period, interval_ms = report.period, report.result.campaign.analysis.interval_ms
    script_paths = plotly_script(), STATIC / "draw.js", STATIC / "report.js"
    scripts = [path.read_text("utf-8") for path in script_paths]
    # The page's security policy lets only the scripts with these hashes run.
    hashes = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in scripts)
    fields = {
        "hashes": " ".join(f"'sha256-{digest}'" for digest in hashes),
        "title": escape(title or report.result.provenance.title),
        "mark": '<span class="simulated">SIMULATED DATA</span>' if is_simulated else "",
        "period": f"{moment(period.from_ms)} to {moment(period.to_ms)} UTC, in intervals of"
        f" {label(interval_ms)}",
        "style": (STATIC / "page.css").read_text("utf-8"),
        "contents": "".join(f'<a href="#{slug(s.title)}">{escape(s.title)}</a>' for s in sections),
        "body": "\n".join(body),
        "specs": msgspec.json.encode(specs).decode().replace("<", "\\u003c"),
        "scripts": "\n".join(f"<script>{text}</script>" for text in scripts),
    }
    page = (STATIC / "report.html").read_text("utf-8").format(**fields)
    return page.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def write_report(report: Report, output: Path, title: str = "", command: str = "") -> None:
    refuse_to_overwrite(output, report.result.provenance.paths, "--output")
    page = as_page(report, title, command)
    write_text(output, lambda out: print(page, file=out))


def figure_specs(report: Report) -> dict[str, Spec]:
    """The report's figures as Plotly takes them, by the name under which the page saves each."""
    return {
        slug(item.title): marked(item, report.result.campaign.is_simulated)
        for section in _sections(report)
        for item in section.items
        if isinstance(item, Figure)
    }


def _sections(report: Report) -> Iterator[_Section]:
    places, details, period, found = (
        report.places,
        report.details,
        report.period,
        report.result.factors,
    )
    campaign, main = places.campaign, places.main
    span = period.from_ms, period.to_ms, campaign.analysis.interval_ms
    warnings = [[text] for text in report.result.remarks if TIMES_WARNING in text]
    yield _Section(
        "Emission factors",
        [
            Table("Read this first", ["Warning"], warnings) if warnings else None,
            factors.by_class(found, main, report.truth),
            *sizes.factors_by_size(found),
            *tables.factors(found, campaign.settings, report.truth),
            tables.withheld(report.result.withheld),
            *(tables.of_details(places, title, details, name) for name, title in _FURTHER.items()),
        ],
        "No method that gives factors was chosen.",
    )
    yield _Section("What the factors depend on", *_dependences(report))
    yield _Section("Beside the five studies", *_comparison(found))
    yield _Section(
        "Data capture",
        [
            tables.capture(places, period),
            series.capture(places, period),
            tables.flagged(report.result.provenance.flagged),
        ],
    )
    cut = "" if campaign.settings.split_ms else " With no split given, the data is halved."
    comparisons = {
        "weekday_weekend": ("Weekdays against weekends", "Differences are weekday less weekend."),
        "before_after": (
            "One period against the other",
            f"Differences are before less after.{cut}",
        ),
    }
    caution = (
        "Mann and Whitney's p takes intervals as independent; the difference's interval does not."
    )
    yield _Section(
        "Statistics",
        [
            tables.summary(places, details),
            *tables.correlations(places, details),
            *(
                tables.of_details(places, title, details, name, f"{sign} {caution}")
                for name, (title, sign) in comparisons.items()
            ),
        ],
        "There is no valid pollutant.",
    )
    flagged = [mark for _, mark in report.result.provenance.flagged]
    yield _Section(
        "In time",
        [
            series.time_series(places, main, Steps.over(*span), flagged),
            series.diurnal_cycles(places, details),
        ],
        "There is no valid pollutant.",
    )
    polar = (wind.polar_plot(places, name) for name in main[:3])
    yield _Section(
        "Wind", [wind.wind_rose(campaign), *polar], "There is no wind direction in the data."
    )
    modes, steps = sizes.mode_fit(places), Steps.over(*span, _MOST_COLUMNS)
    yield _Section(
        "Particle sizes",
        [
            sizes.mean_distributions(places),
            *modes[:-1],
            sizes.channel_correlations(places, details),
            *modes[-1:],
            *(sizes.heatmap(places, place, steps) for place in places.frames),
        ],
        "There are no size distributions.",
    )
    yield _Section(
        "Sources",
        [
            sizes.pmf_profiles(details),
            *(tables.of_details(places, t, details, n) for n, t in _PMF.items()),
        ],
        "There is no PMF, which needs size distributions and --method pmf.",
    )


def _methods_section(report: Report, command: str) -> _Section:
    campaign = report.result.campaign
    made_with = {
        "Made with": f"kerbwatch {version('kerbwatch')}",
        "Made at": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
        "Command": command,
    }
    remarks = [[text] for text in report.result.remarks]
    descriptions = [method.description for method in campaign.settings.chosen_methods]
    return _Section(
        "Methods",
        [
            settings_table(campaign, made_with),
            _inputs_table(report.result.provenance),
            Table("Remarks on the inputs", ["Remark"], remarks) if remarks else None,
        ],
        paragraphs=[RULES, *filter(None, descriptions)],
    )


def _inputs_table(provenance: Provenance) -> Table:
    if provenance.store is None:
        files = [(f.role.replace("_", " "), str(f.path), f.sha256()) for f in provenance.files]
        return Table("Inputs", ("As", "File", "SHA-256"), files, is_folded=len(files) > 12)
    rows = []
    for instrument in provenance.instruments:
        corrections = [
            f"{step.kind}: {step.gain:g} × {step.quantity} {step.offset:+g}"
            for step in instrument.corrections.steps
        ]
        corrections += [f"lag: {lag.lag_ms / 1000:g} s" for lag in instrument.corrections.lags]
        rows.append(
            (instrument.site_label, instrument.name, instrument.model, "; ".join(corrections))
        )
    return Table("Inputs", ("Site", "Instrument", "Model", "Corrections"), rows)


def _dependences(report: Report) -> tuple[list[Item | None], str]:
    campaign, details = report.places.campaign, report.details
    given = {(one.method, one.quantity) for one in report.result.factors if one.fleet == "all"}
    names = [name for name in report.places.main if any(name == one for _, one in given)]
    items: list[Item | None] = [
        factors.against_heavy_share(
            strata.by_heavy_share(campaign, names[:4]), report.result.factors
        )
    ]
    for name in names[:1]:
        items.append(factors.against_conditions(strata.of_subsets(details, name)))
        for method in [method for method in _BY_CONDITION if (method, name) in given][:1]:
            by_variable = {
                variable: strata.by_fifths(
                    campaign, method, [name], campaign.ambient.column(variable)
                )
                for variable in ("temperature", "rh", "wind_speed")
            }
            items.append(factors.against_conditions(by_variable))
    items += [
        factors.by_hour(details, names),
        tables.valid_models(details),
    ]
    return items, "That needs a fleet factor, and weather or counts of light and heavy vehicles."


def _comparison(found: Sequence[Factor]) -> tuple[list[Item | None], str]:
    ours = {(one.quantity, one.unit) for one in found}
    theirs = [one for one in PUBLISHED if (one.quantity, one.unit) in ours]
    rows = [
        (p.study, name_of(p.quantity), fleet_name(p.fleet), p.value, unit(p.unit)) for p in theirs
    ]
    headings = ("Study", "Quantity", "Vehicles", "Factor", "Unit")
    table = Table("Published factors", headings, rows, SOURCES, is_folded=True)
    items: list[Item | None] = [*factors.beside_published(found, theirs), table if rows else None]
    return items, "The studies have none of this campaign's factors."
