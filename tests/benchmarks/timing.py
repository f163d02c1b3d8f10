"""How a time is taken."""

import time


def best_time(run, budget=1.0, most=200, clock=time.perf_counter):
    """Return the least time of up to `most` runs within about `budget` seconds, and a result."""
    times = []
    while len(times) < most and sum(times) < budget:
        start = clock()
        result = run()
        times.append(clock() - start)
    return min(times), result
