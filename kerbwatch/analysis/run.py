"""Runs the chosen methods on a street's data, wherever that comes from."""

from dataclasses import replace
from datetime import UTC
from typing import Protocol

from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.result import Provenance, StreetResult
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.model.errors import InputError
from kerbwatch.model.methods import METHODS
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import format_iso
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.methods.dispatch import run_method
from kerbwatch.processing.methods.outcome import columns_with_data
from kerbwatch.processing.sizes.spectra import commonest_spectra, spectra_on_other_ranges


class StreetSource(Protocol):
    """Where a street's data comes from: `StreetFiles`, or the daemon's `StreetStore`."""

    def provenance(self, settings: AnalysisSettings) -> Provenance: ...

    def campaign(self, settings: AnalysisSettings, remarks: Remarks) -> Campaign:
        """Load the street's means, and pass them to `assemble`."""


def analyse_street(
    campaign: Campaign, settings: AnalysisSettings, provenance: Provenance, remarks: Remarks
) -> StreetResult:
    """Run each of the chosen methods on the whole campaign, and remark on what limits them."""
    if settings.requires_split and settings.street.split_ms:
        _refuse_split_outside(campaign, settings.street.split_ms)
    _remark_on_sizes(campaign, remarks)
    _remark_on_local_time(campaign, remarks)
    result = StreetResult(
        campaign=campaign,
        outcomes=[run_method(name, campaign) for name in campaign.settings.methods],
        provenance=provenance,
    )
    _remark_on_nox_factors(result, remarks)
    return replace(result, remarks=tuple(remarks.texts))


def with_method(result: StreetResult, name: str) -> StreetResult:
    """The result with the outcome of one more method, unless it has that already."""
    street = result.campaign.settings
    if name in street.methods:
        return result
    campaign = replace(result.campaign, settings=replace(street, methods=(*street.methods, name)))
    remarks = Remarks(result.remarks)
    _remark_on_local_time(campaign, remarks)
    outcomes = [*result.outcomes, run_method(name, campaign)]
    return replace(result, campaign=campaign, outcomes=outcomes, remarks=tuple(remarks.texts))


def _refuse_split_outside(campaign: Campaign, split_ms: int) -> None:
    if not campaign.start_ms[0] < split_ms <= campaign.start_ms[-1]:
        raise InputError(
            f"--split {format_iso(split_ms)}: the kerbside has no data on one side of it"
        )


def _remark_on_sizes(campaign: Campaign, remarks: Remarks) -> None:
    has_sizes = any(
        map(channel_diameter, (*campaign.site.columns, *campaign.background_as_given.columns))
    )
    if not (has_sizes and columns_with_data(campaign.background_as_given)):
        return
    if not commonest_spectra(campaign.increments.columns):
        remarks.add(
            "there are no results by size: in no interval do both sites have the same sizes"
        )
        return
    count = sum(
        int(spectra.rows.sum()) for spectra in spectra_on_other_ranges(campaign.increments.columns)
    )
    if count:
        remarks.add(
            f"{count} intervals cover other sizes than most, and count in no total or open class"
        )


def _remark_on_local_time(campaign: Campaign, remarks: Remarks) -> None:
    uses_local_time = any(method.uses_local_time for method in campaign.settings.chosen_methods)
    if uses_local_time and campaign.calendar.zone is UTC:
        remarks.add("hours and days of the week are those of UTC; see --local-time")


def _remark_on_nox_factors(result: StreetResult, remarks: Remarks) -> None:
    """For a method that takes the dilution from NOx, say what keeps it from doing so."""
    street = result.campaign.settings
    if not any("class" in METHODS[name].nox_factors for name in street.methods):
        return
    traffic = [str(file.path) for file in result.provenance.files if file.role == "traffic"]
    if not (street.ef_nox_g_km or street.ef_nox_by_class_g_km):
        remarks.add("without --ef-nox there are increments, but no factors")
    elif traffic and result.dilution is None:
        remarks.add(
            f"{', '.join(traffic)}: no dilution, which needs"
            f" {result.campaign.analysis.min_intervals} intervals with a clear NOx increment and"
            " with traffic, or ldv and hdv"
        )
