"""One round of message passing, after Schniter and Rangan (arXiv:1405.5618).

Arrays have shape (starts, parts, length). Each start has one variance for all of its entries, so a
step is one product with A and one with A*. The mean intensity is 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jplo._foundations.control import while_loop
from jplo._foundations.numerics import TINY
from jplo._methods.space import Space, row_energy

_LEAST_ENERGY, _MOST_ENERGY = 0.4, 1e4
"""Of x, where the truth has 1. Below, a small variance is a collapse; above, a start diverged."""


class Channel(NamedTuple):
    """What is known of the rows, in single precision."""

    amplitudes: Array
    powers: Array
    """Each row's energy, relative to a full one. They sum to m."""
    m: Array
    noise: Array
    """w, the variance of a field's error, for each start."""


class Settings(NamedTuple):
    """The constants of one round. Those that are arrays of shape (starts, 1, 1) differ by start."""

    steps: Array
    damping: Array
    floor: Array
    """Under τ. Without it a lost start takes huge steps."""
    density: Array
    """ρ, the share of entries that are nonzero."""
    learning_rate: Array
    """At which ρ follows the posterior (EM)."""
    nonnegative: bool
    found_below: float
    lingering_steps: Array
    """The round ends this many steps after a start's variance has fallen that low."""


class Beliefs(NamedTuple):
    """The state of every start."""

    x: Array
    slow_x: Array
    variance: Array
    """V, of the error of each field."""
    correction: Array
    """s."""
    curvature: Array
    """τ."""
    density: Array
    chance: Array
    """π, that each entry is nonzero."""
    energy: Array
    steps: Array
    last_step: Array
    has_found: Array

    @property
    def is_alive(self) -> Array:
        """Which starts have not diverged."""
        return self.energy < _MOST_ENERGY

    @property
    def doubt(self) -> Array:
        """The variance, where that tells how near a start is to the signal. Else infinity."""
        is_sound = self.is_alive & (self.energy + self.variance > _LEAST_ENERGY)
        return jnp.where(is_sound, self.variance, jnp.inf)


def _mean_cosine(y: Array, parts: int) -> Array:
    """Of the true field's angle to the predicted one: tanh y, or I₁(y)/I₀(y) within 4%."""
    if parts == 1:
        return jnp.tanh(y)
    return y / (0.5 + jnp.sqrt(y**2 + 2.25 - 2 * y / (y + 3.3)))


def _from_rows(p: Array, variance: Array, channel: Channel) -> tuple[Array, Array]:
    """s and τ: how the amplitudes pull on the predicted fields p, and how stiffly."""
    a, total, parts = channel.amplitudes, variance + channel.noise, p.shape[1]
    inverse = lax.rsqrt(row_energy(p[None]) + TINY)
    cosine = _mean_cosine(parts * a / (inverse * total * (channel.powers + TINY)), parts)
    unresolved = (a**2 * (1 - cosine**2)).sum(-1, keepdims=True) / (channel.m * total)
    return variance / total * (a * cosine * inverse - 1) * p, variance / total * (1 - unresolved)


def _from_prior(r: Array, v: Array, density: Array, d: int) -> tuple[Array, Array, Array]:
    """Each entry's mean, variance and chance of being nonzero, seen as r with variance v."""
    size = 1 / (density * d)
    gain, energy = size / (size + v), row_energy(r[None])
    odds = jnp.log(density / (1 - density + 1e-7))
    chance = jax.nn.sigmoid(odds + r.shape[1] / 2 * (jnp.log1p(-gain + 1e-7) + gain * energy / v))
    return chance * gain * r, chance * gain * (v + (1 - chance) * gain * energy), chance


def _from_positive_prior(r: Array, v: Array, density: Array, d: int) -> tuple[Array, Array, Array]:
    """The same where the nonzeros are the moduli of Gaussians."""
    size = 1 / (density * d)
    gain = size / (size + v)
    spread = jnp.sqrt(gain * v)
    t = jnp.maximum(gain * r / spread, -6)  # Further out the chance is nil, and rounding large.
    log_mass = jnp.log(lax.erfc(-t * 0.5**0.5))
    hazard = jnp.exp(-(t**2) / 2 - log_mass) * (2 / jnp.pi) ** 0.5
    mean, variance = spread * (t + hazard), spread**2 * jnp.maximum(1 - hazard * (t + hazard), 0)
    odds = jnp.log(density / (1 - density + 1e-7))
    chance = jax.nn.sigmoid(odds + (jnp.log1p(-gain + 1e-7) + t**2) / 2 + log_mass)
    return chance * mean, chance * (variance + (1 - chance) * mean**2), chance


def pass_messages(space: Space, channel: Channel, x: Array, by: Settings) -> Beliefs:
    """Step from the starts x until one has found the signal, or all have diverged."""
    ones, d = jnp.ones((len(x), 1, 1), x.dtype), space.length
    from_prior = _from_positive_prior if by.nonnegative else _from_prior

    def iterate(old: Beliefs) -> Beliefs:
        def damped(before: Array, now: Array, rate: Array = by.damping) -> Array:
            return before + rate * (now - before)

        s, tau = _from_rows(space.apply(old.x) - old.correction, old.variance, channel)
        rate = jnp.where(old.steps == 0, 1, by.damping)
        s, tau = damped(old.correction, s, rate), damped(old.curvature, tau, rate)
        slow_x, step = damped(old.slow_x, old.x), 1 / (channel.m * jnp.maximum(tau, by.floor))
        # A real x takes only half of a complex field's error.
        v = old.variance * step * space.parts_in / space.parts_out + TINY
        x, variances, chance = from_prior(slow_x + step * space.adjoint(s), v, old.density, d)
        variance = damped(old.variance, variances.sum(-1, keepdims=True))
        density = damped(old.density, chance.mean(-1, keepdims=True), by.learning_rate)
        energy, steps = row_energy(x[None]).sum(-1, keepdims=True), old.steps + 1
        lingers = ((old.doubt < by.found_below) * by.lingering_steps).max()
        last = jnp.where((lingers > 0) & ~old.has_found, steps + lingers, old.last_step)
        density = jnp.maximum(density, 1 / d)
        return Beliefs(
            x,
            slow_x,
            variance,
            s,
            tau,
            density,
            chance,
            energy,
            steps,
            last,
            old.has_found | (lingers > 0),
        )

    fields = jnp.zeros((len(x), space.parts_out, len(channel.amplitudes)), x.dtype)
    energy, chance = row_energy(x[None]).sum(-1, keepdims=True), jnp.ones_like(x[:, :1])
    start = Beliefs(
        x,
        x,
        energy,
        fields,
        ones,
        by.density,
        chance,
        energy,
        jnp.int32(0),
        by.steps,
        jnp.array(False),
    )
    return while_loop(lambda now: (now.steps < now.last_step) & now.is_alive.any(), iterate, start)
