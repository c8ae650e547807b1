"""Drivers of gas analysers."""
