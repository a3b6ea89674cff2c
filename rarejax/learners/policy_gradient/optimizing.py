"""What GPOMDP and OLPOMDP share: steps by an optax optimiser, in chunks that are logged."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree, function_field, static_field, struct
from rarejax.learners.log import Log, follow
from rarejax.learners.optimizers import traced_optimizer
from rarejax.markov.env import ClosedLoop


@struct
class Learner:
    """The settings of a run, with the optimiser's two functions traced."""

    loop: ClosedLoop
    """Without its parameters."""
    init: Any = function_field()
    update: Any = function_field()
    decay: Any
    chains: int = static_field()

    @staticmethod
    def of(loop: ClosedLoop, optimizer: Any, decay: Any, chains: int) -> "Learner":
        """For parameters like those of `loop`."""
        return Learner(loop.at(None), *traced_optimizer(optimizer, loop.params), decay, chains)

    def ascend(
        self, gradient: PyTree, state: Any, params: PyTree, reward: Any
    ) -> tuple[PyTree, Any]:
        """θ ← θ + γΔ (algorithm 4), or what the optimiser makes of Δ. Optax descends."""
        import optax

        updates, state = self.update(optax.tree.scale(-1, gradient), state, params, -reward)
        return optax.apply_updates(params, updates), state


def train(log: Log, advance: Callable[[int], Any], marks: np.ndarray, progress: bool) -> None:
    """`advance(count)` goes to the next mark, and gives each run's parameters, reward and steps."""

    def chunk(count: int) -> int:
        params, reward, steps = advance(count)
        log.steps += steps
        log.stop(~rows.finite(params), "the parameters were not finite")
        log.record(rows.where(log.active, params, log.params), reward)
        return count

    log.interrupted = follow(map(chunk, np.diff(marks)), marks[-1], progress)
