"""Any linear JAX function as an operator."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from jplo._foundations.control import standard_numerics, varying
from jplo._foundations.numerics import norm
from jplo._foundations.pytree import field_dtype, pytree, static
from jplo._foundations.tracing import digest_of, is_key
from jplo._operators.base import Operator


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function without its arrays. Equal for one computation, so `jit` reuses code."""

    digest: str
    generators: tuple[Any, ...]
    """For each array, the generator whose key it holds, or None."""
    jaxpr: Any = dataclasses.field(compare=False)


def _with_numbers_apart(traced: Any) -> tuple[Any, list[Any]]:
    """A jaxpr of its constants and then x; and those constants, with each top-level float."""
    variables, values = list(traced.jaxpr.constvars), list(traced.consts)

    def as_variable(atom: Any) -> Any:
        is_float = jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
        if not (is_float and isinstance(atom, Literal) and np.isfinite(atom.val).all()):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, variables[-1].aval.dtype))
        return variables[-1]

    eqns = [eqn.replace(invars=list(map(as_variable, eqn.invars))) for eqn in traced.jaxpr.eqns]
    old = traced.jaxpr
    names = old.debug_info.with_unknown_names()
    return Jaxpr([], [*variables, *old.invars], old.outvars, eqns, old.effects, names), values


def _needs_values(error: BaseException | None) -> bool:
    """Whether it comes from turning a tracer into numbers, which NumPy may report as its own."""
    kinds = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
    return error is not None and (isinstance(error, kinds) or _needs_values(error.__cause__))


@pytree
class Function(Operator):
    """A linear JAX function as an operator, with its adjoint derived by transposition.

    Arrays and floats that the function closes over become leaves, so `grad` and `vmap` reach them.
    Those inside a nested `jit` are part of its code instead: new ones compile again.

    Args:
        function: `function(x, *parameters)`, linear in x. Its output is flattened in C order.
        signal_shape: the shape of the x that it takes, or its length.
        *parameters: further arguments. New values compile nothing.
        dtype: the dtype of x; by default JAX's own float.
    """

    arrays: tuple[Array, ...]
    program: _Program = static()

    def __init__(
        self,
        function: Callable[..., Array],
        signal_shape: int | tuple[int, ...],
        *parameters: Any,
        dtype: Any = None,
    ) -> None:
        d = int(math.prod(np.atleast_1d(signal_shape)))
        dtype = jax.dtypes.canonicalize_dtype(dtype or float)

        @jax.make_jaxpr
        def trace(x: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                return jnp.ravel(function(x.reshape(signal_shape), *parameters))

        try:
            traced = trace(jax.ShapeDtypeStruct((d,), dtype))
        except (TypeError, ValueError) as error:
            if not _needs_values(error):
                raise
            raise TypeError(
                "The function asks for the values of x, as NumPy and SciPy code does, but JAX only "
                "traces it. Write it with jax.numpy. Or wrap NumPy code in a SciPy LinearOperator, "
                "and pass that as A."
            ) from error
        if jnp.issubdtype(traced.out_avals[0].dtype, jnp.complexfloating):
            # One call then serves a complex x. Functions such as rfft refuse, and take two.
            with contextlib.suppress(TypeError, ValueError):
                traced = trace(jax.ShapeDtypeStruct((d,), field_dtype(dtype, True)))
        jaxpr, held = _with_numbers_apart(traced)
        generators = tuple(jax.random.key_impl(a) if is_key(a) else None for a in held)
        arrays = tuple(jax.random.key_data(a) if is_key(a) else jnp.asarray(a) for a in held)
        vars(self).update(arrays=arrays, program=_Program(digest_of([jaxpr]), generators, jaxpr))
        self._check_linear()

    def _check_linear(self) -> None:
        x, y = np.random.default_rng(0).standard_normal((2, self.shape[1])).astype(np.float32)
        whole, parts = self._call(x - 2 * y), self._call(x) - 2 * self._call(y)
        is_bent = norm(whole - parts) > 1e-3 * norm(parts)
        if not isinstance(is_bent, jax.core.Tracer) and is_bent:
            raise ValueError(
                "The function is not linear in x. Pass the map x → A x, without the modulus "
                "or an offset."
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
        jaxpr = self.program.jaxpr
        arrays = [
            array.astype(variable.aval.dtype)
            if generator is None
            else jax.random.wrap_key_data(array, impl=generator)
            for array, variable, generator in zip(
                self.arrays, jaxpr.invars[:-1], self.program.generators, strict=True
            )
        ]
        return jax.core.eval_jaxpr(jaxpr, [], *arrays, jnp.asarray(x, self._input.dtype))[0]

    def _transpose(self, y: Array) -> Array:
        example = varying(jnp.zeros(self._input.shape, self._input.dtype))
        return jax.linear_transpose(self._call, example)(varying(y.astype(self.dtype)))[0]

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
