"""Control problems with rare costs, and their exact rewards by a solver that shares no code."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import rarejax as rj

N, threshold = rj.noise, rj.policies.threshold


class Case(NamedTuple):
    env: rj.Env
    sizes: tuple[int, ...]
    """Each number of the state lies below its size."""
    draws: Callable[[Any], list[tuple[Any, float]]]
    """For a state, values of the noise that stand for all others, and their chances."""
    start: Any
    probe: Any
    """Where the gradient is checked."""
    policy: Any = threshold


def each(*chances):
    return lambda _: list(enumerate(np.array(chances) / sum(chances)))


def shocks():
    def step(p, wear, keep, size):
        wear = wear * keep + jnp.minimum(size / 1.5, 20).astype(int)
        return jnp.where(wear >= 20, 0, wear), -1.0 * (1 - keep) - 1e6 * (wear >= 20)

    tail = np.append(np.exp(-1.5 * np.arange(21)), 0)
    draws = [(1.5 * k + 0.5, tail[k] - tail[k + 1]) for k in range(21)]
    return Case(rj.Env(0, step, N.exponential(), 2), (20,), lambda _: draws, 14.5, 10.5)


def crew():
    def step(p, x, wait, kind):
        failed, called = x[0] + (kind == 0), (x[1] == 1) | (wait == 0)
        down, mended = failed >= 16, called & (kind == 1)
        new = jnp.where(down | mended, 0, jnp.array([failed, called]))
        return new, -2.0 * ((x[1] == 0) & called) - 1e8 * down

    chances = 0.1, 0.6, 0.3
    env = rj.Env([0, 0], step, N.categorical(chances), 2, observe=lambda p, x: x[0])
    return Case(env, (16, 2), each(*chances), 0.5, 5.5)


def flood():
    def step(p, level, hold, rain):
        level = jnp.maximum(level - 2 * (1 - hold), 0) + jnp.array([0, 1, 3, 6])[rain]
        return jnp.minimum(level, 40), -0.01 * (40 - level) - 1e7 * (level > 40)

    chances = 0.5, 0.45, 0.05, 2e-4
    return Case(rj.Env(10, step, N.categorical(chances), 2), (41,), each(*chances), 10.5, 29.5)


def seasons():
    def step(p, x, save, weather):
        rain = jnp.where(x[1] < 6, 2 * (weather > 0), 2 * (weather > 2))
        level = x[0] + rain - 1 - (1 - save)
        cost = 0.004 * x[0] + 1e5 * (level < 0)
        return jnp.array([jnp.clip(level, 0, 45), (x[1] + 1) % 12]), -cost

    chances = 0.05, 0.2, 0.25, 0.5
    env = rj.Env([20, 0], step, N.categorical(chances), 2, observe=lambda p, x: x[0])
    return Case(env, (46, 12), each(*chances), 35.5, 16.5)


def two_routes():
    def step(p, x, first, kind):
        joins = (kind == 0) & (jnp.arange(2) == 1 - first)
        new = jnp.clip(x + joins - (jnp.arange(2) == kind - 1), 0, 14)
        return new, -1.0 * joins[1] - 1e8 * (joins & (x == 14)).any()

    chances = 0.2, 0.4, 0.4
    env = rj.Env([0, 0], step, N.categorical(chances), 2, observe=lambda p, x: x[0] - x[1])
    return Case(env, (15, 15), each(*chances), 12.5, 6.5)


def three_routes():
    def step(p, x, server, kind):
        joins = (kind == 0) & (jnp.arange(3) == server)
        new = jnp.clip(x + joins - (jnp.arange(3) == kind - 1), 0, 6)
        return new, -(joins * (jnp.array([0, 0.3, 0.6]) + 1e8 * (x == 6))).sum()

    def policy(params, x):
        return jax.nn.softmax(jnp.append(0, params[:2]) - params[2] * x)

    chances = 0.25, 0.25, 0.25, 0.25
    env = rj.Env([0, 0, 0], step, N.categorical(chances), 3)
    return Case(env, (7, 7, 7), each(*chances), np.zeros(3), np.array([-1, -1, 1.5]), policy)


def insurer():
    def step(p, surplus, retain, claim):
        surplus = surplus + retain - jnp.array([0, 1, 2, 4])[claim]
        return jnp.clip(surplus, 0, 70), -0.002 * surplus - 1e7 * (surplus < 0)

    chances = 0.7, 0.2, 0.08, 0.02
    return Case(rj.Env(30, step, N.categorical(chances), 2), (71,), each(*chances), 55.5, 24.5)


def spinning():
    def step(p, units, start, noise):
        trips, surge = noise
        short = surge > 0.5 * units
        return jnp.clip(units + start - trips, 0, 25), -0.1 * units - 1e8 * short

    def draws(units):
        far = stats.norm.sf(0.5 * units)
        pairs = itertools.product([(False, 0.9), (True, 0.1)], [(-9.0, 1 - far), (99.0, far)])
        return [((trips, surge), p * q) for (trips, p), (surge, q) in pairs]

    return Case(rj.Env(10, step, (N.bernoulli(0.1), N.normal()), 2), (26,), draws, 20.5, 10.5)


def backoff():
    def step(p, tries, again, fails):
        again &= tries < 14
        cost = fails * jnp.where(again, 1e-3 * 12.0**tries, 1e7)
        return (tries + 1) * (fails & (again == 1)), -cost

    draws = lambda _: [(False, 0.9), (True, 0.1)]
    return Case(rj.Env(0, step, N.bernoulli(0.1), 2), (15,), draws, 2.5, 6.5)


def orbit():
    def step(p, x, admit, kind):
        enters, served = (kind == 0) & (admit == 1), (kind < 3) & (kind > 0) & (x[0] > 0)
        bounces, retries = served & (kind == 2), (kind == 3) & (x[1] > 0) & (x[0] < 15)
        new = jnp.array([x[0] + enters - served + retries, x[1] + bounces - retries])
        lost = (kind == 0) & (~enters | (x[0] == 15))
        return jnp.minimum(new, jnp.array([15, 11])), -1.0 * lost - 1e8 * (new[1] > 11)

    chances = 0.15, 0.3, 0.15, 0.4
    env = rj.Env([0, 0], step, N.categorical(chances), 2, observe=lambda p, x: x.sum())
    return Case(env, (16, 12), each(*chances), 16.0, 8.0, rj.policies.sigmoid_threshold)


CASES = {
    own.__name__: own
    for own in (
        *(shocks, crew, flood, seasons, two_routes),
        *(three_routes, insurer, spinning, backoff, orbit),
    )
}


class Truth:
    """The chain written out, and its law by repeated squaring."""

    def __init__(self, case):
        self.case, env = case, case.env
        states = np.array(list(np.ndindex(case.sizes))).reshape(-1, *np.shape(env.init))
        self.first = np.ravel_multi_index(np.atleast_1d(env.init), case.sizes)
        self.moves = np.zeros((env.num_actions, len(states), len(states)))
        self.rewards = np.zeros((env.num_actions, len(states)))
        step = jax.jit(functools.partial(env.step, None))
        for (i, state), action in itertools.product(enumerate(states), range(env.num_actions)):
            for noise, chance in case.draws(state):
                new, reward = step(state, action, noise)
                self.moves[action, i, np.ravel_multi_index(np.atleast_1d(new), case.sizes)] += (
                    chance
                )
                self.rewards[action, i] += chance * float(reward)
        self.seen = jax.vmap(lambda x: env.observe(None, x))(states) if env.observe else states

    def reward(self, params):
        with jax.enable_x64(True):
            chances = jax.vmap(self.case.policy, (None, 0))(np.asarray(params, float), self.seen)
        chances = np.asarray(chances).T
        matrix = (np.eye(len(self.seen)) + (chances[..., None] * self.moves).sum(axis=0)) / 2
        for _ in range(20):
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)
        return matrix[self.first] @ (chances * self.rewards).sum(axis=0)

    def gradient(self, params):
        steps = 1e-5 * np.eye(np.size(params)).reshape(-1, *np.shape(params))
        return np.array([self.reward(params + h) - self.reward(params - h) for h in steps]) / 2e-5

    def best(self):
        if self.case.policy is threshold:
            whole = max(range(max(self.case.sizes)), key=self.reward)
            return max(map(self.reward, whole + np.linspace(-1, 1, 21)))
        cost = lambda params: np.log(-self.reward(params.reshape(np.shape(self.case.probe))))
        starts = [scale * np.array(self.case.probe) for scale in (1, 10)]
        return -np.exp(min(optimize.minimize(cost, x, method="Nelder-Mead").fun for x in starts))
