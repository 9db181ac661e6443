"""Holography: b = |A x + r|²."""

import jax
import numpy as np
import pytest
from problems import D, K, M, gaussian, problem, sparse_signal
from scipy.optimize import least_squares

import jplo


def hologram(seed=0, is_complex=True, strength=1.0, noise=0.0):
    (A, _, x), rng = problem(seed, is_complex), np.random.default_rng([seed, 1])
    r = strength * gaussian(rng, M, is_complex)
    return A, abs(A @ x + r) ** 2 + noise * rng.standard_normal(M), x, r


@pytest.mark.slow
@pytest.mark.parametrize("method, tolerance", [("auto", 1e-9), ("lifted-unrefined", 1e-3)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_x_is_found_with_its_phase(method, tolerance, is_complex):
    for seed, strength in enumerate([0.3, 1, 10]):
        A, b, x, r = hologram(seed, is_complex, strength)
        found = jplo.solve(1e-4 * A, 100 * b, K, method, reference=10 * r)
        assert found.success and found.k == K and found.standard_error.shape == (D,)
        np.testing.assert_allclose(found.x, 1e5 * x, atol=1e5 * tolerance)
    assert found.details is None or found.details.X.shape == (D, D)


def test_the_final_fit_holds_the_reference_fixed_and_has_its_derivative():
    A, b, x, r = hologram(noise=0.05)

    def fitted(r):
        def residuals(t):
            return abs(A[:, x != 0] @ (t[:K] + 1j * t[K:]) + r) ** 2 - b

        t = least_squares(
            residuals, np.r_[x[x != 0].real, x[x != 0].imag], xtol=1e-14, ftol=1e-14
        ).x
        return t[:K] + 1j * t[K:]

    def ours(r):
        return jplo.estimate(A, b, K, noise=0.05, reference=r).x[x != 0]

    along = gaussian(np.random.default_rng(0), M, True)
    found, change = jax.jit(lambda r: jax.jvp(ours, (r,), (along,)))(r)
    np.testing.assert_allclose(found, fitted(r), atol=1e-7)
    expected = (fitted(r + 1e-4 * along) - fitted(r - 1e-4 * along)) / 2e-4
    np.testing.assert_allclose(change, expected, atol=1e-3)


def test_a_reference_of_the_wrong_strength_is_no_success():
    A, b, _, r = hologram()
    for wrong_b, wrong_r in (b, 1.5 * r), (0 * b, r):
        assert not jplo.solve(A, wrong_b, K, reference=wrong_r).success
    blank = jplo.solve(A, abs(r) ** 2, K, reference=r)
    assert blank.success and blank.k == 0 and not blank.x.any()


@pytest.mark.slow
def test_a_batch_and_a_history():
    A, b, x, r = hologram(is_complex=False)
    batch = jplo.solve_batch(A, np.stack([b, (A @ -x + r) ** 2]), K, reference=r)
    np.testing.assert_allclose(batch.x, [x, -x], atol=1e-9)
    rows = jplo.history(A, b, K, "lifted", reference=r).x
    np.testing.assert_allclose(rows[-1], x, atol=1e-9)


def test_a_picture_beside_a_known_one_under_an_operator():
    rng, side = np.random.default_rng(0), 32
    x, known = rng.random((side, side)), rng.integers(0, 2, (side, side))
    r = np.fft.fft2(np.hstack([0 * x, known]), (2 * side, 4 * side))
    A = jplo.Fourier((side, side), r.shape)
    b = abs(np.fft.fft2(x, r.shape) + r) ** 2
    found = jplo.estimate(A, b, side**2, field="real", reference=r)
    np.testing.assert_allclose(found.x, x.ravel(), atol=1e-6)


def test_a_sparse_x_of_unknown_k_under_masks():
    rng = np.random.default_rng(0)
    A, x = jplo.CodedDiffraction(gaussian(rng, (1, 2048), True)), sparse_signal(rng, 2048, 20, True)
    r = np.exp(2j * np.pi * rng.random(2048))
    found = jplo.estimate(A, abs(A @ x + r) ** 2, reference=r)
    np.testing.assert_allclose(found.x, x, atol=1e-8)


def test_a_bad_reference_is_named_unless_its_row_is_left_out():
    A, b, x, r = hologram()
    with pytest.raises(ValueError, match="reference needs 60 entries"):
        jplo.solve(A, b, K, reference=r[1:])
    r[3] = np.nan
    with pytest.raises(ValueError, match="reference holds NaN"):
        jplo.solve(A, b, K, reference=r)
    found = jplo.solve(A, np.ma.masked_where(np.isnan(r), b), K, reference=r)
    np.testing.assert_allclose(found.x, x, atol=1e-9)
