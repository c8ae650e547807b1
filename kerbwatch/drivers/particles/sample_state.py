"""The temperature and pressure of the air in an instrument that measures per actual volume."""

from kerbwatch.config.section import Section
from kerbwatch.model.quantities import REFERENCE_HPA, SAMPLE_PRESSURE

PLAUSIBLE_HPA = (500, 1150)


def read_sample_temperature_c(section: Section) -> float:
    #: sample_temperature: The temperature of the air entering a counter or Grimm.
    return section.amount("sample_temperature", "degC", "20 degC", -30, 50)


def read_sample_pressure_hpa(section: Section) -> float:
    #: sample_pressure: The site's usual pressure, if the instrument reports none.
    return section.amount("sample_pressure", "hPa", f"{REFERENCE_HPA} hPa", *PLAUSIBLE_HPA)


def flags_for_pressure(hpa: float) -> set[str]:
    """Return the flag for a pressure that cannot be the site's, since means are scaled by it."""
    return set() if PLAUSIBLE_HPA[0] <= hpa <= PLAUSIBLE_HPA[1] else {SAMPLE_PRESSURE}
