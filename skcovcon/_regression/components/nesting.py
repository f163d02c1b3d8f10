"""How one model of variance components lies within another."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.equations import Equations
from ..._core.linalg import Array, generic
from ..._core.mixed.climb.restriction import Restriction
from ..._input.alerts import quote
from .constraints import TermConstraint, restriction_of
from .data import DesignData


class Nesting(NamedTuple):
    """The (terms, q) `effects` of the larger model that the null keeps, and both restrictions."""

    effects: Array
    null: Restriction | None = None
    alternative: Restriction | None = None


def _not_nested(reason: str) -> ValueError:
    return ValueError(f"The models are not nested: {reason}.")


def _present(data: DesignData) -> Array:
    counts = np.array([len(each) for each in data.effects])
    return np.asarray(np.arange(counts.max()) < counts[:, None])


def without_term(data: DesignData, position: int) -> Nesting:
    """Return the null that one term's component is zero."""
    effects, constraints = _present(data), data.term_constraints
    effects[position] = False
    if position in constraints:
        _check_holds(constraints[position], np.zeros((1, *constraints[position].typical.shape)))
    restriction = restriction_of(constraints)
    return Nesting(
        effects, restriction and restriction.among(np.asarray(effects.any(axis=1))), restriction
    )


def _check_holds(constraint: TermConstraint, members: Array) -> None:
    if not all(map(constraint.holds, members)):
        raise _not_nested(
            f"the null hypothesis breaks the larger model's constraints on {quote(constraint.term)}"
        )


def _hosts(null: DesignData, larger: DesignData) -> list[tuple[int, list[int]]]:
    """Return, for each of the null's terms, the larger model's term and effects that hold it."""
    hosts = []
    for term, effects in zip(null.terms, null.effects, strict=True):
        found = [
            (position, [own.index(each) for each in effects])
            for position, (other, own) in enumerate(zip(larger.terms, larger.effects, strict=True))
            if null.grouping(term) == larger.grouping(other) and set(effects) <= set(own)
        ]
        if not found:
            raise _not_nested(f"the model passed as against lacks the term {quote(term)}")
        hosts.append(min(found, key=lambda each: larger.terms[each[0]] != term))
    return hosts


def within(null: DesignData, components: Array, larger: DesignData) -> tuple[Nesting, Array]:
    """Return how a null lies in a larger model, and its `components` in that one's order."""
    hosts, p = _hosts(null, larger), null.n_responses
    effects = np.zeros_like(_present(larger))
    for position, taken in hosts:
        if effects[position, taken].any():
            raise _not_nested(f"two of its terms fall on {quote(larger.terms[position])}")
        effects[position, taken] = True
    kept, size = np.asarray(effects.any(axis=1)), p * effects.sum(axis=1).max()
    fitted, by_term = np.zeros((len(effects), size, size)), {}
    for position in range(len(effects)):
        guests = [at for at, (host, _) in enumerate(hosts) if host == position]
        # Where the rows of the null's components stand in the larger one, and in what is kept.
        places = np.array(
            [p * each + row for at in guests for each in hosts[at][1] for row in range(p)],
            dtype=int,
        )
        ranks = np.argsort(np.argsort(places))
        if position in larger.term_constraints:
            members = np.zeros((2, *[larger.orders[position]] * 2))
            for member, *blocks in zip(
                members, *(_members(null, at) for at in guests), strict=True
            ):
                member[np.ix_(places, places)] = block_diag(np.zeros((0, 0)), *blocks)
            _check_holds(larger.term_constraints[position], members)
        if guests:
            own = [components[at, : null.orders[at], : null.orders[at]] for at in guests]
            fitted[position][np.ix_(ranks, ranks)] = block_diag(*own)
            if len(guests) > 1 or guests[0] in null.term_constraints:
                by_term[position] = len(ranks), _equations(null, guests, ranks)
    restriction = Restriction(by_term).among(kept)
    return Nesting(effects, restriction, restriction_of(larger.term_constraints)), fitted[kept]


def _members(data: DesignData, position: int) -> Array:
    """Return two generic components that a model allows for a term."""
    if position in data.term_constraints:
        return data.term_constraints[position].members
    typical = data.typical(position)
    factors = np.linalg.cholesky(typical) @ generic(2, *typical.shape)
    return np.asarray(factors @ factors.mT)


def _equations(null: DesignData, guests: list[int], ranks: Array) -> Equations:
    """Return the equations on one component that holds these of the null's, uncorrelated."""
    owners, constraints = np.repeat(guests, null.orders[guests]), null.term_constraints
    own = {at: constraints[at].equations for at in guests if at in constraints}

    def function(flat: Array) -> Array:
        matrices = flat.reshape(len(flat), len(ranks), len(ranks))[:, ranks[:, None], ranks]
        blocks = [
            each.function(matrices[:, np.outer(owners == at, owners == at)])
            for at, each in own.items()
        ]
        return np.hstack([matrices[:, owners[:, None] > owners], *blocks])

    linear, analytic = (
        all(each.linear for each in own.values()),
        all(each.analytic for each in own.values()),
    )
    return Equations("the null hypothesis", function, None, analytic, linear)
