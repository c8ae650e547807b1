"""The list of simulated instruments, and the choice of one for an instrument of a station file."""

from functools import partial

from kerbwatch.config.station import Instrument
from kerbwatch.simulation.history import true_values
from kerbwatch.simulation.instruments import (
    Device,
    Setup,
    ecophysics,
    ecotech,
    generic,
    gill,
    hessen,
    licor,
    maap,
    magee_ae31,
    magee_ae33,
    metek,
    nmea,
    teledyne,
    teom,
    thermo,
    tsi_cpc,
    tsi_older,
    tsi_water,
    vaisala,
)
from kerbwatch.simulation.street import Street

# Add a new simulator's module here. Sizers have several devices, and are built by `sizer_rig`.
_MODULES = (
    ecophysics,
    ecotech,
    generic,
    gill,
    hessen,
    licor,
    maap,
    magee_ae31,
    magee_ae33,
    metek,
    nmea,
    teledyne,
    teom,
    thermo,
    tsi_cpc,
    tsi_older,
    tsi_water,
    vaisala,
)
SIMULATORS = {model: create for module in _MODULES for model, create in module.SIMULATORS.items()}


def device_for(instrument: Instrument, street: Street, role: str, seed: int) -> Device:
    """Return a simulator that is set up as the station file describes the real instrument.

    Raises `ValueError` if the model has no simulator, or if that cannot imitate these settings.
    """
    model = instrument.model.name
    if model not in SIMULATORS:
        raise ValueError(f'the model "{model}" has a driver but no simulator')
    setup = Setup(
        model=model,
        settings=instrument.settings,
        interval_s=instrument.interval_ms / 1000,
        air=partial(street.air, role),
        true_values=partial(true_values, street, role, instrument.quantities),
        seed=seed,
    )
    device: Device = SIMULATORS[model](setup)
    return device
