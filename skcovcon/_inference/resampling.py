"""Running the draws of a bootstrap: reproducibly, in parallel, and with progress."""

import operator
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from joblib import wrap_non_picklable_objects
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed

from .._core.equations import NotFiniteError
from .._core.linalg import Array
from .._core.outcome import InfeasibleError, NoMaximumError, UnidentifiedError, Verdict

_QUIET_SECONDS = 2.0


class RefitError(ValueError):
    """A refit stopped before it converged."""


_FAILURES = (
    RefitError,
    NoMaximumError,
    InfeasibleError,
    NotFiniteError,
    UnidentifiedError,
    np.linalg.LinAlgError,
)


def require_convergence(*reports: Verdict) -> None:
    """Raise `RefitError` unless every fit converged."""
    if not all(report.converged for report in reports):
        raise RefitError(
            "A fit that the test needs did not converge. Raise max_iter and fit again."
        )


class Simulator(NamedTuple):
    """``draw(generator, count)`` returns statistics under the null, NaN for a failure."""

    draw: Callable[[np.random.Generator, int], Array]
    chunk_size: int


def _or_nan(statistic: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return statistic(argument)
    except _FAILURES:
        return np.nan


def one_by_one(statistic: Callable[[np.random.Generator], float]) -> Simulator:
    """Return the simulator that draws and refits one data set at a time."""
    return Simulator(
        lambda generator, count: np.array([_or_nan(statistic, generator) for _ in range(count)]), 25
    )


def in_stacks(
    draw: Callable[[np.random.Generator, int], Any],
    statistic: Callable[[Any], Array],
    size: int,
) -> Simulator:
    """Return the simulator that refits a stack of draws, each of `size` numbers, at once."""

    def run(generator: np.random.Generator, count: int) -> Array:
        stack = draw(generator, count)
        try:
            return statistic(stack)
        except _FAILURES:  # One bad draw must not condemn the others.
            return np.array([_or_nan(statistic, each) for each in stack])

    return Simulator(run, int(np.clip(200_000 // size, 1, 250)))


def seeded(random_state: Any) -> np.random.Generator:
    """Return a new generator for any seed that scikit-learn or NumPy takes."""
    if isinstance(random_state, np.random.Generator):
        random_state = random_state.integers(2**32)
    elif not isinstance(random_state, Integral):
        random_state = check_random_state(random_state).randint(2**31)
    return np.random.default_rng(random_state)


def simulate(
    simulator: Simulator, n_resamples: int, random_state: Any, n_jobs: int | None
) -> Array:
    """Return the statistics. Each chunk has its own seed, so `n_jobs` changes nothing."""
    counts = np.diff([*range(0, n_resamples, simulator.chunk_size), n_resamples])
    generators = seeded(random_state).spawn(len(counts))
    # Simulators are closures, which the multiprocessing backend cannot pickle unaided.
    draw = wrap_non_picklable_objects(simulator.draw, keep_wrapper=False)
    tasks = (delayed(operator.call)(draw, *each) for each in zip(generators, counts, strict=True))
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # Some joblib backends can only return everything at the end.
        parallel = Parallel(n_jobs=n_jobs)
    return np.concatenate(list(_with_progress(parallel(tasks), n_resamples)))


def _with_progress(chunks: Iterable[Array], total: int) -> Iterator[Array]:
    """Pass the chunks on, counting them on a terminal or in a notebook if it takes long."""
    stream = sys.stderr
    watched = type(stream).__module__.startswith("ipykernel") or (
        stream is not None and stream.isatty()
    )
    started, done, line = time.monotonic(), 0, ""
    try:
        for chunk in chunks:
            done += len(chunk)
            elapsed = time.monotonic() - started
            if watched and elapsed > _QUIET_SECONDS:
                line = f"Resampling: {done}/{total}, {elapsed * (total / done - 1):.0f} s left  "
                print(f"\r{line}", end="", file=stream, flush=True)
            yield chunk
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
