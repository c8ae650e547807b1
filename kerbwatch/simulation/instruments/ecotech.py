"""An Ecotech EC9800 or Serinus analyser, or a Monitor Labs 9800, using its text protocol."""

from collections.abc import Sequence

from kerbwatch.simulation.instruments import AirSource, Setup
from kerbwatch.simulation.instruments.gas_bench import GasBench
from kerbwatch.simulation.instruments.lines import LineBuffer

_ACK, _NAK = b"\x06", b"\x15"
_MODE_BITS = {"sample": 0, "zero": 1 << 4, "span": 1 << 3}
_PPM_BIT = 1 << 1


class Ecotech:
    """The analyser. It reports ppm, or mg/m³ if `mass_units` is set.

    The bits of `faults` are added to the status word. The number of decimals and the order of three
    gases are unconfirmed, so both are options.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        gases: Sequence[str] = ("co",),
        instrument_id: int = 1,
        decimals: int = 3,
        noisy: bool = True,
    ) -> None:
        if sorted(gases) not in (["co"], ["o3"], ["no", "no2", "nox"]):
            raise ValueError(f"gases must be co, o3, or no, no2 and nox in any order, not {gases}")
        if not 0 <= instrument_id <= 999:
            raise ValueError(f"instrument_id must be 0 to 999, not {instrument_id}")
        self.bench = GasBench(air, seed, lambda gas: f"ecotech {gas}", noisy=noisy)
        self.faults = 0
        self.mass_units = False
        self._gases = tuple(gases)
        self._id = f"{instrument_id:03d}"
        self._decimals = decimals
        self._lines = LineBuffer()

    def receive(self, data: bytes, time_s: float) -> bytes:
        self.bench.advance(time_s)
        return b"".join(self._execute(line, time_s) for line in self._lines.feed(data))

    def emit(self, time_s: float) -> bytes:
        self.bench.advance(time_s)
        return b""

    def _execute(self, line: str, time_s: float) -> bytes:
        match line.split(","):
            case ["DCONC", self._id]:
                return self._concentrations(time_s)
            case [("DZERO" | "DSPAN") as command, self._id]:
                return _ACK if self.bench.switch(command[1:].lower(), time_s) else _NAK
            case ["ABORT", self._id]:
                self.bench.switch("sample", time_s)  # no reply is documented
        return b""

    def _concentrations(self, time_s: float) -> bytes:
        unit = "mg/m3" if self.mass_units else "ppm"
        values = (self.bench.read(gas, unit, time_s) for gas in self._gases)
        status = self.faults | _MODE_BITS[self.bench.mode] | (0 if self.mass_units else _PPM_BIT)
        # Unconfirmed: three gases are separated by spaces.
        text = " ".join(f"{value:.{self._decimals}f}" for value in values)
        return f"{text} {status:04X}\r\n".encode()


def _create(setup: Setup) -> Ecotech:
    settings = setup.settings
    return Ecotech(setup.air, setup.seed, gases=settings.order, instrument_id=settings.id)


SIMULATORS = {
    "ecotech-9810": _create,
    "ecotech-9830": _create,
    "ecotech-9841": _create,
    "ecotech-serinus10": _create,
    "ecotech-serinus30": _create,
    "ecotech-serinus40": _create,
    "monitorlabs-9810": _create,
    "monitorlabs-9830": _create,
    "monitorlabs-9841": _create,
}
