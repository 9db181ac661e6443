import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from problems import D, K, M, error, gaussian, problem

import jplo
from jplo import Status


def batch(count, **options):
    return map(np.array, zip(*(problem(seed, **options) for seed in range(count)), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lifted"])
def test_scan_over_nested_vmaps_in_shard_map_with_a_bad_lane(method):
    A, b, x = (a.reshape(2, 2, 2, *a.shape[1:]) for a in batch(8))
    b[0, 1, 0, 3] = np.nan
    keys, weights = jax.random.split(jax.random.key(0), (2, 2, 2)), np.ones_like(b)

    def one(A, b, key, weights):
        solution = jplo.solve(A, b, K, method, weights=weights, key=key)
        return solution.x, solution.status

    spread = PartitionSpec("devices")

    @jax.jit
    @jax.shard_map(
        mesh=Mesh(np.array(jax.devices()), ("devices",)), in_specs=spread, out_specs=spread
    )
    def many(*arrays):
        return jax.lax.map(lambda slices: jax.vmap(jax.vmap(one))(*slices), arrays)

    found, status = map(np.asarray, many(A, b, keys, weights))
    for lane in np.ndindex(2, 2, 2):
        if lane == (0, 1, 0):
            assert status[lane] == Status.NON_FINITE and not found[lane].any()
        else:
            assert status[lane] == Status.EXACT and error(found[lane], x[lane]) < 1e-9


@pytest.mark.parametrize("method", ["paper", "phaselift", "sparta", "swf", "sprsf", "thwf"])
def test_every_other_method_traces_under_the_same_transformations(method):
    A, b, _ = batch(4)
    mesh, spread = Mesh(np.array(jax.devices()), ("devices",)), PartitionSpec("devices")
    solve = jax.vmap(lambda A, b: jplo.solve(A, b, K, method).x)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shape = jax.eval_shape(
            jax.shard_map(solve, mesh=mesh, in_specs=spread, out_specs=spread), A, b
        )
    assert (shape.shape, shape.dtype) == ((4, D), np.float64)


def test_vmap_over_penalties():
    A, b, x = problem()

    def solve(mu):
        return jplo.estimate(A, b, K, jplo.Lifted(sparsity_weight=mu, refine=False)).x

    errors = [error(z, x) for z in jax.vmap(solve)(jnp.array([0.02, 0.2]))]
    assert errors[1] / errors[0] == pytest.approx(10, rel=0.2)


@functools.partial(jax.jit, static_argnames="noise")
def value_and_gradient(inputs, direction, noise=None):
    def value(inputs):
        A, b, weights = inputs
        return jnp.vdot(direction, jplo.estimate(A, b, K, noise=noise, weights=weights).x).real

    return jax.value_and_grad(value)(inputs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "is_complex, kind",
    [(False, "exact"), (False, "noisy"), (False, "counts"), (True, "exact"), (True, "noisy")]
    + [(False, "poisson")],
)
def test_gradient_matches_finite_differences(is_complex, kind):
    A, b, _ = problem(1, is_complex, noise=0.03 * (kind == "noisy"))
    rng = np.random.default_rng(0)
    if kind in ("counts", "poisson"):
        b = rng.poisson(300 * b) + 0.5
    inputs, direction = (A, b, rng.uniform(0.5, 2, M)), gaussian(rng, D, is_complex)
    noise = "poisson" if kind == "poisson" else None
    evaluate = functools.partial(value_and_gradient, direction=direction, noise=noise)
    _, gradients = evaluate(inputs)
    assert jplo.solve(A, b, K, noise=noise, weights=inputs[2]).success
    for index, gradient in enumerate(gradients):
        change = gaussian(rng, gradient.shape, np.iscomplexobj(gradient))
        ahead, behind = (
            evaluate(tuple(a + h * change if i == index else a for i, a in enumerate(inputs)))[0]
            for h in (1e-5, -1e-5)
        )
        slope = float(np.sum(gradient * change).real)
        assert slope == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-3, abs=1e-9), index


@pytest.mark.slow
def test_failed_lanes_have_zero_gradient_and_poison_nothing():
    A, b, _ = problem(2, noise=0.01)
    lanes = np.array([b, b[::-1], np.r_[np.nan, b[1:]], 0 * b])

    def total(matrix, lanes):
        operator = jplo.Function(lambda x: matrix @ x, D)
        solutions = jax.vmap(lambda b: jplo.solve(operator, b, K))(lanes)
        return solutions.x.sum(), solutions.status

    (by_matrix, by_b), status = jax.jit(jax.grad(total, (0, 1), has_aux=True))(A, lanes)
    assert status.tolist() == [Status.NOISE_LEVEL, Status.POOR_FIT, Status.NON_FINITE, Status.EXACT]
    _, alone = value_and_gradient((A, b, np.ones(M)), np.ones(D))
    np.testing.assert_allclose(by_matrix, alone[0], atol=1e-9)
    np.testing.assert_allclose(by_b, [alone[1], *np.zeros((3, M))], atol=1e-9)


@pytest.mark.parametrize("method", ["paper", "sparta"])
def test_unrefined_methods_refuse_a_derivative(method):
    A, b, _ = problem()
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda b: jplo.solve(A, b, K, method).x.sum())(b)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.slow
def test_standard_errors_match_the_scatter(is_complex):
    A, b, x = problem(3, is_complex)
    noises = 0.03 * np.random.default_rng(0).standard_normal((300, M))
    solutions = [jplo.solve(A, b + noise, K) for noise in noises]
    found, claimed = (
        np.array([getattr(s, n)[x != 0] for s in solutions]) for n in ("x", "standard_error")
    )
    for part in (np.real, np.imag):
        np.testing.assert_allclose(part(claimed).mean(0), part(found).std(0), rtol=0.15, atol=1e-12)
