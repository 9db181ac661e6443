"""The static shape of a sweep's program: to which sizes its trials are padded."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax

from jplo._fitting.support import capacity_for, is_factored
from jplo._foundations.metrics import largest_sought_sparsity
from jplo._foundations.pytree import pytree, static, with_fields
from jplo._methods.projections.method import Tuning as ProjectionTuning
from jplo._methods.protocol import Traits
from jplo._methods.space import MOST_ROWS_FOR_SEVERAL_STARTS
from jplo._operators.coded_diffraction import DENSE_BELOW
from jplo._operators.dense import Dense
from jplo._solve.padding import round_up_k
from jplo._sweeps.ensembles import Ensemble, Gaussian, RandomMasks, Sampler


class _Tuning(NamedTuple):
    """Coarser heights let more grids share a program, and waste more work on padding."""

    least_step: int = 32
    heights_per_octave: int = 4
    transition: float = 2.0
    """Failures, which take most of the time, end near m = this · k · (1 + log(d/k))."""
    least_split: int = 96
    """Below this height, a second size class would not repay its compiling."""


_TUNING = _Tuning()


class Group(NamedTuple):
    """Trials that are drawn, rescaled and scored by the same code. Most sweeps have one."""

    heights: tuple[int, ...]
    """Of its one or two size classes, rising. The method sees the first that holds a trial."""
    exact_m: tuple[int, ...] = ()
    """For a sampler, each m at which it is called."""


class Band(NamedTuple):
    """The trials whose k is at most `max_k`, and above the last band's. Most sweeps have one."""

    max_k: int
    groups: tuple[Group, ...]


@pytree
class Layout:
    """All that is static about the program."""

    d: int = static()
    is_complex: bool = static()
    tell_k: bool = static()
    tell_noise: bool = static()
    lanes: int | None = static()
    """None leaves them to the method, the size class and the device."""
    devices: tuple[Any, ...] = static()
    bands: tuple[Band, ...] = static(())
    """They depend on the method: see `with_bands`."""

    @property
    def problem_size(self) -> int:
        """The entries of the largest A."""
        return self.bands[-1].groups[-1].heights[-1] * self.d

    def bound_on_k(self, max_k: int, height: int, traits: Traits) -> int:
        """The static bound that the method gets, in a band and at a height."""
        if self.tell_k:
            return min(max_k, height)
        return largest_sought_sparsity(height, self.d, self.is_complex, traits.may_be_dense(self.d))


def _round_up(m: float) -> int:
    octave = 1 << (math.ceil(m).bit_length() - 1)
    step = max(octave // _TUNING.heights_per_octave, _TUNING.least_step)
    return math.ceil(m / step) * step


def _heights(m: Sequence[int], top: int, d: int, max_k: int, block: int) -> tuple[int, ...]:
    transition = _TUNING.transition * max_k * (1 + math.log(d / max_k))
    for aim in (min(transition, top / 2), top / 2):
        low = math.ceil(_round_up(max(aim - _TUNING.least_step / 2, 1)) / block) * block
        if top >= _TUNING.least_split and min(m) <= low < max(m):
            return low, top
    return (top,)


def own_height(m: int, ensemble: Ensemble, d: int) -> int:
    """The rows of a trial in a sweep of its m alone."""
    if isinstance(ensemble, RandomMasks):
        return math.ceil(m / d) * d
    return m if isinstance(ensemble, Sampler) else _round_up(m)


def _returns_operators(ensemble: Ensemble, m: Sequence[int], d: int) -> bool:
    def drawn(one: int) -> Any:
        return jax.eval_shape(lambda: ensemble.draw(jax.random.key(0), one, d, False))

    return isinstance(ensemble, Sampler) and not all(isinstance(drawn(one), Dense) for one in m)


def with_bands(
    layout: Layout, m: Sequence[int], k: Sequence[int], ensemble: Ensemble, traits: Traits
) -> Layout:
    """Trials share a shape only where the solver makes the same choices as in their own shapes."""
    d, each_m, is_masks = layout.d, sorted(set(m)), isinstance(ensemble, RandomMasks)
    each_k = sorted({round_up_k(one, d) for one in (k if layout.tell_k else [max(k)])})
    takes_no_padding = traits.projects or _returns_operators(ensemble, each_m, d)
    may_be_fourier_like = not (is_masks or isinstance(ensemble, Gaussian))

    def choices(one: int, max_k: int) -> Hashable:
        """Every choice that the solver makes by a shape, where `m` and `k` should have decided."""
        height = own_height(one, ensemble, d)
        is_matrix = not is_masks or height * d <= DENSE_BELOW
        entries = capacity_for(layout.bound_on_k(max_k, height, traits), d)
        probes = may_be_fourier_like and traits.tries_frame(height, d, each_k[-1] * layout.tell_k)
        return (
            takes_no_padding and height,
            is_matrix,
            is_matrix and traits.refines and is_factored(height, entries, d, layout.is_complex),
            is_matrix or height <= MOST_ROWS_FOR_SEVERAL_STARTS,
            probes,
            probes and height <= ProjectionTuning().small_up_to,
        )

    def group(run: list[int], max_k: int) -> Group:
        heights = _heights(run, own_height(run[-1], ensemble, d), d, max_k, d if is_masks else 1)
        return Group(heights, tuple(run) if isinstance(ensemble, Sampler) else ())

    def band(max_k: int) -> Band:
        runs = itertools.groupby(each_m, lambda one: choices(one, max_k))
        return Band(max_k, tuple(group(list(run), max_k) for _, run in runs))

    alike = itertools.groupby(each_k, lambda max_k: [choices(one, max_k) for one in each_m])
    return with_fields(layout, bands=tuple(band(max(bounds)) for _, bounds in alike))
