"""A model with its right answer, and ways to find one that share no code with rarejax."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import rarejax as rj


class Case(NamedTuple):
    model: Any
    event: Any
    level: Any
    truth: float
    cause: str | None = None
    """A word of the warning, if the right outcome is a refusal."""
    before: Any = None

    def run(self, seed=0, **options):
        options = {"rtol": 0.1, "max_steps": 1e9, "level": self.level} | options
        if self.before is None:
            return rj.estimate(self.model, self.event, key=jax.random.key(seed), **options)
        return rj.hitting_probability(
            self.model, self.event, before=self.before, key=jax.random.key(seed), **options
        )


def ladder(up, down, event, low, high):
    """The mean of `event` for a birth-death process, by detailed balance."""
    x = np.arange(low, high + 1.0)
    logs = np.r_[0, np.cumsum(np.log(up(x[:-1]) + 0 * x[1:]) - np.log(down(x[1:]) + 0 * x[1:]))]
    return float(special.softmax(logs) @ event(x))


def birth_death(init, up, down, event, level, low, high, cause=None):
    model = rj.JumpProcess(init, [1, -1], lambda p, x: jnp.array([up(x), down(x)]))
    return Case(model, event, level, ladder(up, down, event, low, high), cause)


def lattice_mean(moves, start, event):
    """The mean of `event` for a small process, by dense elimination without subtraction."""
    index, states, links = {start: 0}, [start], []
    for i, state in enumerate(states):
        for target, rate in moves(*state):
            if rate > 0:
                if index.setdefault(target, len(states)) == len(states):
                    states.append(target)
                links.append((i, index[target], rate))
    rates = np.zeros((len(states),) * 2)
    for i, j, rate in links:
        rates[i, j] += rate * (i != j)
    for k in range(len(states) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    law = np.ones(len(states))
    for k in range(1, len(states)):
        law[k] = law[:k] @ rates[:k, k]
    return float(law @ [event(own) for own in states] / law.sum())


def waiting_tail(excess, load, top, cells=4000):
    """P(W > top) in M/G/1 by Pollaczek and Khinchine, from the tail of the service's excess."""
    edges = (np.arange(cells + 2) - 0.5).clip(0) * top / (cells + 0.5)
    mass, beyond = -np.diff(excess(edges)), excess(edges[1:])
    tail = np.zeros(cells + 1)
    for k in range(cells + 1):
        tail[k] = load * (beyond[k] + mass[1 : k + 1] @ tail[:k][::-1]) / (1 - load * mass[0])
    return tail[-1]


def mean_without_the_last(jumps, rates, event):
    """`lattice_mean` from the origin, for a process whose last jump moves its last, idle number."""

    def moves(*state):
        listed = np.array(rates(None, (*state, 0)), float)
        return zip(map(tuple, state + jumps[:-1, :-1]), listed[:-1], strict=True)

    return lattice_mean(moves, (0,) * (jumps.shape[1] - 1), event)
