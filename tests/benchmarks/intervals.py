"""The time of the intervals on the coverage study's designs, beside a fit and a test."""

import time
import warnings

import numpy as np

from skcovcon import LownerOrderedREML
from tests.benchmarks.timing import best_time
from tests.studies.coverage import DESIGNS

MOST_FITS, MOST_TESTS = 20, 3


def seconds(run):
    return best_time(run, budget=0.3, clock=time.process_time)[0]


def times(design):
    """Return the seconds of a fit, and of its summary, interval and bootstrap test."""
    case = design(np.random.default_rng(0))

    def fit():
        return case.model.fit(*case.rows)

    def after_a_fit(method, *arguments, **options):
        return seconds(lambda: getattr(fit(), method)(*arguments, **options)) - alone

    alone, term = seconds(fit), ["f0"] if isinstance(case.model, LownerOrderedREML) else []
    interval = after_a_fit("confidence_interval", case.fun) if case.fun else np.nan
    has_draws = case.fun and fit().test(*term, calibration="bootstrap", n_resamples=9).n_resamples
    test = after_a_fit("test", *term, calibration="bootstrap") if has_draws else np.nan
    return alone, after_a_fit("summary"), interval, test


def cell(value, form):
    return "" if np.isnan(value) else form.format(value)


def report():
    """Print the table, and return whether every target is met."""
    print("| design | `summary()` | in fits | `confidence_interval` | in bootstrap tests |")
    print("|---|--:|--:|--:|--:|")
    met = True
    with warnings.catch_warnings(action="ignore"):
        for name, design in DESIGNS.items():
            fit, summary, interval, test = times(design)
            met &= summary <= MOST_FITS * fit and not interval > MOST_TESTS * test
            figures = (1e3 * summary, summary / fit, 1e3 * interval, interval / test)
            cells = map(cell, figures, ["{:.0f} ms", "{:.1f}"] * 2)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return met
