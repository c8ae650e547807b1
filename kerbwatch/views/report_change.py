"""The report's sections on change: first the verdicts, and then the evidence for them.

In `result.figures`, every change is in `all-changes`. NOx at the kerbside has
`nox-concentration-adjusted`, `nox-concentration-measured-and-expected` and
`nox-concentration-tested-at-other-dates`. The other series have `increment` or `ratio-to-nox` in
place of `concentration`.
"""

from collections import Counter
from collections.abc import Sequence

from kerbwatch.analysis.input_checks import TIMES_WARNING
from kerbwatch.analysis.result import StreetResult
from kerbwatch.views import change_words
from kerbwatch.views.change_series import SeriesChanges, changes_by_series, is_clear
from kerbwatch.views.document import (
    Badge,
    Cell,
    Folded,
    ReportSection,
    Statement,
    Statements,
    Table,
)
from kerbwatch.views.figures import changes as figures
from kerbwatch.views.labels import unit_label
from kerbwatch.views.report_sections import Report
from kerbwatch.views.tables import table_folded_if_long

_TITLE = "Did it change?"
_WEEKLY_COLUMNS = {
    "week": "Week from (UTC)",
    "n": "Hours",
    "observed": "Measured",
    "expected": "Expected without the step",
    "adjusted": "Adjusted",
    "fitted": "Best fit",
    "without_change": "Best fit without the step",
}


def change_sections(report: Report) -> list[ReportSection]:
    """Return no section unless the method was chosen."""
    result = report.result
    if "change" not in result.campaign.settings.methods:
        return []
    withheld = [one for one in result.withheld if one.method == "change"]
    not_tested = _statements("What could not be tested, and why", change_words.not_tested(withheld))
    if not result.changes:
        return [ReportSection(_TITLE, [not_tested], paragraphs=["This record cannot tell."])]
    sections = []
    for name in dict.fromkeys(change.name for change in result.changes):
        # A station file's interventions each get their own sections.
        tested, suffix = changes_by_series(result, name), f" ({name})" if name else ""
        sections += [_verdicts(result, tested, not_tested, suffix), _evidence(tested, suffix)]
    return sections


def _verdicts(
    result: StreetResult,
    tested: Sequence[SeriesChanges],
    not_tested: Statements | None,
    suffix: str,
) -> ReportSection:
    pairs = [(series, change) for series in tested for change in series.changes]
    # A note that most verdicts have is stated once, and not under each of them.
    counts = Counter(note for _, change in pairs for note in change.notes)
    shared_notes = [note for note, count in counts.items() if count > max(1, len(pairs) / 2)]
    clear: list[Statement] = []
    unclear: list[Statement] = []
    for series, change in pairs:
        statements = clear if is_clear(change) else unclear
        statements.append(change_words.verdict(series, change, shared_notes))
    answer = list(change_words.short_answer(tested))
    for text in result.remarks:
        if TIMES_WARNING in text:
            answer.append(Statement(text, Badge("Take care", "critical")))
    limits = list(change_words.limits(tested, result.campaign, shared_notes))
    items = [
        _statements("In short", answer),
        _statements("What changed", clear),
        _statements("What shows no clear change", unclear),
        not_tested,
        _statements("What each kind of result tells", change_words.measures(tested)),
        _statements("How far to trust the answer", limits),
    ]
    return ReportSection(_TITLE + suffix, items, paragraphs=[change_words.question(tested)])


def _statements(title: str, statements: Sequence[Statement]) -> Statements | None:
    return Statements(title, statements) if statements else None


def _evidence(tested: Sequence[SeriesChanges], suffix: str) -> ReportSection:
    # Only one series starts unfolded, so that the page stays short however many there are.
    shown = next((series for series in tested if series.has_clear_change), tested[0])
    trends = _trends(tested)
    items = [
        figures.overview(tested),
        *(_figures_of(series, is_open=series is shown) for series in tested),
        trends,
        _skill(tested),
        _numbers(tested),
        _weeks(tested),
    ]
    text = (
        "The first figure has all the verdicts. Click on a name below it for the data behind one."
    )
    if not trends:
        text += " The record is too short to give a trend in per cent a year."
    return ReportSection(f"The evidence{suffix}", items, paragraphs=[text])


def _figures_of(series: SeriesChanges, is_open: bool) -> Folded | None:
    drawn = (
        figures.adjusted(series),
        figures.measured_and_expected(series),
        figures.other_dates(series),
    )
    if not any(drawn):
        return None
    verdicts = ", then ".join(change.verdict for change in series.changes)
    return Folded(f"{series.name}: {verdicts}", [one for one in drawn if one], is_open)


def _trends(tested: Sequence[SeriesChanges]) -> Table | None:
    rows = []
    for series in tested:
        for trend in series.records("trend"):
            numbers = [trend.get(key) for key in ("percent_per_year", "low", "high")]
            if None not in numbers:
                words = change_words.trend(trend["percent_per_year"], trend["low"], trend["high"])
                rows.append([series.name, words, *numbers])
    headings = (
        "What was tested",
        "In words",
        "Trend (% a year)",
        "95 % from (% a year)",
        "95 % to (% a year)",
    )
    caption = "The gradual change over the whole record, apart from the steps above."
    return table_folded_if_long("The trend over the years", headings, rows, caption)


def _skill(tested: Sequence[SeriesChanges]) -> Table | None:
    keys = "unadjusted_error_percent", "weekly_error_percent", "weeks"
    rows = [
        [series.name, *(skill.get(key) for key in keys)]
        for series in tested
        for skill in series.records("held_out_weeks")
    ]
    basis = "its weather" if tested[0].is_adjusted_for_wind else "its hours and days"
    caption = (
        f"As a check, each week was predicted from {basis}, with effects learnt only from other"
        " weeks. The further the typical miss drops from the first column to the second, the more"
        " the adjustment helps. It does little for a ratio, which hardly depends on the weather."
    )
    headings = (
        "What was tested",
        "Typical miss, unadjusted (%)",
        "Typical miss, adjusted (%)",
        "Weeks",
    )
    return table_folded_if_long("How well the adjustment predicts", headings, rows, caption)


def _numbers(tested: Sequence[SeriesChanges]) -> Table:
    rows: list[list[Cell]] = [
        [
            *(series.name, series.date(change.at_ms), change.verdict),
            *(change.before, change.after, unit_label(change.unit)),
            *(change.percent, change.low, change.high, change.detectable_percent),
            *(change.weeks_before, change.weeks_after),
        ]
        for series in tested
        for change in series.changes
    ]
    headings = (
        *("What was tested", "Date", "Verdict", "Level before", "Level after", "Unit"),
        *("Change (%)", "95 % from (%)", "95 % to (%)", "Fall that would show (%)"),
        *("Weeks before", "Weeks after"),
    )
    caption = "Before and after are the adjusted levels on the two sides of the step."
    return Table("The verdicts in numbers", headings, rows, caption, is_folded=True)


def _weeks(tested: Sequence[SeriesChanges]) -> Table | None:
    rows = [
        [series.name, unit_label(week["unit"]), *(week.get(key) for key in _WEEKLY_COLUMNS)]
        for series in tested
        for week in series.records("adjusted_week")
    ]
    if not rows:
        return None
    headings = ("What was tested", "Unit", *_WEEKLY_COLUMNS.values())
    caption = "The numbers behind these figures, with a row for each week, are in the CSV file."
    return Table("Weekly levels", headings, rows, caption, is_download_only=True)
