"""How a time is taken."""

import time


def best_time(run, budget=1.0, most=200):
    """Return the least time of up to `most` runs within about `budget` seconds, and a result."""
    times = []
    while len(times) < most and sum(times) < budget:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result
