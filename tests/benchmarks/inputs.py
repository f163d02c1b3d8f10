"""The seeded inputs. Responses are the columns y0, y1, ...; predictors x0, x1, ...."""

import numpy as np
import pandas as pd
from scipy import linalg


def responses(table):
    return table.filter(regex=r"^y\d")


def _table(values, **design):
    return pd.DataFrame(values).add_prefix("y").assign(**design)


class _Source:
    """A random stream, seeded with 0."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def with_covariance(self, n, covariance):
        return self.normal(n, len(covariance)) @ np.linalg.cholesky(covariance).T

    def effects(self, n, p, rank=None):
        """Draw n rows that share a random covariance of this rank, by default full."""
        rank = rank or 2 * p
        return self.normal(n, rank) @ self.normal(rank, p) / np.sqrt(rank)

    def thin(self, table, keep):
        return table[self.rng.random(len(table)) < keep]


def graph(p, n=1000):
    """Return rows, and the edges of their covariance graph: about six for each variable."""
    source = _Source()
    edges = np.triu(source.rng.random((p, p)) < 6 / p, 1)
    links = edges * source.rng.uniform(0.2, 0.5, (p, p)) * source.rng.choice([-1, 1], (p, p))
    links = links + links.T
    covariance = links + (0.3 - np.linalg.eigvalsh(links)[0]) * np.eye(p)
    return _table(source.with_covariance(n, covariance)), edges | edges.T


def stationary(p=30, n=500):
    return _table(_Source().with_covariance(n, linalg.toeplitz(0.7 ** np.arange(p))))


def factors(p=200, k=5, n=1000):
    source = _Source()
    noise = source.normal(n, p) * source.rng.uniform(0.5, 2, p)
    return _table(source.normal(n, k) @ source.normal(k, p) + noise)


def proportional(p=10, k=4, n=200):
    group = np.arange(k * n) // n
    return _table(np.sqrt(group + 1)[:, None] * _Source().effects(k * n, p), group=group)


def nested(p=3, a=40, b=5, n=4, keep=1.0):
    """Return b within a. The a component has half rank, so the maximum is on the boundary."""
    source, row = _Source(), np.arange(a * b * n)
    values = source.effects(a, p, max(p // 2, 1))[row // (b * n)]
    values = values + source.effects(a * b, p)[row // n] + source.effects(len(row), p)
    return source.thin(_table(values, a=row // (b * n), b=row // n), keep)


def crossed(p=2, a=300, b=60, n=6000):
    source = _Source()
    first, second = (source.rng.integers(levels, size=n) for levels in (a, b))
    values = source.effects(a, p)[first] + source.effects(b, p)[second] + source.effects(n, p)
    return _table(values, a=first, b=second)


def clustered(q=4, r=5, clusters=2000, n=4, keep=1.0):
    source, cluster = _Source(), np.arange(clusters * n) // n
    predictors = source.normal(len(cluster), r) + source.normal(clusters, r)[cluster]
    values = predictors @ source.normal(r, q) + source.effects(clusters, q)[cluster]
    values = values + source.effects(len(cluster), q)
    table = _table(values, cluster=cluster).join(pd.DataFrame(predictors).add_prefix("x"))
    return source.thin(table, keep)


def factorial(k, replicates, dropped=0):
    """Return noise, and a design of k factors with two levels each."""
    design = np.tile(np.indices((2,) * k).reshape(k, -1).T, (replicates, 1))[dropped:]
    return _Source().normal(len(design), 1), design


def one_response(kind, n):
    """Return y and a covariate x, with factors a and b that are nested, crossed or the same."""
    source, row = _Source(), np.arange(n)
    x, scale = source.normal(n), 0.7
    if kind == "slopes":
        a = b = row // 10
        x = row % 10 + source.rng.random(n)
        scale = 0.2 * x
    else:
        b = source.rng.integers(n // (10 if kind == "nested" else 20), size=n)
        a = b // 10 if kind == "nested" else source.rng.integers(int(n**0.5), size=n)
    y = x + source.normal(n) + source.normal(n)[b] + scale * source.normal(n)[a]
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


def genomic(n=2000, p=4, markers=1500):
    """Return the traits of n lines, and their relationship matrix, which is singular."""
    source = _Source()
    genes = source.rng.binomial(2, source.rng.uniform(0.1, 0.9, markers), (n, markers)).astype(
        float
    )
    genes = (genes - genes.mean(axis=0)) / np.sqrt(genes.var(axis=0).sum())
    lines = [f"line{each}" for each in range(n)]
    traits = _table(genes @ source.effects(markers, p) + source.effects(n, p), id=lines)
    return traits, pd.DataFrame(genes @ genes.T, lines, lines)
