"""`vmap` over a batch that is sharded on a mesh: each device solves its own share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from problems import D, K, error, problem

import jplo
from jplo import steps
from jplo._foundations.batching import one_by_one

KINDS = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
A, B, X = map(np.array, zip(*map(problem, range(4)), strict=True))


def sharded(function, kind, *arrays):
    """Its result for a batch that is split over two devices, which must gather nothing."""
    mesh = jax.make_mesh((2,), ("batch",), (kind,))
    placed = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("batch")))
    with jax.set_mesh(mesh):
        program = jax.jit(jax.vmap(function)).lower(*placed).compile()
        found = program(*placed)
    assert "all-gather" not in program.as_text()
    assert all(not leaf.is_fully_replicated for leaf in jax.tree.leaves(found)[:1])
    return jax.device_get(found)


@pytest.mark.slow
def test_solve():
    found = sharded(lambda A, b: jplo.solve(A, b, K), AxisType.Explicit, A, B)
    assert found.success.all() and max(map(error, found.x, X)) < 1e-9


@pytest.mark.slow
@KINDS
def test_estimate_and_its_gradient(kind):
    def size(A, b):
        x = jplo.estimate(A, b, K).x
        return x @ x, x

    by_b, found = sharded(jax.grad(size, 1, has_aux=True), kind, A, B)
    assert max(map(error, found, X)) < 1e-9
    np.testing.assert_allclose((by_b * B).sum(1), 1)  # ‖x‖² is 1, and grows as b does.


@KINDS
def test_the_steps(kind):
    def step(A, b):
        state = steps.AdmmState.zeros(D, float)
        X = steps.dca_step(
            steps.LiftedMap(A), b, state.X, 1e-2, 1e-1, state, iterations=3, rank=2
        ).X
        return steps.hard_threshold(steps.leading_factor(steps.project_psd(X)), K) ** 2

    np.testing.assert_allclose(sharded(step, kind, A, B)[3], jax.jit(step)(A[3], B[3]), atol=1e-9)


@KINDS
def test_draw_trial(kind):
    def draw(trial):
        return jplo.draw_trial(jax.random.key(0), 6, 8, 2, 20.0, trial)[:3]

    found = sharded(draw, kind, np.arange(4))
    jax.tree.map(
        lambda ours, alone: np.testing.assert_allclose(ours[3], alone, 1e-5), found, draw(3)
    )


@KINDS
@pytest.mark.parametrize("spec", [("i", None), (None, "i"), (None, None)], ids=str)
@pytest.mark.parametrize("sets_mesh", [False, True])
def test_either_axis_of_a_nested_batch_may_be_sharded(kind, spec, sets_mesh):
    mesh, values = jax.make_mesh((1, 2), ("j", "i"), (kind, kind)), np.arange(24.0).reshape(4, 2, 3)
    placed = jax.device_put(values, NamedSharding(mesh, PartitionSpec(*spec)))
    each = one_by_one(jnp.vdot, lanes=3)
    with jax.set_mesh(mesh) if sets_mesh else contextlib.nullcontext():
        found = jax.vmap(jax.vmap(each, (0, None)), (0, None))(placed, np.arange(3.0))
    np.testing.assert_allclose(found, values @ np.arange(3.0))
