"""Networks with no level to design: time against dimension, and coverage on ten of them.

Give `dimension` or `coverage` to run only that, and after `coverage` any cases by name.
"""

import statistics
import sys
import time
import warnings
from typing import Any

import rarejax as rj
from experiments.common import row
from tests import networks
from tests.truths import Case

_QUEUES, _TOP = (2, 4, 8, 16, 32), 40
_SEEDS, _FEW_SEEDS = 20, 3


def _covers(result: rj.Estimate, case: Case) -> bool:
    return result.interval[0] <= case.truth <= result.interval[1]


def _timed(case: Case, seed: int, **options: Any) -> tuple[rj.Estimate, float]:
    began = time.perf_counter()
    return case.run(seed, **options), time.perf_counter() - began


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


def coverage(*names: str) -> None:
    """Even seeds have the hint, and odd ones no level. The first run compiles."""
    columns = ["converged", "covered", "median steps", "most", "first seconds", "median seconds"]
    row(["case", "truth", *columns], True)
    for name in names or networks.CASES:
        case = networks.CASES[name]()
        runs = [
            _timed(case, seed, level=None if seed % 2 else case.level) for seed in range(_SEEDS)
        ]
        results, seconds = zip(*runs, strict=True)
        steps = [own.steps for own in results]
        row(
            [
                name,
                case.truth,
                sum(own.converged for own in results),
                sum(_covers(own, case) for own in results),
                *(f"{own:.1e}" for own in (statistics.median(steps), max(steps))),
                *(f"{own:.0f}" for own in (seconds[0], statistics.median(seconds))),
            ]
        )


PARTS: dict[str, Any] = {"dimension": dimension, "coverage": coverage}

if __name__ == "__main__":
    warnings.simplefilter("ignore", rj.ConvergenceWarning)
    for name in sys.argv[1:2] or PARTS:
        PARTS[name](*sys.argv[2:])
