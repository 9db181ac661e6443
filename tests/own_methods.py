"""Methods as users write them. Release 0.2.0 ran these for `fixtures/run_own_methods`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import jplo


class Flow(NamedTuple):
    step_size: float = 0.5

    def init(self, problem, key):
        return jax.random.normal(key, (problem.d,), problem.dtype) / problem.d**0.5, 0

    def step(self, problem, state):
        x, count = state
        z = problem.operator.apply(x)
        slope = problem.operator.adjoint(z - problem.amplitudes * jnp.sign(z)) / problem.m
        return jplo.steps.hard_threshold(x - self.step_size * slope, problem.k), count + 1

    def done(self, problem, state):
        return state[1] >= 30

    def result(self, problem, state):
        return jplo.Estimate(*state)


METHODS = {"flow": Flow(), "adam": jplo.OptaxFlow(optax.adam(0.05))}
GRID = {"d": 8, "m": 40, "k": 2, "trials": 2, "devices": 1}
