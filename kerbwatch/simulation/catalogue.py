r"""The list of simulated instruments, and the choice of one for an instrument of a station file.

To add a simulator, write a module in `instruments/` from the instrument's manual, and not from its
driver, and add it to `_MODULES` below:

    from kerbwatch.simulation.instruments import Setup
    from kerbwatch.simulation.instruments.lines import LineBuffer

    class Acme7:
        # An ozone monitor that answers READ with a value in ppb.

        def __init__(self, setup: Setup) -> None:
            self._air = setup.air
            self._lines = LineBuffer()

        def receive(self, data: bytes, time_s: float) -> bytes:
            # Return the reply to bytes from the driver, which may be split anywhere.
            reply = f"{self._air(time_s).o3_ppb:.1f}\r\n".encode()
            return reply * self._lines.feed(data).count("READ")

        def emit(self, time_s: float) -> bytes:
            # Return what the instrument sends without being asked, once per interval.
            return b""

    SIMULATORS = {"acme-7": Acme7}

The air of a `Setup` already has the instrument's zero and span errors. Raise `ValueError` for
settings that the simulator cannot imitate: the instrument is then left out, with that message in
the log. `GasBench` provides a gas analyser's valves and cell; keep it in the attribute `bench`, so
that its checks get those errors too. `Anemometer` provides a wind sensor. A sizer's voltage supply
is listed in `_SUPPLIES` in sizer_rig.py.
"""

from functools import partial

from kerbwatch.config.simulation import Simulation
from kerbwatch.config.station import Instrument
from kerbwatch.simulation.drift import InstrumentErrors
from kerbwatch.simulation.history import measured_values
from kerbwatch.simulation.instruments import (
    Device,
    Setup,
    airmodus,
    brechtel,
    csat3,
    ecophysics,
    ecotech,
    fidas,
    generic,
    gill,
    grimm,
    hessen,
    licor,
    maap,
    magee_ae31,
    magee_ae33,
    metek,
    nmea,
    partector,
    picarro,
    teledyne,
    teom,
    thermo,
    thermo_iq,
    tsi_cpc,
    tsi_older,
    tsi_water,
    vaisala,
)
from kerbwatch.simulation.instruments.gas_bench import GasBench
from kerbwatch.simulation.street import Street

# Add a new simulator's module here. Sizers have several devices, and are built by `sizer_rig`.
_MODULES = (
    csat3,
    airmodus,
    brechtel,
    ecophysics,
    ecotech,
    fidas,
    generic,
    gill,
    grimm,
    hessen,
    licor,
    maap,
    magee_ae31,
    magee_ae33,
    metek,
    nmea,
    picarro,
    partector,
    teledyne,
    teom,
    thermo,
    thermo_iq,
    tsi_cpc,
    tsi_older,
    tsi_water,
    vaisala,
)
SIMULATORS = {model: create for module in _MODULES for model, create in module.SIMULATORS.items()}


def device_for(
    instrument: Instrument,
    street: Street,
    role: str,
    seed: int,
    simulation: Simulation | None = None,
) -> Device:
    """Return a simulator that is set up as the station file describes the real instrument.

    Raises `ValueError` if the model has no simulator, or if that cannot imitate these settings.
    """
    model = instrument.model.name
    if model not in SIMULATORS:
        raise ValueError(f'the model "{model}" has a driver but no simulator')
    errors = InstrumentErrors(simulation or Simulation(), instrument)
    setup = Setup(
        model=model,
        settings=instrument.settings,
        interval_s=instrument.interval_ms / 1000,
        air=errors.measured_source(partial(street.air, role)),
        values=partial(measured_values, street, role, errors, instrument.quantities),
        seed=seed,
    )
    device: Device = SIMULATORS[model](setup)
    bench = getattr(device, "bench", None)
    if isinstance(bench, GasBench):
        bench.measured_gas = errors.measured_air
    return device
