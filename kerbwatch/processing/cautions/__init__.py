"""Checks of the assumptions behind a factor.

docs/reference/cautions.md lists them for the user, and docs/proven.md has their error rates.
"""
