"""Plain NumPy loops as yardsticks and independent answers: the authors' settings, and a pursuit."""

import time
from collections.abc import Callable

import numpy as np

ADMM_ITERATIONS = 3000
MU = 1e-3


def convex_solver(A: np.ndarray, b: np.ndarray) -> Callable[[np.ndarray, int], np.ndarray]:
    """Algorithm 2 with δ = 1, from zero, as a function of W and the number of iterations."""
    adjoint = A.conj().T
    resolvent = np.linalg.inv(abs(A @ adjoint) ** 2 + np.eye(len(A)))

    def solve(W: np.ndarray, iterations: int) -> np.ndarray:
        X3 = Y1 = Y2 = np.zeros_like(W)
        for _ in range(iterations):
            V = X3 - W - Y1
            misfit = b - np.einsum("jl,lj->j", A @ V, adjoint).real
            X1 = V + (adjoint * (resolvent @ misfit)) @ A
            Z = X3 - Y2
            X2 = Z * (1 - MU / np.maximum(abs(Z), MU))
            values, vectors = np.linalg.eigh((X1 + X2 + Y1 + Y2) / 2)
            X3 = (vectors * np.maximum(values, 0)) @ vectors.conj().T
            Y1, Y2 = Y1 + X1 - X3, Y2 + X2 - X3
        return X3

    return solve


def authors_estimate(A: np.ndarray, b: np.ndarray, k: int, dca_steps: int) -> np.ndarray:
    """Algorithm 1 for a fixed number of steps."""
    solve, identity = convex_solver(A, b), np.eye(A.shape[1], dtype=A.dtype)
    X = 0 * identity
    for _ in range(dca_steps):
        W = MU * k / (np.sqrt(2) - 1) * (identity - X / (np.linalg.norm(X) or 1))
        X = solve(W, ADMM_ITERATIONS)
    values, vectors = np.linalg.eigh(X)
    return np.sqrt(values[-1]) * vectors[:, -1]


def seconds_per_iteration(A: np.ndarray, b: np.ndarray) -> float:
    """The best of three runs of 100 iterations."""
    solve, W = convex_solver(A, b), 0.012 * np.eye(A.shape[1], dtype=A.dtype)
    times = []
    for _ in range(3):
        began = time.perf_counter()
        solve(W, 100)
        times.append(time.perf_counter() - began)
    return min(times) / 100


def pursuit(A: np.ndarray, b: np.ndarray, k: int, most_steps: int = 100) -> np.ndarray:
    """Hard thresholding pursuit from a spectral start, with no copy of A."""
    a, parts = np.sqrt(b), A.view(float)
    scores = np.einsum("i,ij,ij->j", b, parts, parts).reshape(A.shape[1], -1).sum(1)
    support = np.argpartition(scores, -k)[-k:]
    columns = A[:, support]
    values = np.sqrt(b.mean()) * np.linalg.eigh((columns.conj().T * b) @ columns)[1][:, -1]
    for _ in range(most_steps):
        x = np.zeros(A.shape[1], A.dtype)
        x[support], z = values, columns @ values
        target = a * z / abs(z)
        if np.linalg.norm(target - z) < 1e-9 * np.linalg.norm(a):
            break
        moved = x + 0.95 / len(b) * ((target - z).conj() @ A).conj()
        support = np.argpartition(abs(moved), -k)[-k:]
        columns = A[:, support]
        values = np.linalg.solve(columns.conj().T @ columns, columns.conj().T @ target)
    return x


def authors_problems(m: int, is_complex: bool, count: int) -> list[np.ndarray]:
    """A, b and x of the problems at d = 200, k = 8 on which the baselines' own programs ran."""

    def one(trial: int, d: int = 200, k: int = 8) -> tuple[np.ndarray, ...]:
        rng = np.random.default_rng([5, d, m, k, int(is_complex), trial])

        def normal(*shape: int) -> np.ndarray:
            real = rng.standard_normal(shape)
            return (real + 1j * rng.standard_normal(shape)) / 2**0.5 if is_complex else real

        A, places = normal(m, d), rng.choice(d, k, replace=False)
        x = np.zeros(d, A.dtype)
        x[places] = normal(k)
        x /= np.linalg.norm(x)
        return A, abs(A @ x) ** 2, x

    return [np.stack(parts) for parts in zip(*map(one, range(count)), strict=True)]
