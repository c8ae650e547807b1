"""The links that carry an instrument's bytes: serial, TCP, VISA and MQTT."""
