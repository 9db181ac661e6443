"""Other signals, as sparse, that give the same intensities."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._fitting.pursuit import Fit
from jplo._fitting.support import Support, fetch
from jplo._foundations.hashing import fixed_probes
from jplo._foundations.metrics import RECOVERY_ERROR
from jplo._foundations.numerics import abs2, divide, fix_phase, norm, phase, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._operators.blocked import Blocked
from jplo._operators.structure import intensities_of, product_on_nonzeros

_ALIKE = 1e-5
"""Intensities that differ by a smaller share are the same."""
_PARALLEL_ROUNDINGS = 20.0


def has_twin(support: Support, fit: Fit) -> Array:
    """Whether a symmetry of A, of the kinds that often occur, gives another x the same data."""
    symmetries, x = support.problem.measured.symmetries, fit.x * support.problem.relative_unit
    found = jnp.asarray(symmetries.has_many_answers(fit.x))
    if twins := symmetries.twins(x):
        found |= _is_symmetric(support.problem, fit, x, jnp.stack(twins))
    if support.columns is not None:
        found |= _has_free_sign(support, support.columns, fit)
        if support.is_direct:
            found |= _has_parallel_column(support, support.columns, fit)
    return found


def _is_symmetric(problem: ScaledProblem, fit: Fit, x: Array, rivals: Array) -> Array:
    """Whether a rival differs from x, and yet fits alike. Both have the caller's shape."""
    if jnp.iscomplexobj(rivals) and not problem.is_complex:
        rivals = jax.vmap(fix_phase)(rivals)
    rivals = problem.to_field(rivals)
    balanced, operator = rivals * divide(1, problem.relative_unit), problem.operator
    if isinstance(operator, Blocked):
        fields = lax.map(lambda v: product_on_nonzeros(operator, v, problem.max_k)(v), balanced)
        gaps = abs2(fields) - abs2(fit.z)
    else:
        gaps = intensities_of(operator, balanced) - abs2(fit.z)
    fits_alike = abs2(gaps).sum(1) <= (_ALIKE * norm(abs2(fit.z))) ** 2
    turns = phase((rivals.conj() * x).sum(1, keepdims=True))
    differs = abs2(turns * rivals - x).sum(1) > RECOVERY_ERROR**2 * abs2(x).sum()
    return (fits_alike & differs).any()


def _has_free_sign(support: Support, columns: Array, fit: Fit) -> Array:
    """One entry's sign is free if no row mixes it with the others."""
    own = columns * fit.x[support.indices]
    mixing = jnp.abs((own.conj() * (fit.z[:, None] - own)).real).sum(0)
    is_loose = mixing <= _ALIKE * sqrt(abs2(own).sum(0)) * norm(fit.z)
    return (is_loose & support.active).any() & (fit.size > 1)


def _has_parallel_column(support: Support, columns: Array, fit: Fit) -> Array:
    """An entry can move to any column that is parallel to its own.

    Balanced, such columns meet any probe alike. Only the one that is most alike is fetched.
    """
    problem = support.problem
    echoes = jnp.abs(problem.operator.adjoint(fixed_probes(1, len(columns), problem.m.dtype)[0]))
    gaps = jnp.where(fit.x == 0, jnp.abs(echoes[support.indices, None] - echoes), jnp.inf)
    nearest = lax.argmin(gaps, 1, jnp.uint32)
    others = (fit.x[nearest] == 0) * fetch(problem, nearest)
    nearly = 1 - _PARALLEL_ROUNDINGS * jnp.finfo(columns.dtype).eps
    bounds = nearly * abs2(columns).sum(0) * abs2(others).sum(0)
    return ((abs2((columns.conj() * others).sum(0)) > bounds) & support.active).any()
