"""Precision and derivatives for the functions that have no driver: `simulate` and the kernels."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax

from rarejax.core import checks
from rarejax.core.precision import TooFewBits, check_precision, in_64_bits, is_64_bits
from rarejax.core.pytree import PyTree
from rarejax.diagnostics.arithmetic import Subject, far_states, fine_points, gives_the_same
from rarejax.diagnostics.products import cannot_differ
from rarejax.engine.serving.packing import Form, pack
from rarejax.engine.serving.server import serve
from rarejax.markov.model import widened
from rarejax.markov.problem import Problem

ROWS = 4  # of a comparison of 32 bits with 64, which then takes some milliseconds
_ROUNDS = 8  # of one that has only the start to go by, which then get some 20 steps from it
_FAR_ROWS = 32  # of one on states far from the start, which try 1,024 of those


@jax.custom_jvp
def without_derivative(inputs: PyTree) -> PyTree:
    """The same, but an attempt to differentiate through them is refused."""
    return inputs


@without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "a simulation cannot be differentiated: its paths jump as the parameters move, and the "
        "derivative would miss that. Take a finite difference on one key, or use rj.learners"
    )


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


async def has_narrow_window(wide: Subject) -> bool:
    """Whether a uniform has one in a state that a run may get to."""
    points = await fine_points(wide, await far_states(wide, ROWS), _FAR_ROWS)
    return points.window < math.inf


@contextlib.contextmanager
def in_enough_bits(problem: Problem, precision: str | None = None) -> Iterator[Problem]:
    """A block in 64 bits, unless 32 give the same or are asked for. It gets the problem, traced."""
    check_precision(precision)
    narrow = None
    if precision == "float32":
        narrow = problem.traced()
    elif not (precision or is_64_bits() or problem.model.innermost.from_a_file):
        with contextlib.suppress(TooFewBits, OverflowError):
            narrow = problem.traced()
    if narrow and (precision or serves(Subject.of(narrow), [])):
        yield narrow
    else:
        with in_64_bits():
            yield widened(problem).traced()
