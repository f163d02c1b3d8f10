"""
Calvin and Dykstra: how often does the usual estimate fail?
===========================================================

Equating mean squares to their expectations can give variance components that are not
covariance matrices. How often, and is the ordered estimate closer to the truth? This repeats
the paper's Tables 2 and 3, with 1,000 data sets for each design and covariance pattern.
"""

import numpy as np
import pandas as pd
from scipy import linalg, stats

from skcovcon import LownerOrderedREML, datasets, lowner_isotonic, plot

TRIALS = 1000


def components(p):
    """Return the six patterns of the paper's Table 1: components of a, b and the residual."""
    identity, ones = np.eye(p), np.ones((p, p))

    def powers(base):
        return linalg.toeplitz(base ** np.arange(p))

    return [
        (0.2 * identity, identity, 0.4 * identity),
        (0.3 * identity + 0.1 * ones, 0 * ones, identity),
        (0.3 * identity + 0.1 * ones, identity + 0.5 * ones, 0.5 * identity + 0.3 * ones),
        (powers(0.5), powers(0.7), identity),
        (powers(0.7), powers(-0.5), powers(0.9)),
        (powers(0.2), powers(-0.1), 2 * identity + powers(0.9)),
    ]


def count(design, a, b, n, first, second, residual, rng):
    """Count the tables that break the order, and those that ordering brings closer."""
    if design == "crossed":
        truth = [residual, residual + a * n * second, residual + b * n * first]
        dof, order = [a * b * n - a - b + 1, b - 1, a - 1], [(0, 1), (0, 2)]
    else:
        truth = [residual, residual + n * second, residual + n * second + b * n * first]
        dof, order = [a * b * (n - 1), a * (b - 1), a - 1], [(0, 1), (1, 2)]
    laws = [stats.wishart(each, matrix / each) for each, matrix in zip(dof, truth, strict=True)]
    broken = closer = 0
    for squares in np.stack([law.rvs(TRIALS, rng) for law in laws], axis=1):
        if min(np.linalg.eigvalsh(squares[high] - squares[low])[0] for low, high in order) < 0:
            fitted = lowner_isotonic(squares, dof, order, tol=1e-5)
            errors = [((each - truth) ** 2).sum(axis=(1, 2)) @ dof for each in (fitted, squares)]
            broken, closer = broken + 1, closer + (errors[0] < errors[1])
    return broken, closer


# For each design and (a, b, n, p): the published counts of "broken" and of "closer".
PUBLISHED = {
    ("crossed", 5, 5, 3, 3): ([558, 999, 574, 736, 577, 865], [558, 997, 570, 734, 464, 864]),
    ("crossed", 5, 15, 1, 4): ([875, 1000, 878, 909, 764, 967], [875, 1000, 852, 908, 586, 956]),
    ("crossed", 20, 20, 1, 5): ([2, 1000, 1, 1, 43, 31], [2, 1000, 1, 4, 42, 31]),
    ("nested", 5, 5, 3, 3): ([947, 995, 939, 805, 897, 905], [943, 991, 902, 764, 851, 904]),
    ("nested", 10, 5, 2, 4): ([976, 1000, 914, 757, 864, 933], [976, 1000, 899, 742, 842, 933]),
    ("nested", 20, 20, 2, 5): ([126, 1000, 39, 7, 128, 32], [126, 1000, 39, 7, 128, 32]),
}

# %%
# First the paper's real example, the quality of care of cancer patients.

care = datasets.load_patient_care()
model = LownerOrderedREML().fit_mean_squares(care.mean_squares, care.dof, care.expected)
plot.VarianceShareDisplay.from_estimator(model)
ours = {term: each[np.triu_indices(2)] for term, each in model.variance_components_.items()}
print("stratum:  published [512.24 343.25 230.01], ours", ours["stratum"].round(2))
print("hospital: published [ 58.76  66.96 449.96], ours", ours["hospital"].round(2))

# %%
# Then the simulation. A z is the difference of two counts over its standard error.

rng, rows = np.random.default_rng(0), []
for (design, a, b, n, p), (broken, closer) in PUBLISHED.items():
    for pattern, matrices in enumerate(components(p)):
        ours = count(design, a, b, n, *matrices, rng)
        rows.append(
            [design, (a, b, n, p), pattern + 1, broken[pattern], ours[0], closer[pattern], ours[1]]
        )
counts = ["published broken", "our broken", "published closer", "our closer"]
table = pd.DataFrame(rows, columns=["design", "a, b, n, p", "pattern", *counts])
for what in ("broken", "closer"):
    theirs, ours = table[f"published {what}"], table[f"our {what}"]
    share = (theirs + ours + 1) / (2 * TRIALS + 2)
    table[f"z {what}"] = (ours - theirs) / np.sqrt(2 * TRIALS * share * (1 - share))
print(table.round(1).to_string(index=False))
scores = table.filter(like="z ").abs().to_numpy()
print(f"{(scores < 3).sum()} of {scores.size} counts are within 3 standard errors.")
