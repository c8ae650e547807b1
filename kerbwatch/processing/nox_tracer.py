"""The NOx-tracer method (Imhof et al. 2003; Wang et al. 2009, eq. 4; Krecl et al. 2017, eq. 1–2).

Every pollutant from the street is taken to dilute as its NOx does, and the fleet's NOx emission
factor is an input.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from kerbwatch.model.quantities import quantity
from kerbwatch.model.results import Factor, ModeShape, PeriodMean, Withheld
from kerbwatch.model.sizes import MODES, channel_diameter, in_size_order, is_size_class
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.modes import Mode, fit_modes
from kerbwatch.processing.spectra import Spectra, commonest, on_one_range

METHOD = "nox-tracer"
_G_PER_UG = 1e-6
_WIDEST_MODE = 0.3  # of a 95 % interval, relative; beyond it the fit's linear errors do not hold
_OPEN_MODE = "the data cannot yet tell the modes apart"


def fleet_factors(
    increments: Frame,
    in_sector: Mask,
    expected: Iterable[str],
    ef_nox_g_km: float | None,
    min_intervals: int,
) -> tuple[list[Factor], list[Withheld]]:
    """EF_i = ΣΔC_i / ΣΔNOx × EF_NOx, per vehicle and km, over the intervals that have both.

    The 95 % interval holds the scatter of the increments, and not the error of EF_NOx.
    A quantity that is `expected` gets a factor or a reason even if it has no increment at all.
    For a size channel the factor is dEF/dlog10(Dp); a spectrum also gives one for each mode.
    """
    increments = on_one_range(increments)
    nox = increments.column("nox")
    present = (name for name, column in increments.columns.items() if not np.isnan(column).all())
    # A spectrum's many channels are valid in the same intervals, and are done together.
    groups: dict[bytes, list[str]] = {}
    for name in {*expected, *present} - {"nox"}:
        if (known := quantity(name)) and known.emission:
            groups.setdefault(np.isfinite(increments.column(name) + nox).tobytes(), []).append(name)
    tracer = _Tracer(nox, in_sector, ef_nox_g_km, min_intervals)
    outcomes: dict[str, Factor | str] = {}
    for paired, names in groups.items():
        outcomes |= tracer.factors(names, increments, np.frombuffer(paired, np.bool_))
    if spectra := commonest(increments.columns):
        outcomes |= tracer.mode_factors(spectra)
        low_nm, *_, high_nm = spectra.grid.edges_nm
        for name in filter(is_size_class, outcomes):
            if np.isnan(increments.column(name)).all():
                outcomes[name] = f"the two sizers share only {low_nm:.4g} to {high_nm:.4g} nm"
    ordered = [(name, outcomes[name]) for name in sorted(outcomes, key=in_size_order)]
    return (
        [outcome for _, outcome in ordered if isinstance(outcome, Factor)],
        [Withheld(METHOD, name, "all", why) for name, why in ordered if isinstance(why, str)],
    )


@dataclass(frozen=True, slots=True)
class _Tracer:
    nox: Floats
    in_sector: Mask
    ef_nox_g_km: float | None
    min_intervals: int

    def factors(
        self, names: list[str], increments: Frame, paired: Mask
    ) -> Mapping[str, Factor | str]:
        if reason := self._reason(paired):
            return dict.fromkeys(names, reason)
        used = paired & self.in_sector
        rows = np.array([increments.column(name)[used] for name in names])
        ratios = bootstrap.ratios_of_sums(rows, self.nox[used])
        n = int(used.sum())
        return {
            name: self._factor(name, ratio, n) for name, ratio in zip(names, ratios, strict=True)
        }

    def mode_factors(self, spectra: Spectra) -> Mapping[str, Factor | str]:
        paired = spectra.rows & ~np.isnan(self.nox)
        if reason := self._reason(paired):
            return dict.fromkeys(MODES, reason)
        used = paired & self.in_sector
        outcomes: dict[str, Factor | str] = {}
        for name, mode in fit_modes(spectra.grid, spectra.values[used[spectra.rows]]).items():
            outcomes[name] = mode if isinstance(mode, str) else self._mode_factor(name, mode, used)
        # The modes trade particles with each other. While one of the main two is open, the fit may
        # sit far from the truth, and the other's interval can then be narrow and wrong.
        if _OPEN_MODE in (outcomes[name] for name in MODES[1:]):
            outcomes |= {name: _OPEN_MODE for name in MODES if isinstance(outcomes[name], Factor)}
        return outcomes

    def _mode_factor(self, name: str, mode: Mode, used: Mask) -> Factor | str:
        ratio = bootstrap.ratio_of_sums(mode.number, self.nox[used])
        error = bootstrap.mean(mode.diameter_error).high
        if not (ratio.low > (1 - _WIDEST_MODE) * ratio.value and error < _WIDEST_MODE):
            return _OPEN_MODE
        cmd_nm, spread = mode.diameter_nm, math.exp(error)
        shape = ModeShape(cmd_nm, cmd_nm / spread, cmd_nm * spread, mode.sigma)
        return self._factor(name, ratio, len(mode.number), shape)

    def _reason(self, paired: Mask) -> str:
        if self.ef_nox_g_km is None:
            return "the fleet's NOx emission factor was not given"
        return _objection(self.nox[paired & self.in_sector], int(paired.sum()), self.min_intervals)

    def _factor(self, name: str, ratio: Estimate, n: int, mode: ModeShape | None = None) -> Factor:
        known = quantity(name)
        assert known and known.emission and self.ef_nox_g_km
        scale = known.emission.per_m3 / _G_PER_UG * self.ef_nox_g_km
        value, low, high = (part * scale for part in ratio)
        unit = known.emission.unit
        return Factor(
            METHOD,
            name,
            "all",
            unit,
            value,
            low,
            high,
            n,
            ratio.value,
            channel_diameter(name),
            mode,
        )


def _objection(nox: Floats, paired: int, min_intervals: int) -> str:
    """Why these intervals cannot support a factor; empty if they can."""
    if len(nox) < min_intervals:
        reason = f"too few intervals with both it and nox at both sites: {len(nox)}"
        if paired > len(nox):
            reason += f" (and {paired - len(nox)} outside the wind sector or without wind data)"
        return f"{reason}; {min_intervals} are needed"
    tracer = bootstrap.mean(nox)
    measured = f"{tracer.value:.3g} ug/m3, 95 % interval {tracer.low:.3g} to {tracer.high:.3g}"
    if tracer.high < 0:
        return f"the NOx increment is negative ({measured}); are the two sites swapped?"
    if tracer.low <= 0:
        return f"the NOx increment is not distinguishable from zero ({measured})"
    return ""


def dilution_m2_s(
    increments: Frame, in_sector: Mask, traffic: Frame, ef_nox_g_km: float, min_intervals: int
) -> PeriodMean | None:
    """D = EF_NOx · ΣN / ΣΔNOx, over the intervals that have both; None if too few do."""
    counts = traffic.at(increments.start_ms)
    by_class = counts.column("ldv") + counts.column("hdv")
    per_h = np.where(np.isnan(counts.column("traffic")), by_class, counts.column("traffic"))
    nox = increments.column("nox")
    used = in_sector & ~np.isnan(nox) & ~np.isnan(per_h)
    if _objection(nox[used], 0, min_intervals):
        return None
    emitted_ug_m_s = ef_nox_g_km * 1000 * float(per_h[used].sum()) / 3600
    return PeriodMean(emitted_ug_m_s / float(nox[used].sum()), "m2/s", int(used.sum()))
