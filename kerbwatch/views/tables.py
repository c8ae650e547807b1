"""Results as tables of the report and the live page."""

from collections.abc import Iterator, Sequence

import numpy as np

from kerbwatch.config.methods import Settings
from kerbwatch.model.amendments import Mark, Period
from kerbwatch.model.quantities import is_from_sizer
from kerbwatch.model.results import Detail, Factor, Withheld
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing.sizes.spectra import commonest
from kerbwatch.views.document import Cell, Table, Toned
from kerbwatch.views.figures.factors import Truth
from kerbwatch.views.labels import fleet_name, moment, name_of, rank, unit, with_unit
from kerbwatch.views.methods_text import caveat
from kerbwatch.views.places import Places

_LONGEST_UNFOLDED = 24
_WORDS = {"low": "95 % from", "high": "to", "sd": "SD", "cov": "SD/mean", "r2": "r²", "u": "U"}
_WORDS |= {
    "n": "n",
    "p": "p",
    "r2_of_inverse": "r² of 1/D",
    "r_nox": "r with NOx",
    "r_bc": "r with BC",
    "with_co": "With CO",
    "ef_nox": "EF(NOx), g/km",
}
_TERMS = {
    "intercept": "Intercept",
    "temperature": "Temperature (K)",
    **{name: with_unit(name) for name in ("co", "pm10", "rh")},
}


def capture(places: Places, period: Period) -> Table:
    campaign = places.campaign
    possible = (period.to_ms - period.from_ms) / campaign.analysis.interval_ms
    frames = list(places.measured)
    if campaign.settings.sector:
        frames.append(("In the wind sector", frames[-1][1].rows(campaign.in_sector)))
    within = [f.rows(f.rows_between(period.from_ms, period.to_ms)) for _, f in frames]
    rows: list[list[Cell]] = [
        [
            name_of(name),
            *(100 * float(np.isfinite(f.column(name)).sum()) / possible for f in within),
        ]
        for name in places.quantities
    ]
    headings = ["Quantity", *(f"{site} (%)" for site, _ in frames)]
    caption = f"Valid intervals, of the period's {possible:.0f}."
    return Table("Data capture", headings, rows, caption, is_folded=len(rows) > _LONGEST_UNFOLDED)


def summary(places: Places, details: Sequence[Detail]) -> Table | None:
    found = {
        (d.about["quantity"], d.about["place"]): d.values for d in details if d.name == "summary"
    }
    headings, rows = ["Quantity", "Unit"], []
    for place in places.frames:
        headings += [f"{places.label(place)} mean", "median", "SD", "n"]
    for name in places.quantities:
        own = [found.get((name, place), {}) for place in places.frames]
        if any(own):
            row: list[Cell] = [name_of(name), unit(str(next(filter(None, own))["unit"]))]
            row += [one.get(key) for one in own for key in ("mean", "median", "sd", "n")]
            rows.append(row + [own[0].get("ratio_to_background")] * (len(own) > 1))
    has_both = len(places.frames) > 1
    settings = places.campaign.settings
    caption = "Each site over its own intervals; the increment over those of both"
    caption += ", in the wind sector." if settings.sector else "."
    if settings.both_sides:
        caption = (
            "In the two wind sectors: each side over its own intervals, the increment over both's."
        )
    headings += ["Sites' ratio"] * has_both
    caption = caption * has_both + _sizes_covered(places)
    return Table("Summary", headings, rows, caption.strip()) if rows else None


def _sizes_covered(places: Places) -> str:
    *others, last = places.frames.values()
    if (spectra := commonest(last.columns)) is None:
        return ""
    low_nm, *_, high_nm = spectra.grid.edges_nm
    both = ", and only while both sizers ran" * bool(others)
    return f" Sums over sizes hold only {low_nm:.3g} to {high_nm:.0f} nm{both}."


def correlations(places: Places, details: Sequence[Detail]) -> Iterator[Table]:
    for place in places.frames:
        r: dict[tuple[str, str], Cell] = {}
        for one in (d for d in details if d.name == "correlation" and d.about["place"] == place):
            pair = one.about["quantity"], one.about["against"]
            r[pair] = r[pair[1], pair[0]] = Toned(float(one.values["r"]))
        if names := sorted({name for name, _ in r}, key=rank):
            rows = [[name_of(a), *(r.get((a, b)) for b in names)] for a in names]
            headings = ["Pearson's r", *map(name_of, names)]
            yield Table(f"Correlations: {places.label(place)}", headings, rows)


def factors(found: Sequence[Factor], settings: Settings, truth: Truth | None) -> Iterator[Table]:
    headings = ["Quantity", "Vehicles", "Factor", "95 % from", "to", "Unit", "n"]
    tables: dict[tuple[str, str], list[list[Cell]]] = {}
    for f in sorted(found, key=lambda f: (f.diameter_nm or 0, rank(f.quantity))):
        is_part = is_from_sizer(f.quantity) and f.quantity != "pn_sizer"
        part = ", size classes and modes" if is_part else ""
        row: list[Cell] = [name_of(f.quantity), fleet_name(f.fleet), f.value, f.low, f.high]
        row += [unit(f.unit), f.n, *([truth(f)] if truth else [])]
        part = ", size channels as dEF/dlogDp" if f.diameter_nm else part
        tables.setdefault((f.method, part), []).append(row)
    for method in dict.fromkeys(one.method for one in found):
        for part, rows in ((part, rows) for (own, part), rows in tables.items() if own == method):
            title = f"Factors: {method}{part}"
            caption = caveat(method, settings) * (not part)
            yield Table(
                title, headings + ["Truth"] * bool(truth), rows, caption, is_folded=bool(part)
            )


def withheld(found: Sequence[Withheld]) -> Table | None:
    by_reason: dict[tuple[str, str, str], dict[str, None]] = {}
    for one in found:
        name = "size channels" if channel_diameter(one.quantity) else name_of(one.quantity)
        by_reason.setdefault((one.method, fleet_name(one.fleet), one.reason), {})[name] = None
    rows = [(m, fleet, ", ".join(names), why) for (m, fleet, why), names in by_reason.items()]
    headings = ("Method", "Vehicles", "Quantities", "Why there is no factor")
    return Table("Withheld", headings, rows, is_folded=len(rows) > 12) if rows else None


def of_details(
    places: Places, title: str, details: Sequence[Detail], name: str, caption: str = ""
) -> Table | None:
    own = [
        one.about | one.values
        for one in details
        if one.name == name and not channel_diameter(one.about.get("quantity", ""))
    ]
    hidden = {"method"} if len({row.get("method") for row in own}) < 2 else set()
    keys = list(dict.fromkeys(key for row in own for key in row if key not in hidden))
    shown = {"quantity": name_of, "unit": unit, "fleet": fleet_name, "place": places.label}
    rows = [
        [shown[k](str(row[k])) if k in shown and k in row else row.get(k) for k in keys]
        for row in own
    ]
    headings = [_WORDS.get(key) or _heading(key) for key in keys]
    return Table(title, headings, rows, caption, is_folded=len(rows) > 12) if rows else None


def valid_models(details: Sequence[Detail]) -> Table | None:
    """A row for each term of each model."""
    rows: list[list[Cell]] = []
    for one in (one for one in details if one.name == "regression" and one.values["is_valid"]):
        whole = [one.values.get(key) for key in ("rank", "n", "r2", "f", "p", "cp")]
        for term in ("intercept", *one.about["model"].split("-")):
            own = [one.values.get(f"{prefix}{term}") for prefix in ("", "t_", "p_")]
            rows.append([name_of(one.about["quantity"]), *whole, _TERMS[term], *own])
    headings = ("Quantity", "Rank", "n", "r²", "F", "p", "Cp", "Term", "Coefficient", "t", "p of t")
    caption = "The factor (km⁻¹) against ambient conditions, where every p is under 0.05."
    caption += " The subsets overlap, so p is too small; it is as the study has it."
    return (
        Table("Valid models", headings, rows, caption, is_folded=len(rows) > 12) if rows else None
    )


def _heading(key: str) -> str:
    symbol, _, rest = key.partition("_")
    words = f"{symbol} of {rest}" if symbol in ("r", "n") and rest else key.capitalize()
    return words.replace("_", " ")


def flagged(marks: Sequence[tuple[str, Mark]]) -> Table | None:
    """Each with its site's label."""
    rows = [
        (moment(m.from_ms), moment(m.to_ms), site, m.instrument or "all", m.reason or m.flag)
        for site, m in marks
    ]
    headings = ("From (UTC)", "To", "Site", "Instruments", "Reason")
    return Table("Flagged periods", headings, rows, is_folded=len(rows) > 12) if rows else None
