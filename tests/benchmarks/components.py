"""Variance components against the fastest peers for one response, and against linear algebra."""

import os
import time
import warnings
from functools import partial

import numpy as np

import skcovcon
from tests import public_data
from tests.benchmarks import inputs
from tests.benchmarks.peers import MissingPeerError, in_r, require
from tests.benchmarks.release import duration
from tests.benchmarks.timing import best_time

# The peers written in Rust read their number of threads when they start.
os.environ.update(RAYON_NUM_THREADS="1", POLARS_MAX_THREADS="1")
cpu_time = partial(best_time, budget=0.3, clock=time.process_time)
_TURNS, _LONG = 5, 1.0


def formula(fixed, terms):
    return " + ".join(
        [f"y ~ {fixed}", *(f"({each if '|' in each else '1 | ' + each})" for each in terms)]
    )


def mixedlm(rows, fixed, terms):
    require("mixedlm", "mixedlm")
    import mixedlm

    return lambda: float(mixedlm.lmer(formula(fixed, terms), rows).logLik().value)


def mixedlm_rs(rows, fixed, terms):
    require("mixedlm_rs", "mixedlm-rs")
    if len(terms) > 1:
        raise MissingPeerError("it takes one factor")
    import mixedlm_rs

    effects, _, groups = terms[0].rpartition(" | ")
    options = {"groups": groups, "re_formula": f"~{effects or 1}"}
    return lambda: mixedlm_rs.mixedlm(f"y ~ {fixed}", rows, **options).fit().llf


def lme_python(rows, fixed, terms):
    require("lme_python", "lme-python")
    import lme_python
    import polars

    frame = polars.from_pandas(
        rows.astype(dict.fromkeys([each.split()[-1] for each in terms], str))
    )
    return lambda: lme_python.lmer(formula(fixed, terms), frame, reml=True).log_likelihood


PEERS = {"mixedlm": mixedlm, "mixedlm-rs": mixedlm_rs, "lme-python": lme_python}
TERMS = {"nested": ["a", "b"], "crossed": ["a", "b"], "slopes": ["1 + x | a"]}
# The kind of design, its rows, and the ratio to reach; small inputs have no target.
DESIGNS = [(kind, n, 1 if n >= 5000 else 0) for n in (200, 5000) for kind in TERMS]
DESIGNS += [("nested", 100_000, 1), ("crossed", 15_000, 1), ("slopes", 100_000, 1)]


def in_turns(ours, theirs):
    """Return the least CPU time of each, and their results. A long call runs once."""
    first, second = [cpu_time(ours)], [cpu_time(theirs)]
    while len(first) < _TURNS and first[0][0] < _LONG:
        first.append(cpu_time(ours))
        if second[0][0] < _LONG:
            second.append(cpu_time(theirs))
    return [(min(seconds for seconds, _ in each), each[0][1]) for each in (first, second)]


def our_fit(rows, fixed, terms):
    model, response = skcovcon.LownerOrderedREML(terms, fixed=[fixed]), rows["y"]
    return lambda: model.fit(response, rows).log_likelihood_


def show(name, peer, target, ours, theirs):
    ratio, excess = theirs[0] / ours[0], ours[1] - theirs[1]
    good = ratio >= target and excess > -1e-9 * abs(theirs[1])
    print(
        f"| {name} | {peer} | {duration(theirs[0])} | {duration(ours[0])} | {ratio:.1f}x "
        f"| {f'{target}x' if target else ''}{'' if good else ' MISSED'} | {excess:.1e} |",
        flush=True,
    )
    return good


def compare(name, peer, target, *model):
    try:
        if peer == "lme4":
            return show(name, peer, target, cpu_time(our_fit(*model)), in_r("ratings", model[0]))
        theirs = PEERS[peer](*model)
    except MissingPeerError as reason:
        print(f"| {name} | {peer}: skipped, {reason} | | | | | |")
        return True
    with warnings.catch_warnings(action="ignore"):
        return show(name, peer, target, *in_turns(our_fit(*model), theirs))


def report_peers():
    print("| input | peer | its time | ours | ratio | target | our log-likelihood minus its |")
    print("|---|---|--:|--:|--:|--:|--:|")
    met = True
    for kind, n, target in DESIGNS:
        for peer in PEERS:
            met &= compare(
                f"{kind}, {n:,} rows", peer, target, inputs.one_response(kind, n), "x", TERMS[kind]
            )
    try:
        ratings = public_data.read("insteval")[["y", "service", "s", "d", "dept"]].astype(int)
    except public_data.MissingDataError as reason:
        print(f"| InstEval | skipped: {reason} |")
        return met
    for peer, target in (("lme4", 5), ("mixedlm", 3)):
        met &= compare("InstEval", peer, target, ratings, "service", ["s", "d", "dept"])
    return met


def genomic():
    traits, relationships = inputs.genomic()
    model, X = (
        skcovcon.LownerOrderedREML(relationships={"id": relationships}),
        inputs.responses(traits),
    )
    return lambda: model.fit(X, traits["id"]), partial(np.linalg.eigh, relationships.to_numpy())


def gryphons():
    table, family = public_data.read("gryphon"), public_data.read("gryphon_pedigree")

    def fit():
        related = {"animal": skcovcon.Pedigree(family["id"], family["father"], family["mother"])}
        model = skcovcon.LownerOrderedREML(
            ["byear", "mother", "animal"], fixed="C(sex)", relationships=related, missing="ml"
        )
        return model.fit(table[["bwt", "tarsus"]], table)

    return fit, partial(np.linalg.inv, np.random.default_rng(0).random((1537, 1537)))


# The input, the yardstick, how many of those the fit may take, and what prepares both.
RELATED = [
    ("2,000 genotyped lines, 4 traits", "`eigh` of their matrix", 1.6, genomic),
    ("gryphons, 2 traits with gaps, 4 components", "`inv` of order 1,537", 40, gryphons),
]


def report_related():
    print("| input | ours | yardstick | its time | ratio | at most |\n|---|--:|---|--:|--:|--:|")
    met = True
    for name, yardstick, most, prepare in RELATED:
        try:
            (ours, model), (theirs, _) = in_turns(*prepare())
        except public_data.MissingDataError as reason:
            print(f"| {name} | skipped: {reason} |")
            continue
        good = ours <= most * theirs and model.converged_
        met &= good
        print(
            f"| {name} | {duration(ours)} | {yardstick} | {duration(theirs)} "
            f"| {ours / theirs:.2g} | {most}{'' if good else ' MISSED'} |",
            flush=True,
        )
    return met


def report():
    """Print the tables, and return whether every target that could be measured is met."""
    met = report_peers()
    print()
    return report_related() and met
