import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from problems import D, M, error, gaussian, sparse_signal

import jplo
from jplo._solve.inputs.convert import as_operator

RNG = np.random.default_rng(0)
MASKS, FACTORS = gaussian(RNG, (2, 3, 4), True), gaussian(RNG, (2, 3, 3, 2), True)
REAL, COMPLEX = gaussian(RNG, (7, 12), False), gaussian(RNG, (7, 12), True)
DFT, PLACES = scipy.fft.fft(np.eye(12)), np.array([7, 2, 5])
DFT_2D = np.kron(scipy.fft.fft(np.eye(3)), scipy.fft.fft(np.eye(4)))

CASES = {
    "diffraction 1-D": lambda: (
        jplo.CodedDiffraction(MASKS.reshape(2, 12)),
        np.vstack([DFT * mask.ravel() for mask in MASKS]),
    ),
    "diffraction 2-D": lambda: (
        jplo.CodedDiffraction(MASKS),
        np.vstack([DFT_2D * mask.ravel() for mask in MASKS]),
    ),
    "kronecker": lambda: (
        jplo.Kronecker(FACTORS),
        np.vstack([functools.reduce(np.kron, setting) for setting in FACTORS]),
    ),
    "real function": lambda: (jplo.Function(lambda x: REAL @ x, 12), REAL),
    "complex function": lambda: (
        jplo.Function(lambda x, A: A @ x.ravel(), (3, 4), COMPLEX),
        COMPLEX,
    ),
    "function of real input only": lambda: (jplo.Function(jnp.fft.rfft, 12), DFT[:7]),
    "function that sets entries": lambda: (
        jplo.Function(lambda x: jnp.fft.fft(jnp.zeros(12, complex).at[PLACES].set(x)), 3),
        DFT[:, PLACES],
    ),
    "composition": lambda: (REAL @ jplo.Function(jnp.fft.fft, 12) @ REAL.T, REAL @ DFT @ REAL.T),
}


@pytest.mark.parametrize("case", CASES)
def test_operator_and_adjoint_match_the_matrix(case):
    operator, matrix = CASES[case]()
    x, y = (gaussian(RNG, (2, n), True) for n in matrix.shape[::-1])
    assert operator.shape == matrix.shape
    np.testing.assert_allclose(operator.apply(x), x @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(operator @ x[0].real, matrix @ x[0].real, atol=1e-10)
    np.testing.assert_allclose(operator.adjoint(y), y @ matrix.conj(), atol=1e-10)
    np.testing.assert_allclose(operator.to_dense(), matrix, atol=1e-10)


def test_a_large_sparse_matrix_stays_sparse():
    matrix = scipy.sparse.random_array((5000, 5000), density=1e-4, random_state=0, dtype=complex)
    operator, x = as_operator(matrix), gaussian(RNG, 5000, True)
    assert sum(leaf.size for leaf in jax.tree.leaves(operator)) == 3 * matrix.nnz
    np.testing.assert_allclose(operator @ x, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(operator.adjoint(jnp.asarray(x)), matrix.conj().T @ x, atol=1e-12)


@pytest.mark.slow
def test_matrix_free_recovery_and_its_derivative():
    rng = np.random.default_rng(1)
    masks, x = np.exp(2j * np.pi * rng.random((3, 16, 16))), sparse_signal(rng, 256, 8, True)
    b = abs(np.fft.fft2(masks * x.reshape(16, 16))) ** 2

    @jax.jit
    def solve(masks, change):
        return jax.jvp(lambda m: jplo.estimate(jplo.CodedDiffraction(m), b, 8), (masks,), (change,))

    change = gaussian(rng, masks.shape, True)
    (found, tangent), solution = (
        solve(masks, change),
        jplo.solve(jplo.CodedDiffraction(masks), b, 8),
    )
    assert (
        solution.status == jplo.Status.EXACT
        and max(error(z.x, x) for z in (found, solution)) < 1e-9
    )
    ahead, behind = (solve(masks + h * change, change)[0].x for h in (1e-5, -1e-5))
    assert error(tangent.x, (ahead - behind) / 2e-5) < 1e-3


def test_sparsity_in_a_basis():
    rng = np.random.default_rng(2)
    A, coefficients = gaussian(rng, (M, D), False), sparse_signal(rng, D, 3, False)
    basis = jplo.Function(lambda c: jax.scipy.fft.idct(c, norm="ortho"), D)
    b = (A @ scipy.fft.idct(coefficients, norm="ortho")) ** 2
    assert error(jplo.estimate(A @ basis, b, 3).x, coefficients) < 1e-9


@pytest.mark.parametrize(
    "method", ["paper", jplo.Lifted(columns=500), "phaselift", "sparta", "thwf"]
)
def test_methods_that_would_outgrow_memory_name_the_alternative(method):
    A = jplo.CodedDiffraction(np.ones((3, 256, 256)))
    with pytest.raises(ValueError, match='memory.*method="factored"'):
        jplo.solve(A, np.ones(A.shape[0]), 5, method)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: jplo.CodedDiffraction(np.ones(4)), "For one mask"),
        (lambda: jplo.Kronecker(np.ones((2, 2))), "settings, n, p, q"),
        (lambda: jplo.Function(jnp.abs, 4), "not linear"),
        (lambda: jplo.Function(lambda x: x + 1, 4), "not linear"),
        (lambda: jplo.Dense(REAL) @ REAL, "Cannot compose"),
    ],
)
def test_bad_operators(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@dataclasses.dataclass
class Optics:
    matrix: object
    gain: float

    def __call__(self, x):
        return self.gain * self.matrix @ x


def in_a_nested_scan(matrix, gain):
    inner = jax.jit(lambda x: gain * (matrix @ x))
    return lambda x: jax.lax.map(inner, x[None])[0]


def from_a_key(matrix, gain):
    key = jax.random.key(int(matrix[0, 0]))
    return lambda x: gain * jax.random.permutation(key, matrix) @ x


@pytest.mark.parametrize("make, programs", [(Optics, 1), (from_a_key, 1), (in_a_nested_scan, 2)])
def test_a_function_follows_the_values_that_it_holds(make, programs):
    traces, x = [], np.arange(3.0)
    use = jax.jit(lambda A: traces.append(1) or (A.apply(x), A.adjoint(np.ones(4))))
    for first, gain in (1, 0.5), (2, 0.5), (2, 0.5 if programs == 2 else 0.7):
        function = make(jax.numpy.arange(first, first + 12.0).reshape(4, 3), gain)
        matrix = np.array([function(unit) for unit in np.eye(3)]).T
        forward, back = use(jplo.Function(function, 3))
        np.testing.assert_allclose(np.r_[forward, back], np.r_[matrix @ x, matrix.sum(0)])
    assert len(traces) == programs
