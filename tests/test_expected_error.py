"""The one number behind the status, against the true error; and the swaps that feed it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import D, K, M, error, problem, sparse_signal

import jplo
from experiments.calibration import draw
from jplo import Status
from jplo._fitting.losses import search_loss
from jplo._fitting.pursuit import Fit
from jplo._fitting.swaps import swaps
from jplo._solve import stages
from jplo._solve.inputs.arguments import gather


def noisy(rng, b, snr_db):
    return b + np.sqrt(np.mean(b**2)) * 10 ** (-snr_db / 20) * rng.standard_normal(b.shape)


def in_pairs(seed, gap, m=M, d=D, k=K):
    """A problem whose columns are nearly equal in pairs."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, d)), sparse_signal(rng, d, k, False)
    A[:, 1::2] = A[:, ::2] + gap * A[:, 1::2]
    return rng, A, x


@pytest.mark.parametrize("is_complex", [False, True])
def test_it_is_calibrated_and_the_standard_errors_agree(is_complex):
    ratios = []
    for seed in range(40):
        A, b, x = problem(seed, is_complex=is_complex)
        found = jplo.solve(A, noisy(np.random.default_rng(seed), b, 20 + seed % 3 * 15), K)
        assert found.success == (found.expected_error < 0.2)
        if found.success:
            ratios.append(error(found.x, x) / found.expected_error)
            own = np.linalg.norm(found.standard_error) / np.linalg.norm(found.x)
            assert own == pytest.approx(float(found.expected_error), rel=0.05)
    assert len(ratios) >= 38 and 0.6 < np.median(ratios) < 1.3 and np.quantile(ratios, 0.95) < 3


def test_it_is_tiny_for_an_exact_fit_and_infinite_where_nothing_can_be_said():
    A, b, _ = problem()
    assert jplo.solve(A, b, K).expected_error < 1e-10
    assert jplo.solve(A, 0 * b, K).expected_error == 0
    assert jplo.solve(A, b, K, weights=np.arange(M) < K).expected_error == np.inf
    assert jplo.solve(A, np.random.default_rng(0).permutation(b), K).expected_error == np.inf


def test_a_swap_is_that_of_the_linearised_regression():
    rng, A, x = in_pairs(0, 0.3)
    scaled = stages.prepared(gather(A, abs(noisy(rng, (A @ x) ** 2, 40)), K))
    A, targets = np.asarray(scaled.operator.to_dense()), np.asarray(scaled.amplitudes)
    own = np.flatnonzero(x)
    own[0] ^= 1
    targets = targets * np.sign(A @ (x / scaled.signal_unit))

    def regression(columns):
        values, (energy,), *_ = np.linalg.lstsq(A[:, columns], targets)
        return np.bincount(columns, values, D), energy

    wrong, energy = regression(own)
    # With the signs of its own fields, the fit is stationary under the loss.
    targets = abs(targets) * np.sign(A @ wrong)
    wrong, energy = regression(own)
    tried = [np.where(own == i, j, own) for i in own for j in range(D) if j not in own]
    best, least = min(map(regression, tried), key=lambda pair: pair[1])
    found = swaps(scaled, search_loss(scaled), Fit.at(scaled, jnp.asarray(wrong)))
    np.testing.assert_allclose(found.x, best, atol=1e-6)
    assert found.gain == pytest.approx((M - K) * (1 - least / energy), rel=1e-3)


@pytest.mark.slow
def test_swaps_mend_a_fit_whose_columns_come_in_pairs():
    for seed in range(12):
        _, A, x = in_pairs(seed, 0.02, 400, 256, 8)
        found = jplo.solve(A, (A @ x) ** 2, 8)
        assert found.status == Status.EXACT and error(found.x, x) < 1e-6, seed


def test_columns_that_noise_cannot_tell_apart_are_refused():
    for seed in range(8):
        rng, A, x = in_pairs(seed, 0.002)
        found = jplo.solve(A, noisy(rng, (A @ x) ** 2, 30), K)
        assert not found.success and found.expected_error > 0.3, seed


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [20, 30])
def test_a_support_that_a_nearly_low_rank_matrix_hides_is_refused(snr_db):
    # Without the leniency of swaps, four of these wrong answers are a success.
    for trial in range(20):
        A, b, options, x = draw("low-rank", "real", snr_db, trial, [1, 2, 0, snr_db, trial])
        found = jplo.solve(A, b, **options)
        assert error(found.x, x) < 0.3 or not found.success, trial


def test_an_unrefined_answer_counts_its_own_distance():
    for seed in range(6):
        A, b, x = problem(seed)
        found = jplo.solve(A, noisy(np.random.default_rng(seed), b, 15), K, "sparta")
        assert found.expected_error > error(found.x, x) / 3
        assert found.success == (found.expected_error < 0.2)


@pytest.mark.slow
def test_a_success_says_when_its_residual_is_not_noise():
    A, b, x = problem(is_complex=True)
    rng = np.random.default_rng(0)
    plain = noisy(rng, b, 30)
    assert "not noise" not in jplo.solve(A, plain, K).message
    understated = jplo.solve(A, plain, K, noise=0.5 * np.std(plain - b))
    assert understated.success and "not noise" in understated.message
    A = rng.standard_normal((400, 2 * D)).view(complex)
    drift = 1 + 0.15 * np.sin(np.arange(400) / 30)
    drifting = jplo.solve(A, drift * abs(A @ x) ** 2, K)
    assert drifting.success and error(drifting.x, x) < 0.05 and "not noise" in drifting.message


def test_a_solution_stored_without_it_still_opens():
    A, b, _ = problem()
    found = jax.device_get(jplo.solve(A, b, K))
    del vars(found)["expected_error"]
    assert pickle.loads(pickle.dumps(found)).expected_error == np.inf
    assert jplo.Solution(*jax.tree.leaves(found)[:8], None).success


@pytest.mark.slow
def test_the_search_stops_at_the_noise_of_a_spectrogram():
    t = np.arange(128) / 2 - 32
    x = np.exp(-((t / 10) ** 2) + 0.02j * t**2)
    gates = np.array([np.roll(np.exp(-((t / 6) ** 2)), delay) for delay in range(128)])
    b = abs(np.fft.fft(gates * x)) ** 2
    b += 1e-3 * b.max() * np.random.default_rng(0).standard_normal(b.shape)
    found = jplo.estimate(jplo.Function(lambda v: jnp.fft.fft(gates * v), 128), b)
    assert found.iterations < 500 and error(found.x, x) < 0.15


@pytest.mark.slow
def test_a_matrix_of_zeros_and_ones_gives_a_sparse_answer():
    for seed in range(3):
        rng = np.random.default_rng([seed, 7])
        A, x = 1.0 * (rng.random((400, 256)) < 0.5), abs(sparse_signal(rng, 256, 8, False))
        found = jplo.solve(A, noisy(rng, (A @ x) ** 2, 20))
        assert found.k <= 16 and error(found.x, x) < 0.2, seed


@pytest.mark.slow
def test_the_rows_of_a_measured_diffuser_are_successes(shared):
    data = np.load(shared("data/diffuser.npz"))
    A, B = data["A"].astype(complex), data["b"][::4].astype(float)
    found = [jplo.solve(A[:300], b[:300]) for b in B]
    trusted = [(one, b) for one, b in zip(found, B, strict=True) if one.success]
    assert len(trusted) >= 13
    assert all(np.corrcoef(abs(A[300:] @ one.x) ** 2, b[300:])[0, 1] > 0.8 for one, b in trusted)
