"""The paper's model on a working set."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import K, error, gaussian, problem, sparse_signal

import jplo
from jplo import steps, theory
from jplo._methods.lifted.lifted_map import FactoredForPenalty

UNREFINED = "lifted-unrefined"
M, D = 90, 120


def prices_by_numpy(A, b, details):
    """Of the columns outside the set, for an X of rank one."""
    X, _, _, mu, lam = map(np.asarray, details)
    values, vectors = np.linalg.eigh(X)
    x = values[-1] ** 0.5 * vectors[:, -1]
    r = abs(A @ x) ** 2 - b
    pull, gain = abs(A.conj().T @ (r * (A @ x))) / (mu * abs(x).sum()), -r @ abs(A) ** 2
    return np.delete(np.maximum(pull, gain / (lam + mu)), [j for j in details.columns if j >= 0])


@pytest.mark.parametrize("m", [12, 40], ids=["by rows", "by entries of X"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_cholesky_step_solves_the_normal_equations(m, is_complex):
    rng = np.random.default_rng(0)
    A, target, b = (
        gaussian(rng, (m, 5), is_complex),
        gaussian(rng, (5, 5), is_complex),
        rng.random(m),
    )
    target = target + target.conj().T
    lifted = FactoredForPenalty.of(jnp.asarray(A), is_complex, jnp.asarray(0.3))
    X = np.asarray(steps.solve_data_fit(lifted, b, target, 0.3))
    r = np.einsum("ij,jk,ik->i", A, X, A.conj()).real - b
    np.testing.assert_allclose(A.conj().T @ (r[:, None] * A), 0.3 * (target - X), atol=1e-9)


def test_a_penalty_below_rounding_is_raised_until_it_factors():
    lifted = FactoredForPenalty.of(jnp.full((30, 8), 30, jnp.float32), False, jnp.float32(1e-6))
    assert jnp.isfinite(lifted.factor).all() and 1e-6 < lifted.penalty < 1e4


@pytest.mark.slow
@pytest.mark.parametrize("rank_weight", [None, 0.0], ids=["rank one", "past the cheap rank"])
def test_the_unrefined_answer_is_the_papers_from_cheap_steps(rank_weight):
    A, b, _ = problem(m=60, d=14, noise=0.05)
    used = np.arange(len(b)) < (24 if rank_weight == 0 else len(b))
    weights = {"sparsity_weight": 0.05, "rank_weight": rank_weight}
    cheap = jplo.Lifted(**weights, refine=False, rank=2, tolerance=1e-7, max_iterations=9000)
    slow = jplo.Paper(**weights, penalty=5.0, tolerance=1e-7)
    ours, theirs = (jplo.estimate(A, b, K, method, weights=used) for method in (cheap, slow))
    assert (np.linalg.eigvalsh(theirs.details.X)[-3] > 1e-3) == (rank_weight == 0)
    assert error(ours.x, np.asarray(theirs.x)) < 1e-4


@pytest.mark.slow
def test_the_answer_is_stationary_in_the_whole_problem():
    """μ is large, so that the true x is far from stationary."""
    A, b, x = problem(m=M, d=D)
    details = jplo.estimate(
        A, b, K, jplo.Lifted(0.1, refine=False, tolerance=1e-7), noise=0.0
    ).details
    assert details.converged and (details.columns >= 0).sum() < D / 2
    assert details.price == pytest.approx(prices_by_numpy(A, b, details).max(), abs=0.01)
    weights = details.sparsity_weight, details.rank_weight
    ours, truth = (
        max(theory.kkt_residuals(A, b, X, *weights, 600)) for X in (details.X, np.outer(x, x))
    )
    assert ours < 0.01 * truth


@pytest.mark.slow
def test_a_set_that_is_too_small_grows_or_is_reported():
    A, b, _ = problem(m=M, d=D, noise=0.05)
    grown, fixed = (
        jplo.estimate(A, b, K, jplo.Lifted(refine=False, columns=columns), noise=0.05).details
        for columns in (None, 8)
    )
    assert grown.converged and (grown.columns >= 0).sum() > 2 * K + 12
    assert len(fixed.columns) == 8 and not fixed.converged
    assert min(fixed.price, prices_by_numpy(A, b, fixed).max()) > 1
    assert grown.objective < fixed.objective


def test_the_details_unpack_as_the_papers_and_survive_copies():
    A, b, x = problem(m=M, d=D)
    solution = jplo.solve(A, b, K, UNREFINED)
    X, value, _, mu, lam = details = solution.details
    assert isinstance(details, jplo.PaperDetails) and solution.success
    np.testing.assert_allclose(X, np.outer(x, x), atol=1e-3)
    assert value.item() == pytest.approx(float(steps.objective(A, b, X, mu, lam)))
    assert float(lam / mu) == pytest.approx(K / (2**0.5 - 1))
    exported = jax.export.export(jax.jit(lambda d: d))(details).serialize()
    copies = pickle.loads(pickle.dumps(details)), jax.export.deserialize(exported).call(details)
    for copy in *copies, details._replace(dca_steps=0):
        assert copy.converged and copy.price == details.price


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lifted", UNREFINED])
def test_nothing_of_size_d_by_d_exists(method):
    d = 6000
    A, b, x = problem(m=150, d=d)
    solve = jax.jit(lambda A, b: jplo.sweep(jax.random.key(0), d, 150, K, None, 2, "real", method))
    assert f"{d}x{d}x" not in solve.lower(A, b).as_text()
    solution = jplo.solve(A, b, K, method)
    assert solution.success and error(solution.x, x) < 1e-3
    if method == UNREFINED:
        columns = np.asarray(solution.details.columns)
        on_set = np.where(columns >= 0, x[columns], 0)
        np.testing.assert_allclose(solution.details.X, np.outer(on_set, on_set), atol=1e-3)


@pytest.mark.slow
def test_an_unknown_k_and_complex_data():
    result = jplo.sweep(jax.random.key(0), 300, 120, 4, None, 4, "complex", UNREFINED, tell_k=False)
    assert result.success_rate.item() == 1


@pytest.mark.slow
def test_it_needs_only_products_with_an_operator():
    rng = np.random.default_rng(0)
    masks, x = np.exp(2j * np.pi * rng.random((4, 1024))), sparse_signal(rng, 1024, 6, True)
    A = jplo.Function(lambda x: jnp.fft.fft(masks * x).ravel(), 1024, dtype=complex)
    b, method = abs(np.fft.fft(masks * x)) ** 2, jplo.Lifted(refine=False, columns=16)
    solution = jplo.estimate(A, b, 6, method)
    assert solution.details.converged and error(solution.x, x) < 1e-3


@pytest.mark.slow
def test_outcomes_depend_neither_on_the_grid_nor_on_lanes():
    grid = {"d": 100, "trials": 3, "method": UNREFINED, "devices": 1}
    alone = jplo.sweep(jax.random.key(0), m=60, k=3, **grid)
    wide = jplo.sweep(jax.random.key(0), m=[60, 64], k=[3, 7], lanes=2, **grid)
    assert alone.success_rate.item() == 1
    np.testing.assert_array_equal(alone.iterations[0, 0], wide.iterations[0, 0])
    np.testing.assert_allclose(alone.error[0, 0], wide.error[0, 0], rtol=1e-2)


@pytest.mark.parametrize("columns, m", [(None, 400), (17, 200)])
@pytest.mark.slow
def test_rows_to_spare_do_not_stall_the_model(columns, m):
    """Then a set that lacks a column cannot fit the data, which can throw the duals off."""
    method = jplo.Lifted(refine=False, columns=columns)
    result = jplo.sweep(jax.random.key(1), 100, m, 5, trials=6, method=method)
    assert result.success_rate.item() == 1 and np.median(result.iterations) < 800
