"""`estimate`: the x of `solve` in a leaner program, with a derivative that waits for no verdict."""

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
from problems import D, K, M, error, gaussian, problem

import jplo
from jplo import Status
from jplo._api.request import request
from jplo._methods.auto import Auto


@pytest.mark.parametrize(
    "is_complex, noise, options",
    [
        (False, 0.0, {"k": K}),
        (True, 0.03, {"k": K}),
        (False, 0.03, {}),
        (False, 3.0, {"k": K}),
        (False, 0.03, {"k": K, "method": "sparta"}),
        (False, 0.0, {"k": K, "method": "lifted-unrefined"}),
    ],
)
def test_it_gives_the_answer_of_solve_in_the_callers_units(is_complex, noise, options):
    A, b, x = problem(1, is_complex, noise=noise)
    found, solution = (f(1e3 * A, 1e-2 * b, **options) for f in (jplo.estimate, jplo.solve))
    assert isinstance(found, jplo.Estimate) and found.iterations == solution.iterations
    np.testing.assert_allclose(found.x, solution.x, rtol=1e-13)
    jax.tree.map(np.testing.assert_array_equal, found.details, solution.details)
    assert noise > 1 or error(found.x, 1e-4 * x) < 0.02


def test_a_bad_value_raises_if_it_is_concrete():
    A, b, _ = problem()
    with pytest.raises(ValueError, match="index 2"):
        jplo.estimate(A, np.where(np.arange(M) == 2, np.nan, b), K)
    A, b, _ = problem(m=320, d=256, k=5)
    A[301, 77] = np.inf
    with pytest.raises(ValueError, match="301"):
        jplo.estimate(A, b, 5)


@jax.jit
def values_and_slopes(A, b, direction):
    """Of a batch of b, by A and by b."""

    def value(A, b):
        return direction @ jplo.estimate(A, b, K).x

    return jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0))(A, b)


def test_the_derivative_does_not_wait_for_success():
    (A, clean, _), rng = problem(), np.random.default_rng(0)
    b, direction = clean + 3 * rng.standard_normal((12, M)), rng.standard_normal(D)
    assert sum(bool(jplo.solve(A, row, K).success) for row in b) <= 3
    _, (by_A, by_b) = values_and_slopes(A, b, direction)
    assert np.isfinite(by_A).all() and np.isfinite(by_b).all() and by_b.any(1).all()
    dA, db = rng.standard_normal(A.shape), rng.standard_normal(b.shape)
    ahead, behind = (values_and_slopes(A + h * dA, b + h * db, direction)[0] for h in (1e-6, -1e-6))
    slopes = (by_A * dA).sum((1, 2)) + (by_b * db).sum(1)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-6, rtol=2e-3, atol=1e-6)


def test_the_derivative_is_zero_at_bad_input_and_at_a_singular_fit():
    (A, clean, _), direction = problem(), np.ones(D)
    b = np.tile(clean, (12, 1))
    b[1, 0], b[2], b[3] = np.nan, 0, np.inf
    values, (by_A, by_b) = values_and_slopes(A, b, direction)
    assert np.isfinite(by_A).all() and by_b[0].any()
    assert not (values[1:4].any() or by_A[1:4].any() or by_b[1:4].any())
    _, slopes = values_and_slopes(np.where(np.arange(D) == 4, np.nan, A), b, direction)
    assert not any(slope.any() for slope in slopes)
    # One distinct row cannot hold two entries in place.
    hessian = jnp.outer(A[0, :2], A[0, :2])
    assert not jplo._solve.derivative._inverse_if_regular(hessian).any()
    indefinite = np.array([[1.0, 3], [3, 2]])
    inverse = jplo._solve.derivative._inverse_if_regular(indefinite)
    np.testing.assert_allclose(inverse, np.linalg.inv(indefinite))


@pytest.mark.slow
def test_max_k_bounds_a_traced_k():
    A, b, x = problem()
    found = jax.jit(jax.vmap(lambda k: jplo.solve(A, b, k, max_k=4)))(jnp.array([K, 4, 5]))
    assert found.status.tolist() == [Status.EXACT, Status.EXACT, Status.NON_FINITE]
    assert max(error(z, x) for z in found.x[:2]) < 1e-9 and not found.x[2].any()

    def room(**bound):
        seen = []
        jax.eval_shape(
            lambda k: seen.append(request("auto", None, None, A=A, b=b, k=k, **bound)), K
        )
        return seen[0][0].max_k

    assert (room(max_k=4), room()) == (6, D)


@pytest.mark.parametrize("door", [jplo.estimate, jplo.solve, jplo.history])
@pytest.mark.parametrize(
    "k, max_k, message",
    [
        (5, 4, "exceeds max_k"),
        (None, 4, "pass k itself"),
        (2, 0, "max_k must be"),
        (2, 2.5, "max_k must be"),
    ],
)
def test_a_wrong_max_k_is_named(door, k, max_k, message):
    with pytest.raises(ValueError, match=message):
        door(*problem()[:2], k, max_k=max_k)


def test_max_k_cannot_be_traced():
    with pytest.raises(TypeError, match="must be concrete"):
        jax.eval_shape(lambda k: jplo.estimate(*problem()[:2], k, max_k=k), K)


# From 0.12.2 on, XLA makes more kernels of the same program.
OF_ESTIMATE = 330 if jaxlib.version.__version_info__ < (0, 12, 2) else 350


@pytest.mark.parametrize("door, ceiling", [(jplo.estimate, OF_ESTIMATE), (jplo.solve, 670)])
def test_the_traced_programs_stay_under_their_ceilings_of_kernels(door, ceiling):
    """Unlike time, this count is not noisy."""
    A, b, x = problem(m=100, d=50, k=5)
    program = jax.jit(jax.vmap(lambda b: door(A, b, 5))).lower(b[None]).compile()
    assert error(program(b[None]).x[0], x) < 1e-10
    assert 100 < program.as_text().count(" fusion(") <= ceiling


def test_an_estimate_can_be_exported():
    A, b, _ = problem()
    exported = jax.export.export(jax.jit(lambda b: jplo.Estimate(b[:D], 1)))(b)
    assert isinstance(jax.export.deserialize(exported.serialize()).call(b), jplo.Estimate)


def projects(A, field=None, is_traced=False):
    """Whether `auto` would hold the searches for pictures."""
    chosen, b = [], np.ones(A.shape[0])

    def ask(A):
        chosen.append(request("auto", None, None, A=A, b=b, field=field)[1])

    jax.eval_shape(ask, A) if is_traced else ask(A)
    return type(chosen[0]) is not Auto


def test_only_a_matrix_that_may_need_them_gets_the_searches_for_pictures():
    rng, d = np.random.default_rng(0), 128
    real, generic = gaussian(rng, (3 * d, d), False), gaussian(rng, (3 * d, d), True)
    padded = np.fft.fft(np.eye(d), 2 * d).T
    masked = np.vstack([np.fft.fft(np.diag(mask)).T for mask in generic[:3]])
    assert not any(map(projects, (real, generic, real > 0, np.linalg.qr(generic)[0].T)))
    assert all(map(projects, (padded, 1e200 * masked, np.linalg.qr(real)[0], jplo.Fourier(8))))
    assert projects(np.fft.rfft(np.eye(d)).T, "real")
    # Under a trace only the shape and the dtype are known.
    assert not projects(real, is_traced=True) and not projects(generic[:100], is_traced=True)
    assert projects(padded, is_traced=True)


def test_a_plain_matrixs_program_holds_nothing_of_imaging():
    def sources(A):
        lowered = jax.jit(lambda b: jplo.estimate(A, b)).lower(np.ones(A.shape[0]))
        return lowered.as_text(debug_info=True)

    assert "jplo/_imaging" not in sources(gaussian(np.random.default_rng(0), (256, 128), True))
    assert "jplo/_imaging" in sources(jplo.Fourier(8, 16))
