"""The emission-factor methods. Each is a function from a campaign to an outcome.

docs/reference/methods.md describes them for the user.

A new method is one file and one entry in a list. This example takes CO2 as the tracer. Its file is
`co2_tracer.py` in this folder: the file and its function have the method's name, with `_` for `-`.
A `Campaign` holds both sites, their increments, the weather and the settings.

    from kerbwatch.processing import bootstrap
    from kerbwatch.processing.campaign import Campaign
    from kerbwatch.processing.methods.outcome import (
        Outcome,
        amounts_per_m3,
        emitted_pollutants,
        group_by_valid_intervals,
        no_clear_increment,
        too_few_intervals,
    )

    _EF_CO2_G_KM = 180


    def co2_tracer(campaign: Campaign) -> Outcome:
        # EF_i = ΣΔC_i / ΣΔCO2 × EF_CO2, per vehicle and km
        outcome = Outcome("co2-tracer", campaign.declared)
        increments = campaign.differences
        names = emitted_pollutants(campaign, increments, tracer="co2")
        co2_ppm = increments.column("co2")
        for group, valid in group_by_valid_intervals(increments, names, co2_ppm):
            used = valid & campaign.in_sector
            reason = too_few_intervals(campaign, valid, "this pollutant and co2 at both sites")
            reason = reason or no_clear_increment(co2_ppm[used], "CO2", "ppm")
            if reason:
                outcome.withhold(group, reason)
                continue
            columns = ["co2", *group]
            co2_g_m3, *amounts = amounts_per_m3(increments, columns, used, campaign.declared)
            for name, amount in zip(group, amounts, strict=True):
                ratio = bootstrap.ratio_of_sums(amount, co2_g_m3)
                outcome.add_factor(name, "all", ratio.times(_EF_CO2_G_KM), int(used.sum()))
        return outcome

Add it to `_METHODS` in `kerbwatch/model/methods.py`, after the first entry, which is the default:

    Method(
        name="co2-tracer",
        description="co2-tracer: EF = ΣΔC / ΣΔCO₂ × 180 g/km.",
        kerbside_needs=("co2",),
        background_needs=("co2",),
        subtracts_background=True,
    )

`--method`, `kerbwatch.analyse`, a street's `methods`, the report and InfluxDB then take it. A
setting that no other method has also goes into `MethodSettings` in `kerbwatch/config/methods.py`,
and becomes an option of `analyse`. To have the factors checked for offsets and stability, call
`outcome.add_basis` as `nox_tracer.py` does.

Raise the method's `version` in the list whenever a change alters its factors, intervals, reasons or
details for the same data and settings. A station then recomputes its stored results; otherwise the
old ones stay. For code that all methods share, such as the bootstrap, raise `INCREMENTS_VERSION` in
`kerbwatch/analysis/versions.py`, and for the averaging `MEANS_VERSION`.
"""
