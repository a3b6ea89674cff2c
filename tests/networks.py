"""Models of many dimensions, each with the level that anyone would write first.

Their truths are closed forms that share no code with rarejax.
"""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import rarejax as rj
from tests.truths import Case

SERVICE = [2, 1.6, 2.5, 1.8, 3, 1.5, 2.2, 2.6]
last = lambda x: x[-1]


def in_series(stations):
    """One jump into the first station, and one out of each."""
    return np.vstack([np.eye(1, stations), np.eye(stations, k=1) - np.eye(stations)]).astype(int)


def line_of_queues(service):
    rates = lambda p, x: jnp.append(1.0, p * (x > 0))
    return rj.JumpProcess([0] * len(service), in_series(len(service)), rates, np.array(service))


def line(service, top):
    return Case(line_of_queues(service), lambda x: x[-1] >= top, last, float(service[-1]) ** -top)


def tandem():
    return line([2.0, 4.0], 20)


def line5():
    return line(SERVICE[:5], 30)


def line8():
    return line(SERVICE, 40)


def total8():
    law = np.ones(1)
    for rate in SERVICE:
        law = np.convolve(law, stats.geom(1 - 1 / rate, loc=-1).pmf(np.arange(600)))
    return Case(line_of_queues(SERVICE), lambda x: x.sum() >= 90, jnp.sum, law[90:600].sum())


def cascade():
    decay = np.array([1.0, 0.5, 1.5, 1.0])
    model = rj.JumpProcess([6, 12, 4, 6], in_series(4), lambda p, x: jnp.append(6.0, p * x), decay)
    return Case(model, lambda x: x[-1] >= 40, last, stats.poisson(6).sf(39))


def jackson():
    """Four stations, of which the last three send some jobs back."""
    routing = np.array([[0, 0.6, 0.4, 0], [0.1, 0, 0.2, 0.7], [0, 0.3, 0, 0.5], [0.15, 0, 0.1, 0]])
    service, unit = np.array([2.0, 1.7, 1.6, 2.8]), np.eye(4, dtype=int)
    shares = np.column_stack([routing, 1 - routing.sum(axis=1)])
    sources, targets = np.nonzero(shares > 1e-9)
    jumps = np.vstack([unit[0], np.vstack([unit, 0 * unit[0]])[targets] - unit[sources]])
    rates = lambda p, x: jnp.append(1.0, p * (x[sources] > 0))
    model = rj.JumpProcess([0] * 4, jumps, rates, service[sources] * shares[sources, targets])
    load = np.linalg.solve(np.eye(4) - routing.T, unit[0]) / service
    return Case(model, lambda x: x[3] >= 30, last, load[3] ** 30)


def binding():
    """A and B are made and decay, and bind to C. The network is balanced, so its law is Poisson."""
    jumps = [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [-1, -1, 1], [1, 1, -1]]
    rates = lambda p, x: p * jnp.array([1, x[0], 1, x[1], x[0] * x[1], x[2]])
    model = rj.JumpProcess([8, 5, 4], jumps, rates, np.array([8, 1, 2.5, 0.5, 0.1, 1]))
    return Case(model, lambda x: x[2] >= 28, last, stats.poisson(4).sf(27))


def seven_sigma(drift, weights):
    """A linear Gaussian chain, and a sum of its coordinates that is seven deviations out."""
    size, level = len(drift), lambda x: x @ weights
    top = 7 * float(weights @ linalg.solve_discrete_lyapunov(drift, np.eye(size)) @ weights) ** 0.5
    model = rj.Chain(np.zeros(size), lambda p, x, z: p @ x + z, rj.noise.normal(size), drift)
    return Case(model, lambda x: level(x) >= top, level, stats.norm.sf(7))


def gaussian8():
    drift = 0.8 * np.eye(8) + 0.18 * np.eye(8, k=-1) - 0.05 * np.eye(8, k=1)
    return seven_sigma(drift, np.eye(8)[-1])


def units24():
    """Independent units in four groups of six, of which any may lose its quota."""
    failure, repair = np.geomspace(1e-5, 1e-3, 24).reshape(6, 4).T, np.resize([1, 0.5, 2.0], (4, 6))
    quota, unit = np.array([3, 4, 3, 4]), np.eye(24, dtype=int)
    rates = lambda p, x: jnp.concatenate([p[0] * (1 - x), p[1] * x])
    speeds = failure.ravel(), repair.ravel()
    model = rj.JumpProcess([0] * 24, np.vstack([unit, -unit]), rates, speeds)
    down = failure / (failure + repair)
    laws = [functools.reduce(np.convolve, np.column_stack([1 - own, own])) for own in down]
    lost = np.array([law[own:].sum() for law, own in zip(laws, quota, strict=True)])
    event = lambda x: jnp.any(x.reshape(4, 6).sum(axis=1) >= quota)
    return Case(model, event, jnp.sum, -np.expm1(np.log1p(-lost).sum()))


def two_routes():
    """In a line of three, the second queue or the third overflows. The hint sees the third."""
    event = lambda x: (x[1] >= 20) | (x[2] >= 40)
    return Case(line_of_queues([3.0, 4.0, 2.0]), event, last, 2 * 2.0**-40 - 2.0**-80)


TUNED = {own.__name__: own for own in (tandem, line5, line8, total8, cascade)}
"""The fit's numbers were chosen on these, and not on the others."""
CASES = TUNED | {own.__name__: own for own in (jackson, binding, gaussian8, units24, two_routes)}
