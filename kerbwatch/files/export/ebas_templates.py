"""The variables of an EBAS file, by kind of instrument and level.

EBAS asks that a variable which was not measured be left out, so a file has only those for which
there are values.

These are in EBAS's level 0 templates, but are not recorded: humidity; a counter's pulse width and
most flows; a sizer's status; an AE33's signals, flow and BC of each spot, its k, status and board
temperatures; an AE31's signals and attenuations other than at 880 nm; a MAAP's flow, status and
mass on the filter. A sizer's level 0 needs raw counts. An AE33's corrections and its own files
cover only 470, 880 and 950 nm, so with either, levels 1 and 2 have those three. A MAAP's cross
section is for 670 or 637 nm.

The variables were confirmed against:

- for a sizer's level 2, a file in EBAS from Storm Peak, whose numbers we reproduce;
- for a sizer's level 1, and level 0 of the AE33 and the MAAP, the examples that come with
  `ebas-io`;
- for the counter, the AE31's level 0 and absorption, NOAA's Forge, which submits to EBAS;
- for a sizer's level 0 and BC at levels 1 and 2, only the master data of `ebas-io`, and no
  template.
"""

from typing import NamedTuple

from kerbwatch.config.ebas import PHOTOMETER, Metadata
from kerbwatch.files.export.ebas_rows import HIGH, LOW, Summary
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE, ZERO_CELSIUS_KELVIN
from kerbwatch.model.sizes import channel_diameter, size_sort_key

# A sizer's level 0 has these two for each bin, followed by its number, and these two flows.
BIN_DIAMETER, BIN_CONCENTRATION = "diameter_nm_", "counted_cm3_"
AEROSOL_FLOW, SHEATH_FLOW = "aerosol_flow", "sheath_flow"
SAMPLE_FLOW = "sample_flow"

_NUMBER, _DISTRIBUTION = "particle_number_concentration", "particle_number_size_distribution"
_BLACK_CARBON, _ABSORPTION = "equivalent_black_carbon", "aerosol_absorption_coefficient"
_INTERNAL = "instrument internal"
_STANDARD_KELVIN, _STANDARD_HPA = "Volume std. temperature", "Volume std. pressure"


class Variable(NamedTuple):
    """A column of the file, whose numbers are gain × our value + offset."""

    name: str  # of our value
    component: str
    unit: str
    tags: tuple[str, ...]
    title: str
    decimals: int = 2
    gain: float = 1.0
    offset: float = 0.0


class Template(NamedTuple):
    level: int
    component: str
    unit: str
    variables: list[Variable]
    tags: dict[str, str]  # further lines of the header
    comments: list[str]


class _State(NamedTuple):
    variable: Variable
    tag: str
    limits: tuple[float, float]  # of the numbers that EBAS takes in that tag


_INSIDE = (f"Location={_INTERNAL}", "Matrix=instrument")
_PRESSURE = Variable(SAMPLE_PRESSURE, "pressure", "hPa", _INSIDE, "p_int")
_KELVIN = Variable(
    SAMPLE_TEMPERATURE, "temperature", "K", _INSIDE, "T_int", 2, 1, ZERO_CELSIUS_KELVIN
)
_STATES = (
    _State(_PRESSURE, _STANDARD_HPA, (540, 1020)),
    _State(_KELVIN, _STANDARD_KELVIN, (263.15, 298.15)),
)


def wavelengths(metadata: Metadata, level: int) -> dict[str, int]:
    """Return the names of a photometer's values that go into the file, each with its nm."""
    if metadata.photometer == "MAAP":
        return {"bc": next(iter(metadata.cross_sections), 670) if level else 670}
    if metadata.photometer == "AE31" and level == 0:
        return {f"bc0_{nm}": nm for nm in metadata.wavelengths_nm}  # before loading is corrected
    chosen = sorted(metadata.cross_sections) if level else []
    all_nm = [880] if metadata.photometer == "AE31" else metadata.wavelengths_nm
    return {"bc" if nm == 880 else f"bc_{nm}": nm for nm in chosen or all_nm}


def template_for(metadata: Metadata, level: int, summary: Summary) -> Template:
    """Describe the columns for which the summary has values."""
    if metadata.instrument_type == PHOTOMETER:
        others, measured = _photometer(metadata, level)
    elif metadata.instrument_type == "cpc":
        flow = _flow(SAMPLE_FLOW, "sample line", "flow", "Nominal/measured=measured")
        others, measured = [flow], [Variable("pn", _NUMBER, "1/cm3", (), "conc")]
    else:
        others, measured = _sizer(level, summary)
    if level:
        others = []
    states, tags, comments = _sample_state(metadata, level, summary)
    if AEROSOL_FLOW in summary.ranges:
        comments.append("The flows are those that the inversion uses, and may be nominal.")
    if level and metadata.cross_sections:  # EBAS has a tag for these only at level 0
        listed = (f"{m2_g:g} m2/g at {nm} nm" for nm, m2_g in metadata.cross_sections.items())
        comments.append(f"Absorption is equivalent black carbon times {', '.join(listed)}.")
    if level == 2:
        states = [_with_statistic(state, "", "arithmetic mean") for state in states]
        measured = [statistic for variable in measured for statistic in _statistics(variable)]
    else:
        tags["Statistics"] = "arithmetic mean"
    variables = [one for one in (*states, *others, *measured) if one.name in summary.ranges]
    return Template(level, measured[-1].component, measured[-1].unit, variables, tags, comments)


def _sample_state(
    metadata: Metadata, level: int, summary: Summary
) -> tuple[list[Variable], dict[str, str], list[str]]:
    """Return the variables, tags and comments that tell the pressure and the temperature.

    One that never changes is a setting or a reference, and is not passed off as a measurement.
    """
    variables, comments = [], []
    tags = {_STANDARD_KELVIN: "273.15 K", _STANDARD_HPA: "1013.25 hPa"} if level else {}
    for variable, tag, (lowest, highest) in _STATES:
        if variable.name not in summary.ranges:
            continue
        constant = summary.constant(variable.name)
        if constant is None:
            variables.append(variable)
            tags.setdefault(tag, _INTERNAL)
            continue
        number = round(constant + variable.offset, 2)
        text = f"{number:g} {variable.unit}"
        comments.append(f"The instrument's {variable.component} is taken as a constant {text}.")
        if level == 0:
            tags[tag] = text if lowest <= number <= highest else _INTERNAL
            # The AE33's template has its reference state in these columns.
            if tags[tag] == _INTERNAL or metadata.photometer == "AE33":
                variables.append(variable)
    return variables, tags, comments


def _photometer(metadata: Metadata, level: int) -> tuple[list[Variable], list[Variable]]:
    location = "total sample flow" if metadata.photometer == "AE33" else "sample line"
    others = [_flow(SAMPLE_FLOW, location, "flow")]
    if metadata.photometer == "AE31":
        at_880 = ("Wavelength=880 nm",)
        others.append(
            Variable("attenuation", "attenuation_coefficient", "no unit", at_880, "att880", 3)
        )
    measured = []
    for name, nm in wavelengths(metadata, level).items():
        tags = (f"Wavelength={nm} nm",)
        if level and metadata.cross_sections:  # µg/m³ × m²/g = 1/Mm
            m2_g = metadata.cross_sections[nm]
            measured.append(Variable(name, _ABSORPTION, "1/Mm", tags, f"abs{nm}", 3, m2_g))
        else:
            measured.append(Variable(name, _BLACK_CARBON, "ug/m3", tags, f"EBC{nm}", 4))
    return others, measured


def _sizer(level: int, summary: Summary) -> tuple[list[Variable], list[Variable]]:
    if level:
        channels = sorted(filter(channel_diameter, summary.ranges), key=size_sort_key)
        return [], [
            Variable(
                name, _DISTRIBUTION, "1/cm3", (f"D={channel_diameter(name):g} nm",), f"bin{n:03d}"
            )
            for n, name in enumerate(channels, 1)
        ]
    others = [
        _flow(AEROSOL_FLOW, "sample line", "flow"),
        _flow(SHEATH_FLOW, "sheath air loop", "sh"),
    ]
    measured = []
    for n in range(1, sum(name.startswith(BIN_DIAMETER) for name in summary.ranges) + 1):
        tags = (f"Size bin={n}",)
        others.append(
            Variable(f"{BIN_DIAMETER}{n}", "particle_diameter", "um", tags, f"D{n:03d}", 6, 1e-3)
        )
        measured.append(Variable(f"{BIN_CONCENTRATION}{n}", _NUMBER, "1/cm3", tags, f"N{n:03d}", 4))
    return others, measured


def _flow(name: str, location: str, title: str, *tags: str) -> Variable:
    tags = (f"Location={location}", *tags, "Matrix=instrument")
    return Variable(name, "flow_rate", "l/min", tags, title, 3)


def _statistics(variable: Variable) -> list[Variable]:
    """The three columns of level 2."""
    return [
        _with_statistic(variable, "", "arithmetic mean")._replace(title=f"{variable.title}_amean"),
        _with_statistic(variable, f"_{LOW}", "percentile:15.87"),
        _with_statistic(variable, f"_{HIGH}", "percentile:84.13"),
    ]


def _with_statistic(variable: Variable, suffix: str, statistic: str) -> Variable:
    return variable._replace(
        name=variable.name + suffix,
        tags=(*variable.tags, f"Statistics={statistic}"),
        title=variable.title + suffix,
    )
