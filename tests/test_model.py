"""The answer of the paper's model: its optimality, its derivative, its weights and its variants."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import D, K, M, error, gaussian, problem, sparse_signal

import jplo
from jplo import steps, theory

WEIGHTS = np.linspace(0.5, 1.5, D)


def model(mu, lam, w=WEIGHTS, **options):
    return jplo.Lifted(mu, lam, refine=False, entry_weights=w, rescale=False, **options)


def convex_step(A, b, W, mu):
    """CVXPY's minimiser of the objective with the rank penalty linearised as W."""
    X = cp.Variable(W.shape, PSD=True)
    fit = cp.sum_squares(cp.sum(cp.multiply(A @ X, A), axis=1) - b) / 2
    total = fit + cp.trace(W @ X) + cp.sum(cp.multiply(mu, cp.abs(X)))
    cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL)
    return X.value


def rank_of(X):
    values = np.linalg.eigvalsh(X)
    return (values > 1e-5 * values[-1]).sum()


@pytest.mark.slow
@pytest.mark.parametrize("lam, has_rank_one", [(20.0, True), (1.0, False)])
def test_the_answer_is_cvxpys_for_weights_in_the_callers_units(lam, has_rank_one):
    A, b, _ = problem(noise=0.1)
    A, b, mu, lam = 2 * A, 9 * b, 0.3 * 36, lam * 36
    found = jplo.estimate(A, b, K, model(mu, lam)).details
    assert found.converged and (rank_of(found.X) == 1) == has_rank_one
    np.testing.assert_allclose([found.sparsity_weight, found.rank_weight], [mu, lam])
    X, mu = np.asarray(found.X), mu * np.outer(WEIGHTS, WEIGHTS)
    W = lam * (np.eye(D) - X / np.linalg.norm(X))
    np.testing.assert_allclose(X, convex_step(A, b, W, mu), atol=2e-4)
    assert found.objective.item() == pytest.approx(steps.objective(A, b, X, mu, lam))


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_converged_means_that_the_kkt_conditions_hold(is_complex):
    ranks = []
    for seed in range(3):
        A, b, _ = problem(seed, is_complex, noise=0.1)
        for budget in 12, 2000:
            method = jplo.Lifted(refine=False, max_iterations=budget)
            X, _, _, mu, lam = found = jplo.estimate(A, b, K, method, noise=0.1).details
            residual = max(theory.kkt_residuals(A, b, X, mu, lam, 600))
            assert bool(found.converged) == (residual < 1e-3)
        ranks.append(rank_of(X))
        assert found.converged
    assert max(ranks) > 1


def outputs(A, b, mu, lam, w):
    found = jplo.estimate(A, b, K, model(mu, lam, w, tolerance=1e-8, max_iterations=6000))
    return found.x, found.details.X, found.details.objective


change_of_outputs = jax.jit(lambda at, along: jax.jvp(outputs, at, along))


def central_difference(function, at, along, step):
    ahead, behind = (
        function(*(a + h * v for a, v in zip(at, along, strict=True))) for h in (step, -step)
    )
    return jax.tree.map(lambda p, q: np.asarray(p - q) / (2 * step), ahead, behind)


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("lam, has_rank_one", [(20.0, True), (2.0, False)])
def test_each_derivative_matches_finite_differences(is_complex, lam, has_rank_one):
    A, b, _ = problem(1, is_complex, noise=0.1)
    at, rng = (A, b, np.float64(0.3), np.float64(lam), WEIGHTS), np.random.default_rng(0)
    for varied, value in enumerate(at):
        along = [0 * a for a in at]
        along[varied] = value * gaussian(rng, value.shape, np.iscomplexobj(value))
        along = tuple(along)
        found, changes = change_of_outputs(at, along)
        expected = central_difference(lambda *a: change_of_outputs(a, at)[0], at, along, 1e-4)
        for ours, theirs in zip(changes, expected, strict=True):
            assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs) + 1e-6
    assert (rank_of(found[1]) == 1) == has_rank_one


@pytest.mark.slow
def test_an_answer_that_is_not_stationary_has_a_derivative_of_nan_that_a_loss_can_mask():
    A, b, x = problem(1, noise=0.1)

    def loss(mu, budget, masks):
        found = jplo.estimate(A, b, K, model(mu, 0.1, max_iterations=budget))
        return jnp.where(masks & ~found.details.converged, 0, (found.x @ x) ** 2)

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))
    cut, masked, whole = slopes(0.3, np.array([4, 4, 2000]), np.array([False, True, True]))
    assert np.isnan(cut) and masked == 0
    expected = central_difference(lambda mu: loss(mu, 2000, True), [0.3], [1], 3e-3)
    assert whole == pytest.approx(expected, rel=0.02)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.hessian(loss)(0.3, 4, False)


@pytest.mark.slow
def test_solve_differentiates_the_default_weights_too_and_only_a_success():
    A, b, x = problem(noise=0.05)
    method = jplo.Lifted(rank_weight=30.0, refine=False)

    def loss(A, b, noise):
        found = jplo.solve(A, b, K, method, noise=noise)
        return (found.x @ x) ** 2 + found.residual + found.details.sparsity_weight, found.success

    slope, rng = (
        jax.jit(jax.value_and_grad(loss, (0, 1, 2), has_aux=True)),
        np.random.default_rng(0),
    )
    at = 3 * A, 4 * b, 0.2
    along = [rng.standard_normal(np.shape(a)) for a in at]
    expected = central_difference(lambda *a: slope(*a)[0][0], at, along, 1e-5)
    assert sum(map(np.vdot, slope(*at)[1], along)) == pytest.approx(expected, rel=1e-3)
    for bad in b[::-1], b * np.nan:
        (_, success), slopes = slope(A, bad, 0.05)
        assert not success and not any(np.any(s) for s in slopes)


@pytest.mark.slow
def test_a_long_x_in_single_precision_with_noise_of_unknown_size():
    A, b, x = problem(m=120, d=300, noise=0.02)
    along = np.random.default_rng(0).standard_normal(len(b))

    def loss(b, **options):
        method = jplo.Lifted(rank_weight=30.0, refine=False, **options)
        return (jplo.estimate(A.astype(b.dtype), b, K, method).x @ x.astype(b.dtype)) ** 2

    expected = central_difference(lambda b: loss(b, tolerance=1e-8), [b], [along], 3e-5)
    assert jax.jit(jax.grad(loss))(b.astype("f4")) @ along == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_noise_of_unknown_size_sets_mu(is_complex):
    for seed, noise in enumerate([0.1, 0.03, 0.0]):
        A, b, _ = problem(seed, is_complex, noise=noise)
        stated, unknown = (
            jplo.estimate(A, b, K, "lifted-unrefined", noise=told).details.sparsity_weight
            for told in (noise, None)
        )
        assert 0.6 < unknown / stated < 1.4


@pytest.mark.slow
def test_without_continuation_the_first_steps_have_the_given_lambda():
    A, b, _ = problem()

    def early(lam, continuation):
        method = jplo.Lifted(1e-3, lam, max_iterations=4, admm_iterations=4, refine=False)
        method = dataclasses.replace(method, continuation=continuation, penalty=1.0)
        return jplo.estimate(A[:6], b[:6], K, method).details.X

    np.testing.assert_array_equal(early(0.1, True), early(0.5, True))
    assert np.linalg.norm(early(0.1, False) - early(0.5, False)) > 0.01


@pytest.mark.slow
def test_a_start_near_the_answer_needs_no_admm_and_a_wrong_one_does_no_harm():
    A, b, x = problem(m=120, d=300)
    moved = x * (1 + 1e-3 * np.random.default_rng(0).standard_normal(len(x)))
    cold = jplo.estimate(A, (A @ moved) ** 2, K, "lifted-unrefined")
    for start, is_near in (x, True), (x[::-1], False):
        warm = jplo.estimate(A, (A @ moved) ** 2, K, "lifted-unrefined", start=start)
        assert (warm.iterations == 0) == is_near and warm.details.converged
        np.testing.assert_allclose(warm.x, cold.x, atol=1e-7)


@pytest.mark.slow
def test_rows_beyond_what_can_be_factored():
    A, b, x = problem(m=12000, d=120, k=8)
    found = jplo.estimate(A, b, 8, "lifted-unrefined")
    assert found.details.converged and error(found.x, x) < 1e-5


def test_entry_weights_find_a_signal_from_fewer_rows():
    errors = []
    for seed in range(6):
        A, b, x = problem(seed)
        for w in np.ones(D), np.where(x != 0, 0.2, 1):
            found = jplo.estimate(A, b, K, model(1e-3, 7e-3, w), weights=np.arange(M) < 8)
            errors.append(error(found.x, x))
    plain, weighted = (np.reshape(errors, (-1, 2)) < 0.01).sum(0)
    assert weighted >= max(plain + 3, 5)


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_two_modes_are_recovered_with_their_derivative(is_complex):
    rng = np.random.default_rng(0)
    A = gaussian(rng, (100, D), is_complex)
    U = np.stack([s * sparse_signal(rng, D, K, is_complex) for s in (1, 0.7)], 1)
    b, method = (abs(A @ U) ** 2).sum(1), jplo.Lifted(refine=False, modes=2)
    along = rng.standard_normal(len(b))
    both = jax.jit(
        lambda b: jax.jvp(lambda b: jplo.estimate(A, b, 6, method).details, (b,), (along,))
    )
    found, change = both(b)
    assert found.converged and np.linalg.norm(found.X - U @ U.conj().T) < 1e-3
    expected = central_difference(lambda b: both(b)[0].X, [b], [along], 1e-8)
    assert np.linalg.norm(change.X - expected) < 0.01 * np.linalg.norm(expected)
    with pytest.raises(ValueError, match="jplo.estimate"):
        jplo.solve(A, b, 6, method)


@pytest.mark.parametrize(
    "method, words",
    [
        (lambda: jplo.Lifted(rank_weight=jnp.ones(3), refine=False), "rank_weight must be one"),
        (lambda: jplo.Paper(sparsity_weight=np.ones((D, D))), "sparsity_weight must be one"),
        (lambda: jplo.Sparta(step_size=np.ones(1)), "step_size must be one"),
        (lambda: jplo.Lifted(entry_weights=np.ones(D + 1)), "entry_weights has shape"),
        (lambda: jplo.Lifted(entry_weights=-WEIGHTS), "entry_weights must be real"),
        (lambda: jplo.Lifted(entry_weights="heavy"), "entry_weights must be real"),
        (lambda: jplo.Lifted(modes=2), "refine=False"),
        (lambda: jplo.Lifted(modes=0, refine=False), "modes must be"),
    ],
)
def test_a_wrong_option_is_named(method, words):
    with pytest.raises(ValueError, match=words):
        jplo.estimate(*problem()[:2], K, method())


def test_an_effort_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="effort must be one number"):
        jplo.estimate(*problem()[:2], effort=np.ones(2))


def test_the_steps_take_a_matrix_weight_and_a_norm_of_the_users():
    A, b, _ = problem(d=6, m=20, noise=0.1)
    mu, W = 0.5 * np.outer(WEIGHTS[:6], WEIGHTS[-6:]) * WEIGHTS[-6:, None] * WEIGHTS[:6], np.eye(6)

    def solved(weight, **options):
        first = steps.AdmmState.zeros(6, float, 100.0)
        return steps.dca_step(steps.LiftedMap(A), b, 0 * W, weight, 1.0, first, **options).X

    np.testing.assert_allclose(solved(mu), convex_step(A, b, W, mu), atol=1e-4)
    # On the PSD cone the nuclear norm is the trace, whose proximal map is a shift.
    X = solved(2.0, prox=lambda X, threshold: X - threshold * W)
    np.testing.assert_allclose(X, convex_step(A, b, 3 * W, 0 * mu), atol=1e-4)
    fit = ((np.einsum("ij,jk,ik->i", A, X, A) - b) ** 2).sum() / 2
    value = steps.objective(jplo.Dense(A), b, X, 2.0, 0.0, norm=jnp.trace)
    assert value == pytest.approx(fit + 2 * np.trace(X))
    with pytest.raises(ValueError, match="sparsity_weight must be a number"):
        solved(WEIGHTS[:6])
