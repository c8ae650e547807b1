"""Linear regressions on every subset of a few variables, judged as Janhäll et al. (2012) do."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy.special import fdtrc, stdtr

from kerbwatch.processing.frame import Floats

_SIGNIFICANCE = 0.05
_MIN_DEGREES_OF_FREEDOM = 3  # of the model with every variable

Statistics = dict[str, float | bool]


def best_subsets(y: Floats, variables: Mapping[str, Floats]) -> dict[str, Statistics]:
    """Regress y on each combination of the variables, and rank the models.

    A model's name is its variables joined with "-". It is valid when its F test and every t test,
    the intercept's too, have p < 0.05. Valid models come first, and then those with the higher r².
    Variables that are constant or have gaps are left out.
    """
    usable = {
        name: values
        for name, values in variables.items()
        if len(values) and np.isfinite(values).all() and np.ptp(values)
    }
    n = len(y)
    if not usable or n < len(usable) + 1 + _MIN_DEGREES_OF_FREEDOM or not np.ptp(y):
        return {}
    fits = {}
    for size in range(1, len(usable) + 1):
        for model in combinations(usable, size):
            fit = _regress(y, {name: usable[name] for name in model})
            if fit:
                fits[model] = fit
    full = max(fits, key=len, default=())
    for model, fit in fits.items():
        # Mallows' Cp = SSE / MSE of the full model − n + 2 × the number of coefficients.
        relative_sse = (1 - fit["r2"]) / (1 - fits[full]["r2"])
        fit["cp"] = relative_sse * (n - len(full) - 1) - n + 2 * (len(model) + 1)
    ranked = sorted(fits, key=lambda model: (not fits[model]["is_valid"], -fits[model]["r2"]))
    return {"-".join(model): fits[model] | {"rank": rank} for rank, model in enumerate(ranked, 1)}


def _regress(y: Floats, variables: Mapping[str, Floats]) -> Statistics | None:
    """Fit ordinary least squares with an intercept.

    Returns None if the variables are collinear or the fit is exact, as the tests are then void.
    """
    x = np.column_stack((np.ones(len(y)), *variables.values()))
    scales = np.linalg.norm(x, axis=0)  # so that the variables' units do not affect the rank
    pseudo_inverse = np.linalg.pinv(x / scales) / scales[:, None]
    coefficients = pseudo_inverse @ y
    freedom = len(y) - x.shape[1]
    residual_ss = ((y - x @ coefficients) ** 2).sum()
    total_ss = ((y - y.mean()) ** 2).sum()
    if np.linalg.matrix_rank(x / scales, tol=1e-9) < x.shape[1] or residual_ss <= 1e-15 * total_ss:
        return None
    t = coefficients / np.sqrt(residual_ss / freedom * (pseudo_inverse**2).sum(axis=1))
    p_of_t = 2 * stdtr(freedom, -np.abs(t))
    f = (total_ss - residual_ss) / len(variables) / (residual_ss / freedom)
    p_of_f = fdtrc(len(variables), freedom, f)
    statistics = {"n": len(y), "r2": 1 - residual_ss / total_ss, "f": f, "p": p_of_f}
    for index, name in enumerate(("intercept", *variables)):
        statistics[name] = coefficients[index]
        statistics[f"t_{name}"] = t[index]
        statistics[f"p_{name}"] = p_of_t[index]
    return statistics | {"is_valid": bool(max(p_of_f, *p_of_t) < _SIGNIFICANCE)}
