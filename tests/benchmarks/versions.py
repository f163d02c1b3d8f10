"""Any public call, timed on the first release and on the present code in the same run."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import zipfile
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

RELEASE = "9307612"
ROOT = Path(__file__).parents[2]
_TURNS = 25


class MissingReleaseError(Exception):
    pass


class Timing(NamedTuple):
    seconds: float
    kept: Any


def _unpack(folder):
    if not shutil.which("git"):
        raise MissingReleaseError("git is not installed")
    archive = Path(folder, "release.zip")
    command = ["git", "archive", "--output", archive, RELEASE, "skcovcon"]
    if subprocess.run(command, cwd=ROOT, capture_output=True).returncode:
        raise MissingReleaseError(f"this copy's history lacks commit {RELEASE}")
    with zipfile.ZipFile(archive) as files:
        files.extractall(folder)


def _start(folder):
    """Start a worker, which imports the package from `folder` and the benchmarks from here."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    return subprocess.Popen(
        [sys.executable, "-m", "tests.benchmarks.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=folder,
        env=os.environ | threads | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])},
    )


def _ask(worker, *request):
    # Pickled twice, so that a call which the worker cannot import leaves the stream in step.
    pickle.dump(pickle.dumps(request), worker.stdin)
    worker.stdin.flush()
    reply = pickle.load(worker.stdout)
    if isinstance(reply, Exception):
        raise reply
    return Timing(*reply)


@contextmanager
def both_versions():
    """Yield a function that returns the `Timing` of the release, then of the present code.

    It times ``call()``, or ``call(setup())`` without the setup, for about `budget` seconds on
    each version, and brings back ``keep(result)``. The three functions travel as pickles::

        with both_versions() as time_both:
            setup = partial(calls.fit, "ConstrainedCovariance", "toeplitz", X)
            release, present = time_both(methodcaller("test"), setup, attrgetter("pvalue"))
    """
    with tempfile.TemporaryDirectory() as folder:
        _unpack(folder)
        with _start(folder) as release, _start(ROOT) as present:

            def time_both(call, setup=None, keep=None, budget=1.0):
                timings = {release: [], present: []}
                # Taking turns spreads the machine's slow spells over both. A long call runs once.
                for _ in range(_TURNS):
                    for worker, found in timings.items():
                        if sum(each.seconds for each in found) < budget:
                            found.append(_ask(worker, call, setup, keep, budget / _TURNS))
                return [min(found, key=lambda each: each.seconds) for found in timings.values()]

            yield time_both
