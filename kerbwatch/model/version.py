"""The version of kerbwatch. pyproject.toml takes it from here."""

VERSION = "0.1.0"
