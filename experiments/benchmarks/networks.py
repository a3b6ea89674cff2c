"""Networks with no level to design: time against dimension, and time and coverage on ten of them.

Give `dimension`, `first_call` or `coverage` to run only that, and after the last two any cases.
"""

import multiprocessing
import statistics
import sys
import time
import warnings
from typing import Any

import rarejax as rj
from experiments.common import row
from tests import networks
from tests.truths import Case

_QUEUES, _TOP = (2, 4, 8, 16), 40
_SEEDS, _FEW_SEEDS = 20, 3


def _covers(result: rj.Estimate, case: Case) -> bool:
    return result.interval[0] <= case.truth <= result.interval[1]


def _timed(name: str, hinted: bool) -> str:
    case, began = networks.CASES[name](), time.perf_counter()
    result = case.run(0, level=case.level if hinted else None)
    return f"{time.perf_counter() - began:.0f}" + " (not converged)" * (not result.converged)


def dimension() -> None:
    """Lines that end in the same queue, whose overflow has the same probability in all."""
    columns = ["converged", "covered", "steps", "seconds", "× the first", "compilation"]
    row(["queues", "level", *columns], True)
    first = 0.0
    for count in _QUEUES:
        case = networks.line((networks.SERVICE * 4)[-count:], _TOP)
        results = [case.run(seed, level=None, max_steps=None) for seed in range(_FEW_SEEDS)]
        seconds = statistics.median(own.seconds for own in results)
        first = first or seconds
        row(
            [
                count,
                "/".join(sorted({own.settings["level_from"] for own in results})),
                sum(own.converged for own in results),
                sum(_covers(own, case) for own in results),
                f"{statistics.median(own.steps for own in results):.1e}",
                *(f"{own:.1f}" for own in (seconds, seconds / first, results[0].compile_seconds)),
            ]
        )


def first_call(*names: str) -> None:
    """Seconds with compilation, each in a new process."""
    row(["case", "with the hint", "with no level"], True)
    for name in names or networks.CASES:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            row([name, *(pool.apply(_timed, (name, hinted)) for hinted in (True, False))])


def coverage(*names: str) -> None:
    """Even seeds have the hint, and odd ones no level."""
    row(["case", "truth", "converged", "covered", "median steps", "most"], True)
    for name in names or networks.CASES:
        case = networks.CASES[name]()
        results = [case.run(seed, level=None if seed % 2 else case.level) for seed in range(_SEEDS)]
        steps = [own.steps for own in results]
        row(
            [
                name,
                case.truth,
                sum(own.converged for own in results),
                sum(_covers(own, case) for own in results),
                *(f"{own:.1e}" for own in (statistics.median(steps), max(steps))),
            ]
        )


PARTS: dict[str, Any] = {"dimension": dimension, "first_call": first_call, "coverage": coverage}

if __name__ == "__main__":
    warnings.simplefilter("ignore", rj.ConvergenceWarning)
    for name in sys.argv[1:2] or PARTS:
        PARTS[name](*sys.argv[2:])
