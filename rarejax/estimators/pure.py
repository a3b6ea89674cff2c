"""Precision and derivatives for the functions that have no driver: `simulate` and the kernels."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from rarejax.core import checks
from rarejax.core.precision import TooFewBits, in_64_bits, is_64_bits
from rarejax.core.pytree import PyTree
from rarejax.diagnostics.arithmetic import Subject, gives_the_same
from rarejax.diagnostics.products import cannot_differ
from rarejax.engine.serving.server import serve
from rarejax.markov.model import widened
from rarejax.markov.problem import Problem

ROWS = 4  # of a comparison of 32 bits with 64, which then takes some milliseconds
_ROUNDS = 8  # of one that has only the start to go by, which then get some 20 steps from it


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
    """Whether 32 bits give the same as 64 near the start and near these states.

    Numbers that are traced cannot be looked at, and are taken to serve.
    """
    if checks.is_traced(narrow):
        return True
    with in_64_bits():
        wide = widened(narrow).traced()
    rounds = 1 if visited else _ROUNDS
    return cannot_differ(*wide) or serve(gives_the_same(narrow, wide, visited, ROWS, rounds))


@contextlib.contextmanager
def in_enough_bits(problem: Problem) -> Iterator[Problem]:
    """A block in 64 bits, unless 32 give the same near the start. It gets the problem, traced."""
    narrow = None
    if not (is_64_bits() or problem.model.innermost.from_a_file):
        with contextlib.suppress(TooFewBits, OverflowError):
            narrow = problem.traced()
    if narrow and serves(Subject.of(narrow), []):
        yield narrow
    else:
        with in_64_bits():
            yield widened(problem).traced()
