"""Which programs a call needs, and that every way through the stages gives one answer."""

import jax
import numpy as np
import pytest
from problems import D, K, M, error, problem
from programs import kernels, programs_used

import jplo
from jplo._solve.inputs.padding import round_up_k, round_up_m


def test_a_first_solve_stays_under_its_ceiling_of_kernels():
    """Unlike time, this count is not noisy."""
    A, b, x = problem(k=5)
    with programs_used() as used:
        assert error(jplo.solve(A, b, 5).x, x) < 1e-10
    assert (
        list(used.values()) == ["prepare", "search", "judge_final"] and 100 < kernels(used) <= 330
    )


def test_a_sweep_holds_its_body_once():
    counts = []
    for m in ([200], range(5, 201, 5)):
        with programs_used() as used:
            jplo.sweep(jax.random.key(0), m=m, trials=1, lanes=1, devices=1)
        assert len(used) == 1
        counts.append(kernels(used))
    assert counts[0] < counts[1] < min(1.7 * counts[0], 560)


def test_only_inexact_data_reach_the_final_fit():
    A, b, _ = problem(noise=0.02)
    for options in {}, {"noise": 0.02}:
        with programs_used() as used:
            assert jplo.solve(A, b, K, **options).status == jplo.Status.NOISE_LEVEL
        # Before those come any that only the rehearsal asked for.
        assert list(used.values())[-4:] == ["prepare", "search", "final_fit", "judge"]
    with programs_used() as used:
        assert jplo.solve(*problem()[:2], K, "lifted").status == jplo.Status.EXACT
    assert list(used.values())[-3:] == ["prepare", "search", "judge_final"]


@pytest.mark.slow
@pytest.mark.parametrize("is_batch", [False, True])
def test_nearby_m_and_k_share_a_program(is_batch):
    with programs_used() as used:
        for m, k in [(57, 2), (M, K), (64, 6)]:
            A, b, x = problem(m=m, k=k)
            if is_batch:
                found = jplo.solve_batch(np.stack([A, A]), np.stack([b, b]), [k, k], devices=1).x[1]
            else:
                found = jplo.solve(A, b, k).x
            assert error(found, x) < 1e-10
    assert len(used) == (1 if is_batch else 3)


def test_sizes_are_rounded_up_and_not_far():
    for size in range(1, 3000):
        assert size <= round_up_m(size) <= max(size + 7, 1.125 * size)
        assert size <= round_up_k(size, 3000) <= min(max(6, 1.75 * size), 3000)


CASES = {
    "exact": (0.0, {"k": K}),
    "noisy": (0.03, {"k": K}),
    "unknown k, a noise level a row": (0.03, {"noise": np.geomspace(0.02, 0.06, M)}),
    "unrefined": (0.03, {"k": K, "method": jplo.Sparta(tolerance=1e-12)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_stages_agree_with_the_one_pure_function(case):
    noise, options = CASES[case]
    A, b, _ = problem(0, noise=noise)
    staged, whole = jplo.solve(A, b, **options), jax.jit(lambda b: jplo.solve(A, b, **options))(b)
    assert staged.success
    for ours, theirs in zip(*map(jax.tree.leaves, (staged, whole)), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)


def test_a_users_method_sees_the_callers_own_m_and_k():
    @jax.tree_util.register_static
    class Shapes:
        def init(self, problem, key):
            return 0

        def step(self, problem, state):
            return state

        def done(self, problem, state):
            return True

        def result(self, problem, state):
            return jplo.Estimate(np.ones(D), 0, (problem.intensities, np.zeros(problem.max_k)))

    A, b, _ = problem()
    shapes = jax.eval_shape(lambda: jplo.solve(A, b, K, Shapes())).details
    found = jplo.solve(A, b, K, Shapes()).details
    assert [part.shape for part in (*shapes, *found)] == [(M,), (K,)] * 2


def test_a_repeated_call_still_checks_its_values_and_settings():
    A, b, x = problem(5)
    jplo.solve(*problem()[:2], K)
    assert error(jplo.solve(A, b, K).x, x) < 1e-10
    with pytest.raises(ValueError, match="index 2"):
        jplo.solve(A, np.where(np.arange(M) == 2, np.inf, b), K)
    with pytest.raises(ValueError, match="whole number"):
        jplo.solve(A, b, 1), jplo.solve(A, b, True)
    with jax.enable_x64(False):
        assert jplo.solve(A, b, K).x.dtype == np.float32
    assert jax.make_jaxpr(lambda: jplo.solve(A, b, K).x)().eqns


def test_an_input_placed_on_another_device_is_solved_there():
    A, b, x = problem()
    second = jax.devices()[1]
    found = jplo.estimate(A, jax.device_put(b, second), K).x
    assert found.devices() == {second} and error(found, x) < 1e-10


@pytest.mark.slow
def test_standard_errors_and_the_residual_have_first_and_second_derivatives():
    A, b, _ = problem(1, noise=0.03)
    change = np.random.default_rng(0).standard_normal(M)

    def numbers(t):
        solution = jplo.solve(A, b + t * change, K)
        return solution.standard_error.sum() + solution.residual + solution.x.sum()

    def slope(t):
        return jax.jvp(numbers, (t,), (1.0,))

    at = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    (ahead, _), (behind, _), (_, derivatives) = at(1e-5), at(-1e-5), at(0.0)
    np.testing.assert_allclose(derivatives, (np.array(ahead) - np.array(behind)) / 2e-5, rtol=1e-3)
