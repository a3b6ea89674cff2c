"""Populations that advance in jitted calls and report to the host.

Each call does a bounded amount of work, so memory stays flat, Ctrl-C is answered, and no float32
sum or int32 counter sees a whole run. The host adds the calls up in float64.

The host code of a question is a coroutine that awaits `Run.extend`. It reads from top to bottom,
and yet `serve` decides when the device works for it. No event loop is involved.
"""

from collections.abc import Coroutine, Generator
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.scaled import unscale
from rarejax.core.status import Status
from rarejax.engine import lockstep
from rarejax.engine.faults import explain
from rarejax.engine.job import Job
from rarejax.engine.segment import Record, Segment, merge
from rarejax.engine.serving.replicas import Replicas

T = TypeVar("T")
_CHUNK = 2**22  # transitions of one population in one call, which take about 0.02 s
_TOGETHER = {256: 4, 1024: 2}  # by size, populations in a call. More leave a pilot's core idle
_PHASES = 4  # lengths of a staggered start, which covers the usual periods


def _pooled(parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, axis=-1)


def start(kernel: Any, _: None, stream: Array) -> tuple[PyTree, tuple[()]]:
    """`kernel.start`, for `Replicas`."""
    chex.assert_shape(stream, (3,))
    return kernel.start(stream), ()


def advance(kernel: Any, state: PyTree, steps: Array) -> tuple[PyTree, Any]:
    """`kernel.advance`, for `Replicas`. A state that changed form would compile at every call."""
    new, outputs = kernel.advance(state, steps)
    chex.assert_trees_all_equal_shapes_and_dtypes(new, state)
    return new, outputs


class Wait(NamedTuple):
    """What a question awaits: each population of a run, moved on by its own number of steps."""

    run: "Run"
    lengths: np.ndarray

    def __await__(self) -> Generator["Wait", Segment, Segment]:
        return (yield self)


def serve(question: Coroutine[Any, Any, T]) -> T:
    """Give a question each segment that it waits for, and return its answer."""
    try:
        wait = question.send(None)
        while True:
            wait = question.send(wait.run.compute(wait.lengths))
    except StopIteration as done:
        return done.value
    finally:
        question.close()


class Run:
    """Independent populations of one sampler, and the records of their segments so far.

    `sampler` is as `methods.contract.Sampler` describes. It may be replaced by one of the same
    shapes, which goes on with the same particles.
    """

    def __init__(self, sampler: Any, populations: int, job: Job) -> None:
        self.sampler, self.populations, self.job = sampler, populations, job
        self._streams = job.streams(populations)
        self.records: list[Record] = []
        together = (count for size, count in _TOGETHER.items() if sampler.particles <= size)
        self._replicas = Replicas(populations, max(together, default=1))

    def compute(self, lengths: np.ndarray) -> Segment:
        """The work on the device. Only `serve` calls it."""
        replicas, before = self._replicas, self._replicas.compile_seconds
        if not self.records:
            replicas.apply(start, self.sampler, self._streams)
        segment = replicas.apply(advance, self.sampler, lengths.astype(np.int32))
        self.job.compile_seconds += replicas.compile_seconds - before
        return segment

    @property
    def length(self) -> int:
        """The steps taken so far."""
        return self.records[-1].end if self.records else 0

    def typical(self, count: int, record: Record | None = None) -> PyTree:
        """States as the chain is found in now, or after `record`. They are in the first axis."""
        states = (record or self.records[-1]).sample.typical
        size = jax.tree.leaves(states)[0].shape[-1] * self.populations
        places = np.resize(np.random.default_rng(0).permutation(size), count)
        return jax.tree.map(lambda x: np.moveaxis(_pooled(x), -1, 0)[places], states)

    def sample(self) -> tuple[PyTree, np.ndarray]:
        """Particles from all over the run, in the last axis, and the logarithms of their shares."""
        sample = self.records[-1].sample
        log_weights = _pooled(sample.log_weights).astype(float)
        return jax.tree.map(_pooled, sample.states), log_weights - np.logaddexp.reduce(log_weights)

    def holding(self, record: Record) -> float:
        """The mean time of one step."""
        return float(record.time.sum() / record.steps.sum() / self.sampler.weight)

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
            lengths = np.full(self.populations, length)
            if stagger and not done:
                lengths -= np.arange(self.populations) % min(_PHASES, length // stride) * stride
            segment = await Wait(self, lengths)
            self.job.spend(int(self.sampler.work(lengths).sum()))
            record = self._record(segment, lengths)
            if done:
                self.records[-1] = merge([self.records[-1], record])
            else:
                self.records.append(record)
        return self.records[-1] if steps else None

    def _record(self, segment: Segment, lengths: np.ndarray) -> Record:
        gain, elapsed, fault = segment.tally[:3]
        status = int(fault.status.max())
        if status >= Status.EVENT_ON_ABSORBED:
            states = rows.at(fault.witnesses, fault.status.argmax())
            raise ValueError(explain(status, self.sampler.problem, lockstep.join(states)))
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
            segment.spread.astype(float),
            segment.sample,
            unscale(segment.sums),
            segment.snapshot,
        )
