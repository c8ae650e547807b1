"""Times for the frames of a stream, which arrive with jitter and sometimes in bursts."""

from typing import Any

from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample

_RATE_PERIOD_MS = 5000  # long enough to even out bursts


class StreamStamps:
    def __init__(self, interval_ms: int) -> None:
        self._interval_ms = interval_ms
        self._last_ms: int | None = None
        self._counted_from_ms = self._counted = 0
        self._before_ms = 0.0
        self.measured_interval_ms: float | None = None

    def hear(
        self, driver: Driver[Any], frames: list[bytes], arrival_ms: int
    ) -> tuple[list[tuple[int, Sample]], list[ProtocolError]]:
        """The samples in frames that arrived together, with their times, and what was damaged."""
        samples, errors = [], []
        for frame in frames:
            try:
                if sample := driver.hear(frame, arrival_ms):
                    samples.append(sample)
            except ProtocolError as error:
                errors.append(error)
        self._counted += len(errors)  # they show the rate too
        if not samples or samples[0].time_ms is not None:
            return [(arrival_ms, sample) for sample in samples], errors
        return list(zip(self.stamp(arrival_ms, len(samples)), samples, strict=True)), errors

    def stamp(self, arrival_ms: int, frames: int) -> list[int]:
        """Times for frames that arrived together: the last was sent now, the others before it.

        A frame within a third of an interval of its expected time gets that time, so that jitter
        does not count as lost coverage. No two frames share a time, since InfluxDB would merge
        them; only a clock that was set back makes the times fall.
        """
        if self._last_ms is not None and arrival_ms < self._last_ms - 10 * self._interval_ms:
            self._last_ms = None
        self._measure(arrival_ms, frames)
        times = []
        for behind in range(frames - 1, -1, -1):
            time_ms = arrival_ms - behind * self._interval_ms
            if self._last_ms is not None:
                expected_ms = self._last_ms + self._interval_ms
                on_time = abs(time_ms - expected_ms) <= self._interval_ms / 3
                time_ms = expected_ms if on_time else max(time_ms, self._last_ms + 1)
            times.append(time_ms)
            self._last_ms = time_ms
        return times

    def _measure(self, arrival_ms: int, frames: int) -> None:
        self._counted += frames
        if self._last_ms is None or abs(arrival_ms - self._counted_from_ms) >= _RATE_PERIOD_MS:
            if self._last_ms is not None:
                # One pause is not yet another rate.
                measured_ms = (arrival_ms - self._counted_from_ms) / self._counted
                self.measured_interval_ms = min(measured_ms, self._before_ms or measured_ms)
                self._before_ms = measured_ms
            self._counted_from_ms, self._counted = arrival_ms, 0
