"""The bootstrap and DISP of EPA's esat, from a given solution. It runs in its own environment."""

import json
import logging
import sys
import time

import numpy as np
import without_idle  # noqa: F401
from esat.error.bootstrap import Bootstrap
from esat.error.displacement import Displacement
from esat.model.sa import SA

logging.disable(logging.INFO)
given = np.load(sys.argv[1])
x, shape = given["x"], given["f"].shape
labels = [str(column) for column in range(shape[1])]
model = SA(x, given["sigma"], shape[0], seed=0, parallel=False)
# Its updates multiply, so an element that starts at zero would stay there.
model.initialize(H=given["f"] + 1e-9, W=np.ascontiguousarray(given["g"].T) + 1e-9)
model.train()

began = time.process_time()
bootstrap = Bootstrap(
    model,
    labels,
    bootstrap_n=int(given["resamples"]),
    block_size=int(given["block"]),
    parallel=False,
    seed=0,
)
bootstrap.run()
bootstrap_s = time.process_time() - began
mapped = [[] for _ in range(shape[0])]
for resample in bootstrap.bs_results.values():
    fitted = resample["model"]
    for factor, mapping in resample["mapping"].items():
        if mapping["mapped"]:
            mapped[mapping["match"]].append(fitted.W[:, factor].mean() * fitted.H[factor])
percentiles = np.array([np.percentile(own, (5, 95), axis=0) for own in mapped]).swapaxes(0, 1)

began = time.process_time()
disp = Displacement(model, labels, parallel=False)
disp.run()
disp_s = time.process_time() - began
ranges = disp.compiled_results.query("dQ == 4")  # its concentrations are sums over the samples
ends = [ranges[key].to_numpy(float).reshape(shape) / len(x) for key in ("conc_min", "conc_max")]
print(
    json.dumps(
        {
            "bootstrap": {"seconds": bootstrap_s, "ends": percentiles.tolist()},
            "DISP": {"seconds": disp_s, "ends": np.array(ends).tolist()},
        }
    )
)
