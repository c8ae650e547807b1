"""An EBAS file, in NASA-Ames 1001. Its rows are written part by part.

- Level 0 has each reading as reported, at the instrument's own temperature and pressure. Invalid
  readings keep their values, and are flagged.
- Level 1 has each reading corrected, at 273.15 K and 1013.25 hPa. Invalid readings are missing,
  with the flag 980 for a check or a calibration and otherwise 999.
- Level 2 has each hour's mean and its 15.87th and 84.13th percentiles. The flag is 394, 392 or 390
  if readings cover under 90, 75 or 50 % of the hour, and 999 if there are none.

A temperature or pressure that never changes is a setting, and is stated in the header. Where none
is known, levels 1 and 2 take --volume-at, or else 20 °C and 1013.25 hPa. At levels 0 and 1, a time
without readings has no rows, and a reading ends no later than the next starts. Simulated data is
refused.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from math import isnan
from typing import NamedTuple, TextIO

import numpy as np

from kerbwatch.config.ebas import Metadata
from kerbwatch.files.export import ebas_flags
from kerbwatch.files.export.ebas_flags import Codes
from kerbwatch.files.export.ebas_rows import Rows, Summary
from kerbwatch.files.export.ebas_templates import Template, Variable
from kerbwatch.model.table import Floats
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, to_ms


class _Format(NamedTuple):
    decimals: int
    missing_code: str  # must be all nines, and above every value

    @classmethod
    def for_values(cls, largest: float, decimals: int) -> "_Format":
        return cls(decimals, f"{'9' * (len(f'{largest:.0f}') + 1)}.{'9' * decimals}")

    def cells(self, values: Floats) -> list[str]:
        spec = f"{len(self.missing_code)}.{self.decimals}f"
        return [self.missing_code if isnan(v) else format(v, spec) for v in values.tolist()]


class EbasFile:
    """The file for the rows that `summary` describes.

    `sample_ms` is the length of the readings that they come from. `now` is written as the date of
    creation and of revision. `comments` are sentences for the header's line "Comment".
    """

    def __init__(
        self,
        template: Template,
        summary: Summary,
        sample_ms: int,
        metadata: Metadata,
        now: datetime,
        comments: Sequence[str] = (),
    ) -> None:
        self._template, self._summary, self._sample_ms = template, summary, sample_ms
        self._metadata, self._now, self._comments = metadata, now, comments
        self._start = datetime.fromtimestamp(summary.start_ms // SECOND_MS, UTC)
        self._origin = self._start.replace(month=1, day=1, hour=0, minute=0, second=0)
        self._time_format = _Format.for_values(
            (summary.end_ms - to_ms(self._origin)) / DAY_MS, 6 if template.level == 2 else 8
        )
        self._groups = _flag_groups(template.variables, summary)
        has_gaps = any(summary.has_gaps(variable.name) for variable in template.variables)
        self._flag_digits = 3 * max(summary.most_codes + has_gaps, 1)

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
            self._template.component,
            keys["matrix"],
            self._period_code(),
            _duration_code(self._summary.step_ms),
            f"{laboratory}_{keys['instrument_name']}",
            f"{laboratory}_{keys['method']}",
            f"lev{self._template.level}.nas",
        )
        return ".".join(parts)

    def write(self, out: TextIO, parts: Iterable[Rows]) -> None:
        header = self._header()
        out.write(f"{len(header) + 1} 1001\n")
        out.writelines(f"{line}\n" for line in header)
        for rows in parts:
            out.writelines(" ".join(row) + "\n" for row in zip(*self._columns(rows), strict=True))

    def _columns(self, rows: Rows) -> Iterator[list[str]]:
        for time_ms in (rows.start_ms, rows.end_ms):
            yield self._time_format.cells((time_ms - to_ms(self._origin)) / DAY_MS)
        absent = np.full(len(rows.start_ms), np.nan)
        for group in self._groups:
            for variable in group:
                values = rows.values.get(variable.name, absent) * variable.gain + variable.offset
                yield self._format(variable).cells(values)
            is_absent = np.isnan(rows.values.get(group[0].name, absent)).tolist()
            cases = list(zip(rows.codes, is_absent, strict=True))
            texts = {case: self._flag_text(*case) for case in set(cases)}
            yield [texts[case] for case in cases]

    def _flag_text(self, codes: Codes, is_absent: bool) -> str:
        if is_absent and not ebas_flags.is_missing(codes):
            codes = (ebas_flags.MISSING, *codes)
        return "0." + "".join(f"{code:03d}" for code in codes).ljust(self._flag_digits, "0")

    def _format(self, variable: Variable) -> _Format:
        ends = (
            end * variable.gain + variable.offset for end in self._summary.ranges[variable.name]
        )
        return _Format.for_values(max(map(abs, ends)), variable.decimals)

    def _header(self) -> list[str]:
        # NASA-Ames counts every column but the start time as a dependent variable.
        descriptions = ["end_time of measurement, days from the file reference point"]
        missing_codes, titles = [self._time_format.missing_code], ["starttime", "endtime"]
        for group in self._groups:
            for variable in group:
                descriptions.append(", ".join((variable.component, variable.unit, *variable.tags)))
                missing_codes.append(self._format(variable).missing_code)
                titles.append(variable.title)
            is_own = len(group) == 1 and len(self._groups) > 1
            descriptions.append(
                f"numflag {group[0].component}, no unit" if is_own else "numflag, no unit"
            )
            missing_codes.append(f"9.{'9' * self._flag_digits}")
            titles.append("flag" if group is self._groups[-1] else f"flag_{group[-1].title}")
        keys = self._metadata.keys
        tags = [f"{name + ':':<29} {value}".rstrip() for name, value in self._tags()]
        step_days = f"{self._summary.step_ms / DAY_MS:.{self._time_format.decimals}f}"
        return [
            keys["originator"],
            f"{keys['laboratory_code']}, {_csv_field(keys['organisation'])}, , , , , , , ",
            keys["submitter"],
            keys["projects"],
            "1 1",  # volume 1 of 1
            f"{self._origin:%Y %m %d} {self._now:%Y %m %d}",
            step_days if self._is_uniform() else "0",
            "days from file reference point",
            str(len(descriptions)),
            " ".join(["1"] * len(descriptions)),  # their scale factors
            " ".join(missing_codes),
            *descriptions,
            "0",  # lines of special comments
            str(len(tags) + 1),  # lines of normal comments
            *tags,
            " ".join(titles),
        ]

    def _is_uniform(self) -> bool:
        return len(self._summary.steps_ms) <= 1

    def _period_code(self) -> str:
        """Return the length of the whole period, in years or months if it is whole ones."""
        start, end = self._start, datetime.fromtimestamp(self._summary.end_ms / SECOND_MS, UTC)
        months = 12 * (end.year - start.year) + end.month - start.month
        if months and all(f"{moment:%d%H%M%S}" == "01000000" for moment in (start, end)):
            return f"{months}mo" if months % 12 else f"{months // 12}y"
        length_ms = self._summary.end_ms - self._summary.start_ms
        return _duration_code(
            round(length_ms / HOUR_MS) * HOUR_MS if length_ms > DAY_MS else length_ms
        )

    def _tags(self) -> list[tuple[str, str]]:
        """Return the name and the value of each line of metadata."""
        keys, template, own = self._metadata.keys, self._template, dict(self._metadata.tags)
        # A header has only one comment, so the user's is joined with ours.
        sentences = [own.pop(name) for name in list(own) if name.lower() == "comment"]
        sentences += [*template.comments, *self._comments]
        if sentences:
            own["Comment"] = " ".join(" ".join(sentences).split())
        return [
            ("Data definition", "EBAS_1.1"),
            ("Set type code", "TU" if self._is_uniform() else "TI"),
            ("Timezone", "UTC"),
            ("File name", self.name),
            ("File creation", f"{_timestamp(self._now)}000000"),
            ("Startdate", _timestamp(self._start)),
            ("Revision date", _timestamp(self._now)),
            ("Version", str(self._metadata.version)),
            ("Data level", str(template.level)),
            ("Period code", self._period_code()),
            ("Resolution code", _duration_code(self._summary.step_ms)),
            ("Sample duration", _duration_code(self._summary.duration_ms)),
            ("Orig. time res.", _duration_code(self._sample_ms)),
            ("Station code", keys["station_code"]),
            ("Platform code", f"{keys['station_code'][:-1]}S"),
            ("Regime", "IMG"),
            ("Component", template.component),
            ("Unit", template.unit),
            ("Matrix", keys["matrix"]),
            ("Laboratory code", keys["laboratory_code"]),
            ("Instrument type", keys["instrument_type"]),
            ("Instrument name", keys["instrument_name"]),
            ("Method ref", f"{keys['laboratory_code']}_{keys['method']}"),
            *template.tags.items(),
            *((name, _csv_field(value)) for name, value in own.items()),
            ("Originator", _person(keys["originator"])),
            ("Submitter", _person(keys["submitter"])),
        ]


def _flag_groups(variables: Sequence[Variable], summary: Summary) -> list[list[Variable]]:
    """Return the variables that share each column of flags, which follows them.

    One that is sometimes missing on its own needs its own flags.
    """
    groups: list[list[Variable]] = []
    for variable in variables:
        if groups and not (summary.has_gaps(variable.name) or summary.has_gaps(groups[-1][0].name)):
            groups[-1].append(variable)
        else:
            groups.append([variable])
    return groups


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
