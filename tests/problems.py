"""Seeded problems and independent answers, in plain NumPy.

Most tests use the default shape, so that they share compiled programs.
"""

import numpy as np
from scipy.optimize import least_squares

M, D, K = 60, 20, 3


def gaussian(rng, shape, is_complex):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape)) / np.sqrt(2) if is_complex else values


def sparse_signal(rng, d, k, is_complex):
    """Of norm 1, with no entry so small that mild noise hides it."""
    values = gaussian(rng, k, is_complex)
    x = np.zeros(d, values.dtype)
    x[rng.choice(d, k, replace=False)] = values + 0.5 * values / abs(values)
    return x / np.linalg.norm(x)


def problem(seed=0, is_complex=False, m=M, d=D, k=K, noise=0.0):
    rng = np.random.default_rng(seed)
    A, x = gaussian(rng, (m, d), is_complex), sparse_signal(rng, d, k, is_complex)
    return A, abs(A @ x) ** 2 + noise * rng.standard_normal(m), x


def error(estimate, truth):
    estimate = np.asarray(estimate)
    turn = np.exp(1j * np.angle(np.vdot(estimate, truth)))
    return np.linalg.norm(turn * estimate - truth) / np.linalg.norm(truth)


def fit_on_support(A, x, residuals):
    """The least-squares minimum of residuals(|A z|²) near x, on the support of x."""
    support, k = x != 0, np.count_nonzero(x)

    def signal(t):
        z = np.zeros_like(x)
        z[support] = t[:k] + 1j * t[k:] if np.iscomplexobj(x) else t
        return z

    start = np.r_[x[support].real, x[support].imag] if np.iscomplexobj(x) else x[support]
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return signal(least_squares(lambda t: residuals(abs(A @ signal(t)) ** 2), start, **tight).x)
