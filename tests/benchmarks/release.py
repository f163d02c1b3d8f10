"""The present code against the first release, on the same input and one thread."""

from functools import partial
from operator import attrgetter

from tests.benchmarks import calls, inputs, peers
from tests.benchmarks.versions import RELEASE, MissingReleaseError, both_versions

# The target of a call that must be no slower: two timings of one code differ by up to a tenth.
NO_SLOWER = 0.9


def fits():
    """Yield each fit's name, the ratio to reach, and the call."""
    for name, _, _, prepare in peers.RELEASED_CASES:
        yield name, NO_SLOWER, prepare()[0]
    for name, data in {
        "factorial, 2^8 twice over": inputs.factorial(8, 2),
        "factorial, 2^6 less a row": inputs.factorial(6, 1, dropped=1),
    }.items():
        yield name, 10, partial(calls.fit, "LownerOrderedREML", "factorial", *data)


def duration(seconds):
    return f"{1e3 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"


def report_fits(time_both):
    print(f"| fit | {RELEASE} | now | faster by | target | our log-likelihood minus its |")
    print("|---|--:|--:|--:|--:|--:|")
    met = True
    for name, target, call in fits():
        release, present = time_both(call, keep=attrgetter("log_likelihood_"))
        ratio, excess = release.seconds / present.seconds, present.kept - release.kept
        good = ratio >= target and excess > -1e-9 * abs(release.kept)
        met &= good
        print(
            f"| {name} | {duration(release.seconds)} | {duration(present.seconds)} "
            f"| {ratio:.2f}x | {target}x{'' if good else ' MISSED'} | {excess:.1e} |",
            flush=True,
        )
    return met


# Each prints a table, and returns whether its targets are met.
TABLES = [report_fits]


def report():
    """Print the tables, and return whether every target that could be measured is met."""
    try:
        with both_versions() as time_both:
            met = True
            for table in TABLES:
                met &= table(time_both)
                print()
            return met
    except MissingReleaseError as reason:
        print(f"The comparison with release {RELEASE} is skipped: {reason}.")
        return True
