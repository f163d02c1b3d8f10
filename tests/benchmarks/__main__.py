"""Run as ``python -m tests.benchmarks [peers] [scale]``; with no argument, both."""

import os
import sys

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

# The libraries read their number of threads when they are imported.
from tests.benchmarks import peers, scale

wanted = sys.argv[1:] or ["peers", "scale"]
met = peers.report() if "peers" in wanted else True
if "scale" in wanted:
    print()
    scale.report()
sys.exit(not met)
