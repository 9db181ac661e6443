import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from problems import error, gaussian, problem

import jplo
from experiments.numpy_baseline import authors_estimate
from jplo import steps
from jplo._foundations import proximal

FIELDS = pytest.mark.parametrize("is_complex", [False, True])


def hermitian(rng, d, is_complex=True):
    X = gaussian(rng, (d, d), is_complex)
    return X + X.conj().T


def test_lift_and_its_adjoint_on_complex_data():
    rng = np.random.default_rng(0)
    A, X, y = gaussian(rng, (9, 5), True), hermitian(rng, 5), rng.standard_normal(9)
    np.testing.assert_allclose(steps.lift(A, X), np.diag(A @ X @ A.conj().T).real)
    np.testing.assert_allclose(np.vdot(steps.lift_adjoint(A, y), X), y @ steps.lift(A, X))


def test_thresholds():
    shrunk = steps.soft_threshold(jnp.array([3 + 4j, 0.5j, 0]), 1.0)
    np.testing.assert_allclose(shrunk, [2.4 + 3.2j, 0, 0])
    np.testing.assert_array_equal(
        steps.hard_threshold(jnp.array([1.0, -3, 2, 0]), 2), [0, -3, 2, 0]
    )


def test_psd_projection_meets_its_optimality_conditions():
    X = hermitian(np.random.default_rng(1), 6)
    P = np.asarray(steps.project_psd(X))
    assert min(np.linalg.eigvalsh(P).min(), np.linalg.eigvalsh(P - X).min()) > -1e-12
    assert abs(np.vdot(P, P - X)) < 1e-10


@pytest.mark.parametrize("m", [7, 30], ids=["rows fewer", "entries fewer"])
@pytest.mark.parametrize("field", ["real", "complex"])
def test_data_fit_solves_its_normal_equations(m, field):
    rng = np.random.default_rng(2)
    A, b, target = gaussian(rng, (m, 4), True), rng.random(m), hermitian(rng, 4, field == "complex")
    X = np.asarray(steps.solve_data_fit(steps.LiftedMap(A, field), b, target, 0.3))
    pull = A.conj().T @ np.diag(np.diag(A @ X @ A.conj().T).real - b) @ A
    pull = pull if field == "complex" else pull.real
    np.testing.assert_allclose(pull + 0.3 * (X - target), 0, atol=1e-10)


@FIELDS
@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"relaxation": 1.6}], ids=str)
def test_convex_step_matches_cvxpy(is_complex, options):
    A, b, x = problem(3, is_complex, m=12, d=5, k=2, noise=0.05)
    point, mu, lam = np.outer(x + 0.3, (x + 0.3).conj()), 0.05, 0.2
    X = cvxpy.Variable((5, 5), hermitian=True)
    W = lam * (np.eye(5) - point / np.linalg.norm(point))
    cost = cvxpy.sum_squares(cvxpy.real(cvxpy.diag(A @ X @ A.conj().T)) - b) / 2
    cost += cvxpy.real(cvxpy.trace(W @ X)) + mu * cvxpy.sum(cvxpy.abs(X))
    cvxpy.Problem(cvxpy.Minimize(cost), [X >> 0]).solve(cvxpy.SCS, eps=1e-9)
    start = steps.AdmmState.zeros(5, A.dtype)
    ours = steps.dca_step(steps.LiftedMap(A), b, point, mu, lam, start, iterations=5000, **options)
    np.testing.assert_allclose(ours.X, X.value, atol=1e-5)


def test_adaptive_penalty_doubles_and_halves():
    A, b, _ = problem(3, m=12, d=5, k=2)
    lifted, W = steps.LiftedMap(A), 0.2 * np.eye(5)

    def after_one_step(penalty):
        start = steps.AdmmState.zeros(5, float, penalty)
        return steps.admm_step(lifted, b, W, 0.05, start, adaptive=True).penalty

    assert (after_one_step(1e-3), after_one_step(1e3)) == (2e-3, 500)


@FIELDS
def test_paper_matches_a_numpy_loop_and_its_objective_falls(is_complex):
    A, b, _ = problem(4, is_complex, m=9, d=10, k=2)
    method = jplo.Paper(rescale=False, dca_steps=5, tolerance=0, admm_tolerance=0)
    solution = jplo.solve(A, b, 2, method)
    assert error(solution.x, authors_estimate(A, b, k=2, dca_steps=5)) < 1e-8
    assert solution.iterations == 15000

    X, values, _, mu, lam = map(np.asarray, solution.details)
    assert (np.diff(values) < 1e-9).all() and values[-1] < values[0] - 1e-6
    fit = np.sum((np.diag(A @ X @ A.conj().T).real - b) ** 2) / 2
    penalties = lam * (np.trace(X).real - np.linalg.norm(X)) + mu * abs(X).sum()
    np.testing.assert_allclose(values[-1], fit + penalties)


@pytest.mark.parametrize("name", ["real_m60", "complex_m70"])
@pytest.mark.slow
def test_paper_matches_the_authors_program(shared, name):
    run = np.load(shared(f"reference/{name}.npz"))
    count = int(run["dca_steps"][0])
    method = jplo.Paper(rescale=False, dca_steps=count, tolerance=0, admm_tolerance=0)
    found = jplo.history(run["A"][0], run["b"][0], 5, method, rows=1).x[0]
    assert error(found, run["authors_x"][0]) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_steps_keep_single_precision_under_strict_promotion(dtype):
    A, b, _ = problem(5, dtype == np.complex64, m=12, d=5, k=2)
    A, b = jnp.asarray(A, dtype), jnp.asarray(b, np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        start = steps.AdmmState.zeros(5, dtype)
        state = steps.dca_step(steps.LiftedMap(A), b, start.X, 1e-3, 4e-3, start, iterations=3)
    assert (state.X.dtype, state.iterations) == (dtype, 3)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200j])
def test_thresholds_hold_over_the_whole_range(size):
    x = size * np.array([1e-60, 1, 2e-60, 1 + 1e-12])
    np.testing.assert_array_equal(steps.hard_threshold(x, 1), x * [0, 0, 0, 1])
    np.testing.assert_array_equal(steps.hard_threshold(x, 3, capacity=3), x * [0, 1, 1, 1])
    np.testing.assert_allclose(steps.soft_threshold(x, abs(size) / 2), x * [0, 0.5, 0, 0.5])


def assert_derivatives(function, at, order=1):
    """Forward and reverse, against finite differences."""
    check_grads(jax.jit(function), (at,), order, atol=1e-5, rtol=1e-5, eps=1e-6)


@FIELDS
@pytest.mark.parametrize("spectrum", [[1, 1, 1, 1], [2, 2, -1, -1]], ids=str)
def test_the_projection_has_two_derivatives_at_repeated_eigenvalues(is_complex, spectrum):
    Q = np.linalg.qr(hermitian(np.random.default_rng(0), 4, is_complex))[0]
    assert_derivatives(steps.project_psd, (Q * spectrum) @ Q.conj().T, order=2)


def test_the_projection_takes_the_mean_of_both_sides_at_rank_one():
    x = np.array([0.6, 0, 0.8, 0])
    assert_derivatives(steps.project_psd, np.outer(x, x))


@pytest.mark.parametrize("masks, d", [(3, 8), (4, 3)], ids=["rows fewer", "entries fewer"])
def test_the_data_fit_has_a_derivative_by_masks_of_constant_modulus(masks, d):
    rng = np.random.default_rng(0)
    b, target = rng.random(masks * d), hermitian(rng, d)

    def fit(given):
        lifted = steps.LiftedMap(jplo.CodedDiffraction(jnp.exp(1j * given["phases"])))
        return steps.solve_data_fit(lifted, b, target, given["penalty"])

    assert_derivatives(fit, {"phases": rng.uniform(0, 6, (masks, d)), "penalty": 0.7})


def test_the_cheap_projection_has_a_derivative_at_repeated_eigenvalues():
    spectrum = np.diag([3.0, 3, -1, -2, -3, -4, -5])
    near = np.diag([1.0, 1, 0, 0, 0, 0, 0]) + 0.1 * np.cos(np.arange(49) ** 2).reshape(7, 7)
    small, basis = spectrum[:4, :4], np.linalg.qr(near[:, :4])[0]
    assert_derivatives(lambda given: proximal._leading_part(2, *given)[0], (small, basis))
    assert_derivatives(lambda X: proximal.project_low_rank_psd(X + X.T, near @ near.T, 2), spectrum)


def test_a_dca_step_of_fixed_length_has_a_reverse_mode_and_the_same_value():
    A, b, _ = problem(3, m=12, d=5, k=2)
    start = steps.AdmmState.zeros(5, float)

    def X(mu, iterations=20):
        lifted = steps.LiftedMap(A)
        return steps.dca_step(lifted, b, start.X, mu, 4 * mu, start, iterations=iterations).X

    assert_derivatives(X, 0.05)
    np.testing.assert_allclose(X(0.05), jax.jit(X)(0.05, 20), atol=1e-12)
