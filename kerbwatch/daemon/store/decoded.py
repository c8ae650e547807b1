"""Stored series, decoded. The means of two lengths and InfluxDB's feed each read every one."""

import zlib

import msgspec

from kerbwatch.model.readings import Series

_MOST_CELLS = 500_000  # about 16 MB
_FEWEST_BYTES = 2000  # a shorter one is as quickly decoded again
_SERIES = msgspec.msgpack.Decoder(Series)


class Decoded:
    """It keeps the latest by their content, so nothing in it can go out of date."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Series] = {}
        self._cells = 0

    def __call__(self, blob: bytes) -> Series:
        if (series := self._kept.get(blob)) is None:
            series = _SERIES.decode(zlib.decompress(blob))
            if len(blob) >= _FEWEST_BYTES:
                self._kept[blob] = series
                self._cells += series.cells
            while self._cells > _MOST_CELLS:
                self._cells -= self._kept.pop(next(iter(self._kept))).cells
        return series
