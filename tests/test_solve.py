import jax
import numpy as np
import pytest
import scipy.sparse
from problems import D, K, M, error, fit_on_support, gaussian, problem, sparse_signal

import jplo
from jplo import Status

FIELDS = pytest.mark.parametrize("is_complex", [False, True])


@FIELDS
def test_exact_recovery_and_its_report(is_complex):
    A, b, x = problem(0, is_complex)
    solution = jplo.solve(A, b, K)
    largest = solution.x[np.argmax(abs(solution.x))]
    assert error(solution.x, x) < 1e-10 and largest.imag == 0 and largest.real > 0
    assert (solution.status, solution.k, solution.success) == (Status.EXACT, K, True)
    assert solution.residual < 1e-12 and solution.noise < 1e-12
    np.testing.assert_array_equal(solution.x, jplo.solve(A, b, K).x)


@FIELDS
@pytest.mark.parametrize("seed", range(5))
def test_symmetries(is_complex, seed):
    A, b, _ = problem(seed, is_complex, noise=0.02 * (seed % 2))
    rng, x = np.random.default_rng(seed), np.asarray(jplo.solve(A, b, K).x)
    phases, rows, columns = gaussian(rng, M, is_complex), rng.permutation(M), rng.permutation(D)
    assert error(jplo.solve((phases / abs(phases))[:, None] * A, b, K).x, x) < 1e-8
    assert error(jplo.solve(A[rows], b[rows], K).x, x) < 1e-8
    assert error(jplo.solve(A[:, columns], b, K).x, x[columns]) < 1e-8
    assert error(jplo.solve(1e-40 * A, 1e30 * b, K).x, 1e55 * x) < 1e-8


def uneven(rng, shape):
    return 10 ** rng.uniform(-4, 4, shape)


AWKWARD = {
    "uneven rows": lambda rng, A: A * uneven(rng, (M, 1)),
    "uneven columns": lambda rng, A: A * uneven(rng, D) ** 0.5,
    "both uneven": lambda rng, A: A * uneven(rng, (M, 1)) * uneven(rng, D) ** 0.5,
    "zero rows": lambda rng, A: A * (np.arange(M) % 3 > 0)[:, None],
    "repeated rows": lambda rng, A: A[np.arange(M) % 20],
    "zero-one": lambda rng, A: (A > 0).astype(float),
    "large mean": lambda rng, A: A + 10,
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_matrices(kind):
    for seed in range(10):
        A, _, x = problem(seed)
        A, x = AWKWARD[kind](np.random.default_rng(seed), A), abs(x) if seed % 2 else x
        solution = jplo.solve(A, (A @ x) ** 2, K)
        assert error(solution.x, x) < 1e-6 and solution.status == Status.EXACT, seed


def test_awkward_containers_and_gaps():
    A, _, x = problem(1)
    A, x = np.round(3 * A).astype(int), np.round(9 * x).astype(int)
    A[:, np.flatnonzero(x == 0)[:2]] = 0
    b = (A @ x) ** 2
    for pair in [(A.tolist(), b.tolist()), (scipy.sparse.csr_array(A), b[:, None]), (A, b[None])]:
        assert error(jplo.solve(*pair, K).x, x) < 1e-10
    A, b, weights = A.astype(float), b.astype(float), np.ones(M)
    A[0], b[1], weights[:2] = np.nan, np.inf, 0
    b[2], weights[2] = 50 * b.mean(where=weights > 0), 1e-14
    solution = jplo.solve(A, b, K, weights=weights)
    assert error(solution.x, x) < 1e-6 and solution.success


def test_all_zero_b_gives_zero():
    solution = jplo.solve(problem()[0], np.zeros(M), K)
    assert not solution.x.any() and solution.success and solution.residual == 0 == solution.k


@FIELDS
def test_noisy_fit_is_weighted_least_squares(is_complex):
    A, b, x = problem(2, is_complex, noise=0.08)
    assert b.min() < 0
    solution = jplo.solve(A, b, K)
    assert error(solution.x, fit_on_support(A, x, lambda p: p - b)) < 1e-7
    assert solution.status == Status.NOISE_LEVEL and 0.06 < solution.noise < 0.1
    assert solution.iterations < 1000  # The whole budget is 4,000.
    expected = np.linalg.norm(abs(A @ solution.x) ** 2 - b) / np.linalg.norm(b)
    np.testing.assert_allclose(solution.residual, expected)

    weights = np.random.default_rng(0).uniform(0.3, 3, M)
    weighted = jplo.solve(A, b, K, noise=0.1, weights=weights)
    assert error(weighted.x, fit_on_support(A, x, lambda p: weights**0.5 * (p - b))) < 1e-7
    assert jplo.solve(A, b, K, noise=0.01).status == Status.POOR_FIT


def test_noise_that_scales_with_the_rows_is_recognised():
    A, b, x = problem(3, noise=0.02)
    sizes = uneven(np.random.default_rng(0), M)
    assert error(jplo.solve(sizes[:, None] * A, sizes**2 * b, K).x, x) < 0.01


def test_noise_for_each_measurement():
    A, b, x = problem(3)
    deviations = np.geomspace(1e-3, 0.3, M)
    b += deviations * np.random.default_rng(1).standard_normal(M)
    solution = jplo.solve(A, b, noise=deviations)
    assert solution.success
    assert error(solution.x, fit_on_support(A, x, lambda p: (p - b) / deviations)) < 1e-7


def test_poisson_fit_is_the_maximum_likelihood():
    A, b, x = problem(4, True)
    counts = np.random.default_rng(0).poisson(100 * b)

    def deviance(p):
        excess = counts * np.log(np.maximum(counts, 1) / p) - counts + p
        return np.sign(p - counts) * np.sqrt(2 * abs(excess))

    solution = jplo.solve(A, counts, K, noise="poisson")
    assert solution.success and error(solution.x, fit_on_support(A, 10 * x, deviance)) < 2e-4


def test_amplitudes_and_a_real_signal_under_a_complex_matrix():
    rng = np.random.default_rng(5)
    A, x = gaussian(rng, (M, D), True), sparse_signal(rng, D, K, False)
    measured = abs(A @ x) + 0.01 * rng.standard_normal(M)
    solution = jplo.solve(A, measured, K, field="real", measured="amplitude")
    assert solution.x.dtype == np.float64 and solution.success and 0.007 < solution.noise < 0.013
    assert error(solution.x, fit_on_support(A, x, lambda p: p**0.5 - measured)) < 1e-7


def test_unknown_k():
    for seed, k in enumerate([1, 3, 6, 6, 12]):
        for noise in (0, 0.01):
            A, b, x = problem(seed, k=k, noise=noise)
            solution = jplo.solve(A, b)
            assert solution.k == k and error(solution.x, x) < max(noise, 1e-9), (k, noise)
            assert solution.success or (noise and k == 12)


@pytest.mark.slow
def test_outliers_and_a_background():
    for seed in range(5):
        A, b, x = problem(seed)
        b += 0.7
        assert not jplo.solve(A, b, K).success
        b[:5] += [30, 1e4, 8, 20, 5]
        solution = jplo.solve(A, b, K, robust=True, background=True)
        assert error(solution.x, x) < 1e-8 and solution.status == Status.EXACT
        np.testing.assert_allclose(solution.background, 0.7)


def test_a_start_is_tried_first():
    A, b, x = problem(6)
    solution = jplo.solve(1e3 * A, b, K, start=1e-3 * (x + 0.02))
    assert solution.iterations == 0 and error(solution.x, 1e-3 * x) < 1e-10


def test_single_precision_in_extreme_units():
    A, b, x = problem(7)
    solution = jplo.solve((1e-20 * A).astype("f4"), (1e-22 * b).astype("f4"), K)
    assert solution.x.dtype == np.float32 and solution.status == Status.EXACT
    assert error(solution.x, 1e9 * x) < 1e-5


def only_first(count):
    return (np.arange(M) < count).astype(float)


@FIELDS
def test_too_few_distinct_rows_prove_nothing(is_complex):
    few = 4 * K - 3 if is_complex else 2 * K - 1
    for seed in range(10):
        A, b, _ = problem(seed, is_complex)
        assert jplo.solve(A, b, K, weights=only_first(few)).status == Status.AMBIGUOUS
        again = np.arange(M) % few
        assert jplo.solve(A[again], b[again], K).status == Status.AMBIGUOUS


def test_symmetries_of_the_matrix_are_reported():
    A, _, x = problem(8)
    twins = A.copy()
    twins[:, np.flatnonzero(x == 0)[0]] = 2 * A[:, np.flatnonzero(x)[0]]
    z = sparse_signal(np.random.default_rng(0), D, K, True)
    fourier = np.exp(-2j * np.pi * np.outer(np.arange(M), np.arange(D)) / M)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((M, D)))
    pair = np.r_[0.8, 0.6j, np.zeros(D - 2)]
    for matrix, signal in [
        (phases, pair),
        (twins, x),
        (np.eye(M, D), x),
        (A + 0j, z),
        (fourier, z),
    ]:
        assert jplo.solve(matrix, abs(matrix @ signal) ** 2, K).status == Status.AMBIGUOUS


def test_wrong_data_are_a_poor_fit():
    for seed in range(10):
        A, b, _ = problem(seed)
        for wrong in (np.sqrt(b), b[::-1], problem(seed, k=K + 2)[1], -b):
            assert jplo.solve(A, wrong, K).status == Status.POOR_FIT, seed


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status) == 5


def test_the_message_of_a_batch_has_a_line_for_each_status_in_it():
    A, b, _ = problem()
    each = [jplo.solve(A, row, K) for row in (b, b[::-1], 4 * b)]
    lines = jax.tree.map(lambda *parts: np.stack(parts), *each).message.splitlines()
    assert lines == [
        f"EXACT, 2 of the batch's 3: {Status.EXACT.message}",
        f"POOR_FIT, 1 of the batch's 3: {Status.POOR_FIT.message}",
    ]
    assert vars(each[1]).keys() == vars(each[0]).keys()


A_OK, B_OK, _ = problem()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"A": A_OK.T}, "transposed"),
        ({"A": A_OK[0]}, "m × d matrix"),
        ({"A": np.sin}, "jplo.Function"),
        ({"A": [[1, 2], [3]]}, "rectangular"),
        ({"A": A_OK * np.nan}, "A holds NaN"),
        ({"b": np.r_[B_OK[:-1], np.nan]}, "index 59"),
        ({"b": B_OK + 1j}, "must be real"),
        ({"b": np.ones((4, M))}, "solve_batch"),
        ({"b": "text"}, "must hold numbers"),
        ({"k": 0}, "whole number"),
        ({"k": 2.5}, "whole number"),
        ({"k": D + 1}, "exceeds d"),
        ({"method": "spartan"}, "Did you mean 'sparta'"),
        ({"method": jplo.Lifted}, "instance"),
        ({"method": "sparta", "robust": True}, "no robust loss"),
        ({"method": "swf", "effort": 2}, "effort applies"),
        ({"field": "quaternion"}, "field must be"),
        ({"measured": "phase"}, "measured must be"),
        ({"noise": -1}, "noise must be finite"),
        ({"noise": "pink"}, "noise must be a standard"),
        ({"weights": -np.ones(M)}, "weights must be finite"),
        ({"weights": np.zeros(M)}, "All weights are zero"),
        ({"start": np.ones(3)}, "start needs 20"),
        ({"key": 3}, "JAX key"),
    ],
)
def test_bad_arguments_name_the_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jplo.solve(**({"A": A_OK, "b": B_OK, "k": K} | changes))


def test_units_beyond_single_precision_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="beyond single precision"):
        jplo.solve(A_OK, 1e-60 * B_OK, K)


def test_metrics():
    x = np.array([3, 4j, 0])
    np.testing.assert_allclose(jplo.relative_error(1j * np.array([x, x + [0, 0, 1]]), x), [0, 0.2])
    np.testing.assert_allclose(jplo.fidelity(np.array([2j, 0, 0]), x), 9 / 25)
    assert jplo.relative_error(np.zeros(3), x) == 1


@pytest.mark.parametrize("name, least", [("bell_36", 0.995), ("ions3_d8", 0.99)])
@pytest.mark.slow
def test_measured_states(shared, name, least):
    data = np.load(shared(f"data/{name}.npz"))
    b, x = np.atleast_2d(data["b"], data["x"])
    solutions = jplo.solve_batch(data["A"], b, (abs(x) > 1e-9).sum(1))
    assert jplo.fidelity(solutions.x, x).mean() >= least and solutions.success.all()
