"""A campaign as one HTML file that needs nothing else."""

import base64
import hashlib
from html import escape
from pathlib import Path

import msgspec

from kerbwatch.files.export.output import refuse_to_overwrite, write_text
from kerbwatch.model.time import format_duration
from kerbwatch.views.document import (
    STATIC,
    Figure,
    Spec,
    as_html,
    plotly_script,
    slug,
    spec_with_watermark,
)
from kerbwatch.views.labels import format_minute
from kerbwatch.views.report_factors import factor_sections
from kerbwatch.views.report_sections import Report, measurement_sections, methods_section


def as_page(report: Report, title: str = "", command: str = "") -> str:
    """The whole page. `command` is the command line that made it, if one did."""
    is_simulated = report.result.campaign.is_simulated
    sections = [
        *factor_sections(report),
        *measurement_sections(report),
        methods_section(report, command),
    ]
    specs, body = [], []
    for section in sections:
        items = [item for item in section.items if item]
        body.append(f'<h2 id="{slug(section.title)}">{escape(section.title)}</h2>')
        body += [f"<p>{escape(text)}</p>" for text in section.paragraphs]
        if not items and section.if_empty:
            body.append(f'<p class="lacking">{escape(section.if_empty)}</p>')
        body.append('<div class="items">')
        for item in items:
            kind = "item narrow" if item.is_narrow else "item"
            body.append(f'<section class="{kind}">{as_html(item, is_simulated)}</section>')
            if isinstance(item, Figure):
                specs.append(spec_with_watermark(item, is_simulated))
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
        "period": f"{format_minute(period.from_ms)} to {format_minute(period.to_ms)} UTC,"
        f" in intervals of {format_duration(interval_ms)}",
        "style": "".join((STATIC / name).read_text("utf-8") for name in ("page.css", "report.css")),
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
        slug(item.title): spec_with_watermark(item, report.result.campaign.is_simulated)
        for section in (*factor_sections(report), *measurement_sections(report))
        for item in section.items
        if isinstance(item, Figure)
    }
