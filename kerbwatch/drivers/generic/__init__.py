"""Drivers that the station file configures: lines of text, Modbus and MQTT."""
