"""A cache of decoded series, since two lengths of means and the InfluxDB feed each read them."""

from kerbwatch.daemon.store.encoding import decode_series
from kerbwatch.model.readings import Series

_MAX_CELLS = 500_000  # about 16 MB
_CELLS_PER_COLUMN = 6
_MIN_BYTES = 4000  # smaller blobs, such as one scan's, decode too quickly to be worth caching


class SeriesCache:
    """Keeps the latest stored or decoded series. The blob is the key, so no entry can go stale."""

    def __init__(self) -> None:
        self._by_blob: dict[bytes, Series] = {}
        self._cells = 0

    def decode(self, blob: bytes) -> Series:
        series = self._by_blob.get(blob)
        if series is None:
            series = decode_series(blob)
            self.add(blob, series)
        return series

    def add(self, blob: bytes, series: Series) -> None:
        if len(blob) >= _MIN_BYTES and blob not in self._by_blob:
            self._by_blob[blob] = series
            self._cells += _size(series)
        while self._cells > _MAX_CELLS:
            oldest = next(iter(self._by_blob))
            self._cells -= _size(self._by_blob.pop(oldest))


def _size(series: Series) -> int:
    """A column's name and list take the room of several cells, and a spectrum has many columns."""
    return series.cells + _CELLS_PER_COLUMN * len(series.values)
