"""Measures what road traffic really emits.

`read`, `analyse` and `Station` are the Python interface; docs/reference/python.md describes it.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kerbwatch.api import InputError, Result, Station, analyse, read

__all__ = ["InputError", "Result", "Station", "analyse", "read"]

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        """Import the interface on first use. It needs pandas, which an acquirer never loads."""
        if name not in __all__:
            raise AttributeError(f"module 'kerbwatch' has no attribute {name!r}")
        from kerbwatch import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return __all__
