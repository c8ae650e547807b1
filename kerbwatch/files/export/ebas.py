"""Hourly particle number or size distributions as an EBAS level 2 file, in NASA-Ames 1001."""

import re
from datetime import UTC, datetime
from math import isnan
from typing import NamedTuple, TextIO

import numpy as np

from kerbwatch.config.ebas import Metadata
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE, ZERO_CELSIUS_KELVIN
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Floats, HourlyStatistics
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, to_ms

# The short and the full name of the three statistics of each hour.
_STATISTICS = {
    "amean": "arithmetic mean",
    "perc1587": "percentile:15.87",
    "perc8413": "percentile:84.13",
}
_INTERNAL_TAGS = "Location=instrument internal, Statistics=arithmetic mean, Matrix=instrument"
# EBAS's flags for an hour that is valid, but whose data capture is below each share.
_COVERAGE_FLAGS = ((0.5, 390), (0.75, 392), (0.9, 394))
_MISSING_FLAG = 999


class _Variable(NamedTuple):
    description: str  # its line in the header
    short_name: str
    values: Floats


class _Column(NamedTuple):
    missing_code: str
    cells: list[str]


class EbasFile:
    """The file for some hourly data. `now` is written as its date of creation and of revision."""

    def __init__(self, data: HourlyStatistics, metadata: Metadata, now: datetime) -> None:
        self._data, self._metadata, self._now = data, metadata, now
        self._start = datetime.fromtimestamp(int(data.time_ms[0]) / SECOND_MS, UTC)
        if any(map(channel_diameter, data.low)):
            self._component = "particle_number_size_distribution"
        else:
            self._component = "particle_number_concentration"

    @property
    def name(self) -> str:
        """The file name that EBAS requires."""
        keys = self._metadata.keys
        laboratory = keys["laboratory_code"]
        parts = (
            keys["station_code"],
            _timestamp(self._start),
            _timestamp(self._now),
            keys["instrument_type"],
            self._component,
            keys["matrix"],
            self._period_code(),
            "1h",
            f"{laboratory}_{keys['instrument_name']}",
            f"{laboratory}_{keys['method']}",
            "lev2.nas",
        )
        return ".".join(parts)

    def write(self, out: TextIO) -> None:
        origin = self._start.replace(month=1, day=1, hour=0)
        start_days = (self._data.time_ms - to_ms(origin)) / DAY_MS
        variables = self._variables()
        flags = [f"0.{_flag(coverage):03d}" for coverage in self._data.coverage.tolist()]
        # NASA-Ames counts every column but the start time as a dependent variable.
        dependent = [
            _format_column(start_days + HOUR_MS / DAY_MS, decimals=6),
            *(_format_column(variable.values, decimals=2) for variable in variables),
            _Column("9.999", flags),
        ]
        keys = self._metadata.keys
        tags = [f"{name + ':':<29} {value}".rstrip() for name, value in self._tags()]
        short_names = [variable.short_name for variable in variables]
        header = [
            keys["originator"],
            f"{keys['laboratory_code']}, {_csv_field(keys['organisation'])}, , , , , , , ",
            keys["submitter"],
            keys["projects"],
            "1 1",  # volume 1 of 1
            f"{origin:%Y %m %d} {self._now:%Y %m %d}",
            "0.041667",  # an hour, in days
            "days from file reference point",
            str(len(dependent)),
            " ".join(["1"] * len(dependent)),  # their scale factors
            " ".join(column.missing_code for column in dependent),
            "end_time of measurement, days from the file reference point",
            *(variable.description for variable in variables),
            "numflag, no unit",
            "0",  # lines of special comments
            str(len(tags) + 1),  # lines of normal comments
            *tags,
            " ".join(("starttime", "endtime", *short_names, "flag")),
        ]
        out.write(f"{len(header) + 1} 1001\n")
        out.writelines(f"{line}\n" for line in header)
        columns = [_format_column(start_days, decimals=6), *dependent]
        rows = zip(*(column.cells for column in columns), strict=True)
        out.writelines(" ".join(row) + "\n" for row in rows)

    def _variables(self) -> list[_Variable]:
        data, variables = self._data, []
        hpa = data.means[SAMPLE_PRESSURE]
        kelvin = data.means[SAMPLE_TEMPERATURE] + ZERO_CELSIUS_KELVIN
        # All variables share one column of flags, so these two must be missing in just the hours
        # in which the particles are.
        if (np.isnan(hpa + kelvin) == (data.coverage == 0)).all():
            variables.append(_Variable(f"pressure, hPa, {_INTERNAL_TAGS}", "p_int", hpa))
            variables.append(_Variable(f"temperature, K, {_INTERNAL_TAGS}", "T_int", kelvin))
        for number, name in enumerate(data.low, 1):
            diameter_nm = channel_diameter(name)
            size_tag = f" D={diameter_nm:g} nm," if diameter_nm else ""
            prefix = f"bin{number:03d}" if diameter_nm else "conc"
            columns = (data.means[name], data.low[name], data.high[name])
            for (suffix, statistic), values in zip(_STATISTICS.items(), columns, strict=True):
                description = f"{self._component}, 1/cm3,{size_tag} Statistics={statistic}"
                variables.append(_Variable(description, f"{prefix}_{suffix}", values))
        return variables

    def _period_code(self) -> str:
        """Return the length of the whole period, in years or months if it is whole ones."""
        hours, start = len(self._data.time_ms), self._start
        end = datetime.fromtimestamp(start.timestamp() + hours * 3600, UTC)
        months = 12 * (end.year - start.year) + end.month - start.month
        if (start.day, start.hour) == (end.day, end.hour) == (1, 0):
            return f"{months}mo" if months % 12 else f"{months // 12}y"
        return _duration_code(hours * HOUR_MS)

    def _tags(self) -> list[tuple[str, str]]:
        """Return the name and the value of each line of metadata."""
        keys = self._metadata.keys
        return [
            ("Data definition", "EBAS_1.1"),
            ("Set type code", "TU"),
            ("Timezone", "UTC"),
            ("File name", self.name),
            ("File creation", f"{_timestamp(self._now)}000000"),
            ("Startdate", _timestamp(self._start)),
            ("Revision date", _timestamp(self._now)),
            ("Version", str(self._metadata.version)),
            ("Data level", "2"),
            ("Period code", self._period_code()),
            ("Resolution code", "1h"),
            ("Sample duration", "1h"),
            ("Orig. time res.", _duration_code(self._data.sample_ms)),
            ("Station code", keys["station_code"]),
            ("Platform code", f"{keys['station_code'][:-1]}S"),
            ("Regime", "IMG"),
            ("Component", self._component),
            ("Unit", "1/cm3"),
            ("Matrix", keys["matrix"]),
            ("Laboratory code", keys["laboratory_code"]),
            ("Instrument type", keys["instrument_type"]),
            ("Instrument name", keys["instrument_name"]),
            ("Method ref", f"{keys['laboratory_code']}_{keys['method']}"),
            ("Volume std. temperature", "273.15 K"),
            ("Volume std. pressure", "1013.25 hPa"),
            *((name, _csv_field(value)) for name, value in self._metadata.tags.items()),
            ("Originator", _person(keys["originator"])),
            ("Submitter", _person(keys["submitter"])),
        ]


def _flag(coverage: float) -> int:
    """Return the flag for an hour of which the samples cover this share."""
    if not coverage:
        return _MISSING_FLAG
    for limit, flag in _COVERAGE_FLAGS:
        if coverage < limit:
            return flag
    return 0


def _format_column(values: Floats, decimals: int) -> _Column:
    """Format the values. The code for a missing one must be all nines, and above every value."""
    digits = len(f"{np.nanmax(np.abs(values), initial=0):.0f}") + 1
    missing_code = f"{'9' * digits}.{'9' * decimals}"
    cells = [missing_code if isnan(value) else f"{value:.{decimals}f}" for value in values.tolist()]
    return _Column(missing_code, [cell.rjust(len(missing_code)) for cell in cells])


def _duration_code(length_ms: int) -> str:
    """Write a duration in the largest of EBAS's units that divides it, like "5mn"."""
    for unit_ms, unit in ((7 * DAY_MS, "w"), (DAY_MS, "d"), (HOUR_MS, "h"), (MINUTE_MS, "mn")):
        if length_ms % unit_ms == 0:
            return f"{max(length_ms // unit_ms, 1)}{unit}"
    return f"{max(round(length_ms / SECOND_MS), 1)}s"


def _person(name: str) -> str:
    """Return "Surname, First name", followed by the empty fields for an address."""
    return ", ".join(part.strip() for part in name.split(",")) + ", , , , , , , , ,"


def _timestamp(moment: datetime) -> str:
    return f"{moment:%Y%m%d%H%M%S}"


def _csv_field(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[,"]', text) else text
