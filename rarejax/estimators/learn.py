"""The entry point that learns a level."""

from jax import Array

from rarejax.core import checks
from rarejax.core.progress import Progress
from rarejax.core.result import announce
from rarejax.core.settings import ordinary_jax
from rarejax.engine.job import Job
from rarejax.engine.serving.server import Seat, serve
from rarejax.estimators import leveling
from rarejax.estimators.choice import read_request
from rarejax.estimators.pure import in_enough_bits
from rarejax.estimators.questions.solving import new_inquiry
from rarejax.levels.learning.fit import Fit
from rarejax.levels.learning.network import LearnedLevel
from rarejax.markov.model import Model
from rarejax.markov.problem import Problem, StateFunction, pose
from rarejax.markov.questions.hitting import pose_hitting
from rarejax.methods.options import ROUGH

_INTERRUPTED = "the fit was interrupted, and this is the level that it had so far"
_UNSEEN = (
    "the fit never saw the event, so the level leads only part of the way. Check that the event "
    "is possible, give a hint that grows all the way to it, or raise max_steps"
)
_SHORT = "the fit was cut short, so the level may be poor: raise max_steps"


@ordinary_jax()
def learn_level(
    model: Model,
    event: StateFunction | None = None,
    hint: StateFunction | None = None,
    *,
    key: Array,
    before: StateFunction | None = None,
    max_steps: float | None = None,
    progress: bool = False,
) -> LearnedLevel:
    """Learn a level: a small network for the log chance of reaching `event` soon from a state.

    `estimate` does this by itself when it needs to. Call it to use one level for many estimates,
    to look at it, or to keep it with `rj.policies.save`. Ctrl-C returns what there is so far.

    Args:
        model: as for `estimate`.
        event: a function of the state; by default the model's own.
        hint: a rough level to start from; by default the one that `estimate` would start with.
            A level that was learned at nearby parameters shortens the fit.
        key: a JAX key, typed or raw.
        before: the other set of `hitting_probability`, for a level that serves that question.
        max_steps: the most transitions to compute; by default 2e10. A fit needs 1e7 to 1e8.
        progress: show a progress bar on stderr.

    Example:
        >>> import jax, jax.numpy as jnp, rarejax as rj
        >>> rates = lambda p, x: jnp.array([1.0, 2.0 * (x[0] > 0), 4.0 * (x[1] > 0)])
        >>> tandem = rj.JumpProcess([0, 0], [[1, 0], [-1, 1], [0, -1]], rates)
        >>> level = rj.learn_level(tandem, lambda x: x[1] >= 20, key=jax.random.key(0))
        >>> bool(level(jnp.array([10, 5])) > level(jnp.array([0, 5])))
        True
    """
    checks.function("hint", hint, optional=True)
    request = read_request("ensemble", rtol=ROUGH, max_steps=max_steps)
    posed = pose(model, event, hint) if before is None else pose_hitting(model, event, before, hint)
    bar, seat = Progress(progress, unit=" steps", unit_scale=True), Seat()

    def run(traced: Problem) -> Fit | None:
        fit = None
        with bar:
            driver = new_inquiry(traced, request, Job(key, request.options.limit, bar, seat)).driver
            fit = serve(leveling.learned(driver), seat)
            serve(fit.until(0), seat)
        return fit

    fit = in_enough_bits(run, posed)
    if fit is None or not fit.begun:
        raise KeyboardInterrupt
    if bar.interrupted:
        announce([_INTERRUPTED])
    elif not fit.finished:
        announce([_SHORT if fit.goals.arrived else _UNSEEN])
    return fit.level
