"""Quantities, units, flags, readings and results. No I/O."""
