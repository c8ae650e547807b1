"""InfluxDB: the schema, and the writing of readings, results and statuses."""
