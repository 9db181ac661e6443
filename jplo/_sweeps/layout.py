"""The static shape of a sweep's program: to which heights its trials are padded."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jplo._foundations.pytree import pytree, static
from jplo._operators.coded_diffraction import DENSE_BELOW
from jplo._operators.dense import Dense
from jplo._sweeps.ensembles import Ensemble, RandomMasks, Sampler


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


@pytree
class Layout:
    """All that is static about the program."""

    d: int = static()
    is_complex: bool = static()
    groups: tuple[Group, ...] = static()
    max_k: int = static()
    tell_k: bool = static()
    tell_noise: bool = static()
    lanes: int | None = static()
    """None leaves them to the method, the size class and the device."""
    devices: tuple[Any, ...] = static()

    @property
    def problem_size(self) -> int:
        """The entries of the largest A."""
        return self.groups[-1].heights[-1] * self.d


def _round_up(m: float) -> int:
    octave = 1 << (math.ceil(m).bit_length() - 1)
    step = max(octave // _TUNING.heights_per_octave, _TUNING.least_step)
    return math.ceil(m / step) * step


def _heights(m: Sequence[int], top: int, d: int, max_k: int, block: int = 1) -> tuple[int, ...]:
    transition = _TUNING.transition * max_k * (1 + math.log(d / max_k))
    for aim in (min(transition, top / 2), top / 2):
        low = math.ceil(_round_up(max(aim - _TUNING.least_step / 2, 1)) / block) * block
        if top >= _TUNING.least_split and min(m) <= low < max(m):
            return low, top
    return (top,)


def groups_for(m: Sequence[int], ensemble: Ensemble, d: int, max_k: int) -> tuple[Group, ...]:
    """How the trials of these m are padded, by rising height."""
    each = sorted(set(m))
    if isinstance(ensemble, RandomMasks):
        # Whole patterns; and the few that are solved as a matrix apart from the rest.
        limit = DENSE_BELOW // d**2 * d
        parts = [one for one in each if one <= limit], [one for one in each if one > limit]
        tops = [(part, math.ceil(part[-1] / d) * d) for part in parts if part]
        return tuple(Group(_heights(part, top, d, max_k, d)) for part, top in tops)
    if not isinstance(ensemble, Sampler):
        return (Group(_heights(each, _round_up(each[-1]), d, max_k)),)

    def is_matrix(one: int) -> bool:
        drawn = jax.eval_shape(lambda: ensemble.draw(jax.random.key(0), one, d, False))
        return isinstance(drawn, Dense)

    if all(map(is_matrix, each)):
        return (Group(_heights(each, each[-1], d, max_k), tuple(each)),)
    return tuple(Group((one,), (one,)) for one in each)
