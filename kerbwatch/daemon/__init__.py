"""The running station: the acquirer, the processor, and their links to MQTT and InfluxDB."""
