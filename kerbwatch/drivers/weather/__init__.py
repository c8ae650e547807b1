"""Drivers of anemometers and weather sensors."""
