"""MQTT: topics and payloads, the connection to a broker, and the embedded broker."""
