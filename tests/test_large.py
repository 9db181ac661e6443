"""Large problems: the matrix that is read in blocks, and `auto`'s first try."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import error, fit_on_support, gaussian, problem, sparse_signal
from programs import kernels, programs_used

import jplo
from jplo._methods.space import LargeSpace, from_parts, space_of, to_parts
from jplo._operators.blocked import Blocked, survey_of
from jplo._operators.structure import column_power, columns_of, row_power
from jplo._solve.inputs.arguments import gather
from jplo._solve.prepare.rescale import rescale

M, D, K = 320, 256, 5
GREEDY = ["prepare", "search", "judge_final"]
FIELDS = [(False, False), (False, True), (True, False), (True, True)]


def large(seed=0, is_complex=False, noise=0.0, k=K):
    return problem(seed, is_complex, M, D, k, noise)


def solved(*arguments, **options):
    """The solution, and the names of the programs that made it."""
    with programs_used() as used:
        solution = jplo.solve(*arguments, **options)
    # With a greedy search first, one search alone can only be that.
    return solution, list(used.values())


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("m", [5, 64, 203])
def test_blocks_agree_with_numpy_and_skip_rows_that_are_left_out(m, is_complex):
    rng = np.random.default_rng(m)
    A, x, y = (gaussian(rng, shape, is_complex) for shape in ((m, D), D, m))
    rows, columns, b = rng.random(m) * (np.arange(m) != 2), rng.random(D), rng.random(m)
    whole = rows[:, None] * A * columns
    squares, A[2] = abs(whole) ** 2, np.nan
    scales = np.divide(D, squares.sum(1), where=rows > 0, out=np.zeros(m))

    @jax.jit
    def answers(B):
        powers = row_power(B, columns), column_power(B, b), *survey_of(B, b)
        return B.apply(x), B.adjoint(y), columns_of(B, jnp.array([7, 1])), B.to_dense(), *powers

    expected = whole @ x, whole.conj().T @ y, whole[:, [7, 1]], whole, squares @ columns
    expected += b @ squares, squares.sum(1), scales @ squares, (scales**2 * b) @ squares
    for ours, theirs in zip(answers(Blocked(jplo.Dense(A), rows, columns)), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("A_is_complex, x_is_complex", FIELDS)
def test_the_searches_form_of_a_large_matrix_has_its_products(A_is_complex, x_is_complex):
    rng = np.random.default_rng(0)
    A, x = gaussian(rng, (43, D), A_is_complex), gaussian(rng, (3, D), x_is_complex)
    z = gaussian(rng, (3, 43), A_is_complex or x_is_complex)
    options = dict.fromkeys(["noise", "weights", "start", "support"])
    options |= dict.fromkeys(["robust", "background", "nonnegative"], False)
    field = "complex" if x_is_complex else "real"
    data = gather(A, abs(A @ x[0]) ** 2, K, field=field, measured="intensity", **options)

    @jax.jit
    def products(data):
        scaled = rescale(data, "balanced")
        space = space_of(scaled)
        assert isinstance(space, LargeSpace)
        image = space.apply(to_parts(jnp.pad(x, ((0, 0), (0, 1))), space.parts_in))
        back = space.adjoint(to_parts(z, space.parts_out))
        return scaled.operator.to_dense(), from_parts(image), from_parts(back)[:, :-1]

    B, image, back = products(data)
    np.testing.assert_allclose(image, x @ B.T, atol=2e-4)
    np.testing.assert_allclose(
        back, z @ B.conj() if x_is_complex else (z @ B.conj()).real, atol=2e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("k", [K, None])
@pytest.mark.parametrize("is_complex", [False, True])
def test_with_rows_to_spare_no_search_is_compiled(is_complex, k):
    for seed in range(4):
        A, b, x = large(seed, is_complex)
        solution, programs = solved(A, b, k)
        assert programs == GREEDY
        assert solution.status == jplo.Status.EXACT and solution.k == K
        assert error(solution.x, x) < 1e-10


def test_the_first_try_stays_under_its_ceiling_of_kernels():
    with programs_used() as used:
        jplo.solve(*large()[:2], K)
    assert 100 < kernels(used) <= 330


@pytest.mark.parametrize("stated", [None, 0.03])
def test_under_noise_the_try_ends_at_the_least_squares_fit(stated):
    A, b, x = large(noise=0.03)
    solution, programs = solved(A, b, K, noise=stated)
    assert programs == [*GREEDY[:2], "final_fit", "judge"]
    assert solution.status == jplo.Status.NOISE_LEVEL
    assert error(solution.x, fit_on_support(A, x, lambda model: model - b)) < 1e-3


def test_the_try_serves_any_units_weights_and_rows_that_hold_nan():
    (A, _, x), rng = large(), np.random.default_rng(1)
    columns = 10 ** rng.uniform(-2, 2, D)
    A, x = 1e60 * 10 ** rng.uniform(-2, 2, (M, 1)) * A * columns, 1e-20 * x / columns
    b, weights = (A @ x) ** 2, np.ones(M)
    A[::9], b[::9], weights[::9] = np.nan, np.nan, 0
    solution, programs = solved(A, b, K, weights=weights)
    assert programs == GREEDY
    assert solution.success and error(solution.x * columns, x * columns) < 1e-9


def test_a_bad_value_in_a_large_matrix_is_named():
    A, b, _ = large()
    A[301, 77] = np.inf
    with pytest.raises(ValueError, match="301"):
        jplo.solve(A, b, K)


def test_the_callers_matrix_is_neither_changed_nor_kept():
    A, b, x = large()
    on_device = jnp.asarray(A)
    for _ in range(2):
        assert error(jplo.solve(on_device, b, K).x, x) < 1e-10
    np.testing.assert_array_equal(on_device, A)
    jplo.solve(A, b, K)
    A[:], b, x = large(1)
    assert error(jplo.solve(A, b, K).x, x) < 1e-10


def test_where_the_try_fails_the_search_goes_on():
    searched = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, x = gaussian(rng, (M, D), False), np.sign(sparse_signal(rng, D, K, False))
        solution, programs = solved(A, (A @ x) ** 2, K, weights=np.arange(M) < 75)
        assert solution.success and error(solution.x, x) < 1e-10
        searched += programs.count("search") == 2
    assert searched >= 2


def test_no_noisy_local_minimum_of_the_try_is_a_success():
    for seed in range(12):
        A, b, x = large(seed, noise=0.05)
        solution = jplo.solve(A, b, K, weights=np.arange(M) < 80)
        assert solution.success and error(solution.x, x) < 0.05


def test_a_k_that_is_too_small_is_no_success_though_the_try_fits_exactly():
    for seed in range(4):
        solution = jplo.solve(*large(seed)[:2], K - 2)
        assert solution.status == jplo.Status.POOR_FIT and solution.k == K - 2


def test_the_try_does_not_end_on_the_saddle_of_a_real_matrix():
    for seed in range(6):
        A, _, x = large(seed, True)
        found = jplo.solve(A.real + 0j, abs(A.real @ x) ** 2, K).x
        assert min(error(found, x), error(found.conj(), x)) < 1e-9


def test_the_try_serves_a_matrix_free_operator():
    rng = np.random.default_rng(0)
    masks, x = np.exp(2j * np.pi * rng.random((4, 32, 32))), sparse_signal(rng, 1024, 12, True)
    b = abs(np.fft.fft2(masks * x.reshape(32, 32))) ** 2
    solution, programs = solved(jplo.CodedDiffraction(masks), b)
    assert programs == GREEDY and error(solution.x, x) < 1e-9


@pytest.mark.slow
def test_under_vmap_each_problem_is_tried_and_only_then_searched():
    A, b, x = map(np.stack, zip(*(large(seed) for seed in (0, 2, 3)), strict=True))
    weights = np.arange(M) < np.array([[M], [64], [M]])
    each = [jplo.solve(A[i], b[i], K, weights=weights[i]) for i in range(3)]
    batch = jax.jit(jax.vmap(lambda A, b, w: jplo.solve(A, b, K, weights=w)))(A, b, weights)
    assert batch.success.all() and max(map(error, batch.x, x)) < 1e-10
    assert [batch.iterations[i] for i in (0, 2)] == [each[i].iterations for i in (0, 2)]


def test_an_easy_solve_plans_no_copy_of_the_matrix():
    A, b, x = problem(m=1024, d=2048, k=K)
    with programs_used() as used:
        assert error(jplo.solve(jnp.asarray(A), b, K).x, x) < 1e-10
    plans = [program.memory_analysis() for program in used]
    assert sum(p.temp_size_in_bytes + p.output_size_in_bytes for p in plans) < 0.2 * A.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("k", [K, D], ids=["factored", "by conjugate gradients"])
def test_derivatives_match_differences_beside_a_row_of_nan(k):
    (A, b, x), rng = problem(0, False, 4 * D, D, k, noise=0.01), np.random.default_rng(1)
    A[3], b[3], weights = np.nan, np.nan, np.arange(len(b)) != 3
    changes = [rng.standard_normal(part.shape) for part in (A, b)]

    def overlap(t):
        moved = A + t * changes[0], b + t * changes[1]
        return jnp.abs(jplo.estimate(*moved, k, noise=0.01, weights=weights, start=x).x @ x)

    at = jax.jit(jax.value_and_grad(overlap))
    slope = float(at(1e-5)[0] - at(-1e-5)[0]) / 2e-5
    assert abs(slope) > 1e-4 and float(at(0.0)[1]) == pytest.approx(slope, rel=1e-3)
