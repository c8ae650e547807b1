"""The station file: schema, loading and error messages."""
