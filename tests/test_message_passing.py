"""Message passing, alone and as part of `auto`."""

import jax
import numpy as np
import pytest
from problems import error, gaussian
from scipy.special import i0e, i1e

import jplo
from jplo._methods.message_passing import messages

D, M, K = 128, 112, 20
METHOD = "message-passing"


def flat(seed, m=M, k=K, is_complex=False):
    rng = np.random.default_rng(seed)
    A, x = gaussian(rng, (m, D), is_complex), np.zeros(D)
    x[rng.choice(D, k, replace=False)] = rng.choice([-1, 1], k)
    return A, abs(A @ x) ** 2, x


def recovered(problems, *arguments, **options):
    return sum(
        error(jplo.estimate(A, b, *arguments, **options).x, x) < 1e-6 for A, b, x in problems
    )


def test_the_mean_cosine_is_the_ratio_of_bessel_functions():
    y = np.geomspace(1e-3, 1e3, 200)
    np.testing.assert_allclose(messages._mean_cosine(y, 2), i1e(y) / i0e(y), rtol=0.04)


def test_the_prior_step_is_the_posterior_by_quadrature():
    r, v, density, d = np.array([0.05, 0.3, -0.8]), 0.02, 0.1, 50
    grid, size = np.linspace(-4, 4, 80001)[:, None], 1 / (density * d)
    slab = density * np.exp(-(grid**2) / (2 * size) - (r - grid) ** 2 / (2 * v))
    slab *= 1e-4 / np.sqrt(2 * np.pi * size)
    total = slab.sum(0) + (1 - density) * np.exp(-(r**2) / (2 * v))
    mean = (grid * slab).sum(0) / total
    expected = mean, (grid**2 * slab).sum(0) / total - mean**2, slab.sum(0) / total
    found = messages._from_prior(r[None, None], v, density, d)
    np.testing.assert_allclose(np.reshape(found, (3, 3)), expected, rtol=1e-4)


def dense(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((192, D)), rng.standard_normal(D)
    return A, (A @ x) ** 2, x


@pytest.mark.slow
def test_auto_recovers_dense_signals_that_the_factored_search_misses():
    problems = [dense(seed) for seed in range(6)]
    assert recovered(problems, D) == 6
    assert recovered(problems, D, "factored") <= 2


@pytest.mark.slow
def test_a_dense_signal_is_found_with_k_unknown():
    A, b, x = dense(0)
    solution = jplo.solve(A, b)
    assert error(solution.x, x) < 1e-8 and solution.k == D


@pytest.mark.slow
def test_weights_noise_and_a_real_signal_under_a_complex_matrix():
    A, b, x = flat(0, m=128, is_complex=True)
    b = b + 0.3 * np.random.default_rng(0).standard_normal(128)
    b[:10], weights = np.nan, np.arange(128) >= 10
    solution = jplo.solve(A, b, K, METHOD, "real", weights=weights, effort=2)
    assert solution.status == jplo.Status.NOISE_LEVEL and error(solution.x, x) < 0.02


def test_a_matrix_free_operator_and_a_complex_signal_in_single_precision():
    rng = np.random.default_rng(0)
    masks, x = np.exp(2j * np.pi * rng.random((2, D))), flat(0)[2] * (0.6 + 0.8j)
    x[:64] *= 1j
    with jax.enable_x64(False):
        found = jplo.solve(jplo.CodedDiffraction(masks), abs(np.fft.fft(masks * x)) ** 2, K, METHOD)
    assert found.success and error(found.x, x) < 1e-4


@pytest.mark.parametrize("method", [METHOD, "auto"])
@pytest.mark.slow
def test_a_mean_or_correlated_columns_do_not_make_it_diverge(method):
    A, _, x = flat(1, k=6)
    mixing = 0.9 ** abs(np.subtract.outer(range(D), range(D)))
    assert recovered([(A + 2, ((A + 2) @ x) ** 2, x)], K, method) == 1
    solution = jplo.solve(A @ mixing, (A @ mixing @ x) ** 2, K, method)
    assert solution.residual < 1 and (not solution.success or error(solution.x, x) < 1e-6)


@pytest.mark.slow
def test_small_sparse_problems_get_the_factored_search_whatever_the_grid():
    key, cell = jax.random.key(0), {"d": 20, "m": 9, "trials": 12, "devices": 1}
    alone = jplo.sweep(key, k=3, method="factored", **cell)
    beside_large_k = jplo.sweep(key, k=[3, 14], **cell)
    assert alone.iterations.max() > 1000
    np.testing.assert_array_equal(alone.error[0, 0] < 1e-3, beside_large_k.error[0, 0] < 1e-3)


def test_real_data_far_below_the_transition_get_few_rounds():
    """At d = 20 and k = 14, one round is given below m = 15.5, and four below m = 19."""
    method = jplo.MessagePassing(steps=1)
    result = jplo.sweep(jax.random.key(0), 20, [15, 17, 21], 14, trials=2, method=method, devices=1)
    assert result.iterations.max((1, 2, 3)).tolist() == [1, 4, 40]
