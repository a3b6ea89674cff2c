"""Answer the published properties of some PRISM files, each in a new process.

    python -m experiments.benchmarks.files FOLDER [estimate|exact] [ROW ...]

The folder has the files and `values.json`: a list with `file`, `constants`, `property`, `value` and
`states` for each row. The files are not part of this project: see docs/benchmarks.md.
"""

import json
import pathlib
import subprocess
import sys
import time
from typing import Any

_PATIENCE = 120  # seconds, which is twice the time that counts as an answer


def answer(folder: pathlib.Path, row: dict[str, Any], command: str) -> str:
    """The cells for the result, its error and the seconds."""
    words = [command, str(folder / row["file"]), "--property", row["property"]]
    words += [f"--const={name}={value}" for name, value in row["constants"].items()]
    words += ["--json", "--no-cache", *["--rtol", "0.2"] * (command == "estimate")]
    began = time.perf_counter()
    try:
        done = subprocess.run(
            [sys.executable, "-m", "rarejax", *words],
            capture_output=True,
            text=True,
            timeout=_PATIENCE,
        )
    except subprocess.TimeoutExpired:
        return f"no answer | | over {_PATIENCE}"
    seconds = f"{time.perf_counter() - began:.0f}"
    if not done.stdout:
        return f"refused: {done.stderr.strip().splitlines()[-1].split(': ', 2)[-1]} | | {seconds}"
    found = json.loads(done.stdout)
    value, truth = found["value"] or 0, row["value"]
    if command == "exact":
        return f"{value:.6e} | {value / truth - 1:.0e} | {seconds}"
    low, high = found["interval"]
    verdict = f"± {high / value - 1:.0%}" if found["converged"] else "unconverged"
    missed = "" if low <= truth <= (high or float("inf")) else " (outside)"
    return f"{value:.3g} {verdict} | {value / truth - 1:+.1%}{missed} | {seconds}"


def main(folder: str, command: str = "estimate", *wanted: str) -> None:
    """Print the rows of a Markdown table."""
    rows = json.loads((pathlib.Path(folder) / "values.json").read_text(encoding="utf-8"))
    for number, row in enumerate(rows, 1):
        if not wanted or str(number) in wanted:
            constants = ", ".join(f"{name} = {value}" for name, value in row["constants"].items())
            asked = f"{row['file']} | {constants} | `{row['property']}` | {row['value']:.3g}"
            print(
                f"| {number} | {asked} | {answer(pathlib.Path(folder), row, command)} |", flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
