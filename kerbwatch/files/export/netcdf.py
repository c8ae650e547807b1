"""A table as a NetCDF file with the metadata of the CF conventions.

It is NetCDF 3 with CF-1.8 metadata and time bounds. Spectra are `dndlogdp(diameter, time)`.
"""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from kerbwatch.model.quantities import NONE_DECLARED, Declared, is_pollutant, unit_of
from kerbwatch.model.sizes import CHANNEL, Grid, channel_diameter
from kerbwatch.model.table import Floats, Table
from kerbwatch.model.time import SECOND_MS

_IN_AIR = "mass_concentration_of_{}_in_air"
# Each quantity's long name, and its standard name where CF has one.
_NAMES = {
    "nox": ("nitrogen oxides, as the mass of NO2", ""),
    "no": ("nitrogen monoxide", _IN_AIR.format("nitrogen_monoxide")),
    "no2": ("nitrogen dioxide", _IN_AIR.format("nitrogen_dioxide")),
    "o3": ("ozone", _IN_AIR.format("ozone")),
    "co": ("carbon monoxide", _IN_AIR.format("carbon_monoxide")),
    "co2": ("carbon dioxide", "mole_fraction_of_carbon_dioxide_in_air"),
    "pm1": ("PM1", _IN_AIR.format("pm1_ambient_aerosol_particles")),
    "pm25": ("PM2.5", _IN_AIR.format("pm2p5_ambient_aerosol_particles")),
    "pm10": ("PM10", _IN_AIR.format("pm10_ambient_aerosol_particles")),
    "bc": ("equivalent black carbon", ""),
    "pn": ("particle number", "number_concentration_of_aerosol_particles_in_air"),
    "pn_sizer": ("particle number in the sizer's range", ""),
    "pa": ("particle surface", ""),
    "pv": ("particle volume", ""),
    CHANNEL: ("particle number size distribution, dN/dlog10(Dp)", ""),
    "wind_speed": ("speed of the mean wind vector", "wind_speed"),
    "wind_direction": ("direction of the mean wind vector", "wind_from_direction"),
    "temperature": ("air temperature", "air_temperature"),
    "rh": ("relative humidity", "relative_humidity"),
    "pressure": ("air pressure", "air_pressure"),
    "precipitation": ("precipitation", "lwe_precipitation_rate"),
    "ldv": ("light-duty vehicles", ""),
    "hdv": ("heavy-duty vehicles", ""),
    "traffic": ("all vehicles", ""),
}
_CF_UNITS = {"deg": "degree", "ppm": "1e-6", "1/cm3": "cm-3", "1/h": "h-1"}
_REFERENCE_STATE = "per volume of air at 293.15 K and 1013.25 hPa"
_FILL_VALUE = 9.969209968386869e36  # NetCDF's default for a missing double


def write_netcdf(
    path: Path,
    table: Table,
    attributes: Mapping[str, str],
    declared: Declared = NONE_DECLARED,
    ratification: Sequence[str] = (),
) -> None:
    """Write a table of interval means. Its size channels become one two-dimensional variable.

    `attributes` are global ones, such as the title. `declared` adds to the table's declarations.
    `ratification` has the status of each row, if that is known.
    """
    declared = {**table.declared, **declared}
    with netcdf_file(path, "w", version=2) as file:
        _set_attributes(
            file, Conventions="CF-1.8", source=f"kerbwatch {version('kerbwatch')}", **attributes
        )
        file.createDimension("time", len(table.time_ms))
        file.createDimension("bounds", 2)
        start_s = table.time_ms / SECOND_MS
        _add_coordinate(
            file,
            "time",
            start_s,
            np.column_stack((start_s, start_s + table.span_ms / SECOND_MS)),
            standard_name="time",
            long_name="start of the interval",
            units="seconds since 1970-01-01 00:00:00",
            calendar="standard",
            axis="T",
        )
        channels: dict[float, Floats] = {}
        for name, column in table.values.items():
            diameter_nm = channel_diameter(name)
            if diameter_nm:
                channels[diameter_nm] = column
            else:
                is_per_volume = is_pollutant(name, declared) and name != "co2"
                _add_variable(file, name, ("time",), column, unit_of(name, declared), is_per_volume)
        if channels:
            _add_spectra(file, channels)
        if ratification:
            _add_ratification(file, ratification)


def _add_ratification(file: Any, statuses: Sequence[str]) -> None:
    known = ("provisional", "partly ratified", "ratified")
    variable = file.createVariable("ratification", "b", ("time",))
    variable[:] = [known.index(status) for status in statuses]
    variable.flag_values = np.arange(len(known), dtype=np.int8)
    meanings = " ".join(status.replace(" ", "_") for status in known)
    _set_attributes(variable, long_name="status of the data", flag_meanings=meanings)


def _add_spectra(file: Any, channels: dict[float, Floats]) -> None:
    diameters_nm = sorted(channels)
    file.createDimension("diameter", len(diameters_nm))
    grid = Grid.from_midpoints(diameters_nm)
    _add_coordinate(
        file,
        "diameter",
        np.array(diameters_nm),
        np.column_stack((grid.edges_nm[:-1], grid.edges_nm[1:])) if grid else None,
        long_name="electrical mobility diameter",
        units="nm",
    )
    spectra = np.array([channels[diameter_nm] for diameter_nm in diameters_nm])
    _add_variable(file, CHANNEL, ("diameter", "time"), spectra, "1/cm3", is_per_volume=True)


def _add_coordinate(
    file: Any, name: str, values: Floats, bounds: Floats | None, **attributes: str
) -> None:
    variable = file.createVariable(name, "d", (name,))
    variable[:] = values
    _set_attributes(variable, **attributes)
    if bounds is not None:
        _set_attributes(variable, bounds=f"{name}_bounds")
        file.createVariable(f"{name}_bounds", "d", (name, "bounds"))[:] = bounds


def _add_variable(
    file: Any,
    name: str,
    dimensions: tuple[str, ...],
    values: Floats,
    unit: str,
    is_per_volume: bool,
) -> None:
    variable = file.createVariable(name.replace(".", "p"), "d", dimensions)
    variable[:] = np.nan_to_num(values, nan=_FILL_VALUE)
    variable._FillValue = np.float64(_FILL_VALUE)
    long_name, standard_name = _NAMES.get(name, (name.replace("_", " "), ""))
    _set_attributes(
        variable,
        long_name=long_name,
        standard_name=standard_name,
        units=_CF_UNITS.get(unit, unit),
        cell_methods="time: mean",
        comment=_REFERENCE_STATE if is_per_volume else "",
    )


def _set_attributes(target: Any, **attributes: str) -> None:
    """Set those attributes of a file or a variable that are not empty."""
    for name, text in attributes.items():
        if text:
            setattr(target, name, text.encode("utf-8", "replace"))  # scipy takes only ASCII as str
