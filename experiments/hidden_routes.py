"""The models of `tests/hidden_routes.py`, at rtol=0.2. Name seeds to run others than 0 to 199.

Exits with 1 if a run is converged and more than three half-widths off, or if under 90% converge.
"""

import sys
import time
import warnings

import rarejax as rj
from experiments.common import row
from tests.hidden_routes import generate


def main() -> int:
    warnings.simplefilter("ignore", rj.ConvergenceWarning)
    # Seeds that are 30 apart share their compiled code.
    seeds = sorted(map(int, sys.argv[1:] or range(200)), key=lambda seed: seed % 30)
    header = ["seed", "model", "truth", "over intact", "half-widths off", "steps", "s", "findings"]
    row(header, True)
    answered = wrong = 0
    for seed in seeds:
        case, began = generate(seed), time.perf_counter()
        value, (low, high), result = case.ask(rtol=0.2)
        off = float((value - case.truth) / ((high - low) / 2))
        findings = " ".join(finding.kind.name for finding in result.diagnostics.findings)
        figures = case.truth, case.truth / case.visible, off, float(result.steps)
        row([seed, case.name, *map(float, figures), round(time.perf_counter() - began), findings])
        answered += result.converged
        wrong += result.converged and abs(off) > 3
    print(f"{answered} of {len(seeds)} answered, {wrong} of them over three half-widths off")
    return int(wrong > 0 or answered < 0.9 * len(seeds))


if __name__ == "__main__":
    sys.exit(main())
