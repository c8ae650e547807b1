"""Generates the files in config/grafana. It needs Grafana's foundation SDK, a development tool."""
