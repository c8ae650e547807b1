"""Measures what road traffic emits. The public interface is the `kerbwatch` command."""
