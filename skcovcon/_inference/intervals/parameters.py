"""A model's own free parameters, found and named from how its covariances can move."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._core.linalg import Array, correlation, diagonal, outer, standard_deviations
from ..._core.quantities import Quantities, expansion
from ..delta import mixtures

# Slopes, in an entry's natural unit, agree to this many decimals if the entries are tied.
_DECIMALS = 7
# What is left of a unit gradient that depends on others, given the accuracy of the slopes.
_DEPENDENT = 1e-5
# A name lists this many tied entries.
_MOST_TIED = 3


def variances(matrices: Callable[[Array], Array], at: tuple[Any, ...]) -> Quantities:
    """Return the entries `at` (matrices, rows, columns) of stacked covariance matrices."""
    lower = np.where(at[-2] == at[-1], 0.0, -np.inf)
    return Quantities((), lambda points: matrices(points)[(slice(None), *at)], None, lower)


def all_entries(matrices: Callable[[Array], Array], shape: tuple[int, ...]) -> Quantities:
    """Return every entry of the first matrices, which fill this (k, p, p) shape, flattened."""
    k, p, _ = shape
    lower = np.tile(np.where(np.eye(p, dtype=bool), 0.0, -np.inf).ravel(), k)
    return Quantities(
        (), lambda points: matrices(points)[:, :k].reshape(len(points), -1), None, lower
    )


def correlations(
    matrices: Callable[[Array], Array], at: tuple[Array, Array, Array], spent_dof: Any = 1.0
) -> Quantities:
    """Return the correlations `at` (matrices, rows, columns)."""
    which, rows, columns = at

    def scales(points: Array) -> Array:
        entries = diagonal(matrices(points))
        usable = np.where(entries >= 0, entries, np.nan)
        return np.asarray(np.sqrt(usable[:, which, rows] * usable[:, which, columns]))

    return Quantities((), variances(matrices, at).numerator, scales, -1.0, 1.0, spent_dof)


def entry_name(variables: Sequence[Any], row: int, column: int) -> str:
    """Return what follows a parameter's name to say which entry it is."""
    if len(variables) == 1:
        return ""
    return f"[{variables[row]}]" if row == column else f"[{variables[row]}, {variables[column]}]"


def _classes(values: Array, slopes: Array) -> Array:
    """Number the sets of tied quantities by their first member; -1 marks a constant."""
    signature = np.round(np.column_stack([values, slopes]), _DECIMALS) + 0.0
    _, first, which = np.unique(signature, axis=0, return_index=True, return_inverse=True)
    return np.where(signature[:, 1:].any(axis=1), first[which.ravel()], -1)


class _Entries:
    """The distinct entries of labelled matrices (k, p, p), and which of them are tied."""

    def __init__(
        self,
        matrices: Callable[[Array], Array],
        point: Array,
        directions: Array,
        groups: Sequence[Any],
        variables: Sequence[Any],
    ) -> None:
        self._groups, self._variables = list(groups), list(variables)
        fitted = matrices(point[None])[0]
        upper = np.triu(np.ones(fitted.shape, dtype=bool))
        self.at = np.nonzero(upper)
        self.on_diagonal = self.at[1] == self.at[2]
        probes = mixtures(directions)
        # Tied entries may be in different units, so each is compared with its own size.
        units = outer(standard_deviations(fitted))[self.at]
        values, slopes = expansion(variances(matrices, self.at).numerator, point, probes)
        sizes = np.linalg.norm(slopes, axis=1)
        moving = sizes > 10.0**-_DECIMALS * units
        sizes = np.where(moving, sizes, 1.0)
        self.ties = _classes(np.log(sizes), (slopes / sizes[:, None]) * moving[:, None])
        self.correlation_ties = _classes(
            *expansion(lambda each: correlation(matrices(each))[:, upper], point, probes)
        )
        self.values = values

    def name(self, noun: str, members: Array) -> str:
        """Name a set of tied entries by the smallest description that covers it."""
        groups, rows, columns = (each[members] for each in self.at)
        p, own = len(self._variables), groups == groups[0]
        rows, columns = rows[own], columns[own]
        lags = np.unique(columns - rows)
        if len(rows) == (p if lags[0] == 0 else p * (p - 1) // 2):
            where = ""
        elif len(lags) == 1 and len(rows) == p - lags[0] and (len(rows) > 1 or self._by_lag):
            where = f"[lag {lags[0]}]"
        else:
            pairs = zip(rows[:_MOST_TIED], columns[:_MOST_TIED], strict=True)
            where = " = ".join(entry_name(self._variables, *pair) for pair in pairs)
            where += " = ..." if len(rows) > _MOST_TIED else ""
        shared = len(self._groups) < 2 or len(np.unique(groups)) == len(self._groups)
        return f"{noun}{where}" if shared else f"{self._groups[groups[0]]}: {noun}{where}"

    @property
    def _by_lag(self) -> bool:
        """Whether neighbours share a correlation, so that the corner entry is a lag too."""
        neighbours = self.correlation_ties[(self.at[2] - self.at[1] == 1) & (self.at[0] == 0)]
        return len(neighbours) > 1 and neighbours[0] >= 0 and len(np.unique(neighbours)) == 1


def _leaders(classes: Array, among: Array) -> Array:
    return np.flatnonzero((classes == np.arange(len(classes))) & among)


def _class_sizes(classes: Array) -> Array:
    return np.asarray(np.bincount(classes + 1)[classes + 1])


def free_parameters(
    matrices: Callable[[Array], Array],
    point: Array,
    directions: Array,
    groups: Sequence[Any],
    variables: Sequence[Any],
    own: Sequence[Quantities] = (),
    *,
    definite: bool = True,
) -> list[Quantities]:
    """Choose and name as many quantities as the covariances have free parameters.

    Each is taken if it is no function of those before: a constraint's `own`, which are functions
    of the matrices, then scales between groups, variances, and tied covariances or correlations.
    Matrices that are not `definite` have no correlations.
    """
    if not len(directions):
        return []
    entries = _Entries(matrices, point, directions, groups, variables)
    ties, correlation_ties, off = entries.ties, entries.correlation_ties, ~entries.on_diagonal
    as_covariance = (_class_sizes(ties) > _class_sizes(correlation_ties)) | (not definite)
    independent = _Independent(point, directions)
    scales = [_scales(matrices, entries, groups)] if definite else []
    named = [_of_each_group(each, matrices, point, groups) for each in own]
    special, chosen = [independent.among(each) for each in named + scales], []

    def add(noun: str, classes: Array, leaders: Array, quantities: Quantities) -> None:
        if not len(leaders):
            return
        kept = independent.positions(quantities)
        names = [entries.name(noun, classes == each) for each in leaders[kept]]
        chosen.append(quantities.select(kept, names))

    def at(leaders: Array) -> Any:
        return tuple(each[leaders] for each in entries.at)

    leaders = _leaders(ties, ~off)
    add("variance", ties, leaders, variances(matrices, at(leaders)))
    leaders = _leaders(ties, off & as_covariance)
    add("covariance", ties, leaders, variances(matrices, at(leaders)))
    leaders = _leaders(correlation_ties, off & ~as_covariance)
    which, rows, columns = at(leaders)
    variance_ties = ties[~off].reshape(-1, len(variables))
    pearson = np.where(variance_ties[which, rows] == variance_ties[which, columns], 0.0, 1.0)
    add("correlation", correlation_ties, leaders, correlations(matrices, at(leaders), pearson))
    return [each for each in chosen + special if len(each.names)]


def own_estimates(
    own: Sequence[Quantities], covariances: Array, groups: Sequence[Any]
) -> dict[str, float]:
    """Return the values of the constraints' own parameters at (k, p, p) covariances, by name."""
    named = (_of_each_group(each, np.asarray, covariances, groups) for each in own)
    return {
        name: float(value)
        for each in named
        for name, value in zip(each.names, each.values(covariances[None])[0], strict=True)
    }


def _of_each_group(
    own: Quantities, matrices: Callable[[Array], Array], point: Array, groups: Sequence[Any]
) -> Quantities:
    """Return functions of the point for each group, named by group unless all share them."""

    def flat(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda points: function(matrices(points)).reshape(len(points), -1)

    values = own.values(matrices(point[None]))[0]
    shared = np.isclose(values, values[0], rtol=10.0**-_DECIMALS, atol=0).all(axis=0)
    names = [
        name if common else f"{groups[group]}: {name}"
        for group in range(len(values))
        for name, common in zip(own.names, shared, strict=True)
    ]
    lower, upper, spent = (np.broadcast_to(each, values.shape).ravel() for each in own[3:6])
    denominator = own.denominator and flat(own.denominator)
    return Quantities(names, flat(own.numerator), denominator, lower, upper, spent, own.quadratic)


def _scales(
    matrices: Callable[[Array], Array], entries: _Entries, groups: Sequence[Any]
) -> Quantities:
    """Return the multiples, for the groups whose matrices move in proportion to the first."""
    k = max(len(groups), 1)
    values, shapes = entries.values.reshape(k, -1), entries.correlation_ties.reshape(k, -1)
    multiples = values[:, :1] / values[0, 0]
    alike = np.isclose(values, multiples * values[0], rtol=10.0**-_DECIMALS, atol=0).all(axis=1)
    alike &= (shapes == shapes[0]).all(axis=1)
    # A matrix with one parameter is better told by its variance.
    has_shape = len(set(entries.ties[: values.shape[1]]) - {-1}) > 1
    others = np.flatnonzero(alike & has_shape)[1:]
    return Quantities(
        [f"{groups[each]}: scale" for each in others],
        lambda points: matrices(points)[:, others, 0, 0],
        lambda points: matrices(points)[:, 0 * others, 0, 0],
        lower=0.0,
    )


class _Independent:
    """Keeps the quantities whose gradients are new, in the order in which they are offered."""

    def __init__(self, point: Array, directions: Array) -> None:
        self._point, self._directions = point, directions
        self._basis, self._rank = np.zeros((len(directions),) * 2), 0

    def positions(self, quantities: Quantities) -> Array:
        """Return the positions of the new ones."""
        values, slopes = expansion(quantities.values, self._point, self._directions)
        kept = []
        for position, gradient in enumerate(slopes):
            if self._rank == len(self._basis):
                break
            size, basis = np.linalg.norm(gradient), self._basis[: self._rank]
            rest = gradient - basis @ gradient @ basis
            left = np.linalg.norm(rest)
            if left > _DEPENDENT * size and size > 10.0**-_DECIMALS * abs(values[position]):
                self._basis[self._rank], self._rank = rest / left, self._rank + 1
                kept.append(position)
        return np.array(kept, dtype=int)

    def among(self, quantities: Quantities) -> Quantities:
        """Return the new ones, under their own names; of loadings or axes, the whole table."""
        kept = self.positions(quantities)
        if len(kept) and not quantities.quadratic:
            kept = np.sort(np.unique(np.array(quantities.names), return_index=True)[1])
        return quantities.select(kept, [quantities.names[each] for each in kept])
