"""Checks of the assumptions behind a factor. docs/cautions.md has each rule and its error rate."""
