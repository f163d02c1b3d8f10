"""Run as ``python -m tests.benchmarks [part ...]``; with no argument, every part."""

import importlib
import os
import sys

# The libraries read their number of threads when they are imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

# Modules whose `report` prints tables, and returns whether every target is met.
PARTS = ["peers", "components", "release", "default_tests", "intervals", "scale"]

wanted = sys.argv[1:] or PARTS
if not set(wanted) <= set(PARTS):
    sys.exit(f"The parts are {', '.join(PARTS)}.")
missed = False
for part in wanted:
    missed |= not importlib.import_module(f"tests.benchmarks.{part}").report()
    print()
sys.exit(missed)
