"""Every kind of constraint, with its equations and its members written out independently.

A kind maps a generator and p to a `Case`. Equations take means (k, p) and covariances
(k, p, p), and are analytic, so that the oracle can differentiate them exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skcovcon import constraints as c


class Case(NamedTuple):
    """A constraint, and ``member(condition)``, which returns moments that obey it."""

    constraints: object
    equations: Callable
    member: Callable
    p: int
    k: int = 1
    # From fitted covariances to the further equations that hold where they touch a bound.
    touched: Callable | None = None
    # From them to the (r, k, p, p) directions of the model. Near a singular matrix, the slopes of
    # some equations are too nearly parallel to give those.
    tangents: Callable | None = None


def random_covariance(rng, p, condition=10.0):
    rotation = np.linalg.qr(rng.standard_normal((p, p)))[0]
    matrix = (rotation * np.geomspace(1, 1 / condition, p)) @ rotation.T
    return (matrix + matrix.T) / 2


def correlation(matrices):
    deviations = np.sqrt(np.einsum("...ii->...i", matrices))
    return matrices / deviations[..., :, None] / deviations[..., None, :]


def lags(p):
    return np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def join(*parts):
    return np.concatenate([np.ravel(each) for each in parts])


def shifted(matrix, condition):
    """Add the multiple of the identity that gives a symmetric matrix this condition number."""
    low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
    return matrix + (
        (high - low) / (condition - 1) - low if high > low + 1e-9 else 1 - low
    ) * np.eye(len(matrix))


def single(constraints, equations, covariance, p):
    """Make the case of one population; `equations` and `covariance` ignore the mean."""
    return Case(
        constraints,
        lambda m, s: equations(s[0]),
        lambda x: (np.zeros((1, p)), covariance(x)[None]),
        p,
    )


def tied(rng, constraint, labels):
    """Entries with one label are equal, and those labelled -1 are zero."""
    _, first, which = np.unique(labels, return_index=True, return_inverse=True)
    leaders, upper = first[which.reshape(labels.shape)], np.triu_indices(len(labels))
    values = np.append(rng.standard_normal(labels.max() + 1), 0.0)
    return single(
        constraint,
        lambda s: (s - np.where(labels < 0, 0, s.ravel()[leaders]))[upper],
        lambda condition: shifted(values[labels], condition),
        len(labels),
    )


def free_labels(p):
    positions = np.arange(p * p).reshape(p, p)
    return np.minimum(positions, positions.T)


def rescaled(rng, case, constraint):
    """Apply a case's pattern to the correlations only."""
    scales = np.exp(rng.normal(size=case.p))
    above = np.triu(lags(case.p) > 0)[np.triu_indices(case.p)]
    return single(
        constraint,
        lambda s: case.equations(None, correlation(s)[None])[above],
        lambda condition: case.member(condition)[1][0] * np.outer(scales, scales),
        case.p,
    )


def compound_symmetry(rng, p):
    return tied(rng, c.CompoundSymmetry(), np.minimum(lags(p), 1))


def toeplitz(rng, p):
    return tied(rng, c.Toeplitz(), lags(p))


def ar1(rng, p, times=None):
    powers = lags(p) if times is None else np.abs(np.subtract.outer(times, times))
    sign, upper = rng.choice([-1, 1]) if times is None else 1, np.triu_indices(p)

    def member(condition):
        return 2.0 * (sign * (1 - 2 / (1 + min(max(condition**0.5, condition / p), 1e7)))) ** powers

    return single(
        c.AR1(times=times),
        lambda s: (s / s[0, 0] - (s[0, 1] / s[0, 0]) ** powers)[upper],
        member,
        p,
    )


def ar1_with_gaps(rng, p):
    return ar1(rng, p, np.cumsum([0, 1, *rng.integers(1, 4, p - 2)]))


def zeros(rng, p):
    mask = np.triu(rng.random((p, p)) < rng.uniform(0.2, 0.8), 1)
    mask[0, -1] = True
    return tied(rng, c.Zeros(mask), np.where(mask | mask.T, -1, free_labels(p)))


def banded(rng, p):
    width = int(rng.integers(p - 1))
    return tied(rng, c.Banded(width), np.where(lags(p) > width, -1, free_labels(p)))


def pattern(rng, p):
    """Tied variances and covariances, and one covariance fixed at its true value."""
    labels = np.where(lags(p) == 0, 0, rng.integers(1, p + 1, p * p)[free_labels(p)])
    labels[0, 1] = labels[1, 0] = p + 1
    base = tied(rng, None, labels)
    value = base.member(10)[1][0, 0, 1]
    entries = labels.astype(str).astype(object)
    entries[0, 1] = entries[1, 0] = value
    return base._replace(
        constraints=c.Pattern(entries),
        equations=lambda m, s: join(base.equations(m, s), s[0, 0, 1] - value),
    )


def linear_pattern(rng, p):
    basis = [np.eye(p), *(each + each.T for each in rng.standard_normal((p - 1, p, p)))]
    upper = np.triu_indices(p)
    outside = linalg.null_space([each[upper] for each in basis]).T
    member = np.tensordot(rng.standard_normal(p), basis, 1)
    return single(
        c.LinearPattern(basis), lambda s: outside @ s[upper], lambda x: shifted(member, x), p
    )


def blocks_of(rng, p):
    count = int(rng.integers(2, 4)) if p > 5 else 2
    return rng.permutation(p)[: p // count * count].reshape(count, -1)


def independent_blocks(rng, p):
    blocks, labels = blocks_of(rng, p), free_labels(p)
    for index, block in enumerate(blocks):
        labels[np.ix_(block, np.delete(blocks, index, axis=0).ravel())] = -1
    return tied(rng, c.IndependentBlocks(blocks.tolist()), labels)


def equal_blocks(rng, p, kind=c.EqualBlocks, blocks=None):
    blocks, labels = blocks_of(rng, p) if blocks is None else blocks, free_labels(p)
    inside = labels[np.ix_(blocks[0], blocks[0])]
    for row in blocks:
        for column in blocks:
            if (row == column).all() or kind is c.BlockExchangeable:
                labels[np.ix_(row, column)] = inside + p * p * (row != column).any()
    return tied(rng, kind(blocks.tolist()), labels)


def proportional_blocks(rng, p):
    p = max(p, 4)
    blocks, scales = blocks_of(rng, p), np.ones(p)
    scales[blocks] = np.exp(rng.normal(size=(len(blocks), 1)))
    equal = equal_blocks(rng, p, blocks=blocks)

    def equations(s):
        shapes = [s[np.ix_(each, each)] / s[each[-1], each[-1]] for each in blocks]
        return join(*(np.triu(each - shapes[0]) for each in shapes[1:]))

    return single(
        c.ProportionalBlocks(blocks.tolist()),
        equations,
        lambda x: equal.member(x)[1][0] * np.outer(scales, scales),
        p,
    )


def kronecker(rng, p):
    a = int(rng.integers(2, max(p // 2, 2) + 1))
    b = max(p // a, 2)
    return single(
        c.Kronecker((a, b)),
        lambda s: (s - np.kron(s[::b, ::b], s[:b, :b]) / s[0, 0])[np.triu_indices(a * b)],
        lambda x: np.kron(random_covariance(rng, a, x**0.5), random_covariance(rng, b, x**0.5)),
        a * b,
    )


def huynh_feldt(rng, p):
    p = max(p, 3)
    (rows, columns), effects = np.triu_indices(p, 1), rng.standard_normal(p)

    def equations(s):
        differences = s[rows, rows] + s[columns, columns] - 2 * s[rows, columns]
        return differences[1:] - differences[0]

    return single(
        c.HuynhFeldt(), equations, lambda x: shifted(np.add.outer(effects, effects), x), p
    )


def precision_zeros(rng, p, order=None):
    if order is None:
        mask = np.triu(rng.random((p, p)) < rng.uniform(0.2, 0.8), 1)
        mask[0, -1] = True
    else:
        mask = np.triu(lags(p) > order)
    precision = tied(rng, None, np.where(mask | mask.T, -1, free_labels(p)))

    def tangents(s):
        (rows, columns), deviations = np.triu_indices(p), np.sqrt(s[0].diagonal())
        units = np.eye(p)[rows, :, None] * np.eye(p)[columns, None]
        units = (units + units.mT) * np.outer(deviations, deviations)
        inverse = np.linalg.inv(s[0])
        slopes = (inverse @ units @ inverse)[:, mask]  # No equation is redundant.
        along = np.linalg.qr(slopes, mode="complete")[0][:, mask.sum() :]
        return np.tensordot(along.T, units, 1)[:, None]

    return single(
        c.PrecisionZeros(mask) if order is None else c.Antedependence(order),
        lambda s: correlation(np.linalg.inv(s))[mask],
        lambda condition: np.linalg.inv(precision.member(condition)[1][0]),
        p,
    )._replace(tangents=tangents)


def one_factor(rng, p):
    """Spearman's tetrads vanish. A variable with no uniqueness is the factor itself."""
    p = max(p, 4)
    loadings = rng.uniform(0.7, 1.5, p) * rng.choice([-1, 1], p)
    noise, (rows, columns) = rng.uniform(0.5, 1, p), np.triu_indices(p, 1)

    def equations(s):
        r = correlation(s)
        misfit = r * r[0, 1] * r[0, 2] / r[1, 2] - np.outer(r[0], r[0])
        return misfit[rows, columns][p:]

    def touched(covariances):
        def left(s):
            r = correlation(s[0])
            return np.array([r[i - 1, i - 2] - r[i, i - 1] * r[i, i - 2] for i in range(p)])

        r = correlation(covariances[0])
        held = [np.abs(np.triu(r - np.outer(each, each), 1)).max() < 1e-13 for each in r]
        return lambda m, s: left(s)[held]

    def member(condition):
        return np.outer(loadings, loadings) + np.diag(noise) * min(p / condition, 1)

    return single(c.Factor(1), equations, member, p)._replace(touched=touched)


def common_components(rng, p):
    p = min(p, 12)  # With 25 variables, a false and ill-conditioned one takes minutes.
    k, upper = int(rng.integers(2, 4)), np.triu_indices(p, 1)

    def equations(m, s):
        pairs = [(s[g], s[h]) for g in range(k) for h in range(g)]
        return join(*((first @ second - second @ first)[upper] for first, second in pairs))

    def member(condition):
        axes = np.linalg.qr(rng.standard_normal((p, p)))[0]
        values = np.geomspace(1, 1 / condition, p) * np.exp(rng.uniform(-0.2, 0.2, (k, 1, p)))
        return rng.standard_normal((k, p)), (axes * values) @ axes.T

    def tangents(s):
        axes = np.linalg.eigh(np.tensordot(np.sqrt(np.arange(1, k + 1)), s, 1))[1].T
        values = np.einsum("ia,gab,ib->ig", axes, s, axes)
        stretches = [np.multiply.outer(g, np.outer(a, a)) for g in np.eye(k) for a in axes]
        turns = [
            np.multiply.outer(values[i] - values[j], np.outer(axes[i], axes[j]))
            for i, j in zip(*upper, strict=True)
        ]
        return np.array(stretches + [each + each.mT for each in turns])

    return Case(c.CommonPrincipalComponents(), equations, member, p, k, tangents=tangents)


def nonlinear_equation(rng, p):
    """A fixed correlation, and a variance that is the square of its mean."""

    def equations(m, s):
        return join(correlation(s[0])[0, 1] - 0.6, s[0, 0, 0] - m[0, 0] ** 2)

    def member(condition):
        covariance = random_covariance(rng, p, condition)
        mixing = np.eye(p)
        mixing[:2, :2] = np.linalg.cholesky([[1, 0.6], [0.6, 1]]) @ np.linalg.inv(
            np.linalg.cholesky(covariance[:2, :2])
        )
        return np.ones((1, p)), (mixing @ covariance @ mixing.T)[None]

    return Case(c.Equation(lambda m, s: equations(m[None], s[None])), equations, member, p)


def grouped(rng, p, names, equal_means=False, offset=None, shape=None):
    k = int(rng.integers(2, 4))

    def equations(m, s):
        parts, upper = [], (slice(None), *np.triu_indices(p))
        if equal_means:
            parts.append(m[1:] - m[0])
        if offset is not None:
            profiles = m - m.mean(axis=1, keepdims=True) * offset
            parts.append(
                profiles
                - np.outer(profiles @ profiles[0] / (profiles[0] @ profiles[0]), profiles[0])
            )
        if shape is not None:
            parts.append((shape(s[1:]) - shape(s[:1]))[upper])
        return join(*parts)

    def member(condition):
        means = rng.standard_normal((1 if equal_means else k, p)) * np.ones((k, 1))
        if offset is not None:
            means = np.outer(rng.uniform(0.5, 2, k), 3 * means[0]) + offset * rng.standard_normal(
                (k, 1)
            )
        covariances = np.array([random_covariance(rng, p, condition) for _ in range(k)])
        if shape is not None:
            scales = np.exp(
                rng.normal(size=(k, p if shape is correlation else 1, 1))
                * (shape is not np.asarray)
            )
            covariances = covariances[0] * scales * scales.mT
        return means, covariances

    return Case(names, equations, member, p, k)


def unit_trace(s):
    return s / np.einsum("gii->g", s)[:, None, None]


def banded_and_toeplitz(rng, p):
    width = int(rng.integers(p))
    return tied(rng, [c.Banded(width), "toeplitz"], np.where(lags(p) > width, -1, lags(p)))


def proportional_and_toeplitz(rng, p):
    groups, each = grouped(rng, p, None, shape=unit_trace), toeplitz(rng, p)

    def member(condition):
        return groups.member(10)[0], each.member(condition)[1] * np.exp(
            rng.normal(size=(groups.k, 1, 1))
        )

    return groups._replace(
        constraints=["proportional_covariances", "toeplitz"],
        equations=lambda m, s: join(groups.equations(m, s), each.equations(m, s)),
        member=member,
    )


KINDS = {
    "diagonal": lambda rng, p: tied(rng, c.Diagonal(), np.where(lags(p) == 0, free_labels(p), -1)),
    "spherical": lambda rng, p: tied(rng, c.Spherical(), -np.minimum(lags(p), 1)),
    "compound_symmetry": compound_symmetry,
    "compound_symmetry_heterogeneous": lambda rng, p: rescaled(
        rng, compound_symmetry(rng, max(p, 3)), c.CompoundSymmetry(True)
    ),
    "toeplitz": toeplitz,
    "toeplitz_heterogeneous": lambda rng, p: rescaled(
        rng, toeplitz(rng, max(p, 3)), c.Toeplitz(True)
    ),
    "ar1": ar1,
    "ar1_heterogeneous": lambda rng, p: rescaled(rng, ar1(rng, max(p, 3)), c.AR1(True)),
    "ar1_with_gaps": ar1_with_gaps,
    "circular": lambda rng, p: tied(rng, c.Circular(), np.minimum(lags(p), p - lags(p))),
    "banded": banded,
    "zeros": zeros,
    "pattern": pattern,
    "linear_pattern": linear_pattern,
    "independent_blocks": independent_blocks,
    "equal_blocks": equal_blocks,
    "block_exchangeable": lambda rng, p: equal_blocks(rng, p, c.BlockExchangeable),
    "proportional_blocks": proportional_blocks,
    "kronecker": kronecker,
    "equation": nonlinear_equation,
    "equal_means": lambda rng, p: grouped(rng, p, "equal_means", equal_means=True),
    "equal_covariances": lambda rng, p: grouped(rng, p, "equal_covariances", shape=np.asarray),
    "proportional_covariances": lambda rng, p: grouped(
        rng, p, "proportional_covariances", shape=unit_trace
    ),
    "equal_correlations": lambda rng, p: grouped(rng, p, "equal_correlations", shape=correlation),
    "proportional_means": lambda rng, p: grouped(rng, p, "proportional_means", offset=False),
    "proportional_means_offset": lambda rng, p: grouped(
        rng, max(p, 3), c.ProportionalMeans(True), offset=True
    ),
    "banded_and_toeplitz": banded_and_toeplitz,
    "proportional_and_toeplitz": proportional_and_toeplitz,
    "equal_means_and_correlations": lambda rng, p: grouped(
        rng, p, ["equal_means", "equal_correlations"], equal_means=True, shape=correlation
    ),
    "huynh_feldt": huynh_feldt,
    "antedependence": lambda rng, p: precision_zeros(rng, p, int(rng.integers(p - 1))),
    "precision_zeros": precision_zeros,
    "factor": one_factor,
    "common_components": common_components,
}


def draw_rows(rng, means, covariances, counts):
    rows = [
        mean + rng.standard_normal((count, len(mean))) @ np.linalg.cholesky(covariance).T
        for mean, covariance, count in zip(means, covariances, counts, strict=True)
    ]
    return np.vstack(rows), np.repeat(np.arange(len(counts)), counts)
