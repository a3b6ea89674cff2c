"""What GPOMDP and OLPOMDP share: steps by an optax optimiser, in chunks that are logged."""

import contextlib
from collections.abc import Callable, Generator, Iterable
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


def train(
    log: Log,
    advance: Callable[[int], Any],
    marks: np.ndarray,
    pieces: Callable[[int], Iterable[int]],
    progress: bool,
) -> None:
    """Go from mark to mark, by the `pieces` of each stretch.

    `advance(count)` gives each run's parameters, its mean reward and its steps.
    """

    def rounds() -> Generator[int, None, None]:
        for stretch in np.diff(marks).tolist():
            earned, done = 0.0, 0
            try:
                for count in pieces(stretch):
                    params, reward, steps = advance(count)
                    log.steps += steps
                    log.stop(~rows.finite(params), "the parameters were not finite")
                    log.params = rows.where(log.active, params, log.params)
                    earned, done = earned + count * reward.astype(float), done + count
                    yield count
            finally:  # so that Ctrl-C keeps a part of a stretch too
                if done:
                    log.record(log.params, earned / done)

    with contextlib.closing(rounds()) as each:
        log.interrupted = follow(each, marks[-1], progress)
