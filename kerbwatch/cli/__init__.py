"""The `kerbwatch` command."""
