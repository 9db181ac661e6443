"""Where a sweep's measurement matrices come from.

Each draws `height` rows whose first m do not depend on `height`, so that padding a trial to its
size class leaves its problem as it is. Draws are in float32, and so alike in both precisions.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop
from jplo._foundations.identity import Recognised
from jplo._foundations.pytree import pytree, static, unchecked
from jplo._operators.base import Dense, Operator
from jplo._operators.coded_diffraction import CodedDiffraction
from jplo._operators.fourier import Fourier
from jplo._solve.inputs.convert import as_operator, whole_number
from jplo._sweeps.problems import OwnProblem
from jplo._sweeps.threefry import fold_in_each, for_drawing, is_threefry, usual_randomness

_BLOCK = 32
"""Rows drawn at once. Drawing is dear, so a trial draws few more than it uses."""


def normal(key: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
    """Real or complex Gaussians of variance 1."""
    key = for_drawing(key)
    if not is_complex:
        return jax.random.normal(key, shape, jnp.float32)
    parts = jax.random.normal(key, (2, *shape), jnp.float32) * 0.5**0.5
    return jax.lax.complex(parts[0], parts[1])


def by_row(draw: Callable[[Array], Array], key: Array, height: int, needed: Any = None) -> Array:
    """`height` draws, each from a key of its own. Those past a traced `needed` may be zero."""
    keys = fold_in_each(key, jnp.arange(height))
    rows = jax.jit(jax.vmap(draw))
    # Other generators draw a batch from its first key, so blocks would change their rows.
    if not isinstance(needed, jax.Array) or height % _BLOCK or not is_threefry(key):
        return rows(keys)
    blocks = keys.reshape(-1, _BLOCK)
    one = jax.eval_shape(rows, blocks[0])

    def fill(index: Array, drawn: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(drawn, rows(blocks[index]), index, 0)

    blank = jnp.zeros((len(blocks), *one.shape), one.dtype)
    return fori_loop(-(-needed // _BLOCK), fill, blank).reshape(height, *one.shape[1:])


@pytree
class Gaussian:
    """The paper's matrices: independent entries of variance 1, in the field of x."""

    def draw(
        self, key: Array, height: int, d: int, is_complex: bool, needed: Any = None
    ) -> Operator:
        return Dense(by_row(lambda row_key: normal(row_key, (d,), is_complex), key, height, needed))


@pytree
class RandomMasks:
    """Coded diffraction with complex Gaussian masks, for `sweep`'s `ensemble`.

    A trial uses the first m rows, so m = L·d means L whole patterns.

    Args:
        signal_shape: for 2-D patterns, a shape with d entries. By default (d,).
    """

    signal_shape: tuple[int, ...] | None = static(None)

    def __post_init__(self) -> None:
        if self.signal_shape is not None:
            shape = tuple(whole_number(n, "signal_shape") for n in self.signal_shape)
            object.__setattr__(self, "signal_shape", shape)

    def draw(self, key: Array, height: int, d: int, is_complex: bool) -> Operator:
        shape = self.signal_shape or (d,)
        return CodedDiffraction(by_row(lambda k: normal(k, shape, True), key, -(-height // d)))


@pytree
class RandomRows:
    """Rows of a matrix, without replacement."""

    matrix: Array

    def draw(self, key: Array, height: int, d: int, is_complex: bool) -> Operator:
        return Dense(self.matrix[jax.random.permutation(key, len(self.matrix))[:height]])


@pytree
class PartialFourier:
    """Rows of the d-point DFT, without replacement. They are exact in either precision."""

    def draw(self, key: Array, height: int, d: int, is_complex: bool) -> Operator:
        frequencies = jax.random.permutation(key, d)[:height]
        return Dense(jnp.fft.fft(jax.nn.one_hot(frequencies, d, dtype=float)))


@pytree
class Sampler:
    """A caller's `function(key, m, d)`. It may use m in any way, so it is called at each."""

    function: Recognised = static()

    @classmethod
    def of(cls, function: Callable[[Array, int, int], Any], m: Sequence[int], d: int) -> "Sampler":
        """For use at these m."""
        unchecked = cls(Recognised(function, None))

        def use(height: int) -> Array:
            # Applied, since an operator's arrays alone do not show what it does.
            return unchecked.draw(jax.random.key(0), height, d, False).apply(jnp.ones(d))

        with usual_randomness():
            jaxprs = [jax.make_jaxpr(use, static_argnums=0)(height) for height in sorted(set(m))]
        return cls(Recognised.of(function, jaxprs))

    def draw(self, key: Array, height: int, d: int, is_complex: bool) -> Operator:
        operator = as_operator(self.function.function(key, height, d))
        if operator.shape != (height, d):
            raise ValueError(
                f"The sampler was asked for {height} × {d}, but returned shape {operator.shape}."
            )
        return operator


def _padded_transform(key: Array, m: int, d: int) -> Operator:
    if m < d:
        raise ValueError(f"The Fourier ensemble pads x to length m, so m = {m} is below d = {d}.")
    return Fourier(d, m)


Ensemble = Gaussian | RandomMasks | RandomRows | PartialFourier | Sampler | OwnProblem


def is_random(ensemble: Ensemble) -> bool:
    """Whether its operators are known to have independent Gaussian entries or masks."""
    return isinstance(ensemble, Gaussian | RandomMasks)


def placeholder(ensemble: Ensemble, height: int, d: int) -> Operator:
    """An operator of the kind and shape that the ensemble draws, with no numbers in it."""
    # Tracing is slow, so the usual ones are not asked.
    if not is_random(ensemble) and not isinstance(ensemble, OwnProblem):
        return jax.eval_shape(lambda e: e.draw(jax.random.key(0), height, d, False), ensemble)
    if isinstance(ensemble, RandomMasks):
        masks = jax.ShapeDtypeStruct((-(-height // d), d), jnp.complex64)
        return unchecked(CodedDiffraction, masks=masks)
    dtype = getattr(ensemble, "dtype", None) or jnp.float32
    return unchecked(Dense, matrix=jax.ShapeDtypeStruct((height, d), dtype))


def resolve_ensemble(ensemble: Any, d: int, m: Sequence[int]) -> Ensemble:
    """The ensemble for a name, a matrix or a function, checked against the grid."""
    named = {
        "gaussian": Gaussian(),
        "coded-diffraction": RandomMasks(),
        "fourier": _padded_transform,
        "partial-fourier": PartialFourier(),
    }
    if isinstance(ensemble, str):
        if ensemble not in named:
            raise ValueError(
                f"Unknown ensemble {ensemble!r}. Choose from {', '.join(named)}, or pass a matrix "
                "or a function (key, m, d)."
            )
        ensemble = named[ensemble]
    if callable(ensemble):
        return Sampler.of(ensemble, m, d)
    if not isinstance(ensemble, Ensemble):
        ensemble = RandomRows(as_operator(ensemble).to_dense())
    if isinstance(ensemble, RandomMasks) and math.prod(ensemble.signal_shape or (d,)) != d:
        raise ValueError(f"Masks of shape {ensemble.signal_shape} do not have d = {d} entries.")
    if isinstance(ensemble, PartialFourier) and max(m) > d:
        raise ValueError(f'm = {max(m)} exceeds the {d} rows of the DFT. "fourier" oversamples.')
    if isinstance(ensemble, RandomRows):
        rows, columns = ensemble.matrix.shape
        if columns != d:
            raise ValueError(f"The ensemble's matrix has {columns} columns, but d = {d}.")
        if rows < max(m):
            raise ValueError(f"m = {max(m)} exceeds the {rows} rows of the ensemble's matrix.")
    return ensemble
