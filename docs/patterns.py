"""The picture of the constraints: a fit of each, with equal entries lettered alike."""

import string

import matplotlib.pyplot as plt
import numpy as np

from skcovcon import ConstrainedCovariance, datasets
from skcovcon import constraints as c

blocks, times = [[0, 1], [2, 3], [4, 5]], np.arange(6.0)
labels = np.full((6, 6), None)
labels[range(6), range(6)], labels[0, 3:] = "v", 0
constraints = {
    "Diagonal": c.Diagonal(),
    "Spherical": c.Spherical(),
    "CompoundSymmetry": c.CompoundSymmetry(),
    "Toeplitz": c.Toeplitz(),
    "AR1": c.AR1(),
    "Circular": c.Circular(),
    "Banded(1)": c.Banded(1),
    "Zeros": c.Zeros([(0, 3), (0, 5), (1, 4), (2, 5)]),
    "Pattern": c.Pattern(labels),
    "LinearPattern": c.LinearPattern([np.eye(6), np.minimum.outer(times, times)]),
    "IndependentBlocks": c.IndependentBlocks(blocks),
    "EqualBlocks": c.EqualBlocks(blocks),
    "ProportionalBlocks": c.ProportionalBlocks(blocks),
    "BlockExchangeable": c.BlockExchangeable(blocks),
    "Kronecker((3, 2))": c.Kronecker((3, 2)),
}
X = datasets.make_stationary(60, coefficient=0.7) * [1, 1, 1.2, 1.2, 1.4, 1.4]
figure, axes = plt.subplots(3, 5, figsize=(9, 5.9), layout="constrained")
for ax, (name, constraint) in zip(axes.flat, constraints.items(), strict=True):
    fitted = ConstrainedCovariance(constraint).fit(X).covariance_
    ax.imshow(
        np.where(fitted == 0, np.nan, fitted), cmap="Blues", vmin=-0.5, vmax=1.8 * fitted.max()
    )
    letters = {}
    for (row, column), value in np.ndenumerate(fitted):
        if value:
            letter = letters.setdefault(value, string.ascii_lowercase[len(letters)])
            ax.text(column, row, letter, ha="center", va="center", fontsize=9)
    ax.set(xticks=[], yticks=[])
    ax.set_title(name, fontsize=10)
