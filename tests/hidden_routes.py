"""Seeded models in which the likeliest route to the event begins with the failure of other parts.

A core count goes up and down as a queue, a reaction or a group of units does. Its rates change
while one to three parts are all down. Two idle counters keep the states from being listed. The
truth comes from the core and the parts alone, by sums that share no code with rarejax.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rarejax as rj

QUESTIONS = ("mean", "before", "within", "time", "tail")
CORES = ("queue", "reaction", "units")


class Rates(NamedTuple):
    """The core rises at (rise[0] + rise[1] x) and falls at (fall[0] + fall[1] x), if it can."""

    rise: Any
    fall: Any
    degraded: Any
    """The factors on both while all the parts are down."""
    fail: Any
    repair: Any
    capacity: Any


def core_rates(p, count, degraded, xp):
    rise = (p.rise[0] + p.rise[1] * count) * (count < p.capacity)
    fall = (p.fall[0] + p.fall[1] * count) * (count > 0)
    factors = xp.where(degraded, p.degraded, 1.0)
    return xp.maximum(rise, 0) * factors[0], fall * factors[1]


def jump_process(p):
    """The state is the core, the parts, and counts of the rises and of the repairs."""
    parts = len(p.fail)
    unit = np.eye(parts + 3, dtype=int)
    down, up = unit[1:-2], unit[-1] - unit[1:-2]
    jumps = np.vstack([unit[0] + unit[-2], -unit[0], down, up])

    def rates(p, x):
        down = x[1:-2]
        core = core_rates(p, x[0], (down == 1).all(), jnp)
        return jnp.concatenate([jnp.stack(core), p.fail * (1 - down), p.repair * down])

    return rj.JumpProcess(np.zeros(parts + 3, int), jumps, rates, p)


def chain(p):
    """The same with the rates as chances in a step, and a draw for the core and for each part."""

    def step(p, x, u):
        down = x[1:-2]
        rise, fall = core_rates(p, x[0], down.sum() == len(down), jnp)
        move = jnp.where(u[0] < rise, 1, -1 * (u[0] < rise + fall))
        flips = u[1:] < jnp.where(down == 1, p.repair, p.fail)
        counts = x[-2:] + jnp.stack([move > 0, (flips & (down == 1)).any()])
        return jnp.concatenate([(x[0] + move)[None], down ^ flips, counts])

    parts = len(p.fail)
    return rj.Chain(np.zeros(parts + 3, np.int32), step, rj.noise.uniform(parts + 1), p)


def transitions(p, discrete):
    """The rates or chances between the states of the core and the parts, with no diagonal."""
    states = list(itertools.product(range(p.capacity + 1), *[(0, 1)] * len(p.fail)))
    index, matrix = {state: i for i, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for (count, *down), row in zip(states, matrix, strict=True):
        rise, fall = core_rates(p, count, all(down), np)
        flips = np.where(down, p.repair, p.fail)
        moves = {1: rise, -1: fall, 0: 1 - rise - fall if discrete else 1}
        for move, *flipped in itertools.product(moves, *[(0, 1)] * len(down)):
            changes = abs(move) + sum(flipped)
            if changes and moves[move] > 0 and (discrete or changes == 1):
                weight = moves[move] * np.where(flipped, flips, 1 - flips * discrete).prod()
                row[index[(count + move, *np.bitwise_xor(down, flipped))]] = weight
    return np.array([state[0] for state in states]), matrix


def long_run(matrix):
    """The stationary law, by elimination without subtraction. State 0 must be recurrent."""
    matrix, law = matrix.copy(), np.ones(len(matrix))
    for k in range(len(matrix) - 1, 0, -1):
        matrix[:k, k] /= matrix[k, :k].sum()
        matrix[:k, :k] += np.outer(matrix[:k, k], matrix[k, :k])
    for k in range(1, len(matrix)):
        law[k] = law[:k] @ matrix[:k, k]
    return law / law.sum()


def arrivals(matrix, target):
    """The rate of arrivals in the target and the law, if each sends the chain back to state 0."""
    into, rest = matrix[~target][:, target].sum(axis=1), matrix[~target][:, ~target]
    rest[1:, 0] += into[1:]
    law = long_run(rest)
    return law @ into, law


def by_a_time(matrix, target, within, discrete):
    matrix = matrix * ~target[:, None]
    out = matrix.sum(axis=1)
    if discrete:
        return np.linalg.matrix_power(matrix + np.diag(1 - out), within)[0] @ target
    pace, law, chance = out.max(), np.eye(len(matrix))[0], 0.0
    step, mean = matrix / pace + np.diag(1 - out / pace), pace * within
    log_poisson = -mean
    for jumps in range(1, int(mean + 12 * mean**0.5 + 200)):
        law, log_poisson = law @ step, log_poisson + np.log(mean / jumps)
        chance += np.exp(log_poisson) * (law @ target)
    return chance


def draw_rates(rng, core, parts):
    """All chances of a step add up to less than 1, so that they serve a chain too."""
    uniform = rng.uniform
    if core == "queue":
        rise, fall, capacity = [uniform(0.1, 0.25), 0], [uniform(0.45, 0.6), 0], 70
        degraded = [1, uniform(0, 0.2)] if rng.random() < 0.5 else [uniform(2.5, 3.5), 0.2]
    elif core == "reaction":
        rise, fall, capacity = [uniform(0.02, 0.05), 0], [0, 0.01], 40
        degraded = [uniform(5, 10), 1]
    else:
        failure, capacity = 10 ** uniform(-5, -3.5), 14
        rise, fall = [capacity * failure, -failure], [0, 0.05]
        degraded = [uniform(0.005, 0.02) / failure, 1]
    repair = 10 ** uniform(-2, -1, parts)
    fail = 10 ** uniform(-9, -3, parts) if parts < 3 else 10 ** uniform(-7, -3, parts)
    return Rates(*map(np.array, (rise, fall, degraded, fail, repair)), capacity)


class Case(NamedTuple):
    name: str
    ask: Any
    """Takes the settings, and gives the estimate with its interval and its verdict."""
    truth: float
    visible: float
    """What the answer would be if the parts never failed."""


def truth_of(question, p, top, within, discrete):
    counts, matrix = transitions(p, discrete)
    target = counts >= top
    if question in ("mean", "tail"):
        return long_run(matrix) @ target
    if question == "within":
        return by_a_time(matrix, target, within, discrete)
    rate, law = arrivals(matrix, target)
    if question == "time":
        return 1 / rate
    # An attempt begins with each step from state 0 or, in a jump process, with each jump.
    return rate / (law[0] * (1 if discrete else matrix[0].sum()))


def generate(seed):
    """The question, the kind of model and the count of parts go round with the seed."""
    rng = np.random.default_rng(seed)
    question, discrete, parts = QUESTIONS[seed % 5], bool(seed // 5 % 2), 1 + seed // 10 % 3
    core = CORES[rng.integers(3)]
    p, within = draw_rates(rng, core, parts), int(rng.integers(200, 1000))
    # The top is where the hidden route first gives between a tenth and a million times the rest.
    intact = p._replace(fail=0 * p.fail)
    (counts, matrix), wanted = transitions(p, discrete), 1 + 10 ** rng.uniform(-1, 6)
    laws = long_run(matrix), long_run(transitions(intact, discrete)[1])
    tops = range(4, p.capacity - 1)
    ratios = [(laws[0] @ (counts >= top)) / (laws[1] @ (counts >= top)) for top in tops]
    top = next((top for top, ratio in zip(tops, ratios, strict=True) if ratio > wanted), tops[-1])

    model, full = (chain if discrete else jump_process)(p), lambda x: x[0] >= top
    level = (lambda x: x[0]) if seed // 30 % 2 else None

    def ask(**settings):
        settings |= {"key": jax.random.key(seed), "level": level}
        if question == "tail":
            curve = rj.tail(model, lambda x: x[0], up_to=top, **settings)
            return curve.value[-1], (curve.low[-1], curve.high[-1]), curve
        result = {
            "mean": lambda: rj.estimate(model, full, **settings),
            "time": lambda: rj.hitting_time(model, full, **settings),
            "within": lambda: rj.hitting_probability(model, full, within=within, **settings),
            "before": lambda: rj.hitting_probability(
                model, full, before=lambda x: x[:-2].sum() == 0, leave_first=True, **settings
            ),
        }[question]()
        return result.value, result.interval, result

    truths = (truth_of(question, rates, top, within, discrete) for rates in (p, intact))
    kind = "chain" if discrete else "jumps"
    return Case(f"{question}, {kind}, {core}, {parts} parts", ask, *truths)


def queue_with_a_crew(fail, mend, leave, come_back):
    """A queue that slows when 6 of 8 disks are down. They are mended unless the crew is away."""

    def rates(p, x):
        jobs, down, away, _ = x  # the last is an idle count
        queue = [jobs < 26, jnp.where(down < 6, 3.0, 0.5) * (jobs > 0)]
        disks = [fail * (8 - down) * (down < 6), mend * (down > 0) * (1 - away)]
        return jnp.array([*queue, *disks, leave * (1 - away), come_back * away, 0.1])

    unit = np.eye(4, dtype=int)
    jumps = [unit[0], -unit[0], unit[1], -unit[1], unit[2], -unit[2], unit[3]]
    return rj.JumpProcess([0] * 4, jumps, rates)
