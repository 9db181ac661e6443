"""Any linear JAX function as an operator."""

import contextlib
import dataclasses
import math
import pickle
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jplo._foundations.arrays import is_traced
from jplo._foundations.control import standard_numerics, varying
from jplo._foundations.identity import digest_of, is_key, is_literal
from jplo._foundations.numerics import norm
from jplo._foundations.pytree import field_dtype, pytree, static
from jplo._operators.base import Operator

_ONLY_REAL_LINEAR = (
    "The function is not linear over the complex numbers: f(i·x) is not i·f(x), as when it "
    "conjugates x or takes its real part."
)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function without its arrays. Equal for one computation, so `jit` reuses code."""

    digest: str
    generators: tuple[Any, ...]
    """For each array, the generator whose key it holds, or None."""
    jaxpr: Any = dataclasses.field(compare=False)
    source: tuple[Any, ...] | None = dataclasses.field(compare=False)
    """The arguments of `_trace`, unless they hold tracers. A jaxpr itself cannot be pickled."""

    def __deepcopy__(self, _: Any) -> "_Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.source is None:
            raise TypeError("A Function that was made from traced values cannot be pickled.")
        import cloudpickle  # Plain pickle refuses lambdas, and many of JAX's own functions.

        return _traced_again, (cloudpickle.dumps(self.source),)

    def call(self, arrays: Sequence[Any], x: Any) -> Array:
        """The function's flat result."""
        *variables, signal = self.jaxpr.invars
        values = [
            array.astype(variable.aval.dtype)
            if generator is None
            else jax.random.wrap_key_data(array, impl=generator)
            for array, variable, generator in zip(arrays, variables, self.generators, strict=True)
        ]
        return jax.core.eval_jaxpr(self.jaxpr, [], *values, jnp.asarray(x, signal.aval.dtype))[0]


def _with_numbers_apart(traced: Any) -> tuple[Any, list[Any]]:
    """A jaxpr of its constants and then x; and those constants, with each top-level float."""
    old, values = traced.jaxpr, list(traced.consts)
    variables = list(old.constvars)

    def as_variable(atom: Any) -> Any:
        is_float = jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
        if not (is_float and is_literal(atom) and np.isfinite(atom.val).all()):
            return atom
        variables.append(type(old.invars[0])(atom.aval))
        values.append(np.asarray(atom.val, variables[-1].aval.dtype))
        return variables[-1]

    eqns = [eqn.replace(invars=list(map(as_variable, eqn.invars))) for eqn in old.eqns]
    names = old.debug_info.with_unknown_names()
    return type(old)([], [*variables, *old.invars], old.outvars, eqns, old.effects, names), values


def _needs_values(error: BaseException | None) -> bool:
    """Whether it comes from turning a tracer into numbers, which NumPy may report as its own."""
    kinds = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
    return error is not None and (isinstance(error, kinds) or _needs_values(error.__cause__))


def _is_linear(program: _Program, arrays: Sequence[Array], factor: complex) -> bool:
    """Whether f(x + factor·y) = f(x) + factor·f(y). Random numbers stand in for traced arrays."""
    rng, signal = np.random.default_rng(0), program.jaxpr.invars[-1].aval
    x, y = rng.standard_normal((2, signal.size)).astype(np.float32)
    with jax.ensure_compile_time_eval():
        known = [
            rng.uniform(0.5, 1, a.shape).astype(a.dtype) if is_traced(a) else a for a in arrays
        ]
        whole, first, second = (program.call(known, v) for v in (x + factor * y, x, y))
        if is_traced(arrays):  # The stand-ins may make an offset that the true arrays do not.
            second -= program.call(known, 0 * y)
        return not norm(whole - first - factor * second) > 1e-3 * norm(whole)


@standard_numerics
def _trace(
    function: Callable[..., Array], signal_shape: Any, parameters: tuple[Any, ...], dtype: Any
) -> tuple[_Program, tuple[Array, ...]]:
    """The function for an x of exactly this dtype, and the arrays that it holds."""

    @jax.make_jaxpr
    def trace(x: Array) -> Array:
        return jnp.ravel(function(x.reshape(signal_shape), *parameters))

    d = int(math.prod(np.atleast_1d(signal_shape)))
    try:
        traced = trace(jax.ShapeDtypeStruct((d,), jax.dtypes.canonicalize_dtype(dtype)))
    except (TypeError, ValueError) as error:
        if not _needs_values(error):
            raise
        raise TypeError(
            "The function asks for the values of x, as NumPy and SciPy code does, but JAX only "
            "traces it. Write it with jax.numpy. Or wrap NumPy code in a SciPy LinearOperator, "
            "and pass that as A."
        ) from error
    jaxpr, held = _with_numbers_apart(traced)
    generators = tuple(jax.random.key_impl(a) if is_key(a) else None for a in held)
    with jax.ensure_compile_time_eval():
        arrays = tuple(jax.random.key_data(a) if is_key(a) else jnp.asarray(a) for a in held)
    source = None if is_traced((held, parameters)) else (function, signal_shape, parameters, dtype)
    return _Program(digest_of([jaxpr]), generators, jaxpr, source), arrays


# Pickles name this function.
def _traced_again(source: bytes) -> _Program:
    return _trace(*pickle.loads(source))[0]


@pytree
class Function(Operator):
    """A linear JAX function as an operator, with its adjoint derived by differentiation.

    Arrays and floats that the function closes over become leaves, so `grad` and `vmap` reach them.
    Those inside a nested `jit` are part of its code instead: new ones compile again.
    It can be copied and pickled, with the function and its parameters.

    Args:
        function: `function(x, *parameters)`, linear in x. Its output is flattened in C order.
        signal_shape: the shape of the x that it takes, or its length.
        *parameters: further arguments. New values compile nothing.
        dtype: the dtype of x; by default JAX's own float. If it is complex, the function must be
            linear over the complex numbers. If it is real, A x for complex x is A Re x + i·A Im x.

    Example:
        >>> import jax.numpy as jnp, jplo
        >>> jplo.Function(lambda x: jnp.fft.fft(x, 16), 8).shape
        (16, 8)
    """

    arrays: tuple[Array, ...]
    program: _Program = static()

    dense_below: ClassVar[float] = 2**19  # Most are transforms, far cheaper than their matrix.

    def __init__(
        self,
        function: Callable[..., Array],
        signal_shape: int | tuple[int, ...],
        *parameters: Any,
        dtype: Any = None,
    ) -> None:
        real_or_given = jax.dtypes.canonicalize_dtype(dtype or float)
        program, arrays = _trace(function, signal_shape, parameters, real_or_given)
        if not _is_linear(program, arrays, -2):
            raise ValueError(
                "The function is not linear in x. Pass the map x → A x, without the modulus "
                "or an offset."
            )
        vars(self).update(arrays=arrays, program=program)
        if real_or_given.kind == "c":
            if not _is_linear(program, arrays, 1j):
                raise ValueError(f"{_ONLY_REAL_LINEAR} If x is real, pass a real dtype.")
        elif jnp.issubdtype(self.dtype, jnp.complexfloating):
            # One call then serves a complex x. Functions such as rfft refuse, and take two.
            with contextlib.suppress(TypeError, ValueError):
                as_complex = field_dtype(real_or_given, True)
                program, arrays = _trace(function, signal_shape, parameters, as_complex)
            if program is self.program or _is_linear(program, arrays, 1j):
                vars(self).update(arrays=arrays, program=program)
            elif dtype is None:
                warnings.warn(
                    f"{_ONLY_REAL_LINEAR} Only its values for real x are used.", stacklevel=2
                )

    @property
    def _input(self) -> Any:
        return self.program.jaxpr.invars[-1].aval

    @property
    def shape(self) -> tuple[int, int]:
        return self.program.jaxpr.outvars[0].aval.size, self._input.size

    @property
    def dtype(self) -> Any:
        return self.program.jaxpr.outvars[0].aval.dtype

    def _call(self, x: Any) -> Array:
        return self.program.call(self.arrays, x)

    def _transpose(self, y: Array) -> Array:
        example = varying(jnp.ones(self._input.shape, self._input.dtype))
        # `linear_transpose` refuses some linear steps, such as `.at[indices].set(x)`.
        return jax.vjp(self._call, example)[1](varying(y.astype(self.dtype)))[0]

    @standard_numerics
    def apply(self, x: Array) -> Array:
        return self._extend(self._call, x, jnp.issubdtype(self._input.dtype, jnp.complexfloating))

    @standard_numerics
    def adjoint(self, y: Array) -> Array:
        is_complex = jnp.issubdtype(self.dtype, jnp.complexfloating)
        if is_complex and self._input.dtype != self.dtype:
            # Transposing a map on real inputs gives only the real part of Aᵀy.
            real, imaginary = (self._extend(self._transpose, c * y.conj(), True) for c in (1, 1j))
            return real + 1j * imaginary
        return self._extend(self._transpose, y.conj(), is_complex).conj()

    @staticmethod
    def _extend(function: Callable[[Array], Array], x: Array, takes_complex: bool) -> Array:
        """Apply `function` along the last axis of x, real or complex, in the precision of x."""
        mapped = jnp.vectorize(function, signature="(a)->(b)")
        split = jnp.iscomplexobj(x) and not takes_complex
        y = mapped(x.real) + 1j * mapped(x.imag) if split else mapped(x)
        real_dtype = jnp.finfo(jnp.result_type(x, 1.0)).dtype
        return y.astype(field_dtype(real_dtype, jnp.iscomplexobj(y)))
