"""The kinds of panel that the dashboards use. A dashboard is 24 units wide."""

from collections.abc import Mapping
from typing import Any

from grafana_foundation_sdk.builders import common, heatmap, statetimeline, timeseries
from grafana_foundation_sdk.builders import table as table_panel
from grafana_foundation_sdk.models import common as enums
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.heatmap import HeatmapColorMode, HeatmapColorScale

from kerbwatch.views.grafana.queries import DATA_SOURCE, InfluxQL


def set_up(panel: Any, title: str, query: InfluxQL, width: int, height: int = 9) -> Any:
    """Set a panel's query, size and title. The title ends in "(real)" or "(SIMULATED)"."""
    panel = panel.title(f"{title} (${{data:text}})").datasource(DATA_SOURCE)
    return panel.with_target(query).span(width).height(height)


def line_chart(title: str, axis: str, query: InfluxQL, width: int = 12) -> timeseries.Panel:
    """Return a chart whose lines break at nulls, so that `fill(null)` shows gaps as gaps."""
    panel: timeseries.Panel = set_up(timeseries.Panel(), title, query, width)
    legend = common.VizLegendOptions().show_legend(True).placement(enums.LegendPlacement.BOTTOM)
    return (
        panel.axis_label(axis)
        .span_nulls(False)
        .show_points(enums.VisibilityMode.AUTO)
        .point_size(4)
        .legend(legend.display_mode(enums.LegendDisplayMode.LIST))
    )


def point_chart(title: str, axis: str, query: InfluxQL) -> timeseries.Panel:
    panel = line_chart(title, axis, query)
    return panel.draw_style(enums.GraphDrawStyle.POINTS).show_points(enums.VisibilityMode.ALWAYS)


def override(key: str, value: object) -> model.DynamicConfigValue:
    """Return a setting that applies to one series or column of a panel."""
    return model.DynamicConfigValue(key, value)


def colour_override(colour: str) -> model.DynamicConfigValue:
    return override("color", {"mode": "fixed", "fixedColor": colour})


def with_confidence_band(panel: Any) -> Any:
    """Shade the area between the panel's series `low` and `high`."""
    edge = [
        colour_override("#888888"),
        override("custom.lineWidth", 0),
        override("custom.pointSize", 2),
    ]
    shading = [override("custom.fillBelowTo", "low"), override("custom.fillOpacity", 25)]
    return (
        panel.unit("sci")
        .decimals(2)
        .show_points(enums.VisibilityMode.ALWAYS)
        .override_by_name("low", edge)
        .override_by_name("high", [*edge, *shading])
    )


def table(title: str, query: str, width: int = 24) -> table_panel.Panel:
    panel: table_panel.Panel = set_up(
        table_panel.Panel(), title, InfluxQL(query, is_table=True), width
    )
    return panel


def size_heatmap(title: str, source: str) -> heatmap.Panel:
    """Return a heatmap of dN/dlogDp over time. `source` is the query's FROM and WHERE clauses."""
    query = f"SELECT mean(value) {source} GROUP BY time($step), diameter fill(null)"
    # Grafana sorts the rows by number only if each series is named by its diameter alone.
    panel: heatmap.Panel = set_up(heatmap.Panel(), title, InfluxQL(query, "$tag_diameter"), 24)
    colours = heatmap.HeatmapColorOptions().mode(HeatmapColorMode.SCHEME).scheme("Viridis")
    return (
        panel.calculate(False)
        .rows_frame(
            heatmap.RowsHeatmapOptions().layout(enums.HeatmapCellLayout.UNKNOWN).value("dN/dlogDp")
        )
        .y_axis(
            heatmap.YAxisConfig()
            .axis_label("Diameter (nm)")
            .axis_placement(enums.AxisPlacement.LEFT)
        )
        .color(colours.scale(HeatmapColorScale.EXPONENTIAL).exponent(0.5).steps(64).min(0))
        .filter_values(heatmap.FilterValueRange().le(-1e12))  # the default would hide zeros as gaps
        .cell_gap(0)
        .show_legend()
    )


def timeline(title: str, query: InfluxQL, colours: Mapping[str, str]) -> statetimeline.Panel:
    """Return a bar over time for each series, in the colour of its state."""
    panel: statetimeline.Panel = set_up(statetimeline.Panel(), title, query, 24)
    results = {state: model.ValueMappingResult(color=colour) for state, colour in colours.items()}
    return panel.mappings([model.ValueMap(results)]).interval("20s").merge_values(True)
