"""The projection method: chains that go on from round to round, and are refined now and then."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jplo._fitting.evidence import CONVINCING, noise_shows
from jplo._foundations.control import select
from jplo._foundations.data import Data
from jplo._foundations.hashing import random_signals
from jplo._foundations.numerics import abs2, divide, sqrt
from jplo._foundations.problem import ScaledProblem
from jplo._foundations.pytree import field_dtype, option, pytree, with_fields
from jplo._imaging.frames import Framed, framed
from jplo._imaging.reflect import Chains, reflect
from jplo._imaging.sharpening import is_periodic, sharpening
from jplo._methods.policy import Policy
from jplo._methods.rounds import Proposal, Round, RoundsState, Search
from jplo._methods.space import Space


class Tuning(NamedTuple):
    """The constants of `Projections`, for small frames, for a given sparse x, and for the rest."""

    sparse_relaxation: float = 0.5
    dense_relaxation: float = 0.8
    """β. Higher explores faster, and stays less close to a noisy answer."""
    flat_start_noise: float = 0.02

    # Refining a small problem costs only a few steps, and finds x long before the gap shows it.
    small_up_to: int = 256
    small_chains: int = 16
    small_relaxation: float = 0.7

    steps: int = 50
    sparse_rounds: int = 400
    dense_rounds: int = 128
    sharpened_share: float = 0.6
    first_crystal_steps: int = 15
    """In its first two rounds. An easy crystal is solved so soon that the gap's peak is missed."""
    fallen: float = 0.7
    """Of its peak: a squared gap below this marks a sparse answer, with noise or without."""
    settled: float = 0.9
    """Of the last round's: above this it has stopped falling."""
    exact_gap: float = 1e-9
    patience: float = 0.25
    """The share of the rounds for which a fit must stand, where the data show noise."""


class Memory(NamedTuple):
    """The chains, and the course of the best one's squared gap."""

    chains: Chains
    peak: Array
    refined_at: Array
    has_fallen: Array
    sharpening: Array | None
    """Of a crystal's amplitudes."""


def is_small(shapes: Data | ScaledProblem) -> bool:
    """Whether A has so few rows that it gets many short chains."""
    return shapes.operator.shape[0] <= Tuning().small_up_to


def is_sparse(problem: Framed) -> Array:
    """Whether x is known to be sparse."""
    return problem.k_is_given & (2 * problem.k <= problem.d)


@pytree
class Projections(Search):
    """Relaxed reflect-reflect (RRR), between the measured moduli and what is known of x.

    After each round of steps, x may be refined by Gauss–Newton. It is not Xia and Xu's method.
    It is for an A whose A* A is diagonal: padded FFTs, coded diffraction, spectrograms, Fresnel
    propagation. On another it finds little.

    Args:
        effort: scales the most rounds that a problem gets.
        starts: how many run side by side. Static.
        steps: the steps of a round.
    """

    starts: int | None = option(None, int, positive=True, is_static=True)
    steps: int | Array | None = option(None, int, positive=True)

    name: ClassVar[str] = "projections"
    revision: ClassVar[int] = 3
    # A frame would take rows of padding for measurements.
    policy: ClassVar[Policy] = Search.policy._replace(
        view=framed, choices=lambda data: data.operator.shape
    )
    _tuning: ClassVar[Tuning] = Tuning()

    def first_memory(self, problem: Framed) -> Memory:
        if not isinstance(problem, Framed):
            raise TypeError(
                "Projections cannot run inside another method. Pass it to solve itself."
            )
        frame = problem.frame
        count = self.starts or (self._tuning.small_chains if is_small(problem) else 1)
        x = jnp.zeros((count, problem.d), field_dtype(np.float32, problem.is_complex))
        zeros, zero = jnp.zeros((count, 1), jnp.float32), jnp.float32(0)
        chains = Chains(jnp.zeros_like(frame.forward(x)), zeros, x, zeros, zeros)
        is_crystal = is_periodic(frame) and not problem.seeks_k and not is_small(problem)
        factors = sharpening(frame) if is_crystal else None
        return Memory(chains, zero, zero + jnp.inf, jnp.array(False), factors)

    def budget(self, problem: Framed, space: Space) -> Array:
        by = self._tuning
        rounds = jnp.where(
            is_sparse(problem) | is_small(problem), by.sparse_rounds, by.dense_rounds
        )
        return jnp.ceil(self.effort * rounds.astype(problem.m.dtype))

    def propose(self, problem: Framed, given: Round) -> Proposal:
        by, frame, old = self._tuning, problem.frame, given.memory
        age, budget = given.number, self.budget(problem, given.space)
        usual: Any = by.steps
        if old.sharpening is not None:
            # Sharpening spoils a smooth x, so the later rounds start again without it.
            sharpened_rounds = is_sparse(problem) * jnp.ceil(by.sharpened_share * budget)
            factors = jnp.where(given.number < sharpened_rounds, old.sharpening, 1)
            frame = with_fields(frame, amplitudes=factors * frame.amplitudes)
            age = jnp.where(given.number < sharpened_rounds, age, age - sharpened_rounds)
            usual = jnp.where(is_sparse(problem) & (age < 2), by.first_crystal_steps, usual)
        starts = age == 0
        before = select(starts, self._started(problem, given), old.chains)
        steps = jnp.asarray(usual if self.steps is None else self.steps, jnp.int32)
        relaxation = jnp.where(is_sparse(problem), by.sparse_relaxation, by.dense_relaxation)
        relaxation = jnp.where(is_small(problem), by.small_relaxation, relaxation)
        chains = reflect(
            with_fields(problem, frame=frame),
            self._sparsities(problem, len(before.z)),
            before,
            relaxation.astype("f4"),
            steps,
        )

        best = lax.argmin(chains.least_gap[:, 0], 0, jnp.uint32)
        gap, last_gap = chains.mean_gap[best, 0], before.mean_gap[best, 0]
        peak = jnp.where(starts, 0, jnp.maximum(old.peak, gap))
        refined_at = jnp.where(starts, jnp.inf, old.refined_at)
        has_fallen = (gap < by.fallen * jnp.minimum(peak, refined_at)) & (
            gap > by.settled * last_gap
        )
        has_fallen |= gap < by.exact_gap * abs2(frame.amplitudes).sum()
        # A dense x shows no sharp fall, so it is also refined after 1, 2, 4, 8… rounds.
        is_due = ~is_sparse(problem) & (given.number & (given.number + 1) == 0)
        is_due |= given.number + 1 >= budget
        x = chains.best[best]
        if old.sharpening is not None:
            is_due |= given.number + 1 == sharpened_rounds
            x = frame.back(frame.forward(x) / factors)
        x = problem.from_frame(x)
        refined_at = jnp.where(has_fallen, gap, refined_at)
        return Proposal(
            x=jnp.where(jnp.isfinite(abs2(x)), x, 0),
            steps=steps,
            memory=Memory(chains, peak, refined_at, has_fallen, old.sharpening),
            is_promising=has_fallen | is_due | is_small(problem),
            may_prune=is_small(problem) & ~problem.k_is_given,
        )

    def _suffices(self, problem: Framed, state: RoundsState, budgets: Array) -> Array:
        return self.suffices(problem, state, budgets[-1])

    def suffices(self, problem: Framed, state: RoundsState, budget: Array) -> Array:
        """An exact fit; a sparse one to which the gap has fallen; or the best of a long search.

        This search must be the last of the state's.
        """
        best, memory = state.best, state.memories[-1]
        is_found = memory.has_fallen & is_sparse(problem) & (not is_small(problem))
        is_found |= noise_shows(problem, best.misfit) & (
            best.stale >= self._tuning.patience * budget
        )
        is_found |= state.rounds[-1] >= budget
        return best.is_exact(problem) | is_found & (best.evidence > CONVINCING)

    def _sparsities(self, problem: Framed, count: int) -> Array:
        """Of so many chains. If k is unknown, they try it from the bound down."""
        guesses = jnp.ceil(problem.k * np.geomspace(1, 0.1, count, dtype=np.float32)[:, None])
        return jnp.where(problem.k_is_given, problem.k, guesses.astype(jnp.int32))

    def _started(self, problem: Framed, given: Round) -> Chains:
        """The first chain is nearly flat, as a weak object is. The others are random."""
        frame, blank = problem.frame, given.memory.chains
        x = random_signals(given.seed, -1, blank.best.shape, problem.is_complex)
        fields = frame.forward(x.at[0].set(1 + self._tuning.flat_start_noise * x[0]))
        energy = abs2(frame.amplitudes * frame.used).sum()
        z = fields * sqrt(divide(energy, abs2(fields).sum(1, keepdims=True)))
        return blank._replace(z=z, threshold=blank.threshold + energy / problem.d)
