"""CONJPOMDP and GSEARCH (Baxter, Bartlett and Weaver 2001, algorithms 2 and 3), for one run.

Polak-Ribière conjugate gradients, with a line search that brackets the maximum by the sign of the
slope, which stays readable under noise that would hide a difference of values. A run is a generator
that yields each `Request` for a gradient, so that many runs can be served in lockstep.
"""

import dataclasses
import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import checks

_MOST_TRIALS = 24  # doublings or halvings of a step, which span seven orders of magnitude
_MOST_RETREATS = 6  # halvings of a step that overshot, after which next to nothing is left of it
_DROP = 0.2  # of the objective's size, beyond which a step counts as an overshoot
_LEAST_PENALTY = 1e-5  # of the first, which no longer moves the maximum
_PATIENCE, _GAIN, _RELAXED = 10, 0.1, 10  # iterations, their least gain, γ's fall: section 5.2.3
_MOST_DOUBLINGS = 4  # of an estimate, before its sign overrules the direction: section 5.1.3


class Relative(float):
    """A default that is measured against the gradients. A user's is in the rewards' units."""


FIRST_STEP, RESOLUTION = Relative(1.0), Relative(1e-4)


class Request(NamedTuple):
    """A gradient that a run needs. Requests with the same `draw` share their noise."""

    params: np.ndarray
    steps: int
    draw: int
    main: bool
    """Whether it is a full estimate, from whose end the simulation should go on."""


Reply = tuple[np.ndarray, float]
"""A gradient, and the reward or NaN."""


@dataclasses.dataclass
class Search:
    """One run. `params` and `reward` are those of the last step that it kept."""

    gradient_steps: int
    first_step: float
    resolution: float
    penalty: float
    search_share: float
    iterations: int
    params: Any = None
    reward: float = math.nan
    done: int = 0
    ended: str = "steps"
    """Which limit ended it. A search that is left unfinished has run out of steps."""
    _draw: int = 0
    _largest: float = 0.0
    _caution: int = 0
    """How often s₀ is halved. An overshoot adds to that, and a step without one takes one off."""

    def __post_init__(self) -> None:
        checks.fields(self, checks.count, "gradient_steps", "iterations")
        checks.fields(self, checks.positive, "search_share")
        checks.fields(self, checks.rate, "penalty")
        for name, check in (("first_step", checks.positive), ("resolution", checks.rate)):
            if not isinstance(getattr(self, name), Relative):
                checks.fields(self, check, name)

    @property
    def _zero(self) -> float:
        """ε, the size below which a slope or a squared gradient counts as zero."""
        return self.resolution * (self._largest if isinstance(self.resolution, Relative) else 1)

    def run(self) -> Generator[Request, Reply, None]:
        """Algorithm 2: h ← Δ + h (Δ - g)·Δ / g·g, where Δ is the new gradient and g the old."""
        raw, self.reward = yield self._main(self.params)
        direction = old = self._penalised(raw, self.params)
        mark, least_penalty = self.reward, _LEAST_PENALTY * self.penalty
        while self.done < self.iterations:
            self._largest = max(self._largest, old @ old)
            if old @ old < self._zero or not old.any():
                if self.penalty <= least_penalty:
                    self.ended = "resolution"
                    return
                self.penalty /= _RELAXED
                direction = old = self._penalised(raw, self.params)
                continue
            if isinstance(self.first_step, Relative):
                self.first_step = self.first_step / math.sqrt(direction @ direction)
            target = yield from self._line_search(direction)
            raw, retreated = yield from self._step_to(target, raw)
            self.done += 1
            if self.done % _PATIENCE == 0:
                self.penalty /= 1 if self.reward - mark >= _GAIN * abs(mark) else _RELAXED
                mark = self.reward
            new = self._penalised(raw, self.params)
            direction = new + direction * ((new - old) @ new) / (old @ old)
            direction, old = new if retreated or direction @ new < 0 else direction, new
        self.ended = "iterations"

    def _main(self, params: np.ndarray) -> Request:
        self._draw += 1
        return Request(params, self.gradient_steps, self._draw, True)

    def _penalised(self, gradient: np.ndarray, params: np.ndarray) -> np.ndarray:
        return gradient - 2 * self.penalty * params

    def _step_to(self, target: np.ndarray, raw: np.ndarray) -> Generator[Request, Reply, Any]:
        """Take a step, halved for as long as the objective falls sharply, or stay."""
        objective = lambda reward, params: reward - self.penalty * (params @ params)
        before = objective(self.reward, self.params)
        for retreats in range(_MOST_RETREATS):
            gradient, reward = yield self._main(target)
            if not objective(reward, target) < before - _DROP * abs(before):
                self.params, self.reward = target, reward
                self._caution = self._caution if retreats else max(self._caution - 1, 0)
                return gradient, retreats > 0
            target = (self.params + target) / 2
            # The cap is for an objective near 0, where noise alone looks like an overshoot.
            self._caution = min(self._caution + 1, _MOST_RETREATS)
        raw, self.reward = yield self._main(self.params)  # the old estimate may have been lucky
        return raw, True

    def _line_search(self, direction: np.ndarray) -> Generator[Request, Reply, np.ndarray]:
        """Algorithm 3, after the rule of section 5.1.3 has found how long an estimate must be."""
        self._draw += 1
        steps = max(int(self.gradient_steps * self.search_share), 1)

        def slope(size: float) -> Generator[Request, Reply, float]:
            params = self.params + size * direction
            gradient, _ = yield Request(params, steps, self._draw, False)
            return float(self._penalised(gradient, params) @ direction)

        for doublings in range(_MOST_DOUBLINGS + 1):
            if (yield from slope(0.0)) >= 0:
                break
            if doublings == _MOST_DOUBLINGS:
                direction, self.gradient_steps = -direction, 2 * self.gradient_steps
            else:
                steps *= 2

        first = self.first_step / 2**self._caution
        points = [(first, (yield from slope(first)))]
        back = points[0][1] < 0
        for _ in range(_MOST_TRIALS):
            size = points[-1][0] * (0.5 if back else 2)
            points.append((size, (yield from slope(size))))
            if points[-1][1] > -self._zero if back else points[-1][1] <= self._zero:
                break
        (low, rising), (high, falling) = sorted(points[-2:])
        share = rising / (rising - falling) if rising > 0 > falling else 0.5
        return self.params + (low + share * (high - low)) * direction
