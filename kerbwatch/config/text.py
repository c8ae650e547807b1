"""Reading a text file as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from kerbwatch.model.errors import InputError


def read_text(path: Path, fallback: str = "") -> str:
    """The file's text with Unix line ends. UTF-8, or UTF-16 where a byte-order mark says so.

    `fallback` is an encoding for files in which only the ASCII matters.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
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
