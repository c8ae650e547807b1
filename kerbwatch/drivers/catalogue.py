"""Every instrument model that a station file can name: built in, or from another package.

Too little is known of some instruments for a driver. A Maihak UNOR 610 or an Environnement AC31M
can use `bayern-hessen` with `profile = "other"` if that protocol is fitted, or else its analogue
output through a converter and a generic driver. A Teledyne N500 can use `generic-modbus` with the
map from its manual. The counts of a Golden River Marksman 660 can be imported, or come by
`generic-mqtt`. The files of a Partector 2 Pro or a Brechtel sizer can be followed. A TSI 3760 has
only a pulse output, so it needs a pulse counter and a generic driver.
"""

import logging
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from kerbwatch.config.station import Instrument, Model
from kerbwatch.drivers.gas import (
    ecophysics,
    ecotech,
    hessen,
    licor,
    picarro,
    teledyne,
    thermo,
    thermo_iq,
)
from kerbwatch.drivers.generic import ascii_lines, files, modbus, mqtt
from kerbwatch.drivers.particles import (
    ae31,
    ae33,
    airmodus,
    brechtel,
    fidas,
    grimm,
    maap,
    partector,
    teom,
    tsi_cpc,
    tsi_older,
    tsi_water,
)
from kerbwatch.drivers.protocol import Driver
from kerbwatch.drivers.sizer import sizer
from kerbwatch.drivers.spelling import probably_meant
from kerbwatch.drivers.weather import csat3, gill, metek, nmea, vaisala
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import split_unit
from kerbwatch.model.quantities import quantity

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

log = logging.getLogger("kerbwatch")

ENTRY_POINT_GROUP = "kerbwatch.drivers"

# A new instrument's module goes in this list. Each module has a list of models called MODELS.
DRIVER_MODULES = (
    teledyne,
    thermo,
    thermo_iq,
    ecophysics,
    ecotech,
    hessen,
    licor,
    picarro,
    tsi_cpc,
    tsi_older,
    tsi_water,
    airmodus,
    brechtel,
    partector,
    sizer,
    teom,
    fidas,
    grimm,
    ae31,
    ae33,
    maap,
    gill,
    metek,
    csat3,
    nmea,
    vaisala,
    ascii_lines,
    modbus,
    mqtt,
    files,
)
BUILT_IN_MODELS: Mapping[str, Model] = {
    model.name: model for module in DRIVER_MODULES for model in module.MODELS
}


class Catalogue(Mapping[str, Model]):
    """The models by name.

    Another package is imported only when its model is asked for, so a broken package harms nobody
    else. It cannot replace a built-in model.
    """

    @cached_property
    def _entry_points(self) -> dict[str, "EntryPoint"]:
        from importlib.metadata import entry_points  # imported late, to spare a cabin's memory

        points = entry_points(group=ENTRY_POINT_GROUP)
        return {point.name: point for point in points if point.name not in BUILT_IN_MODELS}

    def __contains__(self, name: object) -> bool:
        return name in BUILT_IN_MODELS or name in self._entry_points

    def __iter__(self) -> Iterator[str]:
        yield from BUILT_IN_MODELS
        yield from self._entry_points

    def __len__(self) -> int:
        return len(BUILT_IN_MODELS) + len(self._entry_points)

    def __getitem__(self, name: str) -> Model:
        if name in BUILT_IN_MODELS:
            return BUILT_IN_MODELS[name]
        point = self._entry_points[name]
        source = f'the model "{name}" comes from {point.value}'
        try:
            model = point.load()
        except Exception as error:
            raise InputError(f"{source}, which fails with {error!r}; fix that package") from None
        if not (isinstance(model, Model) and model.name == name):
            raise InputError(f"{source}, which is not a Model of that name; fix that package")
        _check_quantities(model, source)
        return model


def _check_quantities(model: Model, source: str) -> None:
    """Refuse a name that is neither built in nor declared with a unit, and warn of misspellings."""
    for entry in model.quantities:
        name, unit = split_unit(entry)
        if not unit and not quantity(name):
            raise InputError(
                f'{source}, whose "{name}" is no quantity; in that package, correct the name, or'
                f' declare a further pollutant with its unit, like "{name} [ug/m3]"'
            )
        meant = probably_meant(name, unit)
        if meant:
            log.warning('%s, whose "%s" is analysed apart from "%s"', source, name, meant)


MODELS = Catalogue()


def driver_for(instrument: Instrument) -> Driver[Any]:
    """Make a new driver with the instrument's settings."""
    driver: Driver[Any] = instrument.model.driver(instrument.model.name, instrument.settings)
    return driver
