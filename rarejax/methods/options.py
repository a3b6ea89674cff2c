"""The arguments of an estimate, checked. Each is honoured or refused."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rarejax.core import checks
from rarejax.core.pytree import assign
from rarejax.engine.cores import core_count

METHODS = ("auto", "mc", "fv", "ensemble")
SURVIVAL = ("particles", "excursions")
DEFAULT_STEPS = 2 * 10**10
_TAKEN_BY = {
    "absorbed": ("fv",),
    "survival": ("fv",),
    "bins": ("ensemble",),
    "branching": ("ensemble",),
    "resample_every": ("ensemble", "fv"),
}
_COUNTS = {"particles": 2, "populations": 2, "burn_in": 0, "resample_every": 1}


@dataclasses.dataclass(frozen=True)
class Options:
    """See `estimate`. None leaves a choice to the pilot."""

    method: str = "auto"
    rtol: float | None = 0.05
    confidence: float = 0.95
    max_steps: Any = None
    particles: int | None = None
    populations: int | None = None
    burn_in: int | None = None
    resample_every: int | None = None
    bins: Any = None
    branching: bool | None = None
    absorbed: Any = None
    survival: str | None = None

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        if self.rtol is not None:
            assign(self, rtol=checks.positive("rtol", self.rtol))
        elif self.max_steps is None:
            raise ValueError("rtol=None runs until the budget is spent, so give max_steps")
        if not 0 < checks.real("confidence", self.confidence) < 1:
            raise ValueError(f"confidence must lie between 0 and 1, got {self.confidence}")
        if self.max_steps is not None:
            assign(self, max_steps=checks.count("max_steps", self.max_steps, most=2**62))
        for name, least in _COUNTS.items():
            if getattr(self, name) is not None:
                assign(self, **{name: checks.count(name, getattr(self, name), least)})
        for name in ("rtol", "confidence", "max_steps", *_COUNTS):
            if np.ndim(getattr(self, name)):
                raise TypeError(f"{name} must be one number, got {getattr(self, name)}")
        if self.survival is not None:
            checks.one_of("survival", self.survival, SURVIVAL)
        if self.absorbed is not None and not callable(self.absorbed):
            assign(self, absorbed=float(checks.real("absorbed", self.absorbed)))
        self._fit_method()

    def _fit_method(self) -> None:
        for name, methods in _TAKEN_BY.items():
            if getattr(self, name) is None:
                continue
            if self.method == "auto":
                assign(self, method=methods[0])
            if self.method not in methods:
                raise ValueError(
                    f"{name} is an option of method {' or '.join(methods)}, not of {self.method}"
                )

    @property
    def limit(self) -> int:
        """The most transitions to compute."""
        return self.max_steps or DEFAULT_STEPS

    @property
    def tolerance(self) -> float:
        """The relative error that the diagnostics are scaled to."""
        return self.rtol or 0.02

    @property
    def lanes(self) -> int:
        """The size of a population to start with. A rough answer should not pay for a large one."""
        return 256 if self.tolerance >= 0.1 and jax.default_backend() == "cpu" else 1024

    def layout(self, particles: int, least_steps: int) -> tuple[int, int]:
        """Populations and particles, no more than let the budget cover `least_steps` steps each."""
        lanes = self.limit // least_steps
        wanted = 256 if jax.default_backend() != "cpu" else 32 * -(-core_count() // 32)
        # A few sizes only, since each one is a compilation.
        while particles > 2 and particles * (self.populations or min(wanted, 16)) > lanes:
            particles = max(particles // 4, 2)
        particles = self.particles or particles
        while wanted > 8 and wanted * particles > lanes:
            wanted //= 2
        return self.populations or wanted, particles
