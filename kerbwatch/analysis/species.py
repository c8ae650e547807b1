"""A PMF of a table of any species, with a table of its uncertainties."""

from kerbwatch.analysis.inputs import InputReader
from kerbwatch.analysis.options import Options
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.result import SpeciesResult
from kerbwatch.config.analysis_options import flag_of
from kerbwatch.config.methods import MethodSettings
from kerbwatch.files.formats.species import read_species
from kerbwatch.model.errors import InputError
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.pmf import pmf_of_species

_OPTIONS_FOR_STREETS = (
    *("background", "met", "traffic", "wind_sector", "wind_site", "interval", "from_", "to"),
    *("series", "ef_nox", "ef_nox_fuel", "pmf_names", "diesel_share"),
    *("by", "exclude", "hours", "days", "ef_nox_table", "span_error", "zero_error", "inventory"),
)


def analyse_species(
    options: Options, reader: InputReader, settings: MethodSettings, remarks: Remarks
) -> SpeciesResult:
    """Factorise the table in `kerbside`, weighting each cell by its `uncertainty`."""
    sources = [
        source
        for role in ("kerbside", "uncertainty")
        for source in reader.sources(options.inputs(role), role)
    ]
    if settings.methods != ("pmf",) or len(sources) != 2 or not options.has("kerbside"):
        raise InputError("--uncertainty goes with --method pmf alone, and one file in --kerbside")
    for option in _OPTIONS_FOR_STREETS:
        if options.has(option):
            raise InputError(f"{flag_of(option)} does not go with --uncertainty")
    values, uncertainties = read_species(*sources)
    reader.report_notes(sources)

    samples, species, factors = len(values.time_ms), len(values.values), settings.pmf.factors
    # The fit must have fewer unknowns than the table has cells.
    if factors >= species or samples * species <= factors * (samples + species):
        raise InputError(f"{values.path}: too small for {factors} factors; see --pmf-factors")
    outcome = pmf_of_species(
        Frame(values.time_ms, values.values),
        Frame(uncertainties.time_ms, uncertainties.values),
        settings.pmf,
    )
    return SpeciesResult(
        samples=samples,
        species=species,
        sources=factors,
        details={"pmf": outcome.details},
        remarks=tuple(remarks.texts),
    )
