"""Every form of the mixed likelihood against the dense one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon._core.mixed.information import Information
from skcovcon._core.mixed.likelihood import chain, elimination, parts, records, rows
from skcovcon._core.mixed.likelihood.entries import invert
from skcovcon._core.mixed.likelihood.marginal import Inversion, Marginal, families
from skcovcon._core.mixed.likelihood.strata import Strata
from skcovcon._core.mixed.likelihood.unbalanced import Unbalanced, arrange
from skcovcon._core.mixed.prediction import Prediction
from tests.core.mixed.dense import KINDS, make_design

ROUTES = ["dense links", "sparse links", "parts", "marginal"]


def routed(monkeypatch, dense, route):
    monkeypatch.setattr(Unbalanced, "_table_serves", False)
    data = Unbalanced(dense.records(), 3)
    design = rows.Design(data.records, 3)
    if route == "marginal":
        return Unbalanced(data.records, 3, None, Marginal(design, families(data.records)))
    if route == "sparse links":
        monkeypatch.setattr(rows, "SMALL_MATRIX", 0)
        monkeypatch.setattr(chain, "_PIECE", 100)
        monkeypatch.setattr(parts, "prefers_sparse", lambda *_: True)
    if route == "parts":
        monkeypatch.setattr(elimination, "_PART_VALUES", 0)
    solver = elimination.Elimination(design, data.layout.chain(~data.related[:-1]))
    return Unbalanced(data.records, 3, None, solver)


def check_evaluation(data, dense, stack, restricted, atol=1e-8):
    entries = data.entries
    basis = entries.spectrum(stack)[1]
    at = data.evaluate(stack, restricted, basis)
    for i, components in enumerate(stack):
        _, _, coef, covariance = dense.solve(components)
        assert at.deviance[i] == pytest.approx(dense.deviance(components, restricted))
        assert_allclose(
            at.traces[i] - at.squares[i], dense.gradient(components, restricted), atol=atol
        )
        assert_allclose(at.coef[i], coef, atol=atol)
        assert_allclose(at.coef_covariance[i], covariance, atol=atol)
    changes = basis[-1] @ entries.symmetric(np.eye(entries.size)) @ basis[-1].mT
    return at.information[-1], dense.informations(stack[-1], restricted, changes)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_deviance_derivatives_and_predictions(monkeypatch, rng, kind, gaps, route):
    dense = make_design(kind, gaps)
    data = routed(monkeypatch, dense, route)
    stack = np.array([dense.random_components(rng) for _ in range(2)])
    stack[0, 0] = 0.0
    for restricted in (True, False):
        information, (_, average) = check_evaluation(data, dense, stack, restricted, 1e-6)
        assert_allclose(information, average, rtol=1e-7, atol=1e-6)
    for term in range(len(dense.terms)):
        prediction = Prediction(data, stack[1], term)
        assert_allclose(
            [prediction.effects(), prediction.errors()],
            dense.predictions(stack[1], term),
            atol=1e-7,
        )


@pytest.mark.parametrize("p", [1, 3, 7])
@pytest.mark.parametrize("kind", ["one_way", "genomic", "lines"])
def test_strata_have_the_expected_information(rng, kind, p):
    dense = make_design(kind, p=p, n=24)
    data, stack = arrange(dense.records(), 3), dense.random_components(rng)[None]
    assert not isinstance(data, Unbalanced)
    check_evaluation(data, dense, stack, True)
    information, (expected, _) = check_evaluation(data, dense, stack, False)
    assert_allclose(information, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("route", ["dense links", "marginal"])
def test_coefficients_that_the_gaps_leave_without_data(monkeypatch, rng, route):
    dense = make_design("crossed")
    unseen = dense.predictors[:, 2] > 0
    predictors = np.linalg.qr(np.column_stack([dense.predictors[:, :2], unseen]))[0]
    dense.responses[unseen, 1] = np.nan
    dense = type(dense)(predictors, dense.responses, dense.terms)
    data = routed(monkeypatch, dense, route)
    for restricted in (True, False):
        check_evaluation(data, dense, dense.random_components(rng)[None], restricted)
    assert list(data.n_values(restricted=True)) == [57, 60 - unseen.sum() - 2]


@pytest.mark.parametrize("route", ["dense links", "marginal"])
@pytest.mark.parametrize("term", [0, 1])
def test_an_indefinite_component_is_allowed_while_the_covariance_is_definite(
    monkeypatch, rng, route, term
):
    dense = make_design("crossed", gaps=True)
    data, stack = routed(monkeypatch, dense, route), np.tile(np.eye(2), (2, 4, 1, 1))
    stack[:, term] = np.multiply.outer([0.05, 5.0], [[0.5, 1.0], [1.0, -0.5]])
    check_evaluation(data, dense, stack[:1], True)
    assert list(np.isfinite(data.evaluate(stack, True).deviance)) == [True, False]


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("kind", ["one_way", "crossed", "nested_slopes", "twins"])
def test_both_informations_on_the_boundary(rng, kind, restricted):
    dense = make_design(kind, gaps=kind != "one_way")
    components = dense.random_components(rng)
    components[0] = np.outer(components[0, 0], components[0, 0])
    information = Information(arrange(dense.records(), 3), components, restricted)
    expected, average = dense.informations(components, restricted, information.directions)
    assert_allclose(information.expected, expected, atol=1e-6)
    assert_allclose(information.observed, 2 * average - expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["nested", "crossed_slopes", "trial", "lines"])
def test_draws_have_a_score_of_mean_zero_and_the_information_as_variance(rng, kind):
    dense = make_design(kind, gaps=kind != "lines")
    data, components = arrange(dense.records(), 3), dense.random_components(rng)
    at = data.draw(rng, components, 1000).evaluate(components, restricted=True)
    changes = data.entries.symmetric(np.eye(data.entries.size))
    scores = np.einsum("ntab,ktab->nk", at.traces - at.squares, changes)
    scores /= np.sqrt(2 * dense.informations(components, True, changes)[0].diagonal())
    assert_allclose(scores.mean(axis=0), 0, atol=0.13)
    assert_allclose(scores.std(axis=0), 1, atol=0.2)


@pytest.mark.parametrize(("count", "order"), [(3, 1), (3, 3), (60, 3), (3, 9), (2, 101)])
def test_inversion_marks_what_is_not_definite(rng, count, order):
    factors = rng.standard_normal((count, order, 2 * order))
    matrices = factors @ factors.mT
    matrices[1, -1, -1] = -1.0
    inverses, logs = invert(matrices)
    assert np.isfinite(inverses).all()
    assert list(np.flatnonzero(np.isinf(logs))) == [1]
    assert_allclose(inverses[::2], np.linalg.inv(matrices[::2]), rtol=1e-8, atol=1e-12)
    assert_allclose(logs[::2], np.linalg.slogdet(matrices[::2])[1])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", ["slopes", "nested_slopes", "related_slopes"])
def test_compressed_rows_have_the_same_likelihood(monkeypatch, rng, kind, gaps):
    monkeypatch.setattr(records, "_WORTH_COMPRESSING", 0)
    dense = make_design(kind, gaps)
    components = dense.random_components(rng)
    data = Unbalanced(dense.records(), 3)
    for whole in (data, data.draw(rng, components, 2)):
        compressed = Unbalanced(whole.records.compressed(3), 3)
        assert len(compressed.records.counts) <= len(whole.records.counts)
        for ours, theirs in zip(
            compressed.evaluate(components, True)[:5],
            whole.evaluate(components, True),
            strict=False,
        ):
            assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


def test_information_when_mean_squares_differ_by_a_factor_of_a_million():
    loadings, dof = np.array([[0.0, 1.0], [2.0, 1.0]]), np.array([9.0, 7.0])
    components = np.array([[[(1e-6 - 1) / 2]], [[1.0]]])
    changes = Information(
        Strata(loadings, dof, np.ones((2, 1, 1)), 0), components, True
    ).error_directions()
    errors = np.linalg.norm(changes[:, :, 0, 0] @ loadings.T, axis=0)
    assert_allclose(errors, np.sqrt(2 / dof) * [1, 1e-6], rtol=1e-4)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("kind", ["trial", "related_slopes", "twins"])
def test_expected_information_from_one_inverse(monkeypatch, rng, kind, restricted):
    dense = make_design(kind, gaps=True)
    data, components = routed(monkeypatch, dense, "marginal"), dense.random_components(rng)
    basis = data.entries.spectrum(components)[1]
    changes = basis @ data.entries.symmetric(np.eye(data.entries.size)) @ basis.mT
    information = Inversion(
        data.solver, data.responses, components[None], restricted
    ).expected_information(basis)
    assert_allclose(information, dense.informations(components, restricted, changes)[0], atol=1e-8)


@pytest.mark.parametrize("gaps", [False, True])
def test_centred_relationships_allow_a_singular_residual_under_reml(rng, gaps):
    dense, genes = make_design("genomic", gaps, n=24), rng.standard_normal((24, 100))
    genes -= genes.mean(axis=0)
    dense = type(dense)(
        dense.predictors, dense.responses, [(np.arange(24), None, genes @ genes.T / 100)]
    )
    data, components = arrange(dense.records(), 3), dense.random_components(rng)
    for restricted in (True, False):
        check_evaluation(data, dense, components[None], restricted)
    prediction = Prediction(Unbalanced(dense.records(), 3), components, 0)
    assert_allclose([prediction.effects(), prediction.errors()], dense.predictions(components, 0))
    components[1] = 0.0
    dense.relationships[0] = dense.relationships[0] + 1.0  # REML ignores a constant.
    assert data.evaluate(components, True).deviance == pytest.approx(
        dense.deviance(components, True)
    )


def test_one_inverse_gives_the_coefficients_covariance_to_second_order(rng):
    dense = make_design("twins", gaps=True)
    records, components = dense.records(), dense.random_components(rng)
    solver = Marginal(rows.Design(records, 3), families(records))
    inversion = Inversion(solver, Unbalanced(records, 3).responses, components[None], True)
    changes = np.multiply.outer([0, 1e-4, -1e-4], dense.random_components(rng))
    found = inversion.coef_covariance_expansion()(components + changes)
    exact = np.array([dense.solve(components + each)[3] for each in changes])
    for weights in ([1, 0, 0], [0, 1, -1], [-2, 1, 1]):
        assert_allclose(found.T @ weights, exact.T @ weights, 1e-3, 1e-12)
