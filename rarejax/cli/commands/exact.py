"""`rarejax exact`."""

import dataclasses
import math
from collections.abc import Sequence

from rarejax.cli import output, several, targets
from rarejax.cli.options import Asking, Caching
from rarejax.exact.answer import answer
from rarejax.exact.graph import MAX_STATES


@dataclasses.dataclass
class Flags(Caching, Asking):
    """Solve a model exactly.

    Args:
        max_states: refuse a model with more reachable states than this.
        json: print JSON.
    """

    max_states: int = MAX_STATES
    json: bool = False


def run(arguments: Sequence[str]) -> int:
    """Parse, solve and print."""
    return several.answer_each(targets.find_all("exact", arguments), _solve)


def _solve(target: targets.Target) -> int:
    parameters, given = target.parse("exact", Flags)
    question = target.question(parameters, target.parts(given))
    value = answer(question, max_states=given.max_states)
    if 1e-305 < abs(value) < math.inf:
        log10, text = math.log10(abs(value)), f"{value:.9e}"
    else:
        log10 = answer(question, max_states=given.max_states, log10=True)
        text = f"10^{log10:.6f}" if math.isfinite(log10) else "0"
    return output.report(given.json, {"value": value, "log10": log10}, text)
