"""Generates the manual's reference pages from the code. `make docs` runs it; the wheel lacks it."""
