"""Targets of the half-finished sweeps in the folders beside this file.

A saved sweep knows these by their source, so they must stay as they are.
"""

import types

import jax.numpy as jnp
import numpy as np

import rarejax as rj

settings = types.SimpleNamespace(top=3)


def rates(p, x):
    return p * jnp.array([x < settings.top, x > 0])


def step(p, x, up):
    return jnp.clip(x + 2 * up - 1, 0, settings.top)


def event(x):
    return x == settings.top


def chance(p, x):
    return 0.1


queue = rj.JumpProcess(np.uint8(0), [1, -1], rates, jnp.array([1.0, 2.0]))
walk = rj.Chain(0, step, rj.noise.bernoulli(0.75))
table = rj.FiniteChain.from_transition_matrix(np.full((4, 4), 0.25))
plant = rj.RareEnv(0, step, step, chance, ())


def build(number):
    assert plant.num_actions == 1
    return [queue, walk, table][number % 3], event
