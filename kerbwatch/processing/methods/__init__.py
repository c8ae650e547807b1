"""The emission-factor methods. Each is a function from a campaign to an outcome.

docs/methods.md describes them, and says how to add one.
"""
