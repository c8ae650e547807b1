"""`make bench-sources`: how often the interval of primary NO2 holds the simulator's share.

In its 30 campaigns, light vehicles emit 20 % of their NOx as NO2 and heavy ones 10 %.
docs/proven.md has the results for four weeks. In a day and in a week, the interval held in 93 %
with ozone at both sites, and in 77 and 73 % with ozone at the kerbside alone.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import kerbwatch
from tests.support.sources import street_with_ozone

CAMPAIGNS = 30
FIRST_SEED = 100  # the tests use lower ones

if __name__ == "__main__":
    print("| Days | Sites | Holds | Mean error | Half-width |\n|---|---|---|---|---|")
    for days in (1, 7, 28):
        found = {2: [], 1: []}
        for seed in range(FIRST_SEED, FIRST_SEED + CAMPAIGNS):
            with TemporaryDirectory() as folder:
                tables, truth = street_with_ozone(Path(folder), seed, days)
            for sites, rows in found.items():
                result = kerbwatch.analyse(
                    *tables[:sites], method="slope", local_time="Europe/Copenhagen"
                )
                share = result.factors.set_index("quantity").loc["primary_no2"]
                error, half_width = share["value"] - truth, share["high"] - share["value"]
                rows.append((abs(error) < half_width, error / truth, half_width / truth))
        for sites, rows in found.items():
            means = (f"{100 * mean:.0f} %" for mean in np.mean(rows, axis=0))
            print("|", days, "|", sites, "|", " | ".join(means), "|", flush=True)
