from typing import NamedTuple

import chex
import jax
import numpy as np
import optax
import pytest
from problems import D, K, error, problem

import jplo
from jplo._methods.factored.descent import Descent, descend
from jplo._methods.factored.tuning import Tuning
from jplo._methods.space import OperatorSpace

NAMES = ["lifted", "lifted-unrefined", "paper", "phaseliftoff", "sparta", "swf", "sprsf", "thwf"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES + ["phaselift", "l1-trace"])
def test_each_method_recovers_an_easy_problem_in_any_units(name):
    """Through the sweep's program, which compiles in a third of the time of `solve`."""

    def huge(key, m, d):
        return 1e5 * jax.random.normal(key, (m, d))

    result = jplo.sweep(
        jax.random.key(1), 8, 120, 2, trials=3, method=name, ensemble=huge, devices=1
    )
    assert result.success_rate.item() == 1 and result.method == name


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lifted", "sparta", "thwf", jplo.OptaxFlow(optax.adam(0.05))])
def test_methods_on_complex_data_in_single_precision(method):
    with jax.enable_x64(False):
        result = jplo.sweep(jax.random.key(1), 8, 120, 2, None, 3, "complex", method, devices=1)
        assert result.success_rate.item() == 1 and result.error.dtype == np.float32


def test_sparta_agrees_with_its_authors_program():
    """Theirs recovered 0, 6, 10 and 17 of 20."""
    from scipy.stats import fisher_exact

    result = jplo.sweep(jax.random.key(2), 50, [30, 40, 60, 100], 5, trials=100, method="sparta")
    for ours, theirs in zip(np.ravel(result.successes), [0, 6, 10, 17], strict=True):
        assert fisher_exact([[ours, 100 - ours], [theirs, 20 - theirs]]).pvalue > 0.01


@pytest.mark.slow
def test_changing_numbers_compiles_nothing():
    A, b, x = problem()
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve(method, noise):
        return jplo.solve(A, b, K, method, noise=noise)

    first = solve(jplo.Paper(1e-3, 4e-3, tolerance=1e-5), 0.0)
    second = solve(jplo.Paper(1, 4, penalty=2, tolerance=0, admm_iterations=50), 0.1)
    assert first.success and error(first.x, x) < 1e-3
    assert first.details.objective[-1] < second.details.objective[-1]
    # An answer that the model's bias has moved is not passed off as a fit.
    biased = solve(jplo.Paper(0.3, 1.2), 0.0)
    assert error(biased.x, x) > 1e-3 and biased.status == jplo.Status.POOR_FIT
    np.testing.assert_allclose(first.details.X, np.outer(x, x), atol=1e-3)


def test_a_users_method_plugs_in_and_is_traced_once():
    traces = []

    class Fixed(NamedTuple):
        guess: jax.Array

        def init(self, problem, key):
            traces.append(1)
            return 0

        def step(self, problem, state):
            return state + 1

        def done(self, problem, state):
            return state >= 3

        def result(self, problem, state):
            return jplo.Estimate(self.guess, state)

    for guess, m in ((np.ones(D), [20, 24]), (np.arange(D) * 1.0, [22, 30])):
        result = jplo.sweep(jax.random.key(0), D, m, 2, trials=2, method=Fixed(guess), devices=1)
    assert len(traces) == 1 and (result.iterations == 3).all() and result.method == "Fixed"


@pytest.mark.slow
def test_effort_buys_success():
    low, high = (
        jplo.sweep(
            jax.random.key(3), 50, 16, 5, trials=30, effort=effort, devices=1
        ).successes.item()
        for effort in (0.01, 2.0)
    )
    assert high >= low + 6


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: jplo.Paper(sparsity_weight=-1), "sparsity_weight must be a non-negative"),
        (lambda: jplo.Lifted(relaxation=2), "below 2"),
        (lambda: jplo.Factored(rank=1.5), "rank must be a positive integer"),
        (lambda: jplo.Factored(effort=float("nan")), "effort must be a positive"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("method", ["swf", jplo.Lifted(max_iterations=1, admm_iterations=1)])
@pytest.mark.slow
def test_a_weak_methods_local_minimum_is_never_a_success(method):
    trials = [problem(seed, k=5) for seed in range(300)]
    solutions = [jplo.solve(A, b, 5, method, weights=np.arange(len(b)) < 36) for A, b, _ in trials]
    is_right = [error(s.x, x) < 1e-3 for s, (_, _, x) in zip(solutions, trials, strict=True)]
    assert 0 < sum(is_right) < 300 and [bool(s.success) for s in solutions] == is_right


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_descent_takes_as_many_steps_as_it_is_told(steps):
    """Without penalties or momentum, short steps are plain gradient steps on the amplitudes."""
    A, b, _ = problem()
    x = np.random.default_rng(0).standard_normal(D) / D**0.5
    space, start = OperatorSpace(jplo.Dense(A), 1, 1), x.reshape(1, 1, 1, D).astype("f4")
    by = Descent(np.float32(len(A)), np.int32(steps), *np.float32([0, 1, 0]))
    tuning = Tuning(momentum=0, longest=0.1)
    found = descend(space, np.sqrt(b).astype(np.float32), start, by, False, tuning)
    for _ in range(steps):
        x = x - 0.1 / len(A) * A.T @ (A @ x - np.sqrt(b) * np.sign(A @ x))
    np.testing.assert_allclose(found[0, 0], x, atol=1e-5)
