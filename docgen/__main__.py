"""Writes the generated pages that are committed."""

import sys

from docgen.pages import REFERENCE, committed_pages

try:
    for name, text in committed_pages().items():
        (REFERENCE / name).write_text(text)
except ValueError as error:
    sys.exit(str(error))
