"""A whole tail from the run for its last point, whose particles pass the others."""

import dataclasses
import math

import numpy as np

from rarejax.core.pytree import replaced
from rarejax.core.result import Estimate
from rarejax.engine.serving.kernels import each
from rarejax.estimators.questions.curves import with_curve
from rarejax.estimators.questions.glance import Glance
from rarejax.estimators.questions.inquiry import Inquiry

_LOOK = 512  # steps of the chains that show where the quantity usually is
_EVEN = 32  # of their standard deviations, beyond which the points thin out as a heavy tail needs
_EXACT = 2**24  # the integers that float32 holds


def _points(usual: np.ndarray, up_to: float, whole: bool, most: int) -> np.ndarray:
    """From the lowest of the usual values to `up_to`."""
    low, spread = float(usual.min()), float(usual.std()) or 1.0
    if whole:
        up_to = math.ceil(up_to)
        from_zero = low >= 0 and 0 <= up_to < most  # so that value[k] is that of k
        low = min(0 if from_zero or not low else low - spread // 1, up_to)
        if up_to - low < most:
            return np.arange(int(low), up_to + 1)
    low, scale = low if low < up_to else up_to - spread, _EVEN * spread
    points = low + scale * np.sinh(np.linspace(0, np.arcsinh((up_to - low) / scale), most))
    points[-1] = up_to
    return np.unique(
        np.round(points).astype(int) if whole else points.astype(np.float32).astype(float)
    )


class WholeTail(Inquiry):
    """The problem has a `Split` of the time, whose edges are placed here."""

    _points = np.zeros(0)

    async def answer(self) -> Estimate:
        split = self.problem.split
        assert split
        glance, up_to = Glance(self.problem, self.job), float(split.edges[0])
        while glance.run.length < _LOOK and await glance.further():
            pass
        usual = np.array([up_to])
        if glance.run.length:
            usual = np.nan_to_num(await each(split.mark, glance.run.chains())).astype(float)
        if split.whole and abs(up_to) > _EXACT:
            raise ValueError(
                f"up_to={up_to:g} is too large to count to: give the quantity as a float, "
                "or measure it from a nearer origin"
            )
        self._points = _points(usual, up_to, split.whole, len(split.edges) - 1)
        edges = np.full(len(split.edges), np.inf, np.float32)
        edges[: len(self._points)] = self._points
        problem = dataclasses.replace(self.problem, split=replaced(split, edges=edges))
        self.driver = self.driver.but(problem=problem)
        self.request = self.request._replace(weighs_modes=False)  # which gives a single mean
        return await super().answer()

    def so_far(self) -> Estimate:
        return with_curve(super().so_far(), self.driver.latest, self._points)
