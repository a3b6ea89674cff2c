"""A model that compares the time with fixed moments counts them off, in a variable of its own.

Each moment has two phases, "at" and "after", since time > 25 is false at 25 itself.
"""

import dataclasses

import numpy as np

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import INT, Expr
from rarejax.formats.algebra.scope import Scope
from rarejax.formats.description import Description, Variable, mapped
from rarejax.markov.model import Schedule

PHASE = "#phase"


def with_phases(description: Description, scope: Scope) -> tuple[Description, Schedule | None]:
    """The model without its clock, and when its phase goes up by one. It joins the scope."""
    if not description.timed:
        return description, None
    fields = {
        name: getattr(description, name) for name in ("modules", "names", "triggers", "faults")
    }
    exprs: list[Expr] = []
    mapped(exprs.append, fields)
    tests = [own for own in ex.parts(exprs) if own.op in ("reached", "passed")]
    moments = sorted({time for own in tests if 0 <= (time := scope.value(own.args[0])) < np.inf})
    phase, new = ex.variable(PHASE, INT), {}
    for own in tests:
        if (time := scope.value(own.args[0])) in moments:
            first = 2 * moments.index(time) + 1 + (own.op == "passed")
            new[own] = ex.apply("ge", phase, ex.literal(first))
        else:
            new[own] = ex.literal(time < 0)
    start, last = int(0 in moments), 2 * len(moments)
    counter = Variable(INT, ex.ZERO, ex.literal(last), ex.literal(start), description.timed)
    scope.spans[PHASE] = 0, last
    fields = mapped(lambda own: ex.substitute(own, new), fields)
    times, late = np.repeat(moments, 2)[start:], np.tile([False, True], len(moments))[start:]
    variables = description.variables | {PHASE: counter}
    return dataclasses.replace(description, variables=variables, **fields), Schedule(times, late)
