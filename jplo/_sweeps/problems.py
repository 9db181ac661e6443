"""A trial, and a caller's function that draws whole ones."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import standard_numerics
from jplo._foundations.identity import Recognised
from jplo._foundations.pytree import cast_floats, field_dtype, pytree, static, with_fields
from jplo._operators.base import Dense
from jplo._solve.inputs.convert import as_key, as_operator
from jplo._sweeps.threefry import usual_randomness


class Trial(NamedTuple):
    """One trial of a sweep.

    Attributes:
        A: its matrix, or its operator.
        b: its intensities.
        x: the true signal. A built-in one has norm 1. From a `problem` of your own it may be
            d × r, for r modes whose intensities add.
        noise: the standard deviation of the noise in b, or for noise="amplitude" in √b.
            For counts, its root mean square. A `problem` may give one for each row, or None.
        key: the key that the sweep gives the method.
    """

    A: Any
    b: Array
    x: Array
    noise: Any
    key: Any


def padded(trial: Trial, height: int) -> Trial:
    """With rows of zeros up to this height. Only a matrix may need any."""

    def pad(rows: Any) -> Any:
        return jnp.pad(rows, [(0, height - len(rows))] + [(0, 0)] * (rows.ndim - 1))

    if height == len(trial.b):
        return trial
    noise = pad(trial.noise) if getattr(trial.noise, "ndim", 0) else trial.noise
    return trial._replace(A=Dense(pad(trial.A.matrix)), b=pad(trial.b), noise=noise)


def unpadded(trial: Trial, m: int) -> Trial:
    """With its first m rows only, and a plain matrix unless A is an operator of that height."""
    if isinstance(trial.A, Dense) or trial.A.shape[0] != m:
        noise = trial.noise[:m] if getattr(trial.noise, "ndim", 0) else trial.noise
        return trial._replace(A=trial.A.to_dense()[:m], b=trial.b[:m], noise=noise)
    return trial


def _checked(trial: Any, key: Array, d: int, m: int, is_complex: bool) -> Trial:
    """What the caller's function returned, in the sweep's types."""
    if not isinstance(trial, Trial):
        raise TypeError(
            f"problem must return jplo.Trial(A, b, x, noise, key), not a {type(trial).__name__}."
        )
    A, b, x = as_operator(trial.A), jnp.asarray(trial.b), jnp.asarray(trial.x)
    x, real = x.ravel() if x.size == d else x, jax.dtypes.canonicalize_dtype(float)
    noise = None if trial.noise is None else jnp.ravel(jnp.asarray(trial.noise, real)).squeeze()
    faults = {
        f"A of shape {A.shape}": A.shape != (m, d),
        f"b of shape {b.shape}": b.size != m,
        "a complex b": jnp.iscomplexobj(b),
        f"x of shape {x.shape}": x.shape[:1] != (d,) or x.ndim > 2,
        f"noise of shape {getattr(noise, 'shape', ())}": getattr(noise, "size", 1) not in (1, m),
        'a complex x, which needs field="complex"': jnp.iscomplexobj(x) and not is_complex,
    }
    if any(faults.values()):
        found = " and ".join(fault for fault, holds in faults.items() if holds)
        raise ValueError(f"problem was asked for m = {m} and d = {d}, but returned {found}.")
    key = jax.random.fold_in(key, m) if trial.key is None else as_key(trial.key)
    x = x.astype(field_dtype(real, is_complex))
    return Trial(cast_floats(A, real), b.ravel().astype(real), x, noise, key)


@pytree
class OwnProblem:
    """A caller's `function(key, d, m, k, snr_db, **keywords)`. It is called at each m and k."""

    traced: dict[str, Any]
    """The keywords that are floats."""
    fixed: tuple[tuple[str, Any], ...] = static()
    function: Recognised = static()
    dtype: str | None = static(None)
    """That of its matrices; None if it draws operators, which cannot be padded."""

    @usual_randomness()
    @standard_numerics
    def recognised(
        self, d: int, m: Sequence[int], k: Sequence[int], snr_db: Any, is_complex: bool
    ) -> "OwnProblem":
        """Checked at each of these m and k, and equal to another only if it draws the same."""

        def traced(m: int, k: int) -> tuple[Any, Trial]:
            def use(key: Array, snr_db: Any, problem: OwnProblem) -> tuple[Trial, Array]:
                trial = problem.draw(key, d, m, k, snr_db, is_complex)
                # Applied, since an operator's arrays alone do not show what it does.
                return trial, trial.A.apply(jnp.ones(d))

            key = jax.eval_shape(jax.random.key, 0)
            jaxpr, (trial, _) = jax.make_jaxpr(use, return_shape=True)(key, snr_db, self)
            return jaxpr, trial

        cells = itertools.product(sorted(set(m)), sorted(set(k)))
        jaxprs, trials = zip(*itertools.starmap(traced, cells), strict=True)
        dtypes = list({str(t.A.dtype) if isinstance(t.A, Dense) else None for t in trials})
        function = Recognised.of(self.function.function, list(jaxprs))
        return with_fields(self, function=function, dtype=None if dtypes[1:] else dtypes[0])

    def draw(self, key: Array, d: int, m: int, k: int, snr_db: Any, is_complex: bool) -> Trial:
        """One trial, with m rows. An SNR of None is passed on as infinity."""
        keywords = {n: jnp.asarray(v, float) for n, v in self.traced.items()} | dict(self.fixed)
        snr_db = math.inf if snr_db is None else jnp.asarray(snr_db, float)
        trial = self.function.function(key, d, m, k, snr_db, **keywords)
        return _checked(trial, key, d, m, is_complex)


def own_problem(function: Callable[..., Trial], keywords: dict[str, Any]) -> OwnProblem:
    """Floats and traced values among the keywords are traced. The others are static."""
    if not callable(function):
        raise TypeError(f"problem must be a function (key, d, m, k, snr_db), not {function!r}.")
    fixed = {n: v for n, v in keywords.items() if isinstance(v, int | str | None)}
    traced = {name: value for name, value in keywords.items() if name not in fixed}
    return OwnProblem(traced, tuple(sorted(fixed.items())), Recognised(function, None))
