"""A concrete call of `solve`, made ready; and the last few, kept for the next A and b.

Checking arguments and finding their programs takes Python a third as long as a small solve.
"""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import Solution
from jplo._methods.protocol import Method, Traits
from jplo._operators.dense import unchecked_dense
from jplo._solve.compiling.mappings import when_crowded
from jplo._solve.compiling.options import SMALL_UP_TO
from jplo._solve.compiling.programs import settings_in_force
from jplo._solve.compiling.rows import Performance, performance_for, runs_in_stages
from jplo._solve.data import Data, Seed
from jplo._solve.driver import solve_hopefully, solve_in_turn
from jplo._solve.padding import pad_rows, with_rounded_m

_MOST_KEPT = 32
_PLAIN_TYPES = frozenset({type(None), bool, int, float, str})
_kept: collections.OrderedDict[Hashable, "Call"] = collections.OrderedDict()
_keeping = threading.Lock()
when_crowded(_kept.clear)


class Call(NamedTuple):
    """A driver, its programs and its arguments."""

    driver: Callable[..., Solution]
    performance: Performance
    expects_misfit: bool
    data: Data
    others: tuple[Method, Traits, Seed]

    @classmethod
    def of(cls, data: Data, method: Method, traits: Traits, seed: Seed) -> "Call":
        """The call for checked, concrete arguments."""
        data = with_rounded_m(data) if traits.takes_padding else data
        is_noisy = data.is_poisson or bool(data.noise_is_given and np.any(np.asarray(data.noise)))
        expects_misfit = is_noisy or data.robust or data.background or not traits.refines
        is_hopeful = not expects_misfit and data.problem_size <= SMALL_UP_TO
        driver = solve_hopefully if is_hopeful else solve_in_turn
        others = method, traits, seed
        return cls(driver, performance_for(driver, (data, others)), expects_misfit, data, others)

    def run(self, data: Data) -> Solution:
        """Solve `data`, which is the call's own or of its kind."""
        start = self.performance.start
        return start(self.driver, data, *self.others, expects_more=self.expects_misfit)


def kind_of_call(A: Any, b: Any, options: tuple[Any, ...]) -> Hashable | None:
    """What calls share that differ only in the values of a small NumPy A and b. Else None."""
    types = tuple(map(type, options))
    is_plain = type(A) is type(b) is np.ndarray and _PLAIN_TYPES.issuperset(types)
    if not is_plain or A.size > SMALL_UP_TO or b.ndim != 1:
        return None
    return A.shape, A.dtype, b.shape, b.dtype, options, types, settings_in_force()


def keep(kind: Hashable, call: Call, A: np.ndarray, b: np.ndarray) -> None:
    """Remember a call without its A and b, if those needed no conversion."""
    data = call.data
    if data.is_decibel or (A.dtype, b.dtype) != (data.operator.dtype, data.measurements.dtype):
        return
    data = with_fields(data, operator=None, measurements=None)
    data, others = jax.device_put((data, call.others))
    with _keeping:
        _kept[kind] = call._replace(data=data, others=others)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)


def repeat(kind: Hashable | None, A: np.ndarray, b: np.ndarray) -> Solution | None:
    """The answer, if a call of this kind is kept, and these values need no closer look."""
    call = _kept.get(kind)
    # Any NaN or infinity spoils a sum of squares.
    if call is None or not np.vdot(A, A).real < np.inf > np.vdot(b, b) or not runs_in_stages(()):
        return None
    if call.data.weights.is_deleted():  # Some programs free memory by deleting every array.
        return None
    fields = {"operator": unchecked_dense(A), "measurements": b}
    fields |= pad_rows(fields, len(b), len(call.data.weights))
    return call.run(with_fields(call.data, **fields))
