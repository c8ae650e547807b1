"""`kerbwatch analyse`: the processor's own functions, on files."""

import logging
from argparse import Namespace
from datetime import UTC
from pathlib import Path

import numpy as np

from kerbwatch.cli.analysis_inputs import campaign_from
from kerbwatch.cli.analysis_settings import Told, told_by
from kerbwatch.cli.output import refuse_to_overwrite, write_text
from kerbwatch.cli.summary import summary_of
from kerbwatch.cli.tables import remark, sources_from
from kerbwatch.files.export.clean_table import write_clean
from kerbwatch.files.formats.species import read_species
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.sizes import in_size_order
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.dispatch import interval_series, run_method
from kerbwatch.processing.methods.nox_tracer import mean_dilution
from kerbwatch.processing.methods.outcome import Outcome
from kerbwatch.processing.methods.pmf import pmf_of_species
from kerbwatch.views.text import Summary, as_json, as_text

log = logging.getLogger("kerbwatch")

_BY_LOCAL_TIME = {"dilution-model", "pmf", "statistics"}
_NOT_FOR_SPECIES = (
    *("background", "met", "traffic", "wind_sector", "interval", "from_", "to", "series"),
    *("ef_nox", "ef_nox_fuel", "pmf_names", "diesel_share"),
)


def main(arguments: Namespace) -> int:
    told = told_by(arguments)
    summary = _of_species(arguments, told) if arguments.uncertainty else _of_street(arguments, told)
    print(as_json(summary) if arguments.json else as_text(summary))
    return 0


def outcomes_of(campaign: Campaign, arguments: Namespace, told: Told) -> list[Outcome]:
    settings = told.settings
    if _BY_LOCAL_TIME.intersection(settings.methods) and told.calendar.zone is UTC:
        log.warning("hours and days of the week are those of UTC; see --local-time")
    if (
        arguments.split
        and not campaign.start_ms[0] < (settings.split_ms or 0) <= campaign.start_ms[-1]
    ):
        raise InputError(f"--split {arguments.split}: the kerbside has no data on one side of it")
    if settings.ef_nox_by_fuel_g_km and arguments.ef_nox_fuel and "pmf" not in settings.methods:
        log.warning("--ef-nox-fuel is not used without --method pmf")
    if "nox-tracer" in settings.methods:
        if not (settings.ef_nox_g_km or settings.ef_nox_by_class_g_km):
            log.warning("without --ef-nox there are increments, but no factors")
        elif arguments.traffic and mean_dilution(campaign) is None:
            log.warning(
                "%s: no dilution, which needs %d intervals with a clear NOx increment and with"
                " traffic, or ldv and hdv",
                *(", ".join(arguments.traffic), told.analysis.min_intervals),
            )
    return [run_method(name, campaign) for name in settings.methods]


def _of_street(arguments: Namespace, told: Told) -> Summary:
    campaign = campaign_from(arguments, told)
    summary = summary_of(campaign, outcomes_of(campaign, arguments, told))
    if arguments.series:
        _write_series(arguments.series, campaign, arguments)
    return summary


def _of_species(arguments: Namespace, told: Told) -> Summary:
    sources = sources_from([*arguments.kerbside, arguments.uncertainty], arguments)
    if told.settings.methods != ("pmf",) or len(sources) != 2:
        raise InputError("--uncertainty goes with --method pmf alone, and one file in --kerbside")
    for name in (name for name in _NOT_FOR_SPECIES if getattr(arguments, name)):
        raise InputError(f"--{name.strip('_').replace('_', '-')} does not go with --uncertainty")
    tables, pmf = read_species(*sources), told.settings.pmf
    remark(sources)
    rows, species = len(tables[0].time_ms), len(tables[0].values)
    if pmf.factors >= species or rows * species <= pmf.factors * (rows + species):
        raise InputError(
            f"{tables[0].path}: too small for {pmf.factors} factors; see --pmf-factors"
        )
    values, uncertainties = (Frame(table.time_ms, table.values) for table in tables)
    details = {"pmf": pmf_of_species(values, uncertainties, pmf).details}
    title = f"PMF of {rows} samples of {species} species, with {pmf.factors} factors"
    return Summary(title, {}, [], [], {}, details=details)


def _write_series(path: Path, campaign: Campaign, arguments: Namespace) -> None:
    inputs = (
        text for option in vars(arguments).values() if type(option) is list for text in option
    )
    refuse_to_overwrite(path, (Path(str(text).split("::")[0]) for text in inputs), "--series")
    increments = campaign.increments.columns
    values = {f"delta_{name}": increments[name] for name in sorted(increments, key=in_size_order)}
    units = {name: unit_of(name.removeprefix("delta_")) for name in values}
    values["in_sector"] = campaign.in_sector.astype(np.float64)
    for one in (one for one in interval_series(campaign) if np.isfinite(one.values).any()):
        name = "_".join((one.name, *one.about.values())).replace("-", "_")
        values[name], units[name] = one.values, one.unit
        if one.in_range is not None:
            values[f"{name}_in_range"] = np.where(np.isnan(one.values), np.nan, one.in_range)
    mark = campaign.is_simulated
    write_text(path, lambda out: write_clean(out, campaign.start_ms, values, units, mark))
