"""An orthonormal basis of predictors that may be collinear, and what they leave undetermined."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from .linalg import Array, independent_columns


class Predictors(NamedTuple):
    """The user's r predictors, as they relate to an orthonormal basis of them."""

    loadings: Array  # (r, rank): the user's coefficients in terms of those of the basis
    aliases: Array  # (r, r - rank): changes of the user's coefficients that no row can see
    sizes: Array  # (r,): the root mean square of each predictor, or 1 for one that is zero
    log_determinant: float  # of the cross-products of the independent predictors
    independent: Array  # (r,), False where earlier predictors determine one

    @property
    def rank(self) -> int:
        """The rank of the predictors."""
        return int(self.loadings.shape[1])

    def hiding(self, changes: Array) -> Self:
        """Declare that the rows cannot see these changes (r, d) either; zeros are passed over."""
        return self._replace(aliases=np.hstack([self.aliases, changes[:, changes.any(axis=0)]]))

    def with_unseen_intercept(self) -> Self:
        """Put first an intercept that the rows cannot see."""
        return self._replace(
            loadings=np.pad(self.loadings, ((1, 0), (0, 0))),
            aliases=block_diag(1.0, self.aliases),
            sizes=np.append(1.0, self.sizes),
            independent=np.append(False, self.independent),
        )


class Basis(NamedTuple):
    """An orthonormal basis of the predictors."""

    combinations: Array  # (predictors, rank): the basis in terms of the predictors
    coordinates: Array  # (rank, predictors): the predictors in terms of the basis
    log_determinant: float  # of the cross-products of the independent predictors
    independent: Array  # (predictors,), False where earlier predictors determine one

    def predictors(self, centers: Array, n_rows: float) -> Predictors:
        """Relate it to the predictors before the first, an intercept, took up their `centers`."""
        kept = self.independent
        # Each dependent column, less its regression on the others, is zero in every row.
        aliases = np.eye(len(kept))[:, ~kept]
        if aliases.size:
            aliases[kept] = -np.linalg.solve(self.coordinates[:, kept], self.coordinates[:, ~kept])
        loadings = self.combinations.copy()
        for changes in (loadings, aliases):
            changes[:1] -= centers @ changes
        sizes = np.sqrt((self.coordinates**2).sum(axis=0) / n_rows + centers**2)
        sizes[sizes == 0] = 1.0
        return Predictors(loadings, aliases, sizes, self.log_determinant, kept)


def predictor_basis(root: Array) -> Basis:
    """Find the basis from a root of the cross-products. Its coefficients map to minimum norm."""
    kept, r = independent_columns(root), root.shape[1]
    orthonormal, upper = np.linalg.qr(root[:, kept])
    combinations = np.zeros((r, len(kept)))
    combinations[kept] = np.linalg.solve(upper, np.eye(len(kept)))
    coordinates = orthonormal.T @ root
    if len(kept) < r:
        idle = np.linalg.qr(np.delete(np.eye(r) - combinations @ coordinates, kept, axis=1))[0]
        combinations -= idle @ (idle.T @ combinations)
    log_determinant = 2 * float(np.log(np.abs(upper.diagonal())).sum())
    return Basis(combinations, coordinates, log_determinant, np.bincount(kept, minlength=r) > 0)
