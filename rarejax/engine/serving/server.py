"""Let a batch of questions advance together, and give the place of a finished one to the next.

A question is a coroutine that awaits a `Call` of compiled code, or host work that is cheaper when
done `Together`. Each round brings every question to its next call, and then makes all the calls.
There is one host thread and no event loop. On a CPU the batch is served in two halves, so that the
cores compute for one while the host judges the other.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Coroutine, Generator, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from rarejax.engine.serving import accelerator, cpu, hardware
from rarejax.engine.serving.cores import Workers, compile_seconds
from rarejax.engine.serving.kernels import Call, Outcome, attempt

_ROUND = 2**24  # transitions for each core, beside which the host's part of a round is small
T = TypeVar("T")
Launch = Callable[[list[list[Call]]], Callable[[], list[Outcome]]]


class Together(NamedTuple):
    """Host work. `function` maps a list of items of one `label` to a list of their results."""

    function: Callable[[list[Any]], list[Any]]
    label: Hashable
    item: Any

    @property
    def kind(self) -> Hashable:
        return self.function, self.label

    def __await__(self) -> Generator["Together", Any, Any]:
        return (yield self)


@dataclasses.dataclass
class Seat:
    """A question's place. Its seconds are its share of the host's and of the cores' or devices'."""

    alone: bool = True
    seconds: float = 0.0
    compile_seconds: float = 0.0


@dataclasses.dataclass
class _Question:
    coroutine: Coroutine[Any, Any, None]
    seat: Seat
    request: Any = None
    """None once it has ended."""

    def resume(self, answer: Any) -> None:
        failed, self.request = isinstance(answer, Exception), None
        with _charged([self]), contextlib.suppress(StopIteration):
            self.request = self.coroutine.throw(answer) if failed else self.coroutine.send(answer)


@contextlib.contextmanager
def _charged(questions: list[_Question]) -> Iterator[None]:
    """Share the time of a block among some questions."""
    began, compiled = time.perf_counter(), compile_seconds()
    try:
        yield
    finally:
        compiled = compile_seconds() - compiled
        seconds = time.perf_counter() - began - compiled
        for own in questions:
            own.seat.seconds += seconds / len(questions)
            own.seat.compile_seconds += compiled / len(questions)


def _by_kind(questions: Iterable[_Question]) -> list[list[_Question]]:
    groups: dict[Hashable, list[_Question]] = {}
    for own in questions:
        groups.setdefault(own.request.kind, []).append(own)
    return list(groups.values())


def _hand_over(
    group: list[_Question], results: Any, again: Callable[[list[_Question]], None]
) -> None:
    """Resume each question. After an error they ask `again` one by one, to see whose it was."""
    for number, own in enumerate(group):
        if not isinstance(results, Exception):
            own.resume(results[number])
        elif len(group) == 1:
            own.resume(results)
        else:
            again([own])


def _answer_on_host(group: list[_Question]) -> None:
    with _charged(group):
        results = attempt(group[0].request.function, [own.request.item for own in group])
    _hand_over(group, results, _answer_on_host)


def _start_calls(launch: Launch, questions: list[_Question]) -> Callable[[], None]:
    """The result waits for the calls, and resumes the questions."""
    groups = _by_kind(questions)
    with _charged(questions):
        wait = launch([[own.request for own in group] for group in groups])

    def finish() -> None:
        for group, (results, seconds) in zip(groups, wait(), strict=True):
            work = [own.request.total_work for own in group]
            for own, share in zip(group, work, strict=True):
                own.seat.seconds += seconds * share / sum(work)
            _hand_over(group, results, lambda single: _start_calls(launch, single)())

    return finish


def _eldest(questions: list[_Question], most_work: float) -> list[_Question]:
    """Those whose calls make up a round. Hard questions then end in turn, and not all at once."""
    totals = itertools.accumulate(own.request.total_work for own in questions)
    return questions[: 1 + sum(total < most_work for total in totals)]


def _rounds(
    waiting: Iterator[_Question], places: int, launch: Launch, most_work: float
) -> Generator[None, None, None]:
    """Serve so many questions at a time. It yields while their calls are under way."""
    seated: list[_Question] = []
    try:
        while True:
            seated = [own for own in seated if own.request is not None]
            for new in itertools.islice(waiting, places - len(seated)):
                seated.append(new)
                new.resume(None)
            if any(own.request is None for own in seated):
                continue
            if on_host := _by_kind(own for own in seated if isinstance(own.request, Together)):
                for group in on_host:
                    _answer_on_host(group)
            elif seated:
                finish = _start_calls(launch, _eldest(seated, most_work))
                yield
                finish()
            else:
                return
    finally:
        for own in seated:
            own.coroutine.close()


def serve_all(questions: Sequence[Callable[[Seat], Coroutine[Any, Any, None]]], batch: int) -> None:
    """Run every question to its end, `batch` at a time. An error let out by one ends all."""

    def seated(ask: Callable[[Seat], Coroutine[Any, Any, None]]) -> _Question:
        return _Question(ask(seat := Seat(alone=False)), seat)

    # An accelerator pads to the batch, and compiles for each size of it.
    enough = 4 ** math.ceil(math.log(max(len(questions), 1), 4))
    _serve(map(seated, questions), min(batch, enough))


def serve(question: Coroutine[Any, Any, T], seat: Seat | None = None) -> T:
    """The answer of a single question."""
    answers: list[T] = []

    async def kept() -> None:
        answers.append(await question)

    _serve(iter([_Question(kept(), seat or Seat())]), 1)
    return answers[0]


def _serve(waiting: Iterator[_Question], batch: int) -> None:
    with contextlib.ExitStack() as stack:
        stack.enter_context(hardware.host_arrays())
        if hardware.accelerated():
            launch = functools.partial(accelerator.launch, batch=batch)
            parts = [_rounds(waiting, batch, launch, math.inf)]
        else:
            workers = stack.enter_context(Workers())
            launch = functools.partial(cpu.launch, workers=workers)
            halves = batch - batch // 2, batch // 2
            parts = [_rounds(waiting, own, launch, _ROUND * workers.count) for own in halves]
        for part in parts:
            stack.callback(part.close)
        for _ in itertools.zip_longest(*parts):
            pass
