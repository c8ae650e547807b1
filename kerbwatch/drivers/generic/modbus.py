"""The models that speak Modbus: any instrument whose map is described, and the T640.

Modbus uses TCP port 502. Set a T640's port to Modbus and its pressure unit to kPa. Its masses are
those at the outside temperature and pressure, which are read with them, and not the "standardized"
ones. PM1 is an option. Maintenance mode is flagged as `service`; if the monitor refuses that coil,
set `ask_maintenance = false`. The one monitor whose settings are known averaged over ten minutes,
which calls for a lag of 5 min.

Evidence for teledyne-t640 (code): three loggers, and the values of one real monitor. The
maintenance coil is unconfirmed.

Evidence (manual, code): for the presets, the manual of the T300 and of the numbering of Thermo's
coils, and one logger for the rest. Thermo's register layout is unconfirmed, and so is detected.
"""

from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.drivers.generic.modbus_driver import Modbus
from kerbwatch.drivers.generic.modbus_maps import Settings, read_settings, read_t640_settings
from kerbwatch.drivers.generic.modbus_thermo import ThermoModbus


def _create_driver(model: str, settings: Settings) -> Modbus:
    return (ThermoModbus if settings.layouts else Modbus)(model, settings)


MODELS = [
    Model("generic-modbus", (), Line(9600), "5 s", read_settings, _create_driver),
    Model("teledyne-t640", ("pm10", "pm25"), Line(115200), "10 s", read_t640_settings, Modbus),
]
