"""Hourly particle number or size distributions as an EBAS level 2 file, in NASA-Ames 1001."""

import re
from datetime import UTC, datetime
from typing import TextIO

import numpy as np

from kerbwatch.config.ebas import Metadata
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE, ZERO_CELSIUS_KELVIN
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Floats, Hourly
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, to_ms

_STATISTICS = {
    "amean": "arithmetic mean",
    "perc1587": "percentile:15.87",
    "perc8413": "percentile:84.13",
}
_INTERNAL = "Location=instrument internal, Statistics=arithmetic mean, Matrix=instrument"
_COMPLETENESS = ((0.5, 390), (0.75, 392), (0.9, 394))  # valid, but of less than this much data
_MISSING = 999


class EbasFile:
    def __init__(self, data: Hourly, metadata: Metadata, now: datetime) -> None:
        self._data, self._metadata, self._now = data, metadata, now
        self._start = datetime.fromtimestamp(int(data.time_ms[0]) / SECOND_MS, UTC)
        is_spectrum = any(map(channel_diameter, data.low))
        self._component = (
            f"particle_number_{'size_distribution' if is_spectrum else 'concentration'}"
        )

    @property
    def name(self) -> str:
        """As EBAS wants it."""
        keys = self._metadata.keys
        laboratory = keys["laboratory_code"]
        return ".".join(
            (
                *(
                    keys["station_code"],
                    _stamp(self._start),
                    _stamp(self._now),
                    keys["instrument_type"],
                ),
                *(self._component, keys["matrix"], self._period(), "1h"),
                *(
                    f"{laboratory}_{keys['instrument_name']}",
                    f"{laboratory}_{keys['method']}",
                    "lev2.nas",
                ),
            )
        )

    def write(self, out: TextIO) -> None:
        origin = self._start.replace(month=1, day=1, hour=0)
        days = (self._data.time_ms - to_ms(origin)) / DAY_MS
        variables = self._variables()
        columns = [_column(days, 6), _column(days + HOUR_MS / DAY_MS, 6)]
        columns += [_column(values, 2) for _, _, values in variables]
        columns.append(self._flags())
        keys = self._metadata.keys
        tags = [f"{f'{name}:':<29} {value}".rstrip() for name, value in self._tags()]
        lines = [
            keys["originator"],
            f"{keys['laboratory_code']}, {_quoted(keys['organisation'])}, , , , , , , ",
            keys["submitter"],
            keys["projects"],
            "1 1",
            f"{origin:%Y %m %d} {self._now:%Y %m %d}",
            "0.041667",
            "days from file reference point",
            str(len(columns) - 1),
            " ".join("1" * (len(columns) - 1)),
            " ".join(missing for missing, _ in columns[1:]),
            "end_time of measurement, days from the file reference point",
            *(line for line, _, _ in variables),
            "numflag, no unit",
            "0",
            str(len(tags) + 1),
            *tags,
            " ".join(("starttime", "endtime", *(short for _, short, _ in variables), "flag")),
        ]
        out.writelines(f"{line}\n" for line in (f"{len(lines) + 1} 1001", *lines))
        out.writelines(" ".join(row) + "\n" for row in zip(*(c for _, c in columns), strict=True))

    def _variables(self) -> list[tuple[str, str, Floats]]:
        """Each one's line, short name and values."""
        data, variables = self._data, []
        hpa, kelvin = (
            data.means[SAMPLE_PRESSURE],
            data.means[SAMPLE_TEMPERATURE] + ZERO_CELSIUS_KELVIN,
        )
        is_missing = data.coverage == 0
        # One column of flags serves all, so these are given only if they are there with the rest.
        if (np.isnan(hpa + kelvin) == is_missing).all():
            variables += [
                (f"pressure, hPa, {_INTERNAL}", "p_int", hpa),
                (f"temperature, K, {_INTERNAL}", "T_int", kelvin),
            ]
        for number, name in enumerate(data.low, 1):
            size = f" D={diameter_nm:g} nm," if (diameter_nm := channel_diameter(name)) else ""
            for (short, statistic), values in zip(
                _STATISTICS.items(), (data.means, data.low, data.high), strict=True
            ):
                line = f"{self._component}, 1/cm3,{size} Statistics={statistic}"
                variables.append(
                    (line, f"{f'bin{number:03d}' if size else 'conc'}_{short}", values[name])
                )
        return variables

    def _flags(self) -> tuple[str, list[str]]:
        def flag(coverage: float) -> int:
            return (
                next((f for below, f in _COMPLETENESS if coverage < below), 0)
                if coverage
                else _MISSING
            )

        return "9.999", [f"0.{flag(coverage):03d}" for coverage in self._data.coverage.tolist()]

    def _period(self) -> str:
        hours, start = len(self._data.time_ms), self._start
        end = datetime.fromtimestamp(start.timestamp() + hours * 3600, UTC)
        months = 12 * (end.year - start.year) + end.month - start.month
        if (start.day, start.hour) == (end.day, end.hour) == (1, 0):
            return f"{months}mo" if months % 12 else f"{months // 12}y"
        return _code(hours * HOUR_MS)

    def _tags(self) -> list[tuple[str, str]]:
        keys, version = self._metadata.keys, self._metadata.version
        people = [
            (
                role.title(),
                ", ".join(part.strip() for part in keys[role].split(",")) + ", , , , , , , , ,",
            )
            for role in ("originator", "submitter")
        ]
        return [
            ("Data definition", "EBAS_1.1"),
            ("Set type code", "TU"),
            ("Timezone", "UTC"),
            ("File name", self.name),
            ("File creation", f"{_stamp(self._now)}000000"),
            ("Startdate", _stamp(self._start)),
            ("Revision date", _stamp(self._now)),
            ("Version", str(version)),
            ("Data level", "2"),
            ("Period code", self._period()),
            ("Resolution code", "1h"),
            ("Sample duration", "1h"),
            ("Orig. time res.", _code(self._data.sample_ms)),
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
            *((name, _quoted(value)) for name, value in self._metadata.tags.items()),
            *people,
        ]


def _column(values: Floats, decimals: int) -> tuple[str, list[str]]:
    """The mark for a missing value, which is all nines and above every value, and the cells."""
    digits = len(f"{np.nanmax(np.abs(values), initial=0):.0f}") + 1
    missing = f"{'9' * digits}.{'9' * decimals}"
    cells = (missing if v != v else f"{v:.{decimals}f}" for v in values.tolist())
    return missing, [cell.rjust(len(missing)) for cell in cells]


def _code(length_ms: int) -> str:
    units = ((7 * DAY_MS, "w"), (DAY_MS, "d"), (HOUR_MS, "h"), (MINUTE_MS, "mn"))
    size_ms, unit = next((one for one in units if length_ms % one[0] == 0), (SECOND_MS, "s"))
    return f"{max(round(length_ms / size_ms), 1)}{unit}"


def _stamp(moment: datetime) -> str:
    return f"{moment:%Y%m%d%H%M%S}"


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[,"]', text) else text
