"""From a file's bytes to UTF-8 with Unix line ends, a few megabytes of whole lines at a time."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.lines import Chunk, as_chunk, whole_lines

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BYTES_WITHOUT_ZEROS = 4096  # at the start of a text


def read_text(source: Source) -> str:
    """Return the whole text of a small file."""
    return as_text(to_utf8(source, source.read_pieces()))


def as_text(chunks: Iterable[Chunk]) -> str:
    return "".join(chunk.tobytes().decode() for chunk in chunks)


def to_utf8(source: Source, pieces: Iterator[bytes]) -> list[Chunk]:
    """Return the text in chunks that end with a line feed, but for the last, which has none."""
    source.mark_used("encoding")
    source.mark_used("decimal")
    first = next(pieces, b"")
    pieces = chain([first], pieces)
    encoding = source.options.encoding or _detect_wide_encoding(first)
    if encoding:
        # Python decodes these piece by piece only after a byte order mark.
        name = codecs.lookup(encoding).name
        if name in ("utf-16", "utf-32") and _detect_wide_encoding(first) != name:
            pieces = chain(["".encode(name)], pieces)
        pieces = _recoded(source, pieces, encoding)
    chunks: list[Chunk] = []
    length = 0
    unusual = []  # the chunks that are not plain ASCII
    is_utf8 = True
    for text in whole_lines(pieces):
        text = text.rstrip(b"\0\x1a")  # padding, and the end-of-file character of DOS
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in text[: max(_BYTES_WITHOUT_ZEROS - length, 0)]:
            message = "this is neither a table of text nor an Excel workbook; save it as CSV"
            source.fail(None, message)
        if not text.isascii() or b"\0" in text:
            unusual.append(len(chunks))
            is_utf8 = is_utf8 and _is_utf8(text)
        chunks.append(as_chunk(text))
        length += len(text)
    # Only now is the encoding known, since a single byte anywhere can rule out UTF-8.
    if not is_utf8:
        source.note("not UTF-8, so read as Windows-1252; --encoding names another")
    for index in unusual:
        decoded = chunks[index].tobytes().decode("utf-8" if is_utf8 else "cp1252", "replace")
        if index == 0:
            decoded = decoded.lstrip("\ufeff")
        # A logger leaves zero bytes among its rows after a power cut.
        chunks[index] = as_chunk(decoded.replace("\0", "\ufffd").encode())
    return chunks


def _recoded(source: Source, pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(pieces, encoding):
            yield text.encode("utf-8", "replace")
    except UnicodeError:
        source.fail(None, f"it is not {encoding} text; name its encoding with --encoding")


def _is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeError:
        return False
    return True


def _detect_wide_encoding(data: bytes) -> str:
    """Return the encoding if it is UTF-16 or UTF-32, and otherwise an empty string."""
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(byte_order_mark):
            return encoding
    # In UTF-16 text that is mostly ASCII, every other byte is zero.
    sample = data[:400]
    even_zeros, odd_zeros = sample[0::2].count(0), sample[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > len(sample) / 4 and fewer < len(sample) / 20:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return ""
