"""Turbulence statistics of a three-dimensional wind.

They need a 3-D sonic that reports at least once a second, and better at 10 Hz or more. Nothing is
despiked, and there is no correction for frequency response or humidity.
"""

from collections.abc import Callable

import numpy as np

from kerbwatch.processing.frame import Floats


def turbulence_statistics(
    variables: list[Floats], mean: Callable[[Floats], Floats]
) -> dict[str, Floats]:
    """Return σu, σv, σw, the turbulent kinetic energy, u* and the heat flux of each interval.

    `variables` are the air's velocity east, north and upward in m/s, and optionally its
    temperature, without which there is no heat flux. `mean` averages samples over each interval.

    The axes are rotated twice, so that u lies along each interval's mean wind, and v and w average
    zero. No trend is removed. With c the covariances:

        σu = √c(u,u)    TKE = (σu² + σv² + σw²) / 2    u* = (c(u,w)² + c(v,w)²)^¼    H = c(w,T)
    """
    means = np.array([mean(variable) for variable in variables])
    covariance = np.empty((len(variables), len(variables), means.shape[1]))
    for i, one in enumerate(variables):
        for j, other in enumerate(variables[: i + 1]):
            covariance[i, j] = covariance[j, i] = mean(one * other) - means[i] * means[j]
    yaw = np.arctan2(means[1], means[0])
    pitch = np.arctan2(means[2], np.hypot(means[0], means[1]))
    rotation = np.array(
        [
            [np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), np.sin(pitch)],
            [-np.sin(yaw), np.cos(yaw), np.zeros_like(yaw)],
            [-np.sin(pitch) * np.cos(yaw), -np.sin(pitch) * np.sin(yaw), np.cos(pitch)],
        ]
    )
    # R · C · Rᵀ for each interval n.
    rotated = np.einsum("ian,abn,jbn->ijn", rotation, covariance[:3, :3], rotation)
    variances = np.maximum(np.einsum("iin->in", rotated), 0)  # rounding can make them negative
    statistics = {
        "sigma_u": np.sqrt(variances[0]),
        "sigma_v": np.sqrt(variances[1]),
        "sigma_w": np.sqrt(variances[2]),
        "tke": variances.sum(axis=0) / 2,
        "friction_velocity": np.sqrt(np.hypot(rotated[0, 2], rotated[1, 2])),
    }
    if len(variables) > 3:
        statistics["heat_flux"] = np.einsum("an,an->n", rotation[2], covariance[:3, 3])
    return statistics
