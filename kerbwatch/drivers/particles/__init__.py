"""Drivers of particle counters, mass monitors and black carbon monitors."""
