import csv

import jax
import numpy as np
import pytest
from problems import error, problem
from scipy.stats import fisher_exact

import jplo
from experiments.numpy_baseline import authors_problems

NAMES = ["copram", "htp", "newton", "spr", "hwf"]
K = 3


def top(v, count):
    return np.argsort(-abs(v), kind="stable")[:count]


def on(columns, values, d):
    x = np.zeros(d, values.dtype)
    x[columns] = values
    return x


def htp_step(A, b, x):
    y = np.sqrt(b) * np.sign(A @ x)
    S = top(x + 0.95 * A.conj().T @ (y - A @ x) / len(A), K)
    return on(S, np.linalg.lstsq(A[:, S], y)[0], len(x))


def copram_step(A, b, x):
    y = np.sqrt(b) * np.sign(A @ x)
    for turn in range(10):
        U = np.union1d(np.flatnonzero(x), top(A.conj().T @ (y - A @ x), 2 * K))
        w, last = on(U, np.linalg.lstsq(A[:, U], y)[0], len(x)), x
        x = on(top(w, K), w[top(w, K)], len(x))
        if turn and np.linalg.norm(x - last) < 0.01 * np.linalg.norm(x):
            break
    return x


def newton_step(A, b, x):
    z = A @ x
    T = top(x - 0.95 * A.T @ (z - np.sqrt(b) * np.sign(z)) / len(A), K)
    J, weighted = np.setdiff1d(np.flatnonzero(x), T), A[:, T].T * (3 * z**2 - b)
    right = weighted @ A[:, J] @ x[J] - A[:, T].T @ ((z**2 - b) * z)
    return on(T, x[T] + np.linalg.solve(weighted @ A[:, T], right), len(x))


def hwf_step(A, b, x):
    z = A @ x
    r = 0.2 * A.T @ ((z**2 - b) * z) / len(A)
    return np.maximum(x, 1e-6) * (1 - r) ** 2 - np.maximum(-x, 1e-6) * (1 + r) ** 2


@pytest.mark.parametrize(
    "method, step, is_complex, tolerance",
    [
        (jplo.Htp(1), htp_step, True, 1e-9),
        (jplo.Copram(1), copram_step, True, 1e-9),
        (jplo.Newton(1), newton_step, False, 1e-4),
        (jplo.Hwf(1), hwf_step, False, 1e-5),
    ],
    ids=["htp", "copram", "newton", "hwf"],
)
def test_a_step_follows_its_formula(method, step, is_complex, tolerance):
    A, _, x = problem(3, is_complex, m=64)
    A /= np.sqrt(np.mean(abs(A) ** 2))  # So that rescaling changes nothing.
    x /= np.sqrt(np.mean(abs(A @ x) ** 2))
    b, start = abs(A @ x) ** 2, x * np.exp(-1j * np.angle(x[top(x, 1)]))
    start = start if is_complex else start.real
    start[top(x, K)[-1]], start[np.flatnonzero(x == 0)[0]] = 0, 0.1  # One column is wrong.
    found = jplo.history(A, b, K, method, start=start, rows=1).x[0]
    assert error(found, step(A, b, start)) < tolerance < error(found, start) / 100


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_recovers_complex_signals_in_single_precision(name):
    with jax.enable_x64(False):
        result = jplo.sweep(jax.random.key(1), 8, 120, 2, None, 3, "complex", name, devices=1)
    assert result.success_rate_at(1e-2).item() == 1 and result.error.dtype == np.float32


@pytest.mark.parametrize("name", ["copram", "spr"])
def test_more_columns_than_rows_do_no_harm(name):
    method = jplo.Spr(20) if name == "spr" else name
    result = jplo.sweep(jax.random.key(1), 8, [3, 120], [2, 8], None, 3, method=method, devices=1)
    assert np.isfinite(result.error).all() and result.success_rate_at(1e-2)[1, 0, 0] == 1


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_success_counts_agree_with_the_authors_programs(name, shared):
    """At the m where each turns from failure to success. The experiment `rivals` has all."""
    m, tolerance = {"spr": 120, "hwf": 240}.get(name, 160), 1e-2 if name == "hwf" else 1e-3
    with shared("reference/baselines.csv").open() as table:
        theirs = sum(
            float(row["error"]) < tolerance
            for row in csv.DictReader(table)
            if (row["method"].split("_")[0], row["complex"], int(row["m"])) == (name, "0", m)
        )
    trials = zip(*authors_problems(m, False, 20), strict=True)
    ours = sum(error(jplo.history(A, b, 8, name, rows=1).x[0], x) < tolerance for A, b, x in trials)
    assert theirs > 10 and fisher_exact([[ours, 20 - ours], [theirs, 20 - theirs]]).pvalue > 0.05
