"""The chunked driver: populations that advance in jitted calls and report to the host.

Each call does a bounded amount of work, so memory stays flat, Ctrl-C is answered, and no float32
sum or int32 counter sees a whole run. The host adds the calls up in float64.
"""

import contextlib
import functools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from rarejax.core.progress import progress_bar
from rarejax.core.pytree import PyTree
from rarejax.core.scaled import unscale
from rarejax.core.status import Status
from rarejax.core.stream import key_words, streams
from rarejax.engine import lockstep
from rarejax.engine.faults import explain
from rarejax.engine.replicas import Advance, Replicas
from rarejax.engine.segment import Sample, Segment
from rarejax.markov.problem import Problem

_CHUNK = 2**22  # transitions of one population in one call


class Sampler(Protocol):
    """A method, as a pytree that describes one population."""

    @property
    def problem(self) -> Problem: ...
    @property
    def particles(self) -> int: ...
    @property
    def stride(self) -> int: ...
    def work(self, steps: Any) -> Any: ...
    def start(self, stream: Array) -> Any: ...
    def advance(self, state: Any, steps: Any, /) -> tuple[Any, Segment]: ...


class Job:
    """What the pilots and the main run of one estimate share: the key and the budget."""

    def __init__(self, key: Any, limit: int, progress: bool = False) -> None:
        self.limit, self.used, self.compile_seconds = limit, 0, 0.0
        self.reserved = 0
        self._key, self._runs = key_words(key), 0
        if not isinstance(self._key, np.ndarray):
            raise TypeError("this function runs on the host; under jit or vmap use rj.kernels")
        self.bar = progress_bar(progress, unit=" steps", unit_scale=True)

    @property
    def left(self) -> int:
        """The transitions that may still be computed."""
        return self.limit - self.reserved - self.used

    @contextlib.contextmanager
    def with_reserve(self) -> Iterator[None]:
        """Let the transitions that were kept back be spent."""
        reserved, self.reserved, before = self.reserved, 0, self.used
        try:
            yield
        finally:
            self.reserved = max(reserved - (self.used - before), 0)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Count the time of a block as compilation."""
        began = time.perf_counter()
        yield
        self.compile_seconds += time.perf_counter() - began

    def streams(self, count: int) -> np.ndarray:
        """Random streams that no earlier run has used."""
        self._runs += 1
        return streams(self._key, count, self._runs)

    def spend(self, work: int) -> None:
        """Count transitions."""
        self.used += work
        self.bar.update(work)


class Record(NamedTuple):
    """The steps from `start` to `end` of a run. Arrays have one row for each population."""

    start: int
    end: int
    steps: np.ndarray
    gain: np.ndarray
    """∫η dt, to be multiplied by `2**exponent`."""
    exponent: int
    time: np.ndarray
    status: int
    peak: float
    spread: np.ndarray
    sample: Sample
    sums: PyTree
    snapshot: PyTree


def merge(records: Sequence[Record]) -> Record:
    """One record for consecutive ones."""
    top = max(record.exponent for record in records)
    add = lambda *parts: functools.reduce(np.add, parts)
    return records[-1]._replace(
        start=records[0].start,
        steps=add(*(record.steps for record in records)),
        gain=add(*(np.ldexp(record.gain, record.exponent - top) for record in records)),
        exponent=top,
        time=add(*(record.time for record in records)),
        status=max(record.status for record in records),
        peak=max(record.peak for record in records),
        sums=jax.tree.map(add, *(record.sums for record in records)),
    )


def _together(particles: int) -> int:
    """The populations of one call. More would leave a core idle in a pilot."""
    return 4 if particles <= 256 else 2 if particles <= 1024 else 1


def _pooled(rows: np.ndarray) -> np.ndarray:
    return np.concatenate(rows, axis=-1)


def _start(sampler: Sampler, _: None, stream: Array) -> tuple[PyTree, tuple[()]]:
    return sampler.start(stream), ()


def _advance(sampler: Sampler, state: PyTree, steps: Array) -> tuple[PyTree, Segment]:
    return sampler.advance(state, steps)


class Run:
    """Independent populations of one sampler, and the records of their segments so far."""

    def __init__(self, sampler: Sampler, populations: int, job: Job) -> None:
        self.populations, self.job = populations, job
        self.records: list[Record] = []
        self._replicas = Replicas(populations, _together(sampler.particles))
        self.use(sampler)
        self._apply(_start, job.streams(populations))

    def use(self, sampler: Any) -> None:
        """Go on with the same particles under new settings of the same shapes."""
        self.sampler = sampler

    def _apply(self, function: Advance, inputs: np.ndarray) -> Any:
        before = self._replicas.compile_seconds
        outputs = self._replicas.apply(function, self.sampler, inputs)
        self.job.compile_seconds += self._replicas.compile_seconds - before
        return outputs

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
        weight = getattr(self.sampler, "weight", self.sampler.particles)
        return float(record.time.sum() / record.steps.sum() / weight)

    def cost(self, steps: int) -> int:
        """The transitions that all populations compute in `steps` steps."""
        return int(self.sampler.work(steps)) * self.populations

    def affordable(self, work: float) -> int:
        """The most steps that cost no more than `work` and fit in the budget."""
        stride = self.sampler.stride
        return max(int(min(work, self.job.left)) // self.cost(stride), 0) * stride

    def extend(self, steps: float, *, stagger: bool = False) -> Record | None:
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
                lengths -= np.arange(self.populations) % min(4, length // stride) * stride
            segment = self._apply(_advance, lengths.astype(np.int32))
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
            states = jax.tree.map(lambda rows: rows[fault.status.argmax()], fault.witnesses)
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
