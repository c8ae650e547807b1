"""A computer's clock that can be wrong."""

from kerbwatch.daemon.health.clock import SystemClock


class OtherComputer(SystemClock):
    """Runs in real time, `ahead_ms` ahead of the true time."""

    def __init__(self, name, ahead_ms=0, synchronised=False):
        self.computer, self.ahead_ms, self.synchronised = name, ahead_ms, synchronised

    def now_ms(self):
        return super().now_ms() + self.ahead_ms

    def is_synchronised(self):
        return self.synchronised
