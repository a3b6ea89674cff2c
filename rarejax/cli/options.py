"""The options that several commands share. A command's flags are a dataclass built on these."""

import dataclasses
from typing import Any, Literal

import jax

from rarejax.cli import flags, output
from rarejax.estimators.choice import Request, read_request
from rarejax.markov.questions.question import KINDS
from rarejax.methods import METHODS

MethodName: Any = Literal[("auto", *METHODS)]
QuestionName: Any = Literal[tuple(own.replace("_", "-") for own in KINDS)]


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


@dataclasses.dataclass(kw_only=True)
class Asking:
    """Those of a command that takes any question.

    Args:
        question: that of the command of this name; by default what the other options imply.
        within: for a hitting probability, the time or the steps that an attempt has.
        leave_first: from a start inside `before`, ask for the event before a return there.
        cost: for a hitting time, the function in the model's file that gives a cost per time.
        up_to: for a tail, its last point.
        quantity: for a tail, its function in a Python file, or else an expression; by default the
            level.
    """

    question: QuestionName | None = flags.yielding(None)
    within: float | None = flags.yielding(None)
    leave_first: bool = flags.yielding(False)
    cost: str | None = flags.yielding(None)
    up_to: float | None = flags.yielding(None)
    quantity: str | None = flags.yielding(None)


@dataclasses.dataclass
class Tuning(Estimating):
    """Those of a single estimate.

    Args:
        particles: the particles in a population.
        populations: the independent populations.
        burn_in: the steps to leave out.
        resample_every: the steps between resamplings.
        bins: for the ensemble, the edges of the bins on a scalar level.
        branching: for the ensemble, whether a particle takes several jumps at once.
        absorbed: for Fleming-Viot, absorb the states whose level is below this.
        survival: for Fleming-Viot, the estimator of the survival curve.
        learn_level: whether to learn a level; by default, only if the model's own is poor.
    """

    particles: int | None = None
    populations: int | None = None
    burn_in: int | None = None
    resample_every: int | None = None
    bins: tuple[float, ...] | None = None
    branching: bool | None = None
    absorbed: float | None = None
    survival: Literal["particles", "excursions"] | None = None
    learn_level: bool | None = flags.yielding(None)

    def request(self) -> Request:
        """How to estimate."""
        names = (own.name for own in dataclasses.fields(Tuning))
        return read_request(
            **{own: getattr(self, own) for own in names if not hasattr(Common, own)}
        )
