"""Weather-adjusted change and trend.

`weeks` takes the weather out, `steps` fits the step, and `dates` searches for it. docs/proven.md
has the error rates.
"""
