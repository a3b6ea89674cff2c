"""Answer a problem of any kind, alone or in a batch, in the arithmetic that it needs.

1. A question begins in 32 bits. If the model gives something else there than in 64 bits, in a state
   that a run has visited, the question begins again in 64.
2. If the step has a narrow window in a uniform, the question begins again with a draw for that.
3. If rounding decides a comparison in 64 bits, the question is asked once more, with the two sides
   taken for equal. Unless the answers agree, the result is not converged.
"""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.findings import Finding, Kind
from rarejax.core.precision import TooFewBits, awaited_in_64_bits, in_64_bits, is_64_bits
from rarejax.core.progress import Progress
from rarejax.core.pytree import PyTree, replaced
from rarejax.core.result import Estimate
from rarejax.core.settings import ordinary_jax
from rarejax.core.tracing.traced import with_ties_equal
from rarejax.diagnostics.arithmetic import fine_points, gives_the_same
from rarejax.diagnostics.pieces import Windows
from rarejax.diagnostics.products import cannot_differ
from rarejax.diagnostics.readings import Subject
from rarejax.engine.job import HOST_ONLY, Job
from rarejax.engine.serving.server import Seat, serve
from rarejax.estimators.choice import Request
from rarejax.estimators.questions.hitting import Hitting
from rarejax.estimators.questions.inquiry import Inquiry
from rarejax.estimators.questions.passage import Passage
from rarejax.estimators.questions.steady import AnyDeadline
from rarejax.estimators.questions.tail import WholeTail
from rarejax.estimators.report import with_findings
from rarejax.exploration.charts import Wide
from rarejax.markov.model import widened
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.markov.questions.hitting import Restarted
from rarejax.markov.questions.passage import Renewed
from rarejax.markov.windows import Windowed

_KINDS: dict[type, type[Inquiry]] = {Restarted: Hitting, Renewed: Passage, Deadline: AnyDeadline}


# The states are checked at the end. A long question is checked on the way too, so that little work
# is lost if it has to begin again.
_STEPS_BEFORE_A_CHECK = 3e7
_SHARE_BEFORE_A_CHECK = 1 / 16  # of the budget, if that comes sooner
_GROWTH_BETWEEN_CHECKS = 8  # the factor on the work so far
_WORK_FOR_A_ROW = 2**20  # transitions of the question that earn a check one more row of states
_MOST_ROWS = 64
_KEPT_SAMPLES = 128  # between two checks. Every second one is dropped beyond that
_AGREEMENT = 1.5  # half-widths of a difference, which chance exceeds once in 300 times


class _NarrowWindow(Exception):
    """The run has been to a state in which a uniform has one."""


def new_inquiry(
    problem: Problem, request: Request, job: Job, wide: Problem | None = None
) -> Inquiry:
    """That of a traced problem. `wide` is the same in 64 bits, if that has been traced already."""
    if checks.is_traced(problem):
        raise TypeError(HOST_ONLY)
    if problem.split and request.method.name == "fv":
        raise ValueError('method="fv" gives no tail and no chance within a time: use "ensemble"')
    kind = _KINDS.get(type(problem.model), WholeTail if problem.split else Inquiry)
    return kind(problem, request, job, wide=lambda _: Wide.of(wide or problem, bool(wide)))


def traced_in_64_bits(problem: Problem) -> Problem:
    """From one that is traced or not."""
    with in_64_bits():
        return widened(problem).traced()


def _with_windows(problem: Problem) -> Problem:
    model = problem.model.innermost
    replace = lambda node: Windowed.of(model) if node is model else node
    return replaced(
        problem, model=jax.tree.map(replace, problem.model, is_leaf=lambda x: x is model)
    )


class Forms(NamedTuple):
    """A problem in both precisions, traced while the user's functions still mean the same."""

    narrow: Problem | None
    """None if it is known that 32 bits will not be used."""
    wide: Problem
    """Without its level, until it is run."""
    level: Any

    @staticmethod
    def of(problem: Problem, precision: str | None = None) -> "Forms":
        """For the precision that the user has asked for, if any."""
        if checks.is_traced(problem):
            raise TypeError(HOST_ONLY)
        if precision != "float64" and not is_64_bits():
            try:
                narrow = problem.traced()
            except (TooFewBits, OverflowError):
                if precision:
                    raise
            else:
                wide = traced_in_64_bits(replaced(problem, level=None))
                return Forms(narrow, wide, narrow.level)
        wide = traced_in_64_bits(problem)
        return Forms(None, wide, wide.level)


class _Solver:
    """One question, in one arithmetic after another. All of them share its budget."""

    def __init__(self, forms: Forms, key: Any, request: Request, bar: Progress, seat: Seat) -> None:
        self._forms, self._request = forms, request
        self._job = Job(key, request.options.limit, bar, seat)
        if not cannot_differ(*Subject.of(forms.wide)):
            self._job.on_visit = self._visit
        self._inquiry: Inquiry | None = None
        self._narrow = forms.narrow is not None
        self._visited: list[PyTree] = []
        self._next_check = 0.0
        self._doubt: Finding | None = None
        self._has_windows = False
        self._windows: list[Windows] = []

    async def answer(self) -> Estimate:
        """Run to the end."""
        if self._forms.narrow:
            try:
                return self._stamped(await self._ask(self._forms.narrow))
            except TooFewBits:
                if self._request.precision:
                    raise
        return self._stamped(await awaited_in_64_bits(self._answer_in_64_bits()))

    def so_far(self) -> Estimate:
        """The result as it stands, which is what Ctrl-C gets."""
        if self._inquiry is None:
            raise KeyboardInterrupt
        with jax.enable_x64(not self._narrow):
            return self._stamped(self._inquiry.so_far())

    async def _answer_in_64_bits(self) -> Estimate:
        problem = traced_in_64_bits(replaced(self._forms.wide, level=self._forms.level))
        self._narrow = False
        try:
            await self._check()
            rounded = await self._ask(problem, narrow=False)
        except _NarrowWindow:
            problem, self._has_windows = _with_windows(problem), True
            rounded = await self._ask(problem, narrow=False)
        if not (tie := self._doubt):
            return rounded
        equal = await self._ask(with_ties_equal(problem), narrow=False)
        if not equal.converged:
            return rounded
        widths = (np.ptp(result.interval) / 2 for result in (rounded, equal))
        if abs(rounded.value - equal.value) <= _AGREEMENT * math.hypot(*widths):
            self._doubt = None
            return equal
        self._doubt = dataclasses.replace(tie, facts={**tie.facts, "other": equal.value})
        return rounded

    async def _ask(self, problem: Problem, narrow: bool = True) -> Estimate:
        job = self._job
        inquiry = new_inquiry(problem, self._request, job, self._forms.wide if narrow else None)
        self._inquiry, self._narrow, self._visited = inquiry, narrow, []
        self._next_check = job.used + min(_STEPS_BEFORE_A_CHECK, _SHARE_BEFORE_A_CHECK * job.limit)
        try:
            result = await inquiry.answer()
        except ValueError as error:  # such as a dead end, which a rate that underflows has made
            if not isinstance(error, TooFewBits):
                await self._check()
            raise
        await self._check()
        return result

    async def _visit(self, states: PyTree) -> None:
        self._visited.append(states)
        if len(self._visited) > _KEPT_SAMPLES:
            del self._visited[::2]
        if self._job.used >= self._next_check:
            self._next_check = _GROWTH_BETWEEN_CHECKS * self._job.used
            await self._check()

    async def _check(self) -> None:
        """Look at the states that have been visited since the last check that was passed."""
        if not self._job.on_visit:
            return
        count = int(np.clip(self._job.used // _WORK_FOR_A_ROW, 1, _MOST_ROWS))
        samples = self._visited[:: -(len(self._visited) // (4 * count) + 1)]
        pooled = lambda x: np.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])
        visited, wide = jax.tree.map(pooled, samples), Subject.of(self._forms.wide)
        if not (self._narrow and self._forms.narrow):
            points = await fine_points(wide, visited, count)
            if points.windows.placed < math.inf and not self._has_windows:
                raise _NarrowWindow
            self._doubt = self._doubt or points.tie
            self._windows.append(points.windows)
        elif not await gives_the_same(Subject.of(self._forms.narrow), wide, visited, count):
            if not self._request.precision:
                raise TooFewBits
            self._doubt = Finding(Kind.TOO_FEW_BITS)
        self._visited = []

    def _stamped(self, result: Estimate) -> Estimate:
        if widths := [x.hidden for x in self._windows if x.may_be_missed_in(self._job.used)]:
            unseen = Finding(Kind.HIDDEN_DRAWS, facts={"window": min(widths)})
            result = with_findings(result, [unseen, *result.diagnostics.findings])
        if self._doubt:
            result = with_findings(result, [self._doubt, *result.diagnostics.findings])
        settings = result.settings | {"precision": "float32" if self._narrow else "float64"}
        seat = self._job.seat
        times: Any = {"seconds": seat.seconds, "compile_seconds": seat.compile_seconds}
        return dataclasses.replace(result, steps=self._job.used, settings=settings, **times)


async def solve_in_batch(forms: Forms, key: Any, request: Request, seat: Seat) -> Estimate:
    """An estimate, as one of the questions of `serve_all`."""
    return await _Solver(forms, key, request, Progress(False), seat).answer()


@ordinary_jax()
def solve(problem: Problem, key: Array, request: Request, progress: bool = False) -> Estimate:
    """A batch of one, whose warnings are not issued. After Ctrl-C, report what there is."""
    forms, seat = Forms.of(problem, request.precision), Seat()
    bar = Progress(progress, unit=" steps", unit_scale=True)
    began, solver = time.perf_counter(), _Solver(forms, key, request, bar, seat)
    with bar:
        result = serve(solver.answer(), seat)
    if bar.interrupted:
        result = solver.so_far()
    seconds = time.perf_counter() - began - seat.compile_seconds
    return dataclasses.replace(result, seconds=seconds, compile_seconds=seat.compile_seconds)
