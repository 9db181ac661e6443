"""The Fourier operator, projections, and what is known of x."""

import jax
import numpy as np
import pytest
from problems import D, K, error, gaussian, problem
from scipy.optimize import least_squares

import jplo
from jplo import Status
from jplo._imaging.frames import frame_of

LINE = jplo.Fourier(64, 128)


def spikes(seed, k):
    rng, x = np.random.default_rng(seed), np.zeros(64)
    x[rng.choice(64, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(3, 4, k)
    return abs(np.fft.fft(x, 128)) ** 2, x


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("shapes", [((5,), (8,)), ((3, 4), (6, 7)), ((2, 3, 2), (3, 4, 2))])
def test_the_operator_is_numpys_padded_transform(shapes, centred):
    rng, A = np.random.default_rng(0), jplo.Fourier(*shapes, centred)
    y = gaussian(rng, A.shape[0], True)
    for is_complex in False, True:
        x = gaussian(rng, shapes[0], is_complex)
        pattern = np.fft.fftn(x, shapes[1], range(x.ndim))
        expected = (np.fft.fftshift(pattern) if centred else pattern).ravel()
        np.testing.assert_allclose(A @ x.ravel(), expected, atol=1e-12)
        np.testing.assert_allclose(np.vdot(A.adjoint(y), x), np.vdot(y, expected))


def test_bad_shapes_and_priors_are_named():
    A, b, _ = problem()
    for call, words in (
        (lambda: jplo.Fourier((8, 8), (4, 16)), "at least as long"),
        (lambda: jplo.Fourier((2, 2, 2, 2)), "one to three"),
        (lambda: jplo.solve(A, b, support=np.arange(D)), "not indices"),
        (lambda: jplo.solve(A, b, support=np.zeros(D, bool)), "False everywhere"),
        (lambda: jplo.solve(A, b, field="complex", nonnegative=True), "is real"),
        (lambda: jplo.solve(A, b, K, "sparta", nonnegative=True), "cannot keep x non-negative"),
        (lambda: jplo.align(np.ones(3), np.ones(64), LINE), "the estimate has"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_align_undoes_a_shift_a_reflection_and_a_phase():
    x = np.zeros((6, 7), complex)
    x[1:4, 2:6] = gaussian(np.random.default_rng(0), (3, 4), True)
    moved = np.stack([1j * np.roll(x, (2, -1), (0, 1)), -x[::-1, ::-1].conj()])
    np.testing.assert_allclose(jplo.align(moved, x, jplo.Fourier((6, 7), (12, 14))), [x, x])
    np.testing.assert_allclose(jplo.align(-x.ravel(), x.ravel(), np.ones((3, 42))), x.ravel())


def test_a_frame_inverts_a_real_transform_and_knows_a_random_matrix():
    x, ones = np.random.default_rng(0).standard_normal((1, 64)).astype("f4"), np.ones(40)
    frame = frame_of(jplo.Function(jax.numpy.fft.rfft2, (8, 8)), ones, ones > 0, False)
    np.testing.assert_allclose(frame.back(frame.forward(x)), x, atol=1e-5)
    assert frame.is_diagonal
    assert not frame_of(jplo.Dense(problem(m=40)[0]), ones, ones > 0, False).is_diagonal


@pytest.mark.parametrize("method", ["auto", "projections"])
def test_fifteen_spikes_are_found_up_to_the_symmetries(method):
    for seed in range(3):
        b, x = spikes(seed, 15)
        solution = jplo.solve(LINE, b, 15, method, "real")
        assert solution.status == Status.EXACT and "shift and a reflection" in solution.message
        assert error(jplo.align(solution.x, x, LINE), x) < 1e-8


def test_a_dense_stretch_in_one_dimension_is_never_a_success():
    x = np.pad(np.random.default_rng(0).standard_normal(15), (0, 49))
    solution = jplo.solve(LINE, abs(np.fft.fft(x, 128)) ** 2, 15, field="real")
    assert solution.residual < 1e-8 and solution.status == Status.AMBIGUOUS


def test_the_fourier_ensemble_is_scored_up_to_the_symmetries():
    result = jplo.sweep(jax.random.key(0), 16, 32, 3, trials=6, ensemble="fourier", devices=1)
    # Evenly spaced spikes have a further answer, so not every exact fit is the signal.
    assert result.residual.max() < 1e-8 and result.success_rate.item() > 0.8


@pytest.mark.slow
def test_the_final_fit_keeps_to_the_sign_and_the_support():
    rng = np.random.default_rng(0)
    A, x, support = problem()[0], np.zeros(D), np.arange(D) < 10
    x[:6], x[15] = (1, 0.8, 0.6, 0.5, 0.4, -0.03), 0.02
    b = (A @ x) ** 2 + 0.1 * rng.standard_normal(len(A))

    def solve(b, door=jplo.solve):
        return door(A, b, D, noise=0.3, nonnegative=True, support=support)

    def by_scipy(b, free):
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        return least_squares(lambda t: (A[:, free] @ t) ** 2 - b, abs(x[free]), **tight).x

    solution = jax.device_get(solve(b))
    free = solution.x != 0
    assert solution.success and solution.x.min() == 0 and not (free & ~support).any()
    assert free[:5].all() and not free[5] and not solution.standard_error[~free].any()
    np.testing.assert_allclose(solution.x[free], by_scipy(b, free), atol=1e-7)
    change = rng.standard_normal(len(b))
    slope = jax.jvp(lambda b: solve(b, jplo.estimate).x, (b,), (change,))[1]
    expected = (by_scipy(b + 1e-4 * change, free) - by_scipy(b - 1e-4 * change, free)) / 2e-4
    np.testing.assert_allclose(slope[free], expected, atol=1e-4)
    assert not slope[~free].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "message-passing"])
def test_a_batch_keeps_to_the_priors_where_they_decide(method):
    """x and its negative twin outside the support give the same b."""
    rng = np.random.default_rng(0)
    half, x = rng.standard_normal((40, 12)), np.r_[rng.permutation([1.0, 2, 3, *[0] * 9]), [0] * 12]
    A, support = np.c_[half, -half], np.arange(24) < 12
    b = np.outer([1, 4], (A @ x) ** 2)
    found = jplo.solve_batch(A, b, 3, method, nonnegative=True, support=support, devices=1, lanes=1)
    np.testing.assert_allclose(found.x, [x, 2 * x], atol=1e-9)
