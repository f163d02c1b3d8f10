"""Whether RepeatedMeasuresGLM converges on trials with heavy dropout, and only where it should.

Run ``python -m tests.studies.trials [n_trials]``. Dropout is monotone and each visit has its own
coefficients, so the likelihood factorises into a regression of each visit on the earlier ones.
That tells, with no iteration, whether there is a maximum and how high it is.
"""

import re
import sys
import time
import warnings
from collections import Counter

import numpy as np

from skcovcon import RepeatedMeasuresGLM, datasets

FORMULA = "(base + arm) * C(week)"


def simulate(seed):
    """Return a trial whose variances grow or shrink with time, and the method to fit it by."""
    generator = np.random.default_rng(seed)
    n_visits = int(generator.integers(4, 13))
    X, y = datasets.make_trial(
        # Small trials are the hard ones, so the sizes are uniform on the log scale.
        round(30 * (200 / 30) ** generator.random()),
        n_visits=n_visits,
        effect=generator.uniform(0, 1),
        correlation=generator.uniform(0.2, 0.97),
        dropout=min(generator.uniform(0, 1), 0.7),
        random_state=generator,
    )
    y = y * generator.uniform(0.5, 4) ** (X["week"] / n_visits)
    return X, y, "reml" if seed % 4 else "ml"


def factorised_maximum(X, y, method):
    """Return the highest log-likelihood, or None with the first visit that leaves it unbounded."""
    wide = X.assign(y=y).pivot(index=["id", "arm", "base"], columns="week", values="y")
    arm, base = (wide.index.get_level_values(each) for each in ("arm", "base"))
    design, total = np.column_stack([np.ones(len(wide)), base, arm == "treated"]), 0.0
    for visit, week in enumerate(wide.columns):
        seen = wide[week].notna().to_numpy()
        values, own = wide.to_numpy()[seen], design[seen]
        regressors = np.hstack([own, values[:, :visit]])
        if len(own) <= np.linalg.matrix_rank(regressors):
            return None, week
        residuals = values[:, visit] - regressors @ np.linalg.lstsq(regressors, values[:, visit])[0]
        dof = len(own) - np.linalg.matrix_rank(own) if method == "reml" else len(own)
        total -= dof * (np.log(2 * np.pi * residuals @ residuals / dof) + 1) / 2
        if method == "reml":
            kept = own[:, :2] if np.linalg.matrix_rank(own) < 3 else own
            total -= np.linalg.slogdet(kept.T @ kept)[1] / 2
    return total, None


def outcome(seed):
    """Fit one trial, and say how the result compares with the truth."""
    X, y, method = simulate(seed)
    highest, at_fault = factorised_maximum(X, y, method)
    model = RepeatedMeasuresGLM(subject="id", time="week", formula=FORMULA, method=method)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(X, y)
    except ValueError as error:
        if highest is not None:
            return "has a maximum: refused"
        blamed = re.search(r"seen at the times? ([\d, ]+)", str(error))
        named = blamed and str(at_fault) in re.findall(r"\d+", blamed[1])
        return "has none: refused, naming the visit" if named else "has none: refused"
    if not model.converged_:
        return f"has {'none' if highest is None else 'a maximum'}: not converged"
    if highest is None or abs(model.log_likelihood_ - highest) > 1e-6:
        return "converged falsely"
    return "has a maximum: converged to it"


if __name__ == "__main__":
    tally, seconds = Counter(), {}
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000):
        start = time.process_time()
        result = outcome(seed)
        tally[result] += 1
        seconds.setdefault(result, []).append((time.process_time() - start, seed))
    for result, count in tally.most_common():
        slowest, seed = max(seconds[result])
        median = np.median([each for each, _ in seconds[result]])
        print(f"{count:5d}  {result} (median {median:.2f} s, most {slowest:.2f} s at seed {seed})")
