"""FVRL's keyword arguments, checked and turned into the plan of one estimate."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from rarejax.core import checks
from rarejax.core.tracing.traced import trace
from rarejax.learners.rare_costs.gradient import RareGradient
from rarejax.markov.env import ClosedLoop, seen_shapes
from rarejax.markov.model import shaped
from rarejax.methods.ensemble.bins import Bins, parse_edges

STEPS, PAIRS = 1024, 2048
"""Of the paper's estimator. A guided one has them chosen from its advice."""
_PER_BIN, _MOST_BINS = 8, 128  # a level from 0 to 1 seldom has more distinct values than that
_ABSORBED = 0.5  # the paper's J/K
_LEAST_STEPS = 8  # so that each phase of Fleming-Viot has some


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keyword arguments that `fvrl` and `fvrl_gradient` share."""

    estimator: str = "auto"
    level: Any = None
    absorbed: Any = None
    bins: Any = None
    steps: int | None = None
    particles: int = 1024
    pairs: int | None = None
    horizon: int | None = None

    @staticmethod
    def read(given: dict[str, Any]) -> "Settings":
        """Refuse a name that is not one of them."""
        known = [field.name for field in dataclasses.fields(Settings)]
        checks.known_settings(given, known)
        return Settings(**given)

    @property
    def sets_the_level(self) -> bool:
        """Whether the user's choices rest on the level that was given, or on the policy's own."""
        given = (self.level, self.absorbed, self.bins)
        return self.estimator in ("fv", "mc") or any(own is not None for own in given)


def plan(loop: ClosedLoop, own_level: Any, given: Settings) -> tuple[RareGradient, bool]:
    """The plan for a traced loop, and whether it may move on from Fleming-Viot to the ensemble.

    `own_level` is the policy's, or None.
    """
    params, state = loop.params, shaped(loop.init)
    checks.one_of("estimator", given.estimator, ("auto", "fv", "ensemble", "mc"))
    checks.function("level", given.level, optional=True)
    level, estimator = given.level or own_level, given.estimator
    for name, method in (("absorbed", "fv"), ("bins", "ensemble")):
        if getattr(given, name) is not None:
            estimator = method if estimator == "auto" else estimator
            if estimator != method:
                raise ValueError(f"{name} is an option of estimator {method}, not of {estimator}")
    groups, size = 1, len(ravel_pytree(params)[0])
    if level is not None:
        seen = seen_shapes(loop.env, state)
        level = trace("level", level, params, seen, finish=lambda own, *_: jnp.asarray(own))
        groups = jax.eval_shape(lambda *args: level(*args), params, seen).size
        if groups not in (1, size):
            raise ValueError(
                f"level must return one number, or one per parameter ({size}), got {groups}"
            )
    particles = checks.count("particles", given.particles, least=2)
    cells = min(max(particles // _PER_BIN, 2), _MOST_BINS)
    edges = [np.arange(1, cells) / cells] if given.bins is None else parse_edges(given.bins, 1)
    if (count := len(edges[0]) + 1) > particles:
        raise ValueError(f"{count} bins need at least as many particles, got {particles}")
    absorbed = _ABSORBED if given.absorbed is None else given.absorbed
    if callable(absorbed):
        absorbed = trace("absorbed", absorbed, params, state)
    else:
        absorbed = checks.real("absorbed", absorbed)
    bins = Bins.build(edges, max(cells, count), whole=False)
    steps = np.int32(
        checks.count("steps", STEPS if given.steps is None else given.steps, least=_LEAST_STEPS)
    )
    first = "fv" if estimator == "auto" else estimator
    pairs = checks.count("pairs", PAIRS if given.pairs is None else given.pairs)
    own = RareGradient(loop.at(None), level, absorbed, bins, steps, first, groups, particles, pairs)
    return own, estimator == "auto"
