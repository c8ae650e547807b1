"""The four dashboards.

They list no pollutants. The menu of quantities and each unit are read from InfluxDB, so a declared
pollutant appears as soon as it has been written.

They open on the last day, or two for the factors, since longer periods can exceed InfluxDB 3 Core's
file limit. Until there is data, a panel says what it waits for, except that a heatmap says "No
data" and "By size" cannot find its field. A heatmap's colour is log10 of dN/dlogDp.
"""

from typing import Any

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.models import dashboard as model

from kerbwatch.views.figures.canvas import PLACE_COLOURS
from kerbwatch.views.grafana import factor_panels, health_panels
from kerbwatch.views.grafana.health_panels import ANALYSER, CHECK_DAYS, FLAG_DAYS, status_chart
from kerbwatch.views.grafana.panels import as_points, colour_override, line_chart, size_heatmap
from kerbwatch.views.grafana.queries import (
    BY_TIME,
    DATA_SOURCE,
    METHOD,
    NO_SIZE_CHANNELS,
    QUANTITY,
    SITES,
    SIZE_CHANNELS,
    STREET,
    TIME_RANGE,
    VALID,
    VALID_INTERVALS,
    InfluxQL,
    chosen,
    from_where,
    shown_period,
)
from kerbwatch.views.grafana.variables import (
    MEAN_OR_STATUS,
    factor_menus,
    multiple_choice,
    shared_variables,
    step_variable,
    tag_menu,
    unit_variable,
)

_TITLES = {
    "overview": "Overview",
    "factors": "Emission factors",
    "sizes": "Size distributions",
    "health": "Station health",
}
# Other variables, such as the quantity and the sites, mean something else on each dashboard.
_LINKED_VARIABLES = ("data", "station", "street")
_QUANTITY_AXIS = "$quantity ($unit)"
_NO_INCREMENT = "No increment in this period. It needs a whole interval of readings at both sites."


def dashboards() -> dict[str, model.Dashboard]:
    """Return the dashboards by the names of their files."""
    return {"overview": _overview(), "sizes": _sizes(), "factors": _factors(), "health": _health()}


def _dashboard(
    name: str, time_range: str, variables: list[Any], contents: list[Any]
) -> model.Dashboard:
    """Return a dashboard of these panels and rows, with what all dashboards share.

    InfluxDB 3 Core searches at most 432 files of a measurement, which limits `time_range`. Means
    make up to two files in ten minutes, and factors one.
    """
    builder = (
        dashboard.Dashboard(_TITLES[name])
        .uid(f"kerbwatch-{name}")
        .tags(["kerbwatch"])
        .timezone("utc")
        .time(f"now-{time_range}", "now")
        .refresh("1m")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .links([_link(other) for other in _TITLES if other != name])
        .annotations(_annotations())
        .variables([*shared_variables(), *variables])
    )
    for number, content in enumerate(contents, 1):
        if isinstance(content, dashboard.Row):
            builder.with_row(content.id(number))
        else:
            builder.with_panel(content.id(number))
    built = builder.build()
    # The SDK writes this key of a later Grafana, where it would hide these in a menu.
    for control in (*(built.links or ()), *(built.annotations.list_val or ())):
        control.placement = None
    return built


def _link(name: str) -> dashboard.DashboardLink:
    choices = "&".join(f"${{{variable}:queryparam}}" for variable in _LINKED_VARIABLES)
    link = dashboard.DashboardLink(_TITLES[name]).type(model.DashboardLinkType.LINK)
    return link.icon("dashboard").url(f"/d/kerbwatch-{name}?{choices}")


def _annotations() -> list[Any]:
    """Return the marks on every chart over time. Grafana reads `text` and `timeEnd`."""
    not_routine = "(kind != 'scaling' OR author != '')"
    log = from_where("log", VALID, not_routine, TIME_RANGE)
    overlapping = (shown_period(FLAG_DAYS), "until > ${__from}")
    flagged = from_where("exclusion", VALID, *overlapping)
    place = "GROUP BY site, instrument"
    layers = (
        ("Site log", "blue", f"SELECT text {log} {place}"),
        ("Flagged periods", "orange", f"SELECT until AS timeEnd, reason AS text {flagged} {place}"),
    )
    columns: dict[str, Any] = {
        "title": dashboard.AnnotationEventFieldMapping().value("instrument"),
        "tags": dashboard.AnnotationEventFieldMapping().value("site"),
    }
    return [
        dashboard.AnnotationQuery()
        .name(name)
        .datasource(DATA_SOURCE)
        .enable(True)
        .icon_color(colour)
        .mappings(columns)
        .target(InfluxQL(query, is_table=True))
        for name, colour, query in layers
    ]


def _overview() -> model.Dashboard:
    both_sites = _increments("mean(kerbside) AS kerbside, mean(background) AS background")
    sites = line_chart("Kerbside against background", _QUANTITY_AXIS, both_sites, _NO_INCREMENT)
    for place in ("kerbside", "background"):
        sites.override_by_name(place, [colour_override(PLACE_COLOURS[place])])

    any_wind = _increments('mean(value) AS "any wind"')
    increment = (
        line_chart("Increment", _QUANTITY_AXIS, any_wind, _NO_INCREMENT)
        .with_target(_increments('mean(value) AS "in the sector"', "in_sector = true", ref_id="B"))
        .override_by_name("any wind", [colour_override("#888888")])
    )
    variables = [
        *factor_menus(),
        multiple_choice(tag_menu("site", "mean")),
        tag_menu("quantity", "mean", NO_SIZE_CHANNELS, default="nox"),
        tag_menu("means", "mean", tag="interval", default="1min").label("Means of"),
        step_variable("means_step", "mean", "means"),
        unit_variable("unit", "mean", QUANTITY),
    ]
    counts = "quantity =~ /^(ldv|hdv|traffic)$/"
    # The mean of two directions is not the mean of their degrees.
    direction = _means("Wind direction", "From (degrees)", "quantity = 'wind_direction'", "last")
    contents = [
        factor_panels.headline(),
        health_panels.computers_now("Does anything need attention?"),
        _means("Each site", _QUANTITY_AXIS, QUANTITY),
        _means("Traffic", "Vehicles (1/h)", counts, alias="$tag_quantity at $tag_site").min(0),
        factor_panels.changes(),
        sites,
        increment,
        _means("Wind speed", "Speed (m/s)", "quantity = 'wind_speed'").min(0),
        as_points(direction).min(0).max(360),
    ]
    return _dashboard("overview", "24h", variables, contents)


def _increments(fields: str, *conditions: str, ref_id: str = "A") -> InfluxQL:
    source = from_where("increment", STREET, QUANTITY, *VALID_INTERVALS, *conditions)
    return InfluxQL(f"SELECT {fields} {source} {BY_TIME} fill(null)", "$col", ref_id=ref_id)


def _means(
    title: str, axis: str, quantity: str, function: str = "mean", alias: str = "$tag_site"
) -> Any:
    """Chart each site's means of the chosen length, which are at first those of a minute."""
    source = from_where("mean", quantity, SITES, VALID, chosen("interval", "means"), TIME_RANGE)
    query = f"SELECT {function}(value) {source} {BY_TIME}, site, quantity fill(null)"
    when_empty = (
        'No means of this length in this period. For sizers and imported files, set "Means of" to'
        " the analysis interval."
    )
    panel = line_chart(title, axis, InfluxQL(query, alias), when_empty, "$means_step")
    return panel.max_data_points(1500)  # so that a day has a step of one minute


def _sizes() -> model.Dashboard:
    scans = from_where("spectrum", SITES, VALID, TIME_RANGE)
    means = from_where("mean", SIZE_CHANNELS, SITES, *VALID_INTERVALS)
    increment = from_where("increment", STREET, SIZE_CHANNELS, *VALID_INTERVALS)
    later = "They appear when the first whole interval has ended."
    at_each_site = [
        size_heatmap("Scans at $site", scans, "15m", "As reported, without later corrections."),
        size_heatmap("Means at $site", means, "$step", later),
    ]
    contents = [
        *(heatmap.repeat("site").repeat_direction("h").max_per_row(2) for heatmap in at_each_site),
        size_heatmap("Increments", increment, "$step", later),
    ]
    sites = multiple_choice(tag_menu("site", "(mean|spectrum)", "diameter != ''"))
    return _dashboard("sizes", "24h", [sites], contents)


def _factors() -> model.Dashboard:
    variables = [
        *factor_menus(),
        tag_menu("quantity", "factor", STREET, METHOD, NO_SIZE_CHANNELS, default="pn"),
        multiple_choice(tag_menu("fleet", "factor", STREET, METHOD)),
        unit_variable("unit", "factor", QUANTITY, STREET, METHOD),
        unit_variable("size_unit", "factor", SIZE_CHANNELS, STREET, METHOD),
    ]
    # Without data this kind of panel shows an error, so it is in a row that starts closed.
    by_size = dashboard.Row("By size, once a sizer has factors").collapsed(True)
    contents = [
        factor_panels.latest_factors(),
        factor_panels.current_cautions(),
        factor_panels.factor_over_time(),
        factor_panels.changes(),
        factor_panels.withheld_factors(),
        by_size.with_panel(factor_panels.factor_by_size().id(100)),
    ]
    return _dashboard("factors", "2d", variables, contents)


def _health() -> model.Dashboard:
    variables = [
        multiple_choice(tag_menu("site", MEAN_OR_STATUS)),
        tag_menu("analyser", "check", SITES, tag="instrument", days_before=CHECK_DAYS),
        tag_menu("gas", "check", ANALYSER[0], tag="quantity", days_before=CHECK_DAYS),
        unit_variable("gas_unit", "check", *ANALYSER, days_before=CHECK_DAYS),
    ]
    contents = [
        health_panels.computers_now("Computers now"),
        health_panels.instrument_states(),
        health_panels.instruments_now(),
        health_panels.coverage(),
        health_panels.intervals_with_flags(),
        health_panels.drift_chart("zero"),
        health_panels.drift_chart("span"),
        health_panels.control_chart("zero"),
        health_panels.control_chart("span"),
        status_chart("Backlog", "Blocks, or the processor's rows", "max(backlog)").min(0),
        status_chart("Disk", "Free (%)", "min(disk_free) * 100").min(0).max(100),
        status_chart("Clock", "Ahead of the processor (s)", "last(clock_offset_s)"),
        health_panels.flagged_periods(),
    ]
    return _dashboard("health", "24h", variables, contents)
