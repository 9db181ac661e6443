"""jplo beside other libraries: their arrays and networks, pickle, and `jax.export`."""

import copy
import pickle
from typing import Any, NamedTuple

import astropy.nddata
import astropy.table
import astropy.units
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from astropy.utils.masked import Masked
from jax.experimental.sparse import BCOO, BCSR
from problems import D, K, M, error, gaussian, problem

import jplo
from jplo._solve.inputs.convert import as_operator

A, B, X = problem(2)
DEAD = np.arange(M) % 10 == 3
SPOILT = np.where(DEAD, 1e3, B)


def assert_solves(A, b, **options):
    solution = jplo.solve(A, b, K, **options)
    assert solution.status == jplo.Status.EXACT and error(solution.x, X) < 1e-10


def with_gaps(table):
    table = table.convert_dtypes()
    table.loc[DEAD] = pd.NA
    return table


FORMS = {
    "BCOO": lambda: (BCOO.fromdense(A), B),
    "BCSR": lambda: (BCSR.fromdense(A), BCOO.fromdense(B)),
    "nullable b": lambda: (pd.DataFrame(A), with_gaps(pd.Series(SPOILT))),
    "nullable A": lambda: (with_gaps(pd.DataFrame(A)), SPOILT),
    "pandas array": lambda: (A, with_gaps(pd.Series(SPOILT)).array),
    "quantities": lambda: (A * astropy.units.m, Masked(SPOILT * astropy.units.W, mask=DEAD)),
    "masked column": lambda: (A, astropy.table.MaskedColumn(SPOILT, mask=DEAD)),
    "NDData": lambda: (A, astropy.nddata.NDData(SPOILT, mask=DEAD)),
    "frames": lambda: (
        A,
        [
            astropy.nddata.CCDData(frame, mask=mask, unit="adu")
            for frame, mask in zip(SPOILT.reshape(2, 5, 6), DEAD.reshape(2, 5, 6), strict=True)
        ],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_libraries_arrays_keep_their_values_and_masks(form):
    assert_solves(*FORMS[form]())


def test_they_serve_as_supports_weights_masks_and_signals_too():
    weights = pd.Series(~DEAD, dtype="boolean")
    assert_solves(A, SPOILT, weights=weights)
    masks = pd.DataFrame(np.arange(6).reshape(2, 3), dtype="Int64")
    fields = jplo.CodedDiffraction(masks) @ pd.Series([1, 2, 3], dtype="Int8")
    np.testing.assert_allclose(fields, np.fft.fft([[0, 2, 6], [3, 8, 15]]).ravel())
    assert jplo.relative_error(pd.Series(X).convert_dtypes(), BCOO.fromdense(X)) == 0
    with pytest.raises(TypeError, match="b must hold numbers"):
        jplo.solve(A, pd.Series(["1"] * M, dtype="string"))
    with pytest.raises(ValueError, match="b holds NaN"):  # Only pandas' NA means left out.
        jplo.solve(A, pd.Series(np.where(DEAD, np.nan, B)))


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_torch_tensors():
    torch = pytest.importorskip("torch", reason="torch is too large for the extra dev")
    assert_solves(torch.tensor(A, requires_grad=True), torch.tensor(B).to_sparse())
    assert_solves(A, torch.masked.masked_tensor(torch.tensor(SPOILT), torch.tensor(~DEAD)))
    np.testing.assert_array_equal(jplo.Dense(torch.tensor(1j * A).conj()).matrix, -1j * A)
    assert jplo.solve(torch.tensor(A).bfloat16(), B, K).status == jplo.Status.EXACT
    large = torch.sparse_coo_tensor(
        [[0, 0, 7], [1, 1, 2]], [1.0, 2, 5], (5000, 4000)
    ).to_sparse_csr()
    assert (as_operator(large) @ np.arange(4000.0))[np.array([0, 7])].tolist() == [3, 10]


def test_a_large_bcoo_stays_sparse_also_under_jit():
    places = np.array([[0, 1], [0, 1], [7, 2], [5000, 4000]])  # A repeat, and BCOO's own padding.
    matrix = BCOO((np.array([1.0, 2, 5, 9]), places), shape=(5000, 4000))
    assert not isinstance(as_operator(matrix), jplo.Dense)
    expected = np.zeros(5000)
    expected[[0, 7]] = 3, 10
    product = jax.jit(lambda matrix: as_operator(matrix) @ np.arange(4000.0))
    np.testing.assert_array_equal(product(matrix), expected)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A))]
)
def test_a_function_can_be_copied_with_the_values_that_it_has_now(clone):
    made = A @ jplo.Function(lambda x, gain: gain * jnp.cumsum(x), D, np.full(D, 2.0))
    changed = jax.tree.map(lambda array: 3 * array, made)
    copied = clone(changed)
    np.testing.assert_allclose(copied @ X, 18 * A @ np.cumsum(X))
    np.testing.assert_allclose(copied.adjoint(B), 18 * np.cumsum((B @ A)[::-1])[::-1])
    assert jax.tree.structure(copied) == jax.tree.structure(made)


@pytest.mark.parametrize("spoil", [jnp.conj, jnp.real, lambda v: v + 0.1 * v.conj()])
def test_a_function_must_be_linear_over_its_own_field(spoil):
    def function(v, gain):
        return gain * jnp.fft.fft(spoil(v))

    def make(gain):
        return jplo.Function(function, 8, gain, dtype=complex)

    for maker in make, jax.jit(make):
        with pytest.raises(ValueError, match="not linear over the complex numbers"):
            maker(2.0)
    with pytest.warns(UserWarning, match="Only its values for real x"):
        jplo.Function(function, 8, 1.0)
    real = jplo.Function(function, 8, 1.0, dtype=float)
    x, y = gaussian(np.random.default_rng(0), (2, 8), True)
    np.testing.assert_allclose(real @ x, function(x.real, 1) + 1j * function(x.imag, 1))
    np.testing.assert_allclose(np.vdot(y, real @ x), np.vdot(real.adjoint(y), x))


def test_a_solution_has_named_paths_and_survives_export():
    solution = jplo.solve(A, B, K)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(solution)]
    assert paths[:3] == [".x", ".status", ".residual"]
    details = jplo.PaperDetails(*np.arange(5.0))
    given = jax.tree.map(jnp.asarray, jplo.Solution(**vars(solution) | {"details": details}))
    exported = jax.export.export(jax.jit(lambda s: jax.tree.map(jnp.negative, s)))(given)
    found = jax.export.deserialize(exported.serialize()).call(given)
    assert type(found) is jplo.Solution and found.details.rank_weight == -4
    np.testing.assert_array_equal(found.x, -solution.x)
    whole = jax.export.export(jax.jit(jax.vmap(lambda b: jplo.solve(A, b, K))))(B[None])
    assert jax.export.deserialize(whole.serialize()).out_tree == jax.tree.structure(solution)


class Denoised(NamedTuple):
    denoise: Any
    name: str = "denoised"
    scaling: str = "none"

    def init(self, problem, key):
        return self.denoise(jnp.ones(problem.d))

    def step(self, problem, state):
        return state

    def done(self, problem, state):
        return True

    def result(self, problem, state):
        return jplo.Estimate(state, 0, state)


def test_a_method_may_hold_a_function_or_a_network(tmp_path):
    layers = equinox.nn.MLP(D, D, 4, 1, key=jax.random.key(0)), equinox.nn.Dropout(inference=True)
    network = equinox.nn.Sequential(layers)
    for denoise in network, jnp.cumsum, lambda v: v / 2:
        found = jplo.estimate(A, B, K, Denoised(denoise)).details
        np.testing.assert_allclose(found, denoise(jnp.ones(D)))
    for _ in range(2):
        swept = jplo.sweep(
            jax.random.key(0), D, 8, 1, None, 1, "real", Denoised(network), out=tmp_path
        )
    x = jplo.draw_trial(jax.random.key(0), D, 8, 1).x
    assert swept.method == "denoised"
    assert swept.error.item() == pytest.approx(error(network(jnp.ones(D)), x))


def test_equal_optimisers_share_a_program_and_others_do_not():
    def key(optimiser):
        return jax.tree.structure(jplo.OptaxFlow(optimiser))

    def by_length(rate):
        return optax.stateless(lambda slope, _: -(rate if len(slope) > 9 else 0.1) * slope)

    assert key(optax.adam(0.05)) == key(optax.adam(0.05)) != key(optax.adam(0.06))
    assert key(optax.sgd(lambda count: 1 / count)) != key(optax.sgd(lambda count: 2 / count))
    assert key(by_length(0.1)) != key(by_length(0.2))
