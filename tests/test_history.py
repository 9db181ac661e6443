import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import D, K, error, problem

import jplo


class Counter(NamedTuple):
    """After n steps, x is n in each entry."""

    steps: int
    scaling = "none"

    def init(self, problem, key):
        return jnp.int32(0)

    def step(self, problem, state):
        return state + 1

    def done(self, problem, state):
        return state >= self.steps

    def result(self, problem, state):
        return jplo.Estimate(jnp.full(problem.d, state, problem.dtype), 2 * state)


@pytest.mark.parametrize("steps", [0, 1, 5, 1024, 1025])
def test_a_users_method_has_one_row_for_each_step(steps):
    A, b, _ = problem()
    x, iterations, residual = jplo.history(A, b, K, Counter(steps))
    counts = np.arange(min(steps, 1), steps + 1)
    np.testing.assert_allclose(x, np.outer(counts, np.ones(D)))
    np.testing.assert_array_equal(iterations, 2 * counts)
    by_numpy = np.linalg.norm((np.asarray(x) @ A.T) ** 2 - b, axis=1) / np.linalg.norm(b)
    np.testing.assert_allclose(residual, by_numpy)


def test_a_fixed_count_of_rows_spans_each_run_under_jit_and_vmap():
    A, b, _ = problem()
    rows = jax.jit(jax.vmap(lambda n: jplo.history(A, b, K, Counter(n), rows=5)))
    found = rows(jnp.array([3, 5, 6, 10, 11, 100]))
    assert found.x[..., 0].round(9).tolist() == [
        [1, 2, 3, 3, 3],
        [1, 2, 3, 4, 5],
        [2, 4, 6, 6, 6],
        [2, 4, 6, 8, 10],
        [4, 8, 11, 11, 11],
        [32, 64, 96, 100, 100],
    ]
    assert found.seconds is None and "(6, 5, 20)" in repr(found)
    line = jplo.plots.convergence(found, np.full(D, 100.0), ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_xydata()[-1], [200, 1 - (6 + 10) / 200])
    with pytest.raises(ValueError, match="has no seconds"):
        jplo.plots.convergence(found, np.ones(D), against="seconds")
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda b: jplo.history(A, b, K, Counter(1), rows=5).residual.sum())(b)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sparta"])
def test_the_last_row_is_the_answer_of_solve_in_the_callers_units(method):
    A, b, x = problem(noise=0.01)
    A, b = 1e3 * A, 1e-2 * b
    found, solution = jplo.history(A, b, K, method), jplo.solve(A, b, K, method)
    np.testing.assert_allclose(found.x[-1], solution.x, rtol=1e-6, atol=1e-14)
    np.testing.assert_allclose(found.residual[-1], solution.residual, rtol=1e-6)
    assert found.iterations[-1] == solution.iterations and (np.diff(found.iterations) > 0).all()
    assert len(found.x) > 1 and error(found.x[-2], 1e-4 * x) < 0.01 and found.objective is None


def test_a_bad_value_under_a_trace_leaves_no_residual_that_looks_like_a_fit():
    A, b, _ = problem()
    residuals = jax.jit(lambda b: jplo.history(A, b, K, Counter(3), rows=4).residual)
    assert (residuals(b) > 0).all()
    assert np.isnan(residuals(np.where(np.arange(len(b)) == 7, np.nan, b))).all()


@pytest.mark.slow
def test_the_first_try_shows_its_turns_and_a_search_its_best_so_far():
    A, b, x = problem(m=256, d=128, k=6)
    found = jplo.history(A, b, 6)
    assert len(found.x) > 1 and error(found.x[0], x) > 1e-3 and error(found.x[-1], x) < 1e-9
    A, b, x = problem(2, m=256, d=128, k=6)
    hard = jplo.history(A, b, 6, weights=np.arange(256) < 18, effort=0.1)
    changes = (np.diff(hard.x[:-1], axis=0) != 0).any(1)
    assert len(hard.x) > 5 and changes.mean() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jplo.Paper(admm_iterations=1000), "lifted-unrefined"], ids=["paper", "unrefined"]
)
def test_the_objective_of_a_lifted_method_falls_to_that_of_the_signal(method):
    A, b, x = problem(m=30)
    found = jplo.history(A, 9 * b, K, method)
    mu = 1e-3 * np.mean(9 * b) * np.mean(A**2)  # The paper's, in the caller's units.
    assert found.objective[0] > found.objective[-1]
    assert found.objective[-1] == pytest.approx(mu * abs(3 * x).sum() ** 2, rel=1e-2)


def test_seconds_are_measured_once_and_plotted():
    A, b, x = problem()
    found = jplo.history(A, b, K, "sparta")
    assert pickle.loads(pickle.dumps(found)).seconds is None
    assert found.seconds[0] > 0 and (np.diff(found.seconds) >= 0).all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).seconds, found.seconds)
    ax = jplo.plots.convergence({"mine": found}, x, "seconds", ax=Figure().subplots())
    expected = np.c_[found.seconds, [error(row, x) for row in found.x]]
    np.testing.assert_allclose(ax.lines[0].get_xydata()[-1], expected[-1], rtol=1e-5)
    assert ax.get_legend().get_texts()[0].get_text() == "mine"
