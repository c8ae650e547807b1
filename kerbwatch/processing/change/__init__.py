"""Weather-adjusted change and trend. docs/change.md has the method and its error rates."""
