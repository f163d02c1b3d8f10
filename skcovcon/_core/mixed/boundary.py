"""The large-sample law of a likelihood ratio whose null hypothesis sets variances to zero.

The derivation is under "Tests on the boundary" in docs/models/components.md.
"""

from functools import cached_property, partial

import numpy as np
from scipy import special
from scipy.linalg import block_diag
from scipy.stats import qmc

from ..linalg import Array, Cholesky, diagonal, from_spectrum, generalized_inverse, outer
from .climb.objective import evaluate
from .climb.projection import nearest
from .information import Information
from .likelihood.data import MixedData

# This many quasi-random directions, and their opposites, give a tail to about 1% of itself.
_DIRECTIONS = 2048
# An eigenvalue below this share of the variance that the design can resolve is zero.
_ZERO = 1e-9
# A share of the squared radius below this is the rounding of a zero statistic.
_NO_SHARE = 1e-6


class ChiBarSquare:
    """The law at the null's `components`, in which the `dropped` (terms, d) effects are absent.

    The statistic is the squared distance of a normal vector from the null's cone, less that
    from the alternative's. That is a chi-square radius times a share that its direction decides.
    """

    def __init__(
        self, data: MixedData, components: Array, dropped: Array, restricted: bool
    ) -> None:
        self._entries = entries = data.entries
        traces = evaluate(data, components, restricted).traces
        # In each term's basis: the range of its component, the rest of the null's, the dropped.
        inverses, self._on_bound = np.zeros(entries.shape), np.zeros_like(dropped)
        for term, order in enumerate(entries.orders):
            kept, own = np.flatnonzero(~dropped[term, :order]), traces[term, :order, :order]
            metric = Cholesky(own[np.ix_(kept, kept)])
            values, vectors = np.linalg.eigh(
                metric.lower.T @ components[term][np.ix_(kept, kept)] @ metric.lower
            )
            basis = np.empty((order, order))
            basis[np.append(kept, np.flatnonzero(dropped[term]))] = block_diag(
                metric.whitener.T @ vectors[:, ::-1], np.eye(order - len(kept))
            )
            inverses[term, :order, :order] = np.linalg.cholesky(
                basis.T @ own @ basis
            ).T @ np.linalg.inv(basis)
            self._on_bound[term, np.count_nonzero(values > _ZERO) : order] = True
        self._dropped = entries.used & (
            np.arange(dropped.shape[1]) >= (entries.orders - dropped.sum(axis=1))[:, None]
        )

        changes = Information(data, components, restricted).error_directions()
        errors = entries.pack(inverses @ changes @ inverses.mT)
        covariance, tested = errors.T @ errors, self._dropped[entries.terms, entries.rows]
        variances = tested & (entries.rows == entries.columns)
        # In these bases a mean square on n degrees of freedom has variance 2 n. The nuisance
        # inflates that as the denominator of an F ratio would.
        own_dof = 0.5 / diagonal(generalized_inverse(covariance))[variances]
        inflation = diagonal(covariance)[variances] / (2 * own_dof)
        self.dof = float((own_dof / np.maximum(inflation - 1, 1.0)).min())

        # The other coordinates are free in both cones, so they drop out.
        self._involved = tested | entries.pack(outer(self._on_bound))
        sizes: Array = np.bincount(entries.terms, diagonal(covariance) * self._involved)
        sizes = sizes / np.maximum(np.bincount(entries.terms, self._involved), 1)
        scales = np.sqrt(
            entries.multiplicity[self._involved] / sizes[entries.terms[self._involved]]
        )
        self._covariance = Cholesky(
            covariance[np.ix_(self._involved, self._involved)] * outer(scales)
        )
        self._tested, self._order = tested[self._involved], len(scales)
        self.detail = f"about {self.dof:.0f} effective levels"

    def _clipped(self, points: Array, null: bool) -> Array:
        """Project coordinates on a cone, in the plain metric."""
        entries, involved = self._entries, self._involved
        points = np.where(self._tested & null, 0.0, points)
        weights = np.sqrt(entries.multiplicity[involved])
        for term in np.flatnonzero(self._on_bound.any(axis=1)):
            bound = self._on_bound[term] & ~(self._dropped[term] & null)
            own = np.flatnonzero(
                ((entries.terms == term) & bound[entries.rows] & bound[entries.columns])[involved]
            )
            if not len(own):
                continue
            rows, columns = np.tril_indices(int(bound.sum()))
            matrices = np.zeros((len(points), rows[-1] + 1, rows[-1] + 1))
            matrices[:, rows, columns] = points[:, own] / weights[own]
            values, vectors = np.linalg.eigh(matrices)
            points[:, own] = (
                from_spectrum(np.maximum(values, 0), vectors)[:, rows, columns] * weights[own]
            )
        return points

    def _squared_distances(self, targets: Array, null: bool) -> Array:
        """Return the squared distances from a cone, in the metric of the information."""
        precision = self._covariance.precision
        steps = nearest(targets, precision, partial(self._clipped, null=null)) - targets
        return np.asarray(np.vecdot(steps @ precision, steps))

    @cached_property
    def _shares(self) -> Array:
        """The statistic at unit radius, in evenly spread directions."""
        uniform = qmc.Sobol(self._order, seed=0).random(_DIRECTIONS if self._order > 1 else 1)
        normals = special.ndtri(uniform)
        directions = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        targets = np.vstack([directions, -directions]) @ self._covariance.lower.T
        shares = self._squared_distances(targets, null=True) - self._squared_distances(
            targets, null=False
        )
        return np.where(shares > _NO_SHARE, shares, 0.0)

    def tail(self, statistic: float) -> float:
        """Return the probability of a statistic at least this large."""
        if statistic <= 0:
            return 1.0
        positive = self._shares[self._shares > 0]
        return float(special.chdtrc(self._order, statistic / positive).sum() / len(self._shares))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """Draw statistics."""
        return np.asarray(
            generator.choice(self._shares, count) * generator.chisquare(self._order, count)
        )
