"""The one policy for climbs from several starts: which wins, and which are its rivals."""

from collections.abc import Sequence

import numpy as np

from .linalg import Array
from .outcome import Verdict

# Deviances that differ by less than this, beyond their rounding, are tied.
_TIE = 1e-8
# An unfinished climb must beat the finished ones by this much, or it is one of them.
_CLEARLY = 1e-6
# Maxima are one if they agree to this in natural units; a flat top blurs the last digits.
_SAME_PLACE = 1e-3
# On a flat top a climb may stop this many times its gap from the maximum.
_BLUR = 30


def highest(deviances: Array, converged: Array, noise: Array | float = 0.0) -> Array:
    """Return the best climb along the first axis, the earliest of any that are tied.

    Further axes are problems. A climb that failed has an infinite deviance.
    """
    losses = deviances + np.where(converged, 0.0, _CLEARLY + 2 * noise)
    return np.asarray(np.argmax(losses <= losses.min(axis=0) + _TIE + noise, axis=0))


def choose(
    deviances: Array,
    places: Array,
    verdicts: Sequence[Verdict],
    noise: Array | float = 0.0,
    tol: float = 0.0,
) -> tuple[int, Verdict]:
    """Return the best of one problem's climbs, and its verdict with the rival maxima.

    `places` (climbs, ...) says where each ended, in units such as standard deviations.
    A rival is recorded as its excess of deviance, which is 0 for a tie at another place.
    Climbs with a loose `tol` stop apart from each other, which does not make them rivals.
    """
    if len(verdicts) == 1:
        return 0, verdicts[0]
    converged = np.array([each.converged for each in verdicts])
    best = int(highest(deviances, converged, noise))
    excess = deviances - deviances[best]
    excess = np.where(excess > _TIE + noise, excess, 0.0)
    peaks = [best]
    for climb in np.argsort(excess, kind="stable"):
        distances = np.abs(places[peaks] - places[climb]).reshape(len(peaks), -1).max(axis=1)
        if converged[climb] and (distances > max(_SAME_PLACE, _BLUR * tol)).all():
            peaks.append(int(climb))
    return best, verdicts[best]._replace(rivals=tuple(excess[peaks[1:]].tolist()))
