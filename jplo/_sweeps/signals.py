"""Where a sweep's nonzeros come from."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import switch
from jplo._foundations.identity import Recognised
from jplo._foundations.numerics import largest_first, norm, phase
from jplo._foundations.pytree import cast_floats, field_dtype, pytree, static
from jplo._sweeps.ensembles import normal
from jplo._sweeps.threefry import for_drawing, usual_randomness

_FROM_GAUSSIANS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda values: values,
    "flat": phase,
    "decaying": lambda values: phase(values) / jnp.arange(1, len(values) + 1),
    "nonnegative": jnp.abs,
}
SIGNALS = tuple(_FROM_GAUSSIANS)


@pytree
class OwnSignal:
    """A caller's `function(key, k)`. It may use k in any way, so it is called at each."""

    function: Recognised = static()
    sparsities: tuple[int, ...] = static()

    def nonzeros(self, key: Array, k: int, is_complex: bool) -> Array:
        """Its k values, checked."""
        values = jnp.asarray(self.function.function(key, k))
        if values.shape != (k,):
            raise ValueError(
                f"The signal's function was asked for {k} nonzeros, but returned shape "
                f"{values.shape}."
            )
        if jnp.iscomplexobj(values) and not is_complex:
            raise ValueError('The signal\'s function returns complex values. Pass field="complex".')
        return values.astype(field_dtype(jax.dtypes.canonicalize_dtype(float), is_complex))


Signal = str | OwnSignal


def resolve_signal(signal: Any, k: Sequence[int], is_complex: bool) -> Signal:
    """The signal for a name or a function, for use at these k."""
    if callable(signal):
        each = tuple(sorted(set(k)))
        unchecked = OwnSignal(Recognised(signal, None), each)
        trace = jax.make_jaxpr(lambda n: unchecked.nonzeros(jax.random.key(0), n, is_complex), 0)
        with usual_randomness():
            return OwnSignal(Recognised.of(signal, list(map(trace, each))), each)
    if not isinstance(signal, str) or signal not in SIGNALS:
        raise ValueError(
            f"Unknown signal {signal!r}. Choose from {', '.join(SIGNALS)}, or pass a function "
            "(key, k) that returns the k nonzeros."
        )
    if signal == "nonnegative" and is_complex:
        raise ValueError('A non-negative signal is real. Pass field="real".')
    return signal


def draw_signal(
    support_key: Array, values_key: Array, signal: Signal, k: Any, d: int, is_complex: bool
) -> Array:
    """An x of norm 1, with k nonzeros in random places."""
    order = largest_first(jax.random.uniform(for_drawing(support_key), (d,), jnp.float32), d)
    if isinstance(signal, OwnSignal):
        each = signal.sparsities

        def padded(index: int) -> Array:
            values = signal.nonzeros(values_key, each[index], is_complex)
            return jnp.pad(values, (0, d - each[index]))

        values = switch((jnp.array(each) < k).sum(), padded, len(each))
    else:
        gaussians = normal(values_key, (d,), is_complex)
        values = _FROM_GAUSSIANS[signal](cast_floats(gaussians, jnp.result_type(float)))
    x = jnp.zeros_like(values).at[order].set(jnp.where(jnp.arange(d) < k, values, 0))
    return x / norm(x)
