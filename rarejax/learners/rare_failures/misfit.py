"""Whether the value that was learned for the initial state fits the paths that begin there.

TD fits the states that it visits often. If features cannot tell the initial state from later ones,
it gets their value, and every run agrees on that wrong number. So paths set out from the initial
state once more, with the weights frozen, and add up their errors:

    V(s₀) - V̂(s₀) = E Σ cₜ Δₜ,    c₀ = 1,    cₜ₊₁ = γ wₜ cₜ.

The product of weights has a heavy tail, so each factor is capped at 1. At the true values each Δ
still has mean 0. Otherwise the cap, like the end of a path, mixes in the errors of later states.
So a misfit that short paths find must be borne out by long ones.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.engine.serving.replicas import Groups
from rarejax.learners.rare_failures.weighted_td import Learning, WeightedTD
from rarejax.markov.rare import steps_to_fade

_SHORT, _LONG = 0.05, 0.05**3  # the discount at which a path ends, and a later error still counts
_SHARE = 0.1  # of the steps of training, which the short paths add unless they need more
_MOST_PATHS = 4096  # of all runs, which measure a value to a few percent even without REASA
_FEWEST = 30  # paths, and rare steps on them, below which a standard error means little
_AFFORDABLE = 10**5  # the steps that the paths of a run may take, however short the training was
_MATTERS = 0.05  # the share of the value above which a misfit is reported
_CLEAR = 4.0  # the standard errors that a misfit must exceed to be reported
_UNTESTED = (
    "the value of the initial state could not be tested against paths from there, which would need "
    "more steps than the training took: raise steps or runs"
)


class _Sums(NamedTuple):
    """Over the paths of each run."""

    misfit: Array
    """As a share of the value."""
    square: Array
    rare_steps: Array
    expected: Array
    """The rare steps at their true chances. Both counts are discounted."""


def _walk(shared: Any, state: Learning, paths: Array) -> tuple[Learning, _Sums]:
    kernel, length, unit = shared
    zeros = jnp.zeros(kernel.lanes)

    def step(carry: Any, noise: PyTree, _: Array) -> Any:
        (states, features, factor), (misfit, seen, expected) = carry
        taken = kernel.transition(state._replace(states=states, features=features), noise)
        later = jnp.minimum(kernel.discount * taken.weight, 1) * factor
        sums = misfit + factor * taken.error / unit, seen + factor * taken.rare
        return (taken.states, taken.features, later), (*sums, expected + factor * taken.chance)

    def path(_: Array, carry: tuple[_Sums, Array]) -> tuple[_Sums, Array]:
        (sums, stream), first = carry, kernel.restarted(state)
        start = (first.states, first.features, zeros + 1), (zeros,) * 3
        end, stream = lockstep.run_steps(
            step, start, stream, kernel.loop.noise, lanes=kernel.lanes, steps=length
        )
        misfit, *counts = end[1]
        return _Sums(*map(jnp.add, sums, (misfit, misfit**2, *counts))), stream

    return state, lax.fori_loop(0, paths, path, (_Sums(*(zeros,) * 4), state.stream))[0]


def _misfit(
    kernel: WeightedTD, groups: Groups, value: float, length: int, each: int
) -> float | None:
    """What `each` paths of every run would add to `value`, or 0 unless that is large and clear.

    It is None if the paths saw too few rare steps to tell.
    """
    unit, paths = abs(value) or 1.0, each * groups.runs
    sums = groups.advance(_walk, (kernel, np.int32(length), unit), each)
    misfit, square, seen, expected = (field.sum(dtype=float) for field in sums)
    if expected > 0 and seen < _FEWEST:
        return None
    mean = misfit / paths
    stderr = math.sqrt(max(square / paths - mean**2, 0) / (paths - 1))
    return unit * mean if abs(mean) > max(_MATTERS, _CLEAR * stderr) else 0.0


def check_start(
    kernel: WeightedTD, groups: Groups, value: float, steps: int
) -> tuple[list[str], int]:
    """Judge the runs' mean `value` after `steps` steps. Also returns the steps that this took."""
    each = min(
        int(_SHARE * steps / steps_to_fade(kernel.discount, _SHORT)), _MOST_PATHS // groups.runs
    )
    each, taken = max(each, math.ceil(_FEWEST / groups.runs)), 0
    for end in _SHORT, _LONG:
        length = steps_to_fade(kernel.discount, end)
        while True:
            if each * length > max(steps, _AFFORDABLE):
                return [_UNTESTED], taken
            taken += each * length
            if (found := _misfit(kernel, groups, value, length, each)) is not None:
                break
            each *= 4
        misfit = found
        if not misfit:
            return [], taken
    return [
        f"the value of the initial state is learned as {value:.4g}, but paths from there point to "
        f"about {value + misfit:.3g}. Give features that tell that state from the later ones, "
        "raise trace_decay, or set episode_steps to a few times 1/(1 - discount). If the value "
        "still drifts, raise steps first"
    ], taken
