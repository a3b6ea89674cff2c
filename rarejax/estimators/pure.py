"""Choose the precision for the functions that have no driver: `simulate`, kernels and learners."""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar, cast

from rarejax.core import checks
from rarejax.core.precision import TooFewBits, check_precision, in_64_bits, is_64_bits
from rarejax.core.pytree import PyTree
from rarejax.core.tracing.staging import call_in_64_bits
from rarejax.diagnostics.arithmetic import FinePoints, fine_points, gives_the_same
from rarejax.diagnostics.products import cannot_differ
from rarejax.diagnostics.readings import Subject, far_states
from rarejax.engine.serving.packing import Form, pack
from rarejax.engine.serving.server import serve
from rarejax.markov.model import widened
from rarejax.markov.problem import Problem

T = TypeVar("T")
ROWS = 4
"""A comparison of 32 bits with 64 starts from this many rows of 32 states, in some milliseconds."""
# With only the start to go by, it is repeated this often, each time a few steps further.
_ROUNDS = 8
# The states far from the start are compared in this many rows.
_FAR_ROWS = 32


def serves(narrow: Subject, visited: list[PyTree]) -> bool:
    """Whether 32 bits give the same as 64 near these states or, with none, wherever a run may go.

    Numbers that are traced cannot be compared. They are served only if the model's trace proves it.
    """
    with in_64_bits():
        wide = widened(narrow).traced()
    if cannot_differ(*wide):
        return True
    if checks.is_traced(narrow):
        return False
    if visited:
        return serve(gives_the_same(narrow, wide, visited, ROWS))
    packed = pack(wide)
    known = [] if packed.apart else _verdicts(packed.form, packed.words.tobytes())
    if not known:
        known.append(serve(_serves_from_the_start(narrow, wide)))
    return known[0]


@functools.lru_cache(maxsize=256)
def _verdicts(form: Form, numbers: bytes) -> list[bool]:
    """Empty until a model of this form with these numbers has been judged."""
    return []


async def _serves_from_the_start(narrow: Subject, wide: Subject) -> bool:
    if not await gives_the_same(narrow, wide, [], ROWS, _ROUNDS):
        return False
    return await gives_the_same(narrow, wide, await far_states(narrow, ROWS), _FAR_ROWS)


async def fine_points_within_reach(wide: Subject) -> FinePoints:
    """The ties and the narrow windows in the states that a run may get to."""
    return await fine_points(wide, await far_states(wide, ROWS), _FAR_ROWS)


def in_enough_bits(
    run: Callable[[Problem], T], problem: Problem, precision: str | None = None
) -> T:
    """`run` the traced problem in 64 bits, unless 32 give the same or are asked for."""
    check_precision(precision)
    narrow = None
    if precision == "float32":
        narrow = problem.traced()
    elif not (precision or is_64_bits() or problem.model.innermost.from_a_file):
        with contextlib.suppress(TooFewBits, OverflowError):
            narrow = problem.traced()
    if narrow and (precision or serves(Subject.of(narrow), [])):
        return run(narrow)
    return cast(T, call_in_64_bits(lambda: run(widened(problem).traced())))
