"""Time the calls that arrive as pickles, on the package in the working directory."""

import pickle
import sys
import time
import traceback
from functools import partial
from pathlib import Path

import skcovcon
from tests.benchmarks.timing import best_time


def measure(call, setup, keep, budget):
    run = call if setup is None else partial(call, setup())
    seconds, result = best_time(run, budget, clock=time.process_time)
    return seconds, keep and keep(result)


if __name__ == "__main__":
    assert Path(skcovcon.__file__).parent.parent.samefile("."), skcovcon.__file__
    replies, sys.stdout = sys.stdout.buffer, sys.stderr  # A call may print.
    while sys.stdin.buffer.peek():
        request = pickle.load(sys.stdin.buffer)
        try:
            reply = pickle.dumps(measure(*pickle.loads(request)))
        except Exception:
            reply = pickle.dumps(RuntimeError(traceback.format_exc()))
        replies.write(reply)
        replies.flush()
