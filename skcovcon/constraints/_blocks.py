"""Relations between blocks of variables of one vector."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from .._core.constrained.model import Restriction, Space
from .._core.constrained.nonlinear.products import Power, Products, Term
from .._core.constrained.structures import FIXED, Ties
from .._core.linalg import Array, diagonal
from ._base import NamedConstraint
from ._context import Context
from ._entries import ZeroPattern


class _Blocks(NamedConstraint):
    def __init__(self, blocks: Sequence[Sequence[int | str]]) -> None:
        self.blocks = blocks

    def _resolve(self, context: Context, *, disjoint: bool, same_size: bool) -> list[Array]:
        nested = np.iterable(self.blocks) and all(
            np.iterable(block) and not isinstance(block, str) for block in self.blocks
        )
        if not nested or len(self.blocks) < 2 or not all(len(block) for block in self.blocks):
            raise ValueError("blocks must be two or more lists of variables, like [[0, 1], [2, 3]]")
        if same_size and any(isinstance(block, set | frozenset) for block in self.blocks):
            raise ValueError("the order within its blocks matters, so they cannot be sets")
        blocks = [np.array([context.position(each) for each in block]) for block in self.blocks]
        if same_size and len({len(block) for block in blocks}) > 1:
            sizes = [len(block) for block in blocks]
            raise ValueError(f"its blocks must have the same size, but have sizes {sizes}")
        for members in [np.concatenate(blocks)] if disjoint else blocks:
            if _overlap(members):
                repeated = int(np.bincount(members).argmax())
                name = repeated if context.names is None else repr(context.names[repeated])
                raise ValueError(f"its blocks overlap: variable {name} is listed more than once")
        return blocks

    def _link(self, context: Context, matches: list[tuple[Array, Array]]) -> Restriction:
        """Tie each matched pair of submatrices of `context.pairs`, entry by entry."""
        positions = np.arange(context.p**2).reshape(context.p, context.p)
        sides = zip((positions, positions.T), *matches, strict=True)
        first, second = (np.concatenate([each.ravel() for each in side]) for side in sides)
        labels = Ties.linking(first, second, np.full(positions.size, np.nan)).labels
        return self._ties(context.in_each_group(labels.reshape(positions.shape)))


def _overlap(members: Array) -> bool:
    return bool(np.bincount(members).max() > 1)


def _equal_diagonals(pairs: Array, blocks: list[Array]) -> list[tuple[Array, Array]]:
    first = pairs[np.ix_(blocks[0], blocks[0])]
    return [(first, pairs[np.ix_(block, block)]) for block in blocks[1:]]


class IndependentBlocks(_Blocks, ZeroPattern):
    """Variables in different blocks are uncorrelated.

    Parameters
    ----------
    blocks : list of lists of variables
        Two or more disjoint blocks. Variables in no block are unrestricted.

    References
    ----------
    Wilks, S. S. (1935). On the independence of k sets of normally distributed statistical
    variables. Econometrica 3, 309-326.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import IndependentBlocks
    >>> from skcovcon.datasets import load_bioequivalence
    >>> study = load_bioequivalence()
    >>> model = ConstrainedCovariance(IndependentBlocks(study.blocks))
    >>> model.fit_moments(study.moments).covariance_[0].round(4)
    array([0.0605, 0.0147, 0.    , 0.    ])
    """

    def _zeros(self, context: Context) -> Array:
        zeros = np.zeros((context.p, context.p), dtype=bool)
        for first, second in permutations(
            self._resolve(context, disjoint=True, same_size=False), 2
        ):
            zeros[np.ix_(first, second)] = True
        return zeros


class EqualBlocks(_Blocks):
    """The blocks have the same covariance matrix; covariances between blocks are free.

    Parameters
    ----------
    blocks : list of lists of variables
        Two or more blocks of the same size, with their variables in matching order.
        They may overlap.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import EqualBlocks
    >>> from skcovcon.datasets import load_bioequivalence
    >>> study = load_bioequivalence()
    >>> model = ConstrainedCovariance(EqualBlocks(study.blocks))
    >>> model.fit_moments(study.moments).covariance_.diagonal().round(4)
    array([0.0642, 0.0457, 0.0642, 0.0457])
    """

    def _restrict(self, context: Context) -> Restriction:
        blocks = self._resolve(context, disjoint=False, same_size=True)
        return self._link(context, _equal_diagonals(context.pairs(), blocks))


class BlockExchangeable(_Blocks):
    """The blocks can be permuted: one matrix within any block, one between any two.

    Parameters
    ----------
    blocks : list of lists of variables
        Two or more disjoint blocks of the same size, with their variables in matching
        order. The matrix between two blocks is symmetric.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import BlockExchangeable
    >>> from skcovcon.datasets import load_bioequivalence
    >>> study = load_bioequivalence()
    >>> model = ConstrainedCovariance(BlockExchangeable(study.blocks))
    >>> model.fit_moments(study.moments).covariance_[:2, 2:].round(4)
    array([[0.0553, 0.0026],
           [0.0026, 0.0115]])
    """

    def _restrict(self, context: Context) -> Restriction:
        blocks, pairs = self._resolve(context, disjoint=True, same_size=True), context.pairs()
        between = pairs[np.ix_(blocks[0], blocks[1])]
        matches = [(between, pairs[np.ix_(*each)]) for each in permutations(blocks, 2)]
        return self._link(context, _equal_diagonals(pairs, blocks) + matches)


class ProportionalBlocks(_Blocks):
    """The blocks' covariance matrices are multiples of one another.

    This is proportionality for dependent samples; covariances between blocks are free.

    Parameters
    ----------
    blocks : list of lists of variables
        Two or more blocks of the same size, with their variables in matching order.
        They may overlap.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import ProportionalBlocks
    >>> from skcovcon.datasets import load_bioequivalence
    >>> study = load_bioequivalence()
    >>> model = ConstrainedCovariance(ProportionalBlocks(study.blocks))
    >>> covariance = model.fit_moments(study.moments).covariance_
    >>> (covariance[2:, 2:] / covariance[:2, :2]).round(2)
    array([[1.11, 1.11],
           [1.11, 1.11]])
    """

    def _restrict(self, context: Context) -> Restriction:
        blocks = np.array(self._resolve(context, disjoint=False, same_size=True))
        rows, columns = blocks[:, :, None], blocks[:, None, :]
        equations = context.equations(
            self._name, lambda means, covariances: disproportion(covariances[..., rows, columns])
        )
        if _overlap(blocks.ravel()):
            return Restriction(self._name, "covariance", equations=equations)

        shared, scales = context.pairs().copy(), np.full((context.p, context.p), FIXED)
        shared[rows, columns] = shared[rows[0], columns[0]]
        scales[rows[1:], columns[1:]] = np.arange(len(blocks) - 1)[:, None, None]

        def split(covariances: Array) -> list[Array]:
            ratios = np.ones_like(covariances)
            ratios[..., rows, columns] = relative_sizes(covariances[..., rows, columns])
            return [covariances / ratios, ratios]

        powers = [
            Power(context.in_each_group(shared)),
            Power(context.in_each_group(scales, first=int(np.prod(context.shape)))),
        ]
        return Restriction(
            self._name, "covariance", Products(context.shape, [Term(powers)], split), equations
        )


def disproportion(matrices: Array) -> Array:
    """Return each matrix minus the multiple of the first that matches its first variance."""
    first, others = matrices[..., :1, :, :], matrices[..., 1:, :, :]
    rows, columns = np.triu_indices(matrices.shape[-1])
    differences = others - others[..., :1, :1] / first[..., :1, :1] * first
    return np.asarray(differences[..., rows[1:], columns[1:]])


def relative_sizes(matrices: Array) -> Array:
    """Return each matrix's size relative to the first, of shape (..., m, 1, 1)."""
    logs = np.log(np.maximum(diagonal(matrices), np.finfo(float).tiny)).mean(axis=-1)
    return np.asarray(np.exp(logs - logs[..., :1])[..., None, None])


class Kronecker(NamedConstraint):
    """The covariance is separable: ``numpy.kron(A, B)`` for two free covariances.

    Parameters
    ----------
    shape : tuple of (int, int)
        The sizes of ``A`` and ``B``. A row of the data is a matrix of this shape,
        flattened row by row: for ``(sites, traits)``, all traits of site 0 come first.

    References
    ----------
    Dutilleul, P. (1999). The MLE algorithm for the matrix normal distribution. Journal of
    Statistical Computation and Simulation 64, 105-123.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import Kronecker
    >>> from skcovcon.datasets import load_bioequivalence
    >>> model = ConstrainedCovariance(Kronecker((2, 2)))
    >>> model.fit_moments(load_bioequivalence().moments).n_parameters_
    9
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    def _restrict(self, context: Context) -> Restriction:
        sizes = np.ravel(self.shape)
        valid = len(sizes) == 2 and sizes.dtype.kind in "iu" and sizes.min() > 0
        if not valid or sizes.prod() != context.p:
            raise ValueError(f"shape must be two integers whose product is n_features={context.p}")
        context.reliance.add("positions")
        a, b = (int(each) for each in sizes)
        slow, fast = np.divmod(np.arange(context.p), b)

        def tiles(covariances: Array) -> Array:
            return covariances.reshape(*covariances.shape[:-2], a, b, a, b).swapaxes(-3, -2)

        def split(covariances: Array) -> list[Array]:
            blocks = tiles(covariances)
            variances = diagonal(blocks)
            left = (variances / variances[..., :1, :1, :]).mean(axis=-1)
            right = np.einsum("...aaij,...a->...ij", blocks, 1 / diagonal(left)) / a
            return [left[..., slow[:, None], slow], right[..., fast[:, None], fast]]

        def differences(means: Array, covariances: Array) -> Array:
            blocks = tiles(covariances)[(..., *np.triu_indices(a), slice(None), slice(None))]
            between = tiles(covariances)[(..., *np.triu_indices(a, 1), slice(None), slice(None))]
            skew = (between - between.mT)[(..., *np.triu_indices(b, 1))]
            parts = [each.reshape(len(means), -1) for each in (disproportion(blocks), skew)]
            return np.concatenate(parts, axis=1)

        # Subtracting 1 fixes the first entry of A, since only the product has a scale.
        left, right = Space(1, a).pairs()[0] - 1, Space(1, b).pairs()[0]
        powers = [
            Power(context.in_each_group(left[slow[:, None], slow])),
            Power(context.in_each_group(right[fast[:, None], fast], context.space.k * a * a)),
        ]
        structure = Products(context.shape, [Term(powers)], split)
        return Restriction(
            self._name, "covariance", structure, context.equations(self._name, differences)
        )
