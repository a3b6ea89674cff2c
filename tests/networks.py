"""Models of many dimensions, each with the level that anyone would write first.

Their truths are closed forms that share no code with rarejax.
"""

import jax.numpy as jnp
import numpy as np
from scipy import stats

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
