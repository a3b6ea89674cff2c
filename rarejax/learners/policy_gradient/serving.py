"""Serve the searches of many runs in lockstep, from any noisy gradient."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.learners.log import Log, follow
from rarejax.learners.policy_gradient.search import Request, Search

Oracle = Callable[[PyTree, np.ndarray, np.ndarray, np.ndarray], tuple[PyTree, Any]]
"""From each run's parameters, steps, stream and `main` flag to its gradient and its reward."""
_IDLE = {
    "resolution": "the first gradient was 0, or its square was below resolution. Leave resolution "
    "out, or start where the policy is not yet certain",
    "steps": "steps ran out in the first line search. Raise steps, or lower gradient_steps",
}


def serve(log: Log, search: Search, oracle: Oracle, budget: float, progress: bool) -> Any:
    """Do a `search` in each run, within a `budget` of steps. Returns what `finish` takes."""
    searches = [dataclasses.replace(search, params=flat) for flat in rows.flatten(log.params)]
    log.interrupted = follow(_rounds(log, searches, oracle, budget), search.iterations, progress)
    _record(log, searches)
    fields = {"iterations": "done", "gradient_steps": "gradient_steps", "penalty": "penalty"}
    details = {k: np.array([getattr(own, name) for own in searches]) for k, name in fields.items()}
    unfinished = "interrupted" if log.interrupted else "steps"
    ended = [unfinished if own.ended == "steps" else own.ended for own in searches]
    details["ended"] = np.where(log.active, ended, "failed")
    idle = details["ended"][details["iterations"] == 0]
    counts = {why: np.sum(idle == limit) for limit, why in _IDLE.items()}
    doubts = [f"{n} of {log.runs} runs took no step: {why}" for why, n in counts.items() if n]
    return {"doubts": lambda _: doubts, **details}


def _record(log: Log, searches: list[Search]) -> None:
    flat, rewards = rows.stack([(own.params, own.reward) for own in searches])
    log.record(rows.unflatten(flat, log.first), rewards)


def _rounds(log: Log, searches: list[Search], oracle: Oracle, budget: float) -> Iterator[int]:
    """Answer one request of each run at a time. Yields as the slowest run ends an iteration."""
    running = [search.run() for search in searches]
    requests, sources, shown = dict(enumerate(map(next, running))), streams(log.key, log.runs), 0
    while requests := {k: own for k, own in requests.items() if log.steps[k] + own.steps <= budget}:
        idle = {run: Request(own.params, 0, 0, False) for run, own in enumerate(searches)}
        flat, steps, draws, main = rows.stack(list((idle | requests).values()))
        keys = sources + np.outer(draws, [0, 1, 0]).astype(np.uint32)  # a new 64-bit key each
        gradients, rewards = oracle(rows.unflatten(flat, log.first), steps, keys, main)
        gradients = rows.flatten(gradients).astype(float)
        log.steps += steps
        log.stop((steps > 0) & ~rows.finite(gradients + flat), "the gradient was not finite")
        waiting, requests = [run for run in requests if not log.stopped[run]], {}
        for run in waiting:
            with contextlib.suppress(StopIteration):  # which is the end of that search
                requests[run] = running[run].send((gradients[run], float(rewards[run])))
        if (done := min((searches[run].done for run in requests), default=0)) > shown:
            _record(log, searches)
            yield done - shown
            shown = done
