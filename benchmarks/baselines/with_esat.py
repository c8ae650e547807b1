"""EPA's esat with its defaults, on the faster of its two paths. It runs in its own environment."""

import json
import logging
import sys
import time

import numpy as np
import without_idle  # noqa: F401
from esat.model.sa import SA

logging.disable(logging.INFO)
given = np.load(sys.argv[1])


def fit(seed: int, is_rust: bool) -> tuple[float, np.ndarray]:
    # Its Rust path returns noise unless every array is in Fortran's order.
    order = np.asfortranarray if is_rust else np.ascontiguousarray
    began = time.process_time()
    model = SA(
        order(given["x"]), order(given["sigma"]), int(given["factors"]), seed=seed, parallel=False
    )
    model.initialize()
    model.W, model.H, model.optimized = order(model.W), order(model.H), is_rust
    model.train()
    return time.process_time() - began, np.asarray(model.W, float) @ np.asarray(model.H, float)


trial_s = {is_rust: fit(0, is_rust)[0] for is_rust in (True, False)}
is_rust = min(trial_s, key=trial_s.__getitem__)
fits = [fit(seed, is_rust) for seed in range(int(given["starts"]))]
q = min(float((((given["x"] - fitted) / given["sigma"]) ** 2).sum()) for _, fitted in fits)
path = "Rust" if is_rust else "Python"
print(json.dumps({"seconds": sum(seconds for seconds, _ in fits), "q": q, "path": path}))
