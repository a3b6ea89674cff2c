"""Run the independent replicas of a learner on every core or device.

With one CPU device, each replica is a call on one core, in whose cache it stays. Otherwise the
replicas are stacked and split over the local devices by `shard_map`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine.serving import hardware
from rarejax.engine.serving.cores import compile_for_cores, compiling, in_threads, to_host
from rarejax.engine.serving.hardware import accelerated

Advance = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
_MOST_LANES, _WORTH_A_CORE = 256, 32  # runs whose tables stay in the cache, and that fill two cores
_WORK_OF_A_CALL = 2**20  # transitions, which take a core a second or two at most
_ACCELERATOR_GAIN = 64  # a guess at how many times as many an accelerator takes in that time
_REGISTER = 8  # floats in a vector register. A part of one takes longer than the whole


def map_replicas(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Map over the first axis inside traced code: in turn on a CPU, all at once elsewhere."""
    if accelerated():
        return jax.vmap(function)(inputs)
    function = jax.jit(function, inline=True)  # traced once for both forms
    return lax.platform_dependent(
        inputs, cpu=functools.partial(lax.map, function), default=jax.vmap(function)
    )


def in_pieces(count: int, transitions: int, multiple: int = 1) -> Iterator[int]:
    """`count` turns of so many transitions each, cut into calls that Ctrl-C can wait for."""
    most = _WORK_OF_A_CALL * (_ACCELERATOR_GAIN if accelerated() else 1)
    size = max(most // (transitions * multiple), 1) * multiple
    return (min(size, count - done) for done in range(0, count or 1, size))


def _on_one_cpu() -> bool:
    """Whether this process has a single device, and that a CPU."""
    devices = hardware.devices()
    return len(devices) == 1 and not accelerated()


def _in_turn(function: Advance) -> Advance:
    def several(shared: PyTree, states: PyTree, inputs: PyTree) -> Any:
        one = lambda own: function(shared, *own)
        # The platform is known here, so only one of the two forms need be traced.
        return jax.vmap(one)((states, inputs)) if accelerated() else lax.map(one, (states, inputs))

    return several


@functools.cache
def _sharded(function: Advance, devices: tuple[Any, ...]) -> Any:
    split, mesh = PartitionSpec("replicas"), Mesh(np.array(devices), ("replicas",))
    inputs, several = (PartitionSpec(), split, split), _in_turn(function)
    sharded = jax.shard_map(several, mesh=mesh, in_specs=inputs, out_specs=split, check_vma=False)
    return jax.jit(sharded)


class Replicas:
    """Independent states that stay on their devices between calls."""

    def __init__(self, count: int) -> None:
        devices = hardware.devices()
        self._compiled: set[Advance] = set()
        self._threaded = _on_one_cpu()
        # The most devices that share the replicas evenly, so that no padding is computed.
        used = max(n for n in range(1, len(devices) + 1) if count % n == 0)
        self._devices = tuple(devices[:used])
        self._states: Any = [None] * count if self._threaded else None

    def apply(self, function: Advance, shared: PyTree, inputs: PyTree) -> PyTree:
        """Run `state, output = function(shared, state, input)` for each replica.

        The first state is None. `inputs` and the result, which is on the host, have one row for
        each replica. An interrupt leaves the states as they were.
        """
        if not self._threaded:
            program = _sharded(function, self._devices)
            if function not in self._compiled:
                with compiling():
                    program.lower(shared, self._states, inputs).compile()
                self._compiled.add(function)
            states, outputs = program(shared, self._states, inputs)
            outputs = to_host(outputs)
            self._states = states
            return outputs

        shared, inputs = to_host((shared, inputs))
        row = functools.partial(rows.at, inputs)
        call = compile_for_cores(function, shared, self._states[0], row(0))
        leaves = jax.tree.leaves(shared)
        run = lambda index: call(leaves, self._states[index], row(index))
        self._states, outputs = zip(*in_threads(run, range(len(self._states))), strict=True)
        return rows.stack(list(outputs))


class Groups:
    """Runs packed into the lanes of a few replicas. The last is padded with copies."""

    def __init__(self, runs: int, most: int = _MOST_LANES) -> None:
        self.runs = runs
        if accelerated() and most > 1:
            self.count = min(len(hardware.devices()), runs)
        else:
            self.count = max(-(-runs // most), 2 if runs >= _WORTH_A_CORE else 1)
        self.lanes, self.replicas = -(-runs // self.count), Replicas(self.count)
        self.lanes += -self.lanes % _REGISTER * (self.lanes > _REGISTER)

    def spread(self, batch: PyTree, axis: int = -1) -> PyTree:
        """From a row for each run to a row for each replica, with its lanes in `axis`."""
        index = np.arange(self.count * self.lanes).reshape(self.count, -1).clip(max=self.runs - 1)
        return jax.tree.map(lambda own: np.moveaxis(own[index], 1, axis), batch)

    def advance(self, function: Advance, shared: PyTree, steps: int) -> PyTree:
        """Apply a function of so many steps. What it gives for each lane comes back by run."""
        counts = np.full(self.count, steps, np.int32)
        return self.gather(self.replicas.apply(function, shared, counts))

    def gather(self, outputs: PyTree, axis: int = -1) -> PyTree:
        """The inverse of `spread`."""
        return jax.tree.map(lambda x: np.concatenate(np.moveaxis(x, axis, 1))[: self.runs], outputs)
