"""A new file format needs one module and one entry in a list, as `files.formats` says."""

from types import ModuleType

import pytest

from kerbwatch.files import formats, reader
from kerbwatch.model.errors import InputError
from tests.support.manual import docstring_examples

LOG = "#PNLOG\n2026-03-01T08:00 12500\n2026-03-01T08:10 30000\n"


def test_the_docstrings_module_is_used_once_it_is_listed(read, monkeypatch):
    with pytest.raises(InputError):
        read(LOG)
    module = ModuleType("pnlog")
    exec(*docstring_examples(formats), vars(module))
    monkeypatch.setattr(reader, "FORMATS", (module, *reader.FORMATS))
    found = read(LOG, "timezone=UTC+1")
    assert (found.times, found["pn"]) == (["2026-03-01 06:50", "2026-03-01 07:00"], [12.5, 30])
