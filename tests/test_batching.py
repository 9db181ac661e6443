"""`vmap` of `solve`, and `solve_batch`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import D, K, M, error, problem

import jplo
from jplo import Status
from jplo._foundations.batching import one_by_one


def batch(count, **options):
    return map(np.array, zip(*(problem(seed, **options) for seed in range(count)), strict=True))


STEPS_TAKEN = []


class Counts(NamedTuple):
    """It takes so many steps, tells the host of each, and ends at the caller's start."""

    steps: Any
    tag: Any = lambda: 0.0

    def init(self, problem, key):
        return 0

    def step(self, problem, state):
        jax.debug.callback(lambda: STEPS_TAKEN.append(1))
        return state + 1

    def done(self, problem, state):
        return state >= self.steps

    def result(self, problem, state):
        return jplo.Estimate(problem.start, state, (self.tag(), jax.numpy.asarray(problem.k)))


@pytest.mark.slow
def test_no_problem_waits_for_another_whichever_arguments_are_batched():
    """Outside: A, b and the start. Inside: k, an option, and a value in a closure."""
    A, b, x = batch(2)
    steps, k = np.array([1, 40, 3]), np.array([3, 5, 4])

    def solve(A, b, x, k, steps):
        return jplo.solve(A, b, k, Counts(steps, lambda: 0.5 * steps), start=x)

    inner = jax.jit(jax.vmap(solve, (None, None, None, 0, 0)))
    STEPS_TAKEN.clear()
    found = jax.device_get(jax.vmap(inner, (0, 0, 0, None, None))(A, b, x, k, steps))
    jax.effects_barrier()
    assert len(STEPS_TAKEN) == 2 * steps.sum() and (found.status == Status.EXACT).all()
    np.testing.assert_array_equal(found.iterations, [steps] * 2)
    np.testing.assert_array_equal(found.details, [[0.5 * steps] * 2, [k] * 2])
    assert max(error(found.x[i, j], x[i]) for i, j in np.ndindex(2, 3)) < 1e-12


@pytest.mark.parametrize("lanes", [1, 5])
@pytest.mark.parametrize("sizes", [(2, 3, 4), (2, 0, 4)])
def test_the_rule_agrees_with_plain_vmap_for_any_axes(sizes, lanes):
    def one(a, b, c):
        return {"product": a @ b + c, "constant": jnp.ones(2)}

    def nested(function):
        for axes in (0, None, 0), (None, 1, None), (1, None, None):
            function = jax.vmap(function, axes)
        return function

    rng, (outer, middle, inner) = np.random.default_rng(0), sizes
    given = rng.random((inner, outer, 5)), rng.random((5, middle)), rng.random(inner)
    ours = nested(one_by_one(one, lanes))(*given)
    jax.tree.map(np.testing.assert_allclose, ours, nested(one)(*given))


@pytest.mark.slow
def test_a_shared_matrix_is_not_copied_for_each_problem_even_under_grad():
    """A is wide, since each problem's Hessian takes memory too, which does not grow with d."""
    A, count = np.ones((512, 500)), 200
    slope = jax.vmap(jax.grad(lambda b, A: jplo.solve(A, b, K).x.sum()), (0, None))
    plan = jax.jit(slope).lower(np.ones((count, 512)), A).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 0.4 * count * A.nbytes


@pytest.mark.slow
def test_lanes_agree_with_numpy_at_a_real_batch_size():
    A, b, x = batch(2001, noise=0.0)
    b[7, 0], b[9] = np.inf, b[9, ::-1]
    solutions = jax.device_get(jax.jit(lambda A, b: jplo.solve_batch(A, b, K, lanes=16))(A, b))
    assert np.flatnonzero(~solutions.success).tolist() == [7, 9]
    assert solutions.status[7] == Status.NON_FINITE
    assert max(error(solutions.x[i], x[i]) for i in np.flatnonzero(solutions.success)) < 1e-9
    residual = np.linalg.norm((A[9] @ solutions.x[9]) ** 2 - b[9]) / np.linalg.norm(b[9])
    np.testing.assert_allclose(solutions.residual[9], residual)


@pytest.mark.slow
def test_a_batch_on_two_devices_has_the_derivative_of_its_single_solves():
    A, clean, _ = problem(1)
    rng = np.random.default_rng(0)
    b = clean + 0.03 * rng.standard_normal((3, M))
    direction, by_A, by_b = (rng.standard_normal(shape) for shape in ((3, D), A.shape, b.shape))

    def value(t):
        each = [jplo.solve(A + t * by_A, row, K).x for row in b + t * by_b]
        return np.vdot(direction, each)

    gradient = jax.grad(lambda A, b: jnp.vdot(direction, jplo.solve_batch(A, b, K).x), (0, 1))
    slope = sum(map(np.vdot, jax.jit(gradient)(A, b), (by_A, by_b)))
    assert slope == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_each_problem_of_a_batch_has_its_own_settings():
    A, b, x = batch(3, noise=0.02)
    weights, noise, k = np.ones((3, M)), np.array([[0.02], [0.03], [0.002]]), [K, K + 2, K]
    weights[1, :5], b[1, :5] = 0, np.nan
    found = jplo.solve_batch(A, b, k, noise=noise, weights=weights, start=x)
    assert found.success.tolist() == [True, True, False]
    for i in range(3):
        alone = jplo.solve(A[i], b[i], k[i], noise=noise[i], weights=weights[i])
        np.testing.assert_allclose(found.x[i], alone.x, atol=1e-8)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"b": np.ones((2, M))}, "b holds 2 problems, but A holds 3"),
        ({"b": np.ones(M)}, "one problem in each row"),
        ({"b": np.ones((3, D))}, "transposed"),
        ({"k": [1, 2]}, "but k holds 2"),
        ({"k": [1, 2, D + 1]}, "exceeds d"),
        ({"weights": np.ones((2, M))}, "but weights holds 2"),
        ({"noise": np.ones((3, 2))}, f"noise needs {M} entries"),
        ({"start": np.ones((3, M))}, f"start needs {D} entries"),
        ({"lanes": 0}, "lanes must be"),
    ],
)
def test_a_batch_refuses_mismatches(changes, message):
    with pytest.raises(ValueError, match=message):
        jplo.solve_batch(**{"A": np.ones((3, M, D)), "b": np.ones((3, M)), "k": K} | changes)
