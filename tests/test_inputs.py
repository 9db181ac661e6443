"""Data as people hold them."""

import numpy as np
import pytest
from problems import D, K, M, error, fit_on_support, gaussian, problem, sparse_signal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jplo
from jplo import Status
from jplo._cli.main import main
from jplo._solve.inputs.convert import as_operator


@pytest.mark.slow
def test_decibels():
    A, b, x = problem()
    A[0], b[0] = A[0] * (x == 0), 0
    with np.errstate(divide="ignore"):
        decibels = 10 * np.log10(b) - 60
    solution = jplo.solve(A, decibels, K, measured="db")
    assert solution.status == Status.EXACT and error(solution.x, 1e-3 * x) < 1e-10
    many = jplo.solve_batch(A, [decibels, decibels + 20], K, measured="db", devices=1)
    assert error(many.x[1], 1e-2 * x) < 1e-10
    with pytest.raises(ValueError, match="beyond the range"):
        jplo.solve(A, 1e4 * b, K, measured="db")
    with pytest.raises(ValueError, match="belongs to counts"):
        jplo.solve(A, decibels, K, measured="db", noise="poisson")


def test_noise_is_stated_and_reported_in_decibels():
    A, b, x = problem(1, True)
    decibels = 10 * np.log10(b) + 0.2 * np.random.default_rng(0).standard_normal(M)
    solution = jplo.solve(A, decibels, K, measured="db", noise=0.2)
    b = 10 ** (decibels / 10)
    best = fit_on_support(A, x, lambda p: (p - b) / (b + 0.01 * b.mean()))
    assert solution.success and 0.15 < solution.noise < 0.25
    assert error(solution.x, best) < 1e-7
    assert jplo.solve(A, decibels, K, measured="db", noise=0.05).status == Status.POOR_FIT


@pytest.mark.slow
def test_masked_means_left_out():
    A, b, x = problem(2)
    dead = np.arange(M) % 10 == 3
    spoilt = np.where(dead, 1e3, b)
    masked = np.ma.array(spoilt, mask=dead)
    holed = np.ma.array(A, mask=dead[:, None] & (np.arange(D) == 4))
    nested = [list(frames) for frames in masked.reshape(2, 3, 10)]
    for matrix, data, weights in [
        (A, masked, None),
        (A, list(masked.reshape(6, 10)), np.full(M, 2.0)),
        (A, nested, None),
        (A, list(masked), None),
        (holed, spoilt, None),
        (A, spoilt, np.ma.array(np.ones(M), mask=dead)),
    ]:
        solution = jplo.solve(matrix, data, K, weights=weights)
        assert solution.status == Status.EXACT and error(solution.x, x) < 1e-10
    many = jplo.solve_batch(A, [np.ma.array(b), masked, spoilt], K)
    assert many.success.tolist() == [True, True, False] and error(many.x[1], x) < 1e-10
    with pytest.raises(ValueError, match="masked"):
        jplo.solve(A, np.ma.array(b, mask=True), K)


def test_a_small_linear_operator_needs_no_adjoint():
    A, b, x = problem(3, True)
    linear = LinearOperator(A.shape, matvec=lambda v: A @ v, dtype=complex)
    assert error(jplo.solve(linear, b, K).x, x) < 1e-10
    wide = gaussian(np.random.default_rng(0), (3, 600), False)
    np.testing.assert_array_equal(as_operator(aslinearoperator(wide)).to_dense(), wide)


@pytest.mark.slow
def test_a_large_linear_operator_is_only_applied():
    rng, d = np.random.default_rng(0), 2400
    masks, x = gaussian(rng, (3, d), True), sparse_signal(rng, d, 4, True)

    def forward(v):
        return np.fft.fft(masks * v).ravel()

    def adjoint(y):
        return d * (masks.conj() * np.fft.ifft(y.reshape(3, d))).sum(0)

    b = abs(forward(x)) ** 2
    solution = jplo.solve(LinearOperator((3 * d, d), forward, adjoint, dtype=complex), b, 4)
    assert solution.status == Status.EXACT and error(solution.x, x) < 1e-9
    with pytest.raises(ValueError, match="rmatvec"):
        jplo.solve(LinearOperator((3 * d, d), forward, dtype=complex), b, 4)


def _fills_an_array(x):
    out = np.zeros(4)
    out[0] = x[0]
    return out


@pytest.mark.parametrize("function", [np.fft.fft, aslinearoperator(np.eye(4)), _fills_an_array])
def test_numpy_code_in_a_function_is_named(function):
    with pytest.raises(TypeError, match="Write it with jax.numpy"):
        jplo.Function(function, 4)


def test_centred_frames_of_odd_size(tmp_path):
    rng = np.random.default_rng(0)
    masks, x = gaussian(rng, (3, 5, 4), True), sparse_signal(rng, 20, K, True)
    fields = np.fft.fftshift(np.fft.fft2(masks * x.reshape(5, 4)), axes=(1, 2)).ravel()
    A, y = jplo.CodedDiffraction(masks, centred=True), gaussian(rng, 60, True)
    np.testing.assert_allclose(A @ x, fields, atol=1e-12)
    np.testing.assert_allclose(np.vdot(A.adjoint(y), x), np.vdot(y, fields))
    np.savez(tmp_path / "frames.npz", masks=masks, b=10 * np.log10(abs(fields) ** 2))
    line = f"solve {tmp_path}/frames.npz --masks --centred --db -k {K} -o {tmp_path}/x.npz"
    assert main(line.split()) == 0 and error(np.load(tmp_path / "x.npz")["x"], x) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_a_rounded_matrix_is_exact_to_its_own_precision(dtype):
    for seed in range(60):
        A, b, x = problem(seed)
        solution = jplo.solve(A.astype(dtype), b)
        assert solution.status == Status.EXACT and error(solution.x, x) < np.finfo(dtype).eps
        np.testing.assert_array_equal(solution.x != 0, x != 0)


@pytest.mark.parametrize("flip", [0.0, 0.01, 0.04])
def test_stray_counts_cost_a_poisson_fit_little(flip):
    bases = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], 2**0.5 * np.eye(2)]) / 2**0.5
    A = np.vstack([np.kron(first, second) for first in bases for second in bases])
    x, read = np.array([0, 1, 1j, 0]) / 2**0.5, flip + (1 - 2 * flip) * np.eye(2)
    chances = (abs(A @ x) ** 2).reshape(9, 4) @ np.kron(read, read)
    for seed in range(20):
        counts = np.random.default_rng(seed).poisson(2000 * chances)
        assert jplo.fidelity(jplo.estimate(A, counts, noise="poisson").x, x) > 0.99, seed
