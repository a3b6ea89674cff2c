"""Ask whether an answer rests on the rarest draws of `jax.random`, which the search cannot aim at.

The range of a random word is cut into cells of 1e-7, which are those of a float32 uniform. Some
draws are sent to the last cell, to see how much of the answer that one decides.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.pytree import PyTree
from rarejax.core.tracing import jaxprs
from rarejax.core.tracing.integers import Number
from rarejax.core.tracing.replay import Replay
from rarejax.diagnostics.interval import Verdict
from rarejax.engine import lockstep, loops
from rarejax.engine.run import Run
from rarejax.engine.segment import merge
from rarejax.engine.serving import hardware
from rarejax.engine.serving.kernels import apply, each
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, shaped
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline

_CELL_BITS = 23  # the random bits of a float32 uniform
_CELL = 2.0**-_CELL_BITS
_MARKS = 32  # heights at which the tail of the level is compared
_SHORT_RUN, _FEW = 8e6, 256  # transitions, up to which so many equal particles are probe enough


async def check(run: Run, verdict: Verdict, tolerance: float) -> Finding | None:
    """Whether those draws matter to this run."""
    hides = verdict.mantissa and noises.has_key(run.sampler.problem.model.noise)
    if hides and await _last_cells(run, verdict, tolerance) > tolerance / 2:
        return Finding(Kind.HIDDEN_DRAWS, facts={"rests": True})
    return None


class _AtTheEnds(Replay):
    """Sends one random word in 2**rarity to a given cell from either end of its range."""

    def __init__(self, rarity: int, cell: Array) -> None:
        super().__init__()
        self._mask, self._cell = 2 ** (rarity + 1) - 2, cell

    def enters(self, call: Any) -> bool:
        return True

    def apply(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        results = super().apply(eqn, inputs)
        if eqn.primitive.name != "random_bits" or eqn.params["bit_width"] < 32:
            return results
        # A uniform leaves out the last 9 bits of its word or more, so those can decide.
        words = results[0].value
        cell = self._cell.astype(words.dtype) << (eqn.params["bit_width"] - _CELL_BITS)
        end = jnp.where(words & 1 == 1, ~cell, cell)
        return [Number(jnp.where(words & self._mask == 0, end, words))]


def _step_code(model: Model, state: PyTree) -> tuple[jaxprs.Code, list[Any], Any]:
    step = lambda state, noise: model.transition(state, noise)[0]
    closed = jax.make_jaxpr(step)(state, noises.shapes(model.noise))
    return *jaxprs.Code.of(closed), jax.tree.structure(state)


def _probe(shared: tuple[Problem, Any], row: tuple[PyTree, Array, Array, Array]) -> Array:
    """Step with some draws in the last cell, and with the same draws a few cells further in.

    Returns by how much the two paths then differ, in what they earn and in their time above each
    mark, as a share of a step whose draws are left to chance.
    """
    (problem, steps), (states, marks, inner, stream) = shared, row
    model, lanes = problem.model, lockstep.lane_count(states)
    code, constants, structure = _step_code(model, shaped(problem.start()))
    draws = [eqn for eqn in code.operations() if eqn.primitive.name == "random_bits"]
    words = sum(eqn.outvars[0].aval.size for eqn in draws)
    rarity = min(max(words, 2) - 1, 255).bit_length()

    def forced(state: PyTree, noise: PyTree, cell: Array) -> PyTree:
        given = list(map(Number, [*constants, *jax.tree.leaves((state, noise))]))
        return structure.unflatten([x.value for x in _AtTheEnds(rarity, cell).run(code, given)])

    def measure(state: PyTree, noise: PyTree) -> Any:
        moved, holding = model.transition(state, noise)
        above = jnp.zeros(_MARKS) if problem.level is None else problem.height(state) >= marks
        return moved, jnp.append(above, problem.value(state)) * holding

    def follow(carry: Any, noise: PyTree, _: Array) -> Any:
        moved, found = jax.vmap(jax.vmap(measure, -1, -1), (0, None))(carry[0], noise)
        return moved, carry[1] + found[0] - found[1]

    stream, blocks = noises.draw(model.noise, stream, 1, lanes)
    noise = noises.read(model.noise, blocks, 0, lanes)
    first = jax.vmap(jax.vmap(forced, (-1, -1, None), -1), (None, None, 0))
    start = first(states, noise, jnp.stack([0 * inner, inner])), jnp.zeros((_MARKS + 1, lanes))
    end = lockstep.run_steps(follow, start, stream, model.noise, lanes=lanes, steps=steps, block=2)
    return jnp.abs(end[0][1]) * 2 * _CELL * 2**rarity


async def _last_cells(run: Run, verdict: Verdict, tolerance: float) -> float:
    """The share of the answer, or of the level's tail on the way to it, that one cell decides."""
    problem, job, total = run.sampler.problem, run.job, merge(verdict.kept)
    holding = run.holding(total)
    log_mean = verdict.log + math.log(holding)
    if isinstance(problem.model, Deadline):  # where the time of a run counts attempts, not steps
        holding, log_mean = 1.0, log_mean - problem.model.log_unit
    deepest = math.log(total.peak) - log_mean
    states, log_weights = run.sample()
    if job.used < _SHORT_RUN and not np.ptp(log_weights):
        states, log_weights = rows.at(states, ..., slice(_FEW)), log_weights[:_FEW]
        log_weights = log_weights - np.logaddexp.reduce(log_weights)
    # The burn-in tells how long a draw's effect lasts. A fiftieth of the run's work is spared.
    lanes = len(log_weights)
    steps = min(
        (run.span or verdict.burn_in) + 1, job.left // 2 // lanes, job.used // 100 // lanes + 16
    )
    if steps < 1:
        return 0.0
    if hardware.accelerated():  # where each length is a compilation
        steps = 1 << steps.bit_length() - 1
    marks, log_tails = np.full(_MARKS, np.inf), np.zeros(_MARKS)
    if problem.level is not None:
        heights = await each(problem.height, rows.lanes_first(states))
        order = np.argsort(-heights, kind="stable")
        tails = np.logaddexp.accumulate(log_weights[order])
        places = np.searchsorted(tails, -np.linspace(0.1, deepest, _MARKS))
        marks = heights[order][places.clip(max=lanes - 1)]
        log_tails = tails[np.searchsorted(-heights[order], -marks, side="right") - 1]
    row = states, marks, np.int32(2 / tolerance + 1), job.streams(1)[0]
    changes = await apply(_probe, (problem, loops.length(steps)), row, 2 * lanes, steps)
    job.spend(2 * steps * lanes)
    with np.errstate(divide="ignore"):
        logs = np.log(np.nan_to_num(changes.astype(float), posinf=0)) + log_weights
    shares = np.logaddexp.reduce(logs, axis=1) - np.append(log_tails + math.log(holding), log_mean)
    return math.exp(min(shares.max(), 0))
