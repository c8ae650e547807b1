"""Reads files with pandas, leaving their times as text, and prints the CPU seconds that took."""

import sys
import time

import pandas as pd

began = time.process_time()
for path in sys.argv[1:]:
    pd.read_csv(path)
print(time.process_time() - began)
