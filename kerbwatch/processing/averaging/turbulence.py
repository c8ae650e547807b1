"""Turbulence statistics of a three-dimensional wind, from the means of its parts and products."""

from collections.abc import Callable

import numpy as np

from kerbwatch.processing.frame import Floats


def statistics(parts: list[Floats], mean: Callable[[Floats], Floats]) -> dict[str, Floats]:
    """`parts` are the air's velocity east, north and upward, and perhaps its temperature.

    The axes are turned twice, so that u lies along each interval's mean wind, and v and w average
    zero. No trend is removed. With c the covariances:

        σu = √c(u,u)    TKE = (σu² + σv² + σw²) / 2    u* = (c(u,w)² + c(v,w)²)^¼    H = c(w,T)
    """
    means = np.array([mean(part) for part in parts])
    covariance = np.empty((len(parts), len(parts), means.shape[1]))
    for i, one in enumerate(parts):
        for j, other in enumerate(parts[: i + 1]):
            covariance[i, j] = covariance[j, i] = mean(one * other) - means[i] * means[j]
    yaw = np.arctan2(means[1], means[0])
    pitch = np.arctan2(means[2], np.hypot(means[0], means[1]))
    axes = np.array(
        [
            [np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), np.sin(pitch)],
            [-np.sin(yaw), np.cos(yaw), np.zeros_like(yaw)],
            [-np.sin(pitch) * np.cos(yaw), -np.sin(pitch) * np.sin(yaw), np.cos(pitch)],
        ]
    )
    turned = np.einsum("ian,abn,jbn->ijn", axes, covariance[:3, :3], axes)
    variances = np.maximum(np.einsum("iin->in", turned), 0)
    found = {
        **{f"sigma_{axis}": np.sqrt(one) for axis, one in zip("uvw", variances, strict=True)},
        "tke": variances.sum(axis=0) / 2,
        "friction_velocity": np.sqrt(np.hypot(turned[0, 2], turned[1, 2])),
    }
    if len(parts) > 3:
        found["heat_flux"] = np.einsum("an,an->n", axes[2], covariance[:3, 3])
    return found
