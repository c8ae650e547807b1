"""Reading a text file as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from kerbwatch.model.errors import InputError


def read_text(path: Path, fallback: str = "") -> str:
    """Return a file's text with Unix line ends, or raise `InputError`.

    The file is UTF-8, or UTF-16 if a byte-order mark says so. If it is neither, the encoding
    `fallback` is used, which suits files in which only the ASCII characters matter.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        if not fallback:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: not UTF-8 text; save the file as UTF-8"
            ) from None
        text = data.decode(fallback)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds a zero byte; save the file as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")
