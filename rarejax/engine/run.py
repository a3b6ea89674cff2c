"""Populations that advance in compiled calls and report to the host.

Each call does a bounded amount of work, so memory stays flat, Ctrl-C is answered, and no float32
sum or int32 counter sees a whole run. The host adds the calls up in float64. Between calls the
particles are rows of words on the host, so any call can take them along with other questions'.
"""

import functools
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import lax

from rarejax.core import rows
from rarejax.core.precision import TooFewBits
from rarejax.core.pytree import PyTree, replaced, shapes_of
from rarejax.core.scaled import unscale
from rarejax.core.status import Status
from rarejax.engine import lockstep
from rarejax.engine.faults import explain
from rarejax.engine.job import Job
from rarejax.engine.segment import Record, Segment, merge
from rarejax.engine.serving import hardware
from rarejax.engine.serving.kernels import Call
from rarejax.engine.serving.packing import Packed, form_of, pack, pack_rows, pack_traced

_CHUNK = 2**22  # transitions of one population in one call, which take about 0.02 s
_PHASES = 4  # lengths of a staggered start, which covers the usual periods


def _pooled(parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, axis=-1)


@functools.lru_cache(maxsize=16)
def _shuffled(size: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(size)


class _Row(NamedTuple):
    """One population's part of a call."""

    state: Packed
    stream: Any
    fresh: Any
    """Whether it has yet to start, from `stream`."""
    steps: Any
    starts: PyTree
    """The states to start from, if they are not the problem's."""


def _open(sampler: Any, row: _Row) -> PyTree:
    first = sampler
    if row.starts is not None:
        first = replaced(sampler, problem=replaced(sampler.problem, starts=row.starts))
    state = lax.cond(row.fresh, lambda: first.start(row.stream), row.state.unpack)
    return sampler.open(state)


def _close(sampler: Any, carry: PyTree) -> tuple[Packed, Segment]:
    state, segment = sampler.close(carry)
    first = shapes_of(sampler.start, np.zeros(3, np.uint32))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    return pack_traced(state), segment


def _advance(sampler: Any, row: _Row) -> tuple[Packed, Segment]:
    return _close(sampler, sampler.move(_open(sampler, row), row.steps))


class Run:
    """Independent populations of one sampler, and the records of their segments so far.

    `sampler` is as `methods.contract.Sampler` describes. It may be replaced by one whose state has
    the same form, which goes on with the same particles.
    """

    span = 0
    """The steps of an attempt, if its segments are made of whole ones and so have no burn-in."""
    least = 0
    """The steps that it must take before it is believed."""
    endless: Any = False
    """For each number that influences the event, whether it is known to grow without harm."""
    starts: PyTree = None
    """States for each population to start from, with the populations first and the lanes last."""

    def __init__(self, sampler: Any, populations: int, job: Job) -> None:
        self.sampler, self.populations, self.job = sampler, populations, job
        self._streams = job.streams(populations)
        self.records: list[Record] = []
        self.moving = np.ones(populations, bool)
        """The populations that `extend` moves."""
        self._packed = sampler, pack(sampler)
        form = form_of(shapes_of(sampler.start, self._streams[0]))
        self._states = Packed(form, np.zeros((populations, form.width), np.uint32))

    def _call(self, lengths: np.ndarray, work: int) -> Call:
        sampler, fresh = self.sampler, np.full(self.populations, not self.records)
        if self._packed[0] is not sampler:
            self._packed = sampler, pack(sampler)
        steps = lengths.astype(np.int32)
        given = pack_rows(_Row(self._states, self._streams, fresh, steps, self.starts))
        lanes = sampler.particles * max(sampler.branches, 1)
        call = Call(_advance, self._packed[1], given, lanes, work / self.populations)
        if hardware.accelerated():
            call = call._replace(kernel=_open, stages=sampler.stages(lengths), finish=_close)
        return call

    async def compile(self) -> None:
        """Compile for a CPU, by a call that has no rows."""
        call = self._call(np.zeros(self.populations), 0)
        await call._replace(rows=Packed(call.rows.form, call.rows.words[:0]))

    @property
    def length(self) -> int:
        """The steps taken so far."""
        return self.records[-1].end if self.records else 0

    def typical(self, count: int, record: Record | None = None) -> PyTree:
        """States as the chain is found in now, or after `record`. They are in the first axis."""
        states = (record or self.records[-1]).sample.typical
        size = jax.tree.leaves(states)[0].shape[-1] * self.populations
        places = np.resize(_shuffled(size), count)
        return jax.tree.map(lambda x: np.moveaxis(_pooled(x), -1, 0)[places], states)

    def sample(self) -> tuple[PyTree, np.ndarray]:
        """Particles from all over the run, in the last axis, and the logarithms of their shares."""
        sample = self.records[-1].sample
        log_weights = _pooled(sample.log_weights).astype(float)
        return jax.tree.map(_pooled, sample.states), log_weights - np.logaddexp.reduce(log_weights)

    def particles(self) -> tuple[PyTree, np.ndarray]:
        """All the particles of an ensemble, in the first axis, and the logs of their shares."""
        log_weights = self.records[-1].snapshot.log_weights.ravel() - np.log(self.populations)
        return self.chains(), log_weights

    def chains(self) -> PyTree:
        """The states of all the particles of any method, in the first axis."""
        states = lockstep.join_rows(self._states.unpack()[0])
        return jax.tree.map(lambda x: np.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1]), states)

    def holding(self, record: Record) -> float:
        """The mean time of one step."""
        return float(record.time.sum() / record.steps.sum() / self.sampler.weight)

    def bias(self, settling: int) -> float:
        """The most that the spread of a run does not show, relative to its value."""
        return self.sampler.rounding * settling

    def cost(self, steps: int) -> int:
        """The transitions that all populations compute in `steps` steps."""
        return int(self.sampler.work(steps)) * self.populations

    def affordable(self, work: float) -> int:
        """The most steps that cost no more than `work` and fit in the budget."""
        stride = self.sampler.stride
        return max(int(min(work, self.job.left)) // self.cost(stride), 0) * stride

    async def extend(self, steps: float, *, stagger: bool = False) -> Record | None:
        """Add a segment of `steps` steps, rounded up to the stride, or as many as the budget has.

        With `stagger` the populations take up to three strides fewer, so that a periodic chain is
        in different phases in them. Returns None if the budget is spent.
        """
        stride = self.sampler.stride
        steps = min(int(-(-steps // stride)) * stride, self.affordable(self.job.left))
        chunk = max(_CHUNK // int(self.sampler.work(stride)), 1) * stride
        for done in range(0, steps, chunk):
            length = min(chunk, steps - done)
            lengths = length * self.moving
            if stagger and not done:
                lengths -= np.arange(self.populations) % min(_PHASES, length // stride) * stride
            record = await self._advanced(lengths)
            if done:
                self.records[-1] = merge([self.records[-1], record])
            else:
                self.records.append(record)
        return self.records[-1] if steps else None

    async def extend_each(self, steps: np.ndarray) -> None:
        """Add a segment in which each population takes its own number of steps."""
        self.records.append(await self._advanced(steps))

    async def _advanced(self, lengths: np.ndarray) -> Record:
        work = int(self.sampler.work(lengths).sum())
        self._states, segment = (await self._call(lengths, work)).unpack()
        self.job.spend(work)
        record = self._record(segment, lengths)
        if self.job.on_visit:
            await self.job.on_visit(self.sampler.problem.model.visible(record.sample.states))
        return record

    def _record(self, segment: Segment, lengths: np.ndarray) -> Record:
        gain, elapsed, fault = segment.tally[:3]
        status = int(fault.status.max())
        if status >= Status.EVENT_ON_ABSORBED:
            states = rows.at(fault.witnesses, fault.status.argmax())
            error = ValueError if status == Status.EVENT_ON_ABSORBED else TooFewBits
            raise error(explain(status, self.sampler.problem, lockstep.join(states)))
        top = int(gain.exponent.max())
        return Record(
            self.length,
            self.length + int(lengths.max()),
            lengths,
            np.ldexp(gain.high.astype(float) + gain.low, gain.exponent - top),
            top,
            np.ldexp(elapsed.high.astype(float) + elapsed.low, elapsed.exponent),
            status,
            float(segment.tally.peak.max()),
            segment.centre.astype(float),
            segment.spread.astype(float),
            segment.sample,
            unscale(segment.sums),
            segment.snapshot,
            segment.tally.cells and segment.tally.cells.host_log(),
        )
