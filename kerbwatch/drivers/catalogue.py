"""Every instrument model that a station file can name."""

from kerbwatch.config.station import Instrument, Model
from kerbwatch.drivers import gill, sizer, teledyne, thermo, tsi_cpc
from kerbwatch.drivers.protocol import Driver

_FAMILIES: list[tuple[list[Model], type[Driver]]] = [
    (teledyne.MODELS, teledyne.Teledyne200),
    (thermo.MODELS, thermo.Thermo48),
    (tsi_cpc.MODELS, tsi_cpc.Tsi377x),
    (gill.MODELS, gill.GillSonic),
    (sizer.MODELS, sizer.SizerDriver),
]
MODELS = {model.name: model for models, _ in _FAMILIES for model in models}
_DRIVERS = {model.name: driver for models, driver in _FAMILIES for model in models}


def driver_for(instrument: Instrument) -> Driver:
    return _DRIVERS[instrument.model.name](instrument.model.name, instrument.settings)
