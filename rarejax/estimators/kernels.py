"""The estimators as pure functions of a key, a model and fixed budgets.

They work under `jit`, `vmap` and `scan`, choose nothing and judge nothing. A failure comes back as
one `Status` for each population. Budgets count the steps of each particle.

They run in 64 bits for a model from a file, and for one that 32 bits are not known to serve.
`precision="float32"` or `"float64"` sets that, and skips the comparison of 32 bits with 64.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import checks, rows
from rarejax.core.precision import is_64_bits, narrowed
from rarejax.core.pytree import PyTree
from rarejax.core.scaled import power_of_two, unscale
from rarejax.core.settings import ordinary_jax
from rarejax.core.status import Status
from rarejax.core.stream import streams
from rarejax.core.tracing.staging import without_derivative
from rarejax.engine.segment import Segment
from rarejax.engine.serving.replicas import map_replicas
from rarejax.estimators.pure import in_enough_bits
from rarejax.markov.model import Model
from rarejax.markov.problem import Problem, StateFunction, pose
from rarejax.methods.ensemble.layout import Given
from rarejax.methods.fleming_viot.excursions import Excursions, summed
from rarejax.methods.fleming_viot.method import SURVIVAL
from rarejax.methods.fleming_viot.sampler import TwoPhases, absorption_set
from rarejax.methods.fleming_viot.slots import slot_edges
from rarejax.methods.monte_carlo import Chains
from rarejax.methods.options import Options


class KernelResult(NamedTuple):
    """What a kernel returns.

    Attributes:
        value: the estimate from all populations; NaN if the model or the event was invalid.
        log10: the logarithm of its size, which holds where a float32 `value` underflows.
        stderr: its standard error; infinite with one population or with nothing seen.
        values: each population's own estimate.
        status: each population's `Status`.
        details: `Excursions` for Fleming-Viot.
    """

    value: Array
    log10: Array
    stderr: Array
    values: Array
    status: Array
    details: Any = None


@ordinary_jax()
def monte_carlo(
    model: Model,
    event: StateFunction | None = None,
    *,
    key: Array,
    steps: int,
    burn_in: int = 0,
    particles: int = 1024,
    populations: int = 16,
    precision: str | None = None,
) -> KernelResult:
    """Average `event` over independent chains, for `steps` steps after `burn_in`.

    Example:
        >>> import jax, jax.numpy as jnp, rarejax as rj
        >>> def full(load):
        ...     queue = rj.models.MM1K(arrival_rate=load, capacity=3)
        ...     return rj.kernels.monte_carlo(queue, key=jax.random.key(0), steps=256, burn_in=32)
        >>> print(jax.vmap(full)(jnp.array([0.5, 1.0])).value.round(2))
        [0.07 0.25]
    """

    def run(problem: Problem) -> KernelResult:
        sampler = Chains(problem, checks.count("particles", particles))
        return _summarise(_run(sampler, _streams(key, populations), _lengths(burn_in, steps), {}))

    return _traced_for(run, pose(model, event), precision)


@ordinary_jax()
def weighted_ensemble(
    model: Model,
    event: StateFunction | None = None,
    *,
    key: Array,
    bins: Any,
    steps: int,
    burn_in: int,
    level: StateFunction | None = None,
    resample_every: int | None = None,
    branching: bool = False,
    particles: int = 1024,
    populations: int = 16,
    precision: str | None = None,
) -> KernelResult:
    """Run weighted ensembles for `steps` steps after `burn_in`, which must cover the climb.

    `bins` are fixed edges on the level, or a list of them for each coordinate. Both budgets are
    rounded up to a multiple of `resample_every`: by default 4, or 1 with `branching`. The
    `settings` of an `rj.estimate` result are good values for all of these.
    """
    posed = pose(model, event, level)
    if posed.level is None:
        raise ValueError("the ensemble needs level, a function of the state")
    if checks.is_traced(bins):
        raise TypeError("bins must be known at compile time: build them with NumPy, not under jit")
    given = Given(bins, resample_every, bool(branching))

    def run(problem: Problem) -> KernelResult:
        sampler = given.first_layout(problem, Options(particles=particles)).sampler(problem)
        lengths = -(-_lengths(burn_in, steps) // sampler.stride) * sampler.stride
        return _summarise(_run(sampler, _streams(key, populations), lengths, {}))

    return _traced_for(run, posed, precision)


@ordinary_jax()
def fleming_viot(
    model: Model,
    event: StateFunction | None = None,
    *,
    key: Array,
    absorbed: Any,
    cycle_steps: int,
    horizon: int,
    burn_in: int = 0,
    rounds: int = 1,
    level: StateFunction | None = None,
    survival: str = "particles",
    resample_every: int | None = None,
    particles: int = 1024,
    populations: int = 16,
    precision: str | None = None,
) -> KernelResult:
    """Run Fleming-Viot's two phases `rounds` times, after `burn_in` steps of the first.

    Args:
        absorbed: the set A, as a function of the state or as a number J for levels below J.
        cycle_steps: the steps of the chains that count exits from A.
        horizon: the steps for which particles follow an excursion. Anything later is lost.
        survival: "particles" for their product of surviving fractions, or the paper's "excursions".
        resample_every: by default, so often that about half of the particles survive.
    """
    checks.one_of("survival", survival, SURVIVAL)
    size = checks.count("cycle_steps", cycle_steps)
    edges = slot_edges(checks.count("horizon", horizon))

    def run(problem: Problem) -> KernelResult:
        sampler = TwoPhases(
            problem,
            absorption_set(problem, absorbed),
            True,
            size,
            edges,
            0 if resample_every is None else checks.count("resample_every", resample_every),
            jnp.array([0 if callable(absorbed) else absorbed, 1], float),
            checks.count("particles", particles, least=2),
            survival == "excursions",
        )
        lengths = _lengths(burn_in, size * checks.count("rounds", rounds))
        stages = {
            "cycle_steps": jnp.maximum(lengths.at[1].set(size), 1),
            # Ages are counted through burn-in.
            "edges": jnp.stack([edges * sampler.excursions, edges]),
        }
        segment = _run(sampler, _streams(key, populations), lengths, stages)
        result, sums = _summarise(segment), unscale(segment.sums)
        status = jnp.where(
            sums.exits == 0, Status.NO_CYCLE, sums.slots.died_out() * Status.DIED_OUT
        )
        details = Excursions.of(summed(sums), segment.tally.time.high.sum(), sampler)
        return result._replace(status=jnp.maximum(result.status, status), details=details)

    return _traced_for(run, pose(model, event, level), precision)


def _traced_for(
    run: Callable[[Problem], KernelResult], problem: Problem, precision: str | None
) -> KernelResult:
    """Run in the precision that the problem needs. The result is in the caller's."""
    keeps_64_bits = is_64_bits()
    return in_enough_bits(lambda traced: narrowed(run(traced), keeps_64_bits), problem, precision)


def _streams(key: Array, populations: int) -> Any:
    return streams(key, checks.count("populations", populations))


def _lengths(burn_in: Any, steps: Any) -> Array:
    lengths = [checks.count("burn_in", burn_in, least=0), checks.count("steps", steps)]
    return jnp.array(lengths).astype(np.int32)


@jax.jit
def _run(sampler: Any, sources: Array, lengths: Array, stages: dict[str, Array]) -> Segment:
    """Burn in and measure as two turns of one loop, so that `advance` is compiled once."""
    chex.assert_shape([sources, lengths], [(None, 3), (2,)])
    sampler = without_derivative(sampler)

    def stage(state: PyTree, inputs: Any) -> tuple[PyTree, Segment]:
        return dataclasses.replace(sampler, **inputs[1]).advance(state, inputs[0])

    def population(source: Array) -> Segment:
        both = lax.scan(stage, sampler.start(source), (lengths, stages))[1]
        last = rows.at(both, 1)
        fault = last.tally.fault._replace(status=both.tally.fault.status.max())
        return last._replace(tally=last.tally._replace(fault=fault), sample=(), snapshot=())

    return map_replicas(population, sources)


@jax.jit
def _summarise(segment: Segment) -> KernelResult:
    gain, time, fault = segment.tally[:3]
    top = gain.exponent.max()
    gains, times = gain.high * power_of_two(gain.exponent - top), time.high
    mean = jnp.where((fault.status >= Status.WEIGHT_LOST).any(), jnp.nan, gains.sum() / times.sum())
    residuals = (gains - mean * times) / times.mean()
    count, scale = len(gains), lambda x: jnp.ldexp(x, jnp.maximum(top, -2000))
    error = jnp.sqrt((residuals**2).sum() / (count * max(count - 1, 1)))
    return KernelResult(
        value=scale(mean),
        log10=jnp.log10(jnp.abs(mean)) + top * math.log10(2),
        stderr=jnp.where((mean == 0) | (count == 1), jnp.inf, scale(error)),
        values=scale(gains / times),
        status=jnp.maximum(fault.status, (gain.high == 0) * np.int32(Status.NEVER_SEEN)),
    )
