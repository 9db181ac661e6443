"""Relaxed reflect-reflect (Elser, Lan and Bendory, arXiv:1706.00399), for a batch of chains."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jplo._foundations.control import fori_loop
from jplo._foundations.numerics import TINY, abs2
from jplo._imaging.frames import Framed

_THRESHOLD_GAIN = 0.35


class Chains(NamedTuple):
    """Their state, and the point where each came nearest to an answer in the latest round."""

    z: Array
    threshold: Array
    best: Array
    least_gap: Array
    mean_gap: Array


def _project(problem: Framed, k: Array, z: Array, threshold: Array) -> tuple[Array, Array]:
    """The x that is allowed, and the next threshold. That is 6 times as fast as a sort."""
    x = problem.within(problem.frame.back(z), problem.support)
    sizes, d = abs2(x) * problem.frame.power, x.shape[1]
    is_kept = (sizes >= threshold) | (k >= d)
    excess = jnp.log((is_kept.sum(1, keepdims=True, dtype=jnp.float32) + 0.5) / k)
    factor = (1 + _THRESHOLD_GAIN * jnp.clip(excess, -1, 1)) ** 2
    return jnp.where(is_kept, x, 0), jnp.clip(threshold * factor, TINY, 1 / TINY)


def reflect(problem: Framed, k: Array, chains: Chains, relaxation: Array, steps: Array) -> Chains:
    """z ← z + β·(moduli(2p − z) − p), where p is z's projection on what is known of x.

    That is the problem's support and sign, and each chain's k, of shape (chains, 1).
    """

    def iterate(_: Array, now: Chains) -> Chains:
        x, threshold = _project(problem, k, now.z, now.threshold)
        p = problem.frame.forward(x)
        z, fitting = problem.frame.reflect(now.z, p, relaxation)
        gap = abs2(fitting - p).sum(1, keepdims=True)
        return Chains(
            z=z,
            threshold=threshold,
            best=jnp.where(gap < now.least_gap, x, now.best),
            least_gap=jnp.minimum(gap, now.least_gap),
            mean_gap=now.mean_gap + gap / steps,
        )

    blank = jnp.zeros_like(chains.mean_gap)
    return fori_loop(steps, iterate, chains._replace(least_gap=blank + jnp.inf, mean_gap=blank))
