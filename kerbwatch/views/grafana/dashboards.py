"""The four dashboards."""

from typing import Any

from grafana_foundation_sdk.builders import common, dashboard, trend
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as model

from kerbwatch.model.methods import DEFAULT_METHOD
from kerbwatch.views.figures.canvas import PLACES
from kerbwatch.views.grafana import parts
from kerbwatch.views.grafana.parts import InfluxQL, dots, every, hidden, lines, of, table
from kerbwatch.views.grafana.parts import tag_variable as tags

_NOW = "$timeFilter"
_VALID = ("valid = true", "\"interval\" = '$interval'", _NOW)
_STREET, _SITES = "street = '$street'", "site =~ /^$site$/"
_QUANTITY, _SIZES, _NO_SIZES = (
    "quantity = '$quantity'",
    "quantity = 'dndlogdp'",
    "quantity != 'dndlogdp'",
)
_WINDOW = (_STREET, "\"window\" = '$window'", "\"interval\" = '$interval'", _NOW)
_STEPS, _LATEST = "GROUP BY time($step)", "ORDER BY time DESC LIMIT 1"
_STATES = {"ok": "green", "checking": "blue", "starting": "blue", "flagged": "yellow"}
_STATES |= {"fault": "orange", "silent": "red", "unknown": "#888888"}


def dashboards() -> dict[str, dashboard.Dashboard]:
    return {"overview": _overview(), "sizes": _sizes(), "factors": _factors(), "health": _health()}


def _dashboard(
    name: str, title: str, since: str, variables: list[Any], panels: list[Any]
) -> dashboard.Dashboard:
    usual = [
        parts.data_variable(),
        tags("station", "mean"),
        tags("street", "factor"),
        tags("interval", "factor"),
        # Grafana and InfluxQL write 30min as 30m.
        hidden(tags("step", "factor", "\"interval\" = '$interval'", key="interval")).regex(
            r"/^(\d+[mh])/"
        ),
    ]
    others = dashboard.DashboardLink("kerbwatch").type(model.DashboardLinkType.DASHBOARDS)
    made = (
        dashboard.Dashboard(title)
        .uid(f"kerbwatch-{name}")
        .tags(["kerbwatch"])
        .timezone("utc")
        .time(f"now-{since}", "now")
        .refresh("1m")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.tags(["kerbwatch"]).include_vars(True))
        .variables([*usual, *variables])
    )
    for number, panel in enumerate(panels, 1):
        made.with_panel(panel.id(number))
    return made


def _unit(measurement: str, *conditions: str) -> Any:
    source = of(measurement, _QUANTITY, "valid = true", *conditions)
    return hidden(parts.variable("unit", f"SELECT last(unit) {source}"))


def _by_site(quantity: str) -> InfluxQL:
    source = of("mean", f"quantity = '{quantity}'", _SITES, *_VALID)
    return InfluxQL(f"SELECT last(value) {source} {_STEPS}, site fill(null)", "$tag_site")


def _overview() -> dashboard.Dashboard:
    def increments(fields: str, *more: str) -> InfluxQL:
        source = of("increment", _STREET, _QUANTITY, *_VALID, *more)
        return InfluxQL(f"SELECT {fields} {source} {_STEPS} fill(null)", "$col")

    both = increments("last(kerbside) AS kerbside, last(background) AS background")
    pair = lines("Kerbside against background", "$quantity ($unit)", both)
    for place in ("kerbside", "background"):
        pair.override_by_name(place, [parts.colour(PLACES[place])])
    counted = increments('last(value) AS "in the sector"', "in_sector = true")
    counts = of("mean", "quantity =~ /^(ldv|hdv|traffic)$/", _SITES, *_VALID)
    traffic = InfluxQL(
        f"SELECT last(value) {counts} {_STEPS}, site, quantity fill(null)",
        "$tag_quantity at $tag_site",
    )
    return _dashboard(
        "overview",
        "Overview",
        "2d",
        [
            every(tags("site", "mean")),
            tags("quantity", "mean", _NO_SIZES, usual="nox"),
            _unit("mean"),
        ],
        [
            pair,
            lines("Increment", "$quantity ($unit)", increments('last(value) AS "any wind"'))
            .with_target(InfluxQL(counted.query, "$col", ref_id="B"))
            .override_by_name("any wind", [parts.colour("#888888")]),
            lines("Each site", "$quantity ($unit)", _by_site("$quantity")),
            lines("Traffic", "Vehicles (1/h)", traffic).min(0),
            lines("Wind speed", "Speed (m/s)", _by_site("wind_speed")).min(0),
            dots(lines("Wind direction", "From (degrees)", _by_site("wind_direction")))
            .min(0)
            .max(360),
        ],
    )


def _sizes() -> dashboard.Dashboard:
    at_site = of("mean", _SIZES, "site = '${site:raw}'", *_VALID)
    return _dashboard(
        "sizes",
        "Size distributions",
        "2d",
        [every(tags("site", "mean", _SIZES))],
        [
            parts.size_heatmap("dN/dlogDp in 1/cm3 at $site", at_site)
            .repeat("site")
            .repeat_direction("v"),
            parts.size_heatmap(
                "dN/dlogDp in 1/cm3 of the increment", of("increment", _STREET, _SIZES, *_VALID)
            ),
        ],
    )


def _factors() -> dashboard.Dashboard:
    chosen = ("method = '$method'", "fleet = '${fleet:raw}'", *_WINDOW)
    ends = "last(value) AS factor, last(low) AS low, last(high) AS high"
    over_time = (
        f"SELECT {ends} {of('factor', _QUANTITY, 'valid = true', *chosen)} {_STEPS} fill(null)"
    )
    # The latest point whether or not it is withheld, so that no older value stands in for it.
    channels = f"{of('factor', _SIZES, *chosen)} GROUP BY diameter"
    by_size = f"SELECT value AS factor, low, high, reason {channels} {_LATEST}"
    listed = f"{of('factor', _NO_SIZES, *_WINDOW)} GROUP BY method, quantity, fleet"
    as_number = {"conversions": [{"targetField": "diameter", "destinationType": "number"}]}
    logarithmic = common.ScaleDistributionConfig().type(kinds.ScaleDistribution.LOG).log(10)
    spectrum = (
        parts.titled(trend.Panel(), "By size: $fleet", InfluxQL(by_size, is_table=True), 24)
        .with_transformation(model.DataTransformerConfig("convertFieldType", options=as_number))
        .x_field("diameter")
        .axis_label("dEF/dlogDp ($size_unit)")
        .override_by_name(
            "diameter",
            [
                parts.setting("custom.axisLabel", "Diameter (nm)"),
                parts.setting("custom.scaleDistribution", logarithmic.build()),
                parts.setting("unit", "none"),
            ],
        )
    )
    history = lines(
        "$quantity by $method, with its 95 % interval: $fleet",
        "Factor ($unit)",
        InfluxQL(over_time, "$col"),
        24,
    )
    latest = table(
        "Latest factors", f"SELECT value, low, high, unit, n, reason {listed} {_LATEST}", 12
    )
    of_method = (_STREET, "method = '$method'")
    size_unit = f"SELECT last(unit) {of('factor', _SIZES, 'valid = true', *of_method)}"
    return _dashboard(
        "factors",
        "Emission factors",
        "7d",
        [
            tags("method", "factor", _STREET, usual=DEFAULT_METHOD),
            tags("quantity", "factor", *of_method, _NO_SIZES, usual="pn"),
            tags("window", "factor", _STREET, usual="7d"),
            every(tags("fleet", "factor", *of_method)),
            _unit("factor", *of_method),
            hidden(parts.variable("size_unit", size_unit)),
        ],
        [
            *(
                parts.with_interval(one).repeat("fleet").repeat_direction("h")
                for one in (history, spectrum)
            ),
            latest.override_by_regexp(
                "^(value|low|high)$", [parts.setting("unit", "sci"), parts.setting("decimals", 2)]
            ),
            table(
                "Why a factor is withheld",
                f"SELECT reason FROM (SELECT last(reason) AS reason {listed})"
                " WHERE reason != '' GROUP BY method, quantity, fleet",
                12,
            ),
        ],
    )


def _health() -> dashboard.Dashboard:
    def of_roles(title: str, axis: str, field: str) -> Any:
        query = (
            f"SELECT {field} {of('status', _NOW)} GROUP BY time($__interval), role, site fill(null)"
        )
        return lines(title, axis, InfluxQL(query, "$tag_role $tag_site"), 8).interval("20s")

    def drift(gas: str) -> Any:
        source = of("check", _SITES, f"gas = '{gas}'", "valid = true", _NOW)
        query = InfluxQL(
            f'SELECT drift / "limit" {source} GROUP BY instrument, quantity',
            "$tag_instrument $tag_quantity",
        )
        steps = [
            model.Threshold(None, "red"),
            model.Threshold(-1, "green"),
            model.Threshold(1, "red"),
        ]
        return (
            dots(lines(f"Drift of the {gas} checks", "Drift over its limit", query))
            .thresholds(
                dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)
            )
            .thresholds_style(
                common.GraphThresholdsStyleConfig().mode(kinds.GraphThresholdsStyleMode.DASHED)
            )
            .axis_soft_min(-1.2)
            .axis_soft_max(1.2)
            .point_size(7)
            .time_from("30d")
        )

    instruments = of("instrument_status", _SITES, _NOW)
    states = f"SELECT last(state) {instruments} GROUP BY time($__interval), instrument fill(null)"
    means = of("mean", _SITES, _NO_SIZES, "\"interval\" = '$interval'", _NOW)
    coverage = f"SELECT min(coverage) * 100 {means} {_STEPS}, instrument fill(0)"
    flagged = f"SELECT last(flags) AS flags {means} AND flags != '' {_STEPS}, instrument fill(none)"
    return _dashboard(
        "health",
        "Station health",
        "24h",
        [every(tags("site", "mean"))],
        [
            parts.timeline(
                "State of the instruments", InfluxQL(states, "$tag_instrument"), _STATES
            ),
            table(
                "Instruments now",
                f"SELECT state, age_s, flags, reason {instruments} GROUP BY site, instrument"
                f" {_LATEST}",
                12,
            ),
            table(
                "Computers now",
                f"SELECT running, clock, problems {of('status', _NOW)} GROUP BY role, site"
                f" {_LATEST}",
                12,
            ),
            lines("Coverage", "Of an interval (%)", InfluxQL(coverage, "$tag_instrument"))
            .min(0)
            .max(100),
            table("Intervals with flags", flagged, 12),
            of_roles("Backlog", "Blocks, or the processor's rows", "max(backlog)").min(0),
            of_roles("Disk", "Free (%)", "min(disk_free) * 100").min(0).max(100),
            of_roles("Clock", "Ahead of the processor (s)", "last(clock_offset_s)"),
            drift("zero"),
            drift("span"),
            table(
                "Flagged periods",
                "SELECT until, site, instrument, flag, reason"
                f" {of('exclusion', _SITES, 'valid = true')}",
            ).override_by_name("until", [parts.setting("unit", "dateTimeAsIso")]),
        ],
    )
