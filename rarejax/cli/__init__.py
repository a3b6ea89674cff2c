"""The `rarejax` command. Results go to stdout and progress to stderr.

A command names a model, whose parameters become flags beside the command's own options.

Read `main` below first, and then one of `commands/`. `flags.py`, `options.py` and `numbers.py`
parse. `targets.py`, `model_file.py`, `described.py` and `worlds.py` find the model, `answering.py`
runs a single estimate and `several.py` a list of them, `output.py` prints, and `cache.py` keeps
what was compiled.
"""

import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from rarejax._version import __version__
from rarejax.cli import cache, model_file
from rarejax.core.result import ConvergenceWarning
from rarejax.core.tracing import mistakes

_COMMANDS = {
    "estimate": "estimate a rare probability, with an interval",
    "hitting-probability": "the chance of a set before another, or within a time",
    "hitting-time": "the mean time to a set, or the cost on the way",
    "tail": "the long-run chance of each size of a quantity",
    "simulate": "plain paths, observed at even times",
    "exact": "solve a small model exactly",
    "learn": "learn a policy",
    "evaluate": "learn the value of a policy under rare failures",
    "sweep": "estimate over a grid of parameters and seeds",
    "compare": "set the methods side by side at equal work",
    "benchmark": "measure this machine's speed (it takes no model)",
}
_USAGE = (
    "usage: rarejax COMMAND MODEL [options]\n\n"
    + "".join(f"  {name:21}{text}\n" for name, text in _COMMANDS.items())
    + "\n`rarejax COMMAND --help` lists the models, `rarejax COMMAND MODEL --help` the options.\n"
    "Exit codes: 0 done, 1 no trustworthy answer within the budget, 2 bad input."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. Given `arguments`, it sets no option of JAX."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    if command in ("-h", "--help", "--version"):
        print(f"rarejax {__version__}" if command == "--version" else _USAGE)
        return 0
    if command not in _COMMANDS:
        print(f"rarejax: unknown command {command!r}\n" * bool(command) + _USAGE, file=sys.stderr)
        return 2
    if arguments is None:
        cache.refuse() if cache.FLAG in rest else cache.keep()
        if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows code page lacks some signs
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), cache.healing(), model_file.neighbours_first():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the command prints them itself
            module = f"rarejax.cli.commands.{command.replace('-', '_')}"
            return int(importlib.import_module(module).run(rest))
    except Exception as error:
        in_model = mistakes.users_line(error) is not None
        if not (in_model or isinstance(error, ValueError | TypeError | OSError)):
            raise
        message = mistakes.described(error) if in_model else error
        print(f"rarejax: error: {message}", file=sys.stderr)
        return 2
    except SystemExit as stop:  # from --help, or from a flag that was refused
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("rarejax: interrupted", file=sys.stderr)
        return 1
