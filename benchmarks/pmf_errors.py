"""The error estimates of a PMF: their time on 1500 × 64, and their intervals beside esat's."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import kerbwatch
from benchmarks.pmf import CHANNELS, ROWS, spectra
from benchmarks.rows import Row, baseline
from kerbwatch.processing.bootstrap import block_starts
from kerbwatch.processing.pmf.displacement import DISP_DQ
from kerbwatch.processing.pmf.error_estimates import disp
from kerbwatch.processing.pmf.factorisation import Solutions, match_factors
from kerbwatch.processing.pmf.matrix import STRONG, Matrix
from kerbwatch.processing.pmf.sources import find_sources, mean_profiles
from tests.support.sources import mixture

RESAMPLES = 40
REFERENCE = Path(os.environ.get("KERBWATCH_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))


def measure(folder: Path) -> Iterator[Row]:
    yield all_estimates()
    for kind in ("species with markers", "species without"):
        known = mixture(kind, 100)
        tables = known.concentrations, known.uncertainties
        yield from beside_esat(folder, kind, *tables, 3, Solutions(known.g[None], known.f[None]))
    paths = [REFERENCE / f"data/epa-pmf-examples/Dataset-StLouis-{x}.csv" for x in ("con", "unc")]
    if not paths[0].exists():
        reason = "EPA's example data was not found; set KERBWATCH_REFERENCE_DATA"
        yield Row.skipped("PMF errors, St. Louis", reason, "90 % overlap")
        return
    yield from beside_esat(folder, "St. Louis", *(pd.read_csv(p, index_col=0) for p in paths), 7)


def all_estimates() -> Row:
    names = [f"dndlogdp_{nm:.4g} [1/cm3]" for nm in np.geomspace(10, 600, CHANNELS)]
    hours = pd.date_range("2024-03-04", periods=ROWS, freq="h", tz="UTC", name="time")
    began = time.perf_counter()
    result = kerbwatch.analyse(
        pd.DataFrame(spectra()[0], hours, names), method="pmf", pmf_error_estimates="all"
    )
    seconds = time.perf_counter() - began
    assert {"bootstrap", "disp", "bs_disp", "fpeak"} <= set(result.details)
    return Row("PMF with all error estimates", f"{seconds:.0f} s", "under 120 s", seconds < 120)


def beside_esat(
    folder: Path,
    name: str,
    x: pd.DataFrame,
    sigma: pd.DataFrame,
    factors: int,
    truth: Solutions | None = None,
) -> Iterator[Row]:
    """Both programs start from our base solution. Our bootstrap's time includes finding that."""
    matrix = Matrix(
        time_ms=np.arange(len(x)),
        names=list(x),
        values=x.to_numpy(),
        sigma=sigma.to_numpy(),
        categories=[STRONG] * x.shape[1],
    )
    began = time.process_time()
    sources = find_sources(matrix, factors, 20, RESAMPLES)
    middle = time.process_time()
    ranges = disp(sources, range(x.shape[1]), DISP_DQ)
    seconds = {"bootstrap": middle - began, "DISP": time.process_time() - middle}
    resampled = mean_profiles(sources.solutions, sources.row_counts)[1:]
    mapped = np.where(sources.is_mapped[:, :, None], resampled, np.nan)
    ours = {
        "bootstrap": np.nanpercentile(mapped, (5, 95), axis=0),
        "DISP": np.array([ranges.low[0], ranges.high[0]]),
    }
    g, f = sources.fit.g, sources.fit.f
    sizes = {"resamples": RESAMPLES, "block": block_starts(len(x))[1]}
    np.savez(folder / "errors.npz", x=matrix.values, sigma=matrix.sigma, g=g, f=f, **sizes)
    is_main = f > 0.1 * f.sum(axis=0)  # a width relative to next to nothing says little
    for estimate, theirs in baseline("with_esat_errors.py", folder / "errors.npz").items():
        texts = []
        for (low, high), took_s in (
            (ours[estimate], seconds[estimate]),
            (np.array(theirs["ends"]), theirs["seconds"]),
        ):
            text = f"{took_s:.1f} s, width {np.median((high - low)[is_main] / f[is_main]):.0%}"
            if truth:
                true_f = match_factors(truth, sources.base)[0].f[0]
                slack = 1e-3 * true_f.sum(axis=0)
                text += f", holds {((low - slack <= true_f) & (true_f <= high + slack)).mean():.0%}"
            texts.append(text)
        (low, high), (their_low, their_high) = ours[estimate], np.array(theirs["ends"])
        overlap = ((low <= their_high) & (their_low <= high))[is_main].mean()
        ratio = theirs["seconds"] / seconds[estimate]
        found = f"{texts[0]}; esat {texts[1]}: {ratio:.0f}× faster; {overlap:.0%} overlap"
        if (estimate, name) == ("bootstrap", "species without"):
            yield Row(f"PMF {estimate}, {name}", f"{found}, as the rotation is open")
        else:
            yield Row(f"PMF {estimate}, {name}", found, "90 % overlap", overlap >= 0.9)
