"""The options that several commands share. A command's flags are a dataclass built on these."""

import dataclasses
from typing import Any, Literal

import jax

from rarejax.cli import flags, output
from rarejax.methods import METHODS

MethodName: Any = Literal[("auto", *METHODS)]


@dataclasses.dataclass(kw_only=True)
class Caching:
    """That of every command. `main` acts on it, before the model's file is run.

    Args:
        no_cache: neither read nor keep compiled code in the user's cache folder.
    """

    no_cache: bool = flags.yielding(False)


@dataclasses.dataclass(kw_only=True)
class Common(Caching):
    """Those of every command that simulates.

    Args:
        seed: the random seed.
        json: print JSON.
        plot: save a picture to this file.
    """

    seed: int = 0
    json: bool = False
    plot: str | None = None

    def __post_init__(self) -> None:
        output.check_plot(self.plot)

    def arguments(self, *names: str) -> dict[str, Any]:
        """The named options, the key and `progress`, as the library takes them."""
        given = {"key": jax.random.key(self.seed), "progress": output.wants_progress()}
        return given | {name: getattr(self, name) for name in names}


@dataclasses.dataclass
class Estimating(Common):
    """Those of every estimate.

    Args:
        method: Monte Carlo, Fleming-Viot, the weighted ensemble, or the pilot's choice.
        rtol: stop an estimate when its interval's half-width over its value is at most this.
        max_steps: the most transitions of an estimate; by default 2e10.
        confidence: the level of an interval.
    """

    method: MethodName = "auto"
    rtol: float = 0.05
    max_steps: float | None = None
    confidence: float = 0.95
