"""The one compiled program that solves a table of trials."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import standard_numerics
from jplo._foundations.metrics import largest_unique_sparsity, relative_error
from jplo._foundations.pytree import cast_floats
from jplo._methods.protocol import Estimate, Method
from jplo._solve.data import Data
from jplo._solve.pipeline import conclude_briefly, prepare
from jplo._sweeps.ensembles import Ensemble, RandomMasks, Sampler
from jplo._sweeps.scheduler import Job, deal_out, schedule
from jplo._sweeps.trials import Cell, draw


class Outcome(NamedTuple):
    """What a sweep keeps of a trial."""

    error: Any
    residual: Any
    iterations: Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that is static about the program."""

    d: int
    is_complex: bool
    heights: tuple[int, ...]
    """The size classes, rising. A trial is padded to the first that holds it."""
    max_k: int
    tell_k: bool
    tell_noise: bool
    lanes: int
    devices: tuple[Any, ...]


def _round_up(m: int) -> int:
    """The next of a few sizes, so that similar grids share a program."""
    power = max(32, 1 << (m - 1).bit_length())
    return power if power <= 256 else math.ceil(m / (power // 8)) * (power // 8)


def size_classes(m: Sequence[int], ensemble: Ensemble, d: int) -> tuple[int, ...]:
    """At most three padded heights for these m. Each one more costs seconds of compiling."""
    if isinstance(ensemble, Sampler):
        return tuple(sorted(set(m)))
    top = _round_up(max(m))
    bottom = max(32, top // 8)
    heights = [top, 16 * math.ceil(math.sqrt(bottom * top) / 16), bottom]
    heights = sorted(set(heights if len(m) > 2 else heights[: len(m)]))
    if isinstance(ensemble, RandomMasks):
        heights = sorted({d * math.ceil(min(height, max(m)) / d) for height in heights})
    if top > 64:
        heights = sorted({min(height for height in heights if height >= one) for one in m})
    return tuple(heights)


def round_up_k(k: int, d: int) -> int:
    """A static bound on k, from a few values, so that similar grids share a program."""
    bound = 6
    while bound < k:
        bound = bound * 2 if bound < 24 else math.ceil(bound * 1.25)
    return min(bound, d)


@functools.partial(jax.jit, static_argnames="layout")
@standard_numerics
def solve_table(
    key: Array, ensemble: Ensemble, method: Method, table: Cell, layout: Layout
) -> Outcome:
    """Draw and solve each trial of `table`, whose rows rise in m. Rows with m = 0 are skipped."""
    real = jax.dtypes.canonicalize_dtype(float)
    shared = key, ensemble, cast_floats(method, real)
    work = functools.partial(_solve_share, layout=layout)
    return deal_out(work, jax.lax.stop_gradient(shared), table, layout.devices)


def _solve_share(
    shared: tuple[Array, Ensemble, Method], dealt: tuple[Cell, Array], layout: Layout
) -> Outcome:
    (key, ensemble, method), (table, is_real) = shared, dealt
    d, is_complex = layout.d, layout.is_complex

    def load(number: Array, height: int) -> Job:
        cell = jax.tree.map(lambda column: column[number], table)
        trial = draw(key, ensemble, cell, height, d, is_complex)
        max_k = min(layout.max_k, height)
        if not layout.tell_k:
            max_k = largest_unique_sparsity(height, d, is_complex)
        data = Data(
            operator=trial.A,
            measurements=trial.b,
            weights=(jnp.arange(len(trial.b)) < cell.m).astype(trial.b.dtype),
            k=jnp.minimum(cell.k, cell.m) if layout.tell_k else jnp.int32(max_k),
            k_is_given=jnp.array(layout.tell_k),
            noise=trial.noise * layout.tell_noise,
            noise_is_given=jnp.array(layout.tell_noise),
            start=None,
            max_k=max_k,
            is_complex=is_complex,
        )
        # The true x travels beside the problem, to score the answer. No method is handed it.
        return Job(prepare(data, method), trial.key, trial.x)

    def finish(job: Job, estimate: Estimate) -> Outcome:
        is_noiseless = table.snr_db is None and layout.tell_noise
        x, residual = conclude_briefly(job.prepared, method, estimate, is_noiseless)
        iterations = jnp.asarray(estimate.iterations, jnp.int32)
        return Outcome(relative_error(x, job.extra), residual, iterations)

    outputs: Any = len(is_real)
    lanes = min(layout.lanes, len(is_real))
    ends = [(is_real & (table.m <= h)).sum(dtype=jnp.int32) for h in (0, *layout.heights)]
    for height, first, stop in zip(layout.heights, ends, ends[1:], strict=False):
        load_padded = functools.partial(load, height=height)
        outputs = schedule(method, load_padded, finish, (first, stop), lanes, outputs)
    return outputs
