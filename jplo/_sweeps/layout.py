"""The static shape of a sweep's program: to which sizes its trials are padded."""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from jplo._foundations.data import Data
from jplo._foundations.identity import Recognised
from jplo._foundations.metrics import largest_sought_sparsity
from jplo._foundations.pytree import pytree, static, unchecked, with_fields
from jplo._methods.policy import policy_of
from jplo._methods.protocol import Method
from jplo._operators.base import Dense
from jplo._solve.devices import choose_lanes
from jplo._solve.inputs.padding import round_up_k, round_up_m
from jplo._sweeps.choices import choices_by_shape
from jplo._sweeps.ensembles import Ensemble, RandomMasks, Sampler, is_random, placeholder
from jplo._sweeps.problems import OwnProblem

_TRANSITION = 2.0
"""Failures, which take most of the time, end near m = this · k · (1 + log(d/k))."""
_LEAST_SPLIT = 96
"""Below this height, a second size class would not repay its compiling."""
_SPLIT_SLACK = 16
"""Rows by which the lower size class may end short of the transition."""


class Group(NamedTuple):
    """Trials that are drawn, rescaled and scored by the same code. Most sweeps have one."""

    heights: tuple[int, ...]
    """Of its one or two size classes, rising. The method sees the first that holds a trial."""
    exact_m: tuple[int, ...] = ()
    """For a caller's sampler or problem, each m at which it is called."""
    max_k: int = 0
    """A trial belongs to the first group that holds its k and its m."""
    exact_k: tuple[int, ...] = ()
    """For a caller's problem, each k at which it is called."""
    scored_m: tuple[int, ...] = ()
    """For metrics that read A or b, each m at which they are called."""


@pytree
class Layout:
    """All that is static about the program."""

    d: int = static()
    is_complex: bool = static()
    tell_k: bool = static(True)
    tell_noise: bool = static(True)
    lanes: int | None = static(None)
    """None leaves them to the device, which on a cluster is the worker's."""
    devices: tuple[Any, ...] = static(())
    groups: tuple[Group, ...] = static(())
    """They depend on the method: see `with_groups`."""
    metrics: Recognised | None = static(None)
    metric_types: tuple[tuple[str, tuple[int, ...], str], ...] = static(())
    """The name, shape and dtype of each metric."""

    @property
    def problem_size(self) -> int:
        """The entries of the largest A."""
        return self.groups[-1].heights[-1] * self.d

    @property
    def lanes_each(self) -> int:
        """How many trials a device steps at once."""
        return choose_lanes(self.lanes, self.devices[0].platform)

    def bound_on_k(self, max_k: int, height: int, method: Method) -> int:
        """The static bound that the method gets, in a group and at a height."""
        if self.tell_k:
            return min(max_k, height)
        return largest_sought_sparsity(
            height, self.d, self.is_complex, self.d >= policy_of(method).dense_from
        )


def _heights(m: Sequence[int], top: int, d: int, max_k: int, block: int) -> tuple[int, ...]:
    transition = _TRANSITION * max_k * (1 + math.log(d / max_k))
    for aim in (min(transition, top / 2), top / 2):
        low = round_up_m(max(math.ceil(aim) - _SPLIT_SLACK, 1), for_sweep=True)
        low = math.ceil(low / block) * block
        if top >= _LEAST_SPLIT and min(m) <= low < max(m):
            return low, top
    return (top,)


def own_height(m: int, ensemble: Ensemble, d: int) -> int:
    """The rows of a trial in a sweep of its m alone."""
    if isinstance(ensemble, RandomMasks):
        return math.ceil(m / d) * d
    return m if isinstance(ensemble, Sampler | OwnProblem) else round_up_m(m, for_sweep=True)


def with_groups(
    layout: Layout, m: Sequence[int], k: Sequence[int], ensemble: Ensemble, method: Method
) -> Layout:
    """Trials share a shape only where the solver makes the same choices as in their own shapes."""
    d, each_m, is_masks = layout.d, sorted(set(m)), isinstance(ensemble, RandomMasks)
    bounds = {one: round_up_k(one if layout.tell_k else max(k), d) for one in sorted(k)}
    each_k, is_own = sorted(set(bounds.values())), isinstance(ensemble, OwnProblem)

    @functools.cache
    def choices_at(height: int, max_k: int) -> Hashable:
        operator = placeholder(ensemble, height, d)
        bound = layout.bound_on_k(max_k, height, method)
        shapes = unchecked(
            Data,
            operator=operator,
            max_k=bound,
            seeks_k=not layout.tell_k,
            is_complex=layout.is_complex,
            is_random=is_random(ensemble),
        )
        can_be_padded = is_masks or isinstance(operator, Dense) and getattr(ensemble, "dtype", True)
        return choices_by_shape(method, shapes, each_k[-1]), 0 if can_be_padded else height

    def choices(one: int, max_k: int) -> Hashable:
        return choices_at(own_height(one, ensemble, d), max_k)

    def group(run: tuple[int, ...], alike: list[int]) -> Group:
        top, max_k = own_height(run[-1], ensemble, d), alike[-1]
        return Group(
            heights=_heights(run, top, d, max_k, d if is_masks else 1),
            exact_m=run * (is_own or isinstance(ensemble, Sampler)),
            max_k=max_k,
            exact_k=tuple(one for one in bounds if is_own and bounds[one] in alike),
            scored_m=run * (layout.metrics is not None),
        )

    groups = []
    for _, same in itertools.groupby(each_k, lambda k: [choices(one, k) for one in each_m]):
        alike = list(same)
        runs = itertools.groupby(each_m, functools.partial(choices, max_k=alike[-1]))
        groups += [group(tuple(run), alike) for _, run in runs]
    return with_fields(layout, groups=tuple(groups))
