"""Answer a problem of any kind, alone or in a batch."""

import dataclasses
import time
from typing import Any

from jax import Array

from rarejax.core import checks
from rarejax.core.progress import Progress
from rarejax.core.result import Estimate
from rarejax.core.settings import ordinary_jax
from rarejax.engine.job import HOST_ONLY, Job
from rarejax.engine.serving.server import Seat, serve
from rarejax.estimators.choice import Request
from rarejax.estimators.questions.hitting import Hitting
from rarejax.estimators.questions.inquiry import Inquiry
from rarejax.estimators.questions.passage import Passage
from rarejax.estimators.questions.steady import AnyDeadline
from rarejax.estimators.questions.tail import WholeTail
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.markov.questions.hitting import Restarted
from rarejax.markov.questions.passage import Renewed

_KINDS: dict[type, type[Inquiry]] = {Restarted: Hitting, Renewed: Passage, Deadline: AnyDeadline}


def new_inquiry(problem: Problem, key: Any, request: Request, bar: Progress, seat: Seat) -> Inquiry:
    """That of a traced problem, with its whole budget."""
    if checks.is_traced(problem):
        raise TypeError(HOST_ONLY)
    if problem.split and request.method.name == "fv":
        raise ValueError('method="fv" gives no tail and no chance within a time: use "ensemble"')
    kind = _KINDS.get(type(problem.model), WholeTail if problem.split else Inquiry)
    return kind(problem, request, Job(key, request.options.limit, bar, seat))


def _stamped(result: Estimate, inquiry: Inquiry, seconds: float) -> Estimate:
    job = inquiry.job
    times: Any = {"seconds": seconds, "compile_seconds": job.seat.compile_seconds}
    return dataclasses.replace(result, steps=job.used, **times)


async def solve_in_batch(problem: Problem, key: Any, request: Request, seat: Seat) -> Estimate:
    """The estimate of a traced problem, as one of the questions of `serve_all`."""
    inquiry = new_inquiry(problem, key, request, Progress(False), seat)
    return _stamped(await inquiry.answer(), inquiry, seat.seconds)


@ordinary_jax()
def solve(problem: Problem, key: Array, request: Request, progress: bool = False) -> Estimate:
    """A batch of one, whose warnings are not issued. After Ctrl-C, report what there is."""
    problem, seat = problem.traced(), Seat()
    bar = Progress(progress, unit=" steps", unit_scale=True)
    began, inquiry = time.perf_counter(), new_inquiry(problem, key, request, bar, seat)
    with bar:
        result = serve(inquiry.answer(), seat)
    if bar.interrupted:
        result = inquiry.so_far()
    return _stamped(result, inquiry, time.perf_counter() - began - seat.compile_seconds)
