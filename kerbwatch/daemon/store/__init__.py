"""The processor's SQLite store of readings and results."""
