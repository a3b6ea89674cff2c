"""The usual ways to simulate, to compare with. Each function takes about so many steps."""

import functools
import pathlib
import random
import subprocess
import tempfile
from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rarejax as rj


def c_loop(model: str, steps: float) -> tuple[float, float]:
    """The scalar C loop's mean level on one of its models, and its transitions a second."""
    with tempfile.TemporaryDirectory() as folder:
        program, source = f"{folder}/loop", pathlib.Path(__file__).with_name("scalar_loop.c")
        subprocess.run(["cc", "-O3", "-march=native", source, "-o", program], check=True)
        printed = subprocess.check_output([program, model, str(steps)], text=True)
    mean, seconds = map(float, printed.split())
    return mean, steps / seconds


@functools.partial(jax.jit, static_argnums=0)
def key_per_particle(steps: int) -> jax.Array:
    """M/M/1/40 with a key split for each of 1,024 particles at each step."""

    def one(key: jax.Array, jobs: jax.Array) -> Any:
        key, own = jax.random.split(key)
        up = 0.7 * (jobs < 40)
        total = up + (jobs > 0)
        return (
            key,
            jobs + jnp.where(jax.random.uniform(own) * total < up, 1, -1),
            (jobs == 40) / total,
        )

    def step(carry: Any, _: None) -> Any:
        keys, jobs, full = jax.vmap(one)(*carry[:2])
        return (keys, jobs, carry[2] + full), None

    start = jax.random.split(jax.random.key(0), 1024), jnp.zeros(1024, int), jnp.zeros(1024)
    return jax.lax.scan(step, start, length=steps // 1024)[0][2].sum()


def simpy_queue(steps: int) -> None:
    """M/M/1/40 in SimPy. An arrival and a departure are a transition each."""
    import simpy

    env = simpy.Environment()
    server = simpy.Resource(env)

    def job() -> Generator[Any, Any, None]:
        with server.request() as turn:
            yield turn
            yield env.timeout(random.expovariate(1.0))

    def arrivals() -> Generator[Any, Any, None]:
        for _ in range(steps // 2):
            yield env.timeout(random.expovariate(0.7))
            if len(server.queue) + server.count < 40:
                env.process(job())

    env.run(env.process(arrivals()))


def numpy_puck(steps: int) -> np.ndarray:
    """GPOMDP on one puck."""
    rng = np.random.default_rng(0)
    first, second = rng.uniform(-0.1, 0.1, (8, 7)), rng.uniform(-0.1, 0.1, (4, 9))
    trace, total = np.zeros((2, 92))
    for step in range(steps):
        if step % 300 == 0:
            place, target, velocity = *rng.uniform(1, 99, (2, 2)), rng.uniform(-10, 10, 2)
        seen = np.concatenate([place / 50 - 1, velocity / 10, (place - target) / 50, [1]])
        hidden = np.append(np.tanh(first @ seen), 1)
        chances = np.exp(second @ hidden)
        chances /= chances.sum()
        action = min(int(chances.cumsum().searchsorted(rng.random())), 3)
        score = -chances
        score[action] += 1
        back = (score @ second * (1 - hidden**2))[:8]
        trace = 0.95 * trace + np.concatenate(
            [np.outer(back, seen).ravel(), np.outer(score, hidden).ravel()]
        )
        push = np.array([action & 1, action >> 1]) * 10.0 - 5
        for _ in range(10):
            velocity = velocity + 0.01 * (push - 0.005 * (velocity @ velocity) ** 0.5 * velocity)
            place = place + 0.01 * velocity
            if not (1 < place[0] < 99 and 1 < place[1] < 99):
                velocity, place = (
                    np.where(abs(place - 50) > 49, -0.9, 1) * velocity,
                    place.clip(1, 99),
                )
        total -= np.hypot(*(place - target)) * trace
    return total / steps


def numpy_reasa(steps: int) -> np.ndarray:
    """One run of tabular REASA."""
    chain, rng, state = rj.models.random_mdp(), np.random.default_rng(0), 0
    (values, trace), (means, counts) = np.zeros((2, 11)), np.zeros((2, 11, 2))
    for step in range(steps):
        chance = chain.rare_chance[state]
        shares = np.abs(means[state]) * (1 - chance, chance)
        proposal = (
            np.clip(shares[1] / shares.sum(), 0.01, 0.99)
            if counts[state].min() >= 5
            else 0.5 * (chance > 0)
        )
        rare = int(rng.random() < proposal)
        moved = rng.choice(11, p=(chain.rare_chances if rare else chain.normal_chances)[state])
        weight = chance / proposal if rare else (1 - chance) / (1 - proposal)
        target = chain.rewards[state, moved] + 0.7 * values[moved]
        trace[state] += 1
        values += 50 / (250 + step) * (weight * target - values[state]) * trace
        counts[state, rare] += 1
        means[state, rare] += 2 * (target - means[state, rare]) / (counts[state, rare] + 1)
        trace *= 0.49 * weight
        state = moved
    return values


def numpy_network(network: Any, steps: int) -> np.ndarray:
    """One run of REASA on the network, with the same table of routes that rarejax uses."""
    layout, rng, chance = network._layout, np.random.default_rng(0), 0.006148
    traffic, fibres, used, down = network.init
    (weights, trace), (means, counts) = np.zeros((2, 271)), np.ones((2, 2))

    def features() -> np.ndarray:
        own = np.zeros((6, len(used) + 1))
        own[0, :-1], own[1, :-1], own[2, -1] = fibres > 0, down, 1
        own[2 + np.searchsorted([0, 0.6, 0.9], used), np.arange(len(used))] = 1
        return np.append(own, 1)[layout.places]

    def earnings(routes: np.ndarray) -> float:
        share = 25 * fibres / np.maximum(routes @ traffic, 25 * fibres)
        carried = np.where(routes > 0, share[:, None], 1).min(axis=0) * routes.any(axis=0)
        return ((1e3 * carried - 24 * 200e3 * (1 - carried)) * traffic) @ layout.demand_miles

    old = features()
    for _ in range(steps):
        shares = np.abs(means) * (1 - chance, chance)
        proposal = np.clip(shares[1] / shares.sum(), 0.01, 0.99)
        rare = int(rng.random() < proposal)
        traffic = traffic * (1 + 8e-5 + 0.0036 * (rng.random(45) - 0.5))
        load, before = layout.routes[0] @ traffic, fibres
        if not rare and (used >= 0.9).any():
            fibres = np.maximum(fibres, load // 22.5 + 1)
        reward = earnings(layout.routes[0]) - 30e3 * (fibres - before) @ layout.link_miles
        scenario = rare and layout.chances.searchsorted(rng.random())
        if rare:
            reward += rng.normal(12, 2) / 24 * (earnings(layout.routes[scenario]) - reward)
        used, down = load / (25 * fibres), layout.down[scenario]
        new, weight = features(), chance / proposal if rare else (1 - chance) / (1 - proposal)
        target = reward + 0.95 * weights @ new
        trace += old
        weights += 2**-13 * (weight * target - weights @ old) * trace
        counts[rare] += 1
        means[rare] += 2 * (target - means[rare]) / counts[rare]
        trace, old = 0.95 * 0.9 * weight * trace, new
    return weights
