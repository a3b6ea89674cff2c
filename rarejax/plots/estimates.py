"""Pictures of one estimate."""

from typing import Any

import numpy as np

from rarejax.core.result import Estimate
from rarejax.estimators.questions.curves import Curve
from rarejax.methods.ensemble.profile import LevelProfile
from rarejax.methods.fleming_viot.excursions import Excursions
from rarejax.plots.axes import axes, mark_exact

_OFF_SCALE, _SCALE = 5, 2  # times the answer. In burn-in, a mean time is too high by many decades
_TICKS = (3, 6)  # between powers of ten. With 2 and 4 as well, their labels overlap


def convergence(result: Estimate, ax: Any = None, *, exact: float | None = None) -> Any:
    """The estimate and its interval as the run went on."""
    ax = axes(ax, xlabel="transitions", ylabel="estimate", xscale="log")
    ax.xaxis.get_minor_locator().set_params(subs=_TICKS)
    seen = [point for point in result.history if point.value]
    if seen:
        steps, value, half_width = np.array(seen, float).T
        ax.plot(steps, value, marker=".", label=result.method)
        label = f"{100 * result.confidence:g}% interval"
        ax.fill_between(steps, value - half_width, value + half_width, alpha=0.25, label=label)
        if value.min() > 0 and value.max() > _OFF_SCALE * (top := max(value[-1], exact or 0)):
            ax.set_ylim(0, _SCALE * top)
    else:
        ax.text(0.5, 0.5, "the event was never seen", ha="center", transform=ax.transAxes)
    mark_exact(ax, exact)
    return ax


def levels(result: Estimate, ax: Any = None, *, coordinate: int = -1) -> Any:
    """An ensemble's weight and particles along one coordinate of its level.

    A band that fans out shows where the populations stop agreeing, which is where the level is
    poor. Particles that pile up at the last level show where the climb stalled.
    """
    profile = _details(result, LevelProfile, "ensemble")
    level, mass = profile.levels[coordinate], profile.log10_mass[coordinate]
    ax = axes(ax, xlabel="level", ylabel="log10 of the weight in the bin")
    used = np.isfinite(mass).any(axis=0)
    mass = np.where(np.isfinite(mass), mass, np.nan)[:, used]
    top = np.nanmax(mass, axis=0)
    mean = top + np.log10(np.nansum(10 ** (mass - top), axis=0) / len(mass))
    ax.plot(level[used], mean, label="weight")
    ax.fill_between(level[used], np.nanmin(mass, axis=0), top, alpha=0.25, label="populations")
    ax.axvline(profile.highest[coordinate], color="black", linestyle=":", label="highest reached")
    twin = ax.twinx()
    twin.plot(level, profile.particles[coordinate], ".", color="C1", markersize=4)
    twin.set_ylabel("particles in the bin", color="C1")
    twin.set_ylim(0, 3 * profile.particles[coordinate].max())
    ax.legend(fontsize="small", loc="upper center")
    return ax


def survival(result: Estimate, ax: Any = None) -> Any:
    """Fleming-Viot's survival curve, φ_t, and their product, whose sum gives the estimate."""
    parts = _details(result, Excursions, "fv")
    ax = axes(ax, xlabel="age of the excursion (steps)", ylabel="probability", yscale="log")
    curves = {"survival": parts.survival, "φ_t(event)": parts.phi}
    for label, curve in (curves | {"product": parts.survival * parts.phi}).items():
        ax.plot(parts.ages, np.where(curve > 0, curve, np.nan), label=label)
    ax.legend(fontsize="small")
    return ax


def _details(result: Estimate, kind: type, method: str) -> Any:
    details = result.details.details if isinstance(result.details, Curve) else result.details
    if not isinstance(details, kind):
        raise ValueError(
            f'this plot needs a run of method="{method}" that got past its burn-in, got {result}'
        )
    return details
