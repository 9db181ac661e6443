"""Devices, meshes, and the programs that other hardware would get."""

import re

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from problems import error, problem
from programs import programs_used

import jplo
from jplo._foundations import linalg

GRID = {"d": 8, "m": 24, "k": 2, "trials": 3, "method": jplo.Swf(max_iterations=5), "lanes": 1}
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def usual():
    return np.asarray(jplo.sweep(KEY, **GRID).error)


def test_a_sweep_runs_on_the_given_devices_wherever_its_key_lies(usual):
    first, second = jax.devices()
    for home, devices in [(first, [second]), (second, [first]), (second, None)]:
        found = jplo.sweep(jax.device_put(KEY, home), **GRID, devices=devices).error
        assert found.devices() == set(devices or jax.devices())
        np.testing.assert_allclose(found, usual)


def test_devices_never_wait_for_each_other_inside_a_program():
    """XLA aborts the process if one has waited for 40 s."""
    with programs_used() as used:
        jplo.sweep(KEY, **GRID)
        jplo.sweep(KEY, **GRID, chunk_size=3)
    texts = [program.as_text() for program in used]
    assert len(texts) == 2 and all("num_partitions=2" in text for text in texts)
    assert not re.search(r"all-reduce|all-gather|all-to-all|collective-permute", "".join(texts))


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_a_sweep_runs_in_the_callers_mesh(usual, kind):
    with jax.set_mesh(jax.make_mesh((1, 2), ("i", "j"), (kind, kind))):
        plain = jplo.sweep(jax.random.key(0), **GRID)
        traced = jax.jit(lambda key: jplo.sweep(key, **GRID).error)(jax.random.key(0))
        assert np.isfinite(plain.success_rate.item())
    np.testing.assert_allclose([plain.error, traced], [usual, usual])


@pytest.mark.slow
def test_a_batch_may_be_placed_or_sharded():
    A, b, x = problem()
    both, mesh = np.stack([b, 4 * b]), jax.make_mesh((2,), ("i",), (AxisType.Explicit,))
    for place in jax.devices()[1], NamedSharding(mesh, PartitionSpec("i")):
        assert error(jplo.solve_batch(A, jax.device_put(both, place), 3).x[1], 2 * x) < 1e-9
    with jax.set_mesh(mesh):
        traced = jax.eval_shape(lambda b: jplo.solve_batch(A, b, 3).x, jax.device_put(both, place))
    assert traced.shape == (2, 20)


def products_and_solves(L, b):
    own = jplo.Function(jax.jit(lambda x: jnp.convolve((L @ x).ravel(), L[0], "same")), (48, 48))
    small, x = L[:, :8], L[0, :8]
    operators = (
        jplo.Dense(small),
        jplo.Dense(L) @ small,
        jplo.Kronecker(L[:3, :2] * jnp.ones((1, 3, 1, 1))),
    )
    return (
        jax.grad(lambda b: jplo.solve(own, b, 2).x.sum())(b),
        jax.grad(lambda A: jplo.solve(A, b[:48], 2, "lifted").standard_error.sum())(small),
        jplo.sweep(KEY, 8, 24, 2, 20.0, 2, "complex", "lifted-unrefined", devices=1).error,
        [(A.adjoint(A @ x), A.to_dense()) for A in operators],
        [f(x, x + 1) for f in (jplo.relative_error, jplo.fidelity)],
        jplo.align(x, x + 1, jplo.Fourier(8)),
        jplo.steps.LiftedMap(small).adjoint(b[:48]),
    )


def test_every_product_keeps_full_precision_on_a_gpu_and_a_tpu():
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(products_and_solves), platforms=["cuda", "tpu"])
        text = export(jnp.ones((48, 48)), jnp.ones(2304)).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert len(products) > 50 and [line for line in products if "HIGHEST" not in line] == []


def hermitian(M):
    return M @ M.conj().T + jnp.eye(len(M))


@pytest.mark.parametrize(
    "ours, plain",
    [
        (lambda M: linalg.solve_by_lu(M, M[0] ** 2), lambda M: jnp.linalg.solve(M, M[0] ** 2)),
        (
            lambda M: linalg.solve_by_cholesky(hermitian(M), M),
            lambda M: jnp.linalg.solve(hermitian(M), M),
        ),
        (lambda M: linalg.eigh(hermitian(M))[1], lambda M: jnp.linalg.eigh(hermitian(M))[1]),
        (lambda M: linalg.orthonormal_basis(M[:, :2]), lambda M: jnp.linalg.qr(M[:, :2])[0]),
    ],
)
def test_a_derivative_factors_one_matrix_at_a_time_too(ours, plain):
    """A batched LAPACK call is what can hang under shard_map."""

    def gradients(function):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda M: jnp.sin(function(M).real).sum())))

    stack = np.random.default_rng(0).standard_normal((7, 3, 3, 2)) @ [1, 1j]
    jax.tree.map(np.testing.assert_allclose, gradients(ours)(stack), gradients(plain)(stack))
    for function, is_batched in (ours, False), (plain, True):
        calls = re.findall(r"custom_call @lapack.*", gradients(function).lower(stack).as_text())
        assert calls and any("tensor<7x" in call for call in calls) == is_batched


def test_a_faulty_jaxlib_is_refused(monkeypatch):
    A, b, _ = problem()
    jplo.solve(A, b, 3)
    monkeypatch.setattr(jaxlib, "__version__", "0.10.2")
    for work in jplo.solve, jplo.solve_batch, lambda *_: jplo.sweep(KEY):
        with pytest.raises(RuntimeError, match="jaxlib 0.10.2"):
            work(A, b, 3)
