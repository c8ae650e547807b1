"""Generates the files in config/grafana. It needs Grafana's foundation SDK, a development tool.

They are made for Grafana 12, and query in InfluxQL. `make grafana` writes them to config/grafana,
and a wheel has them in `kerbwatch/shipped/grafana`. `make test-grafana` runs their menus, queries
and transformations through Grafana's own libraries. Grafana's InfluxDB data source and its panels
are not published as libraries, so our own code stands in for those.
"""
