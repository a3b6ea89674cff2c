"""The entry points that run to a tolerance."""

from typing import Any

from jax import Array

from rarejax.core.result import Estimate, announce
from rarejax.estimators.choice import read_request
from rarejax.estimators.questions.curves import Tail
from rarejax.estimators.questions.solving import solve
from rarejax.markov.model import Model
from rarejax.markov.problem import StateFunction
from rarejax.markov.questions.passage import pose_passage
from rarejax.markov.questions.question import Question
from rarejax.markov.questions.tail import pose_tail


def estimate(
    model: Model,
    event: StateFunction | str | None = None,
    *,
    key: Array,
    level: StateFunction | None = None,
    method: str = "auto",
    rtol: float | None = 0.05,
    max_steps: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    **settings: Any,
) -> Estimate:
    """Estimate the long-run mean of `event`: a stationary probability, or a sparse cost.

    A result that is not converged comes with a `ConvergenceWarning` that gives the remedy.
    Ctrl-C returns what there is so far.

    Args:
        model: a `Chain`, `JumpProcess` or `FiniteChain`, or one of `rj.models`.
        event: a function of the state; by default the model's own. For a model from a file it may
            be any property, such as 'P=? [ F<=10 x>5 ]', whose value is then estimated.
        key: a JAX key, typed or raw.
        level: how near a state is to the event: a number that grows toward it, or a short vector
            of such coordinates. By default the model's own, or one from the model's graph or the
            event's comparisons. If it proves poor, a better one is learned from it.
        method: "auto", "mc" (Monte Carlo), "fv" (Fleming-Viot) or "ensemble".
        rtol: stop when the interval's half-width over the value is at most this.
            None spends all of `max_steps`.
        max_steps: the most transitions to compute; by default 2e10.
        confidence: the level of the interval.
        progress: show a progress bar on stderr.
        **settings: choices to take from the pilot. For every method: `particles` (in a
            population), `populations`, `burn_in` (steps). For the ensemble: `bins` (edges on the
            level, or a list of them for each coordinate), `resample_every`, `branching`.
            For Fleming-Viot: `absorbed` (a function of the state, or a number J for the states
            with level below J), `resample_every`, `survival` ("particles" or "excursions").
            For both: `learn_level` (True always learns one, False keeps the level as it is) and
            `level_from` ("given", "graph", "event" or "learned", as the result's `settings` say).
            `precision` is "float32" or "float64": by default the first, unless the two differ.

    Example:
        >>> import jax, rarejax as rj
        >>> result = rj.estimate(rj.models.MM1K(capacity=100), key=jax.random.key(0))
        >>> result.converged, round(result.log10, 1)
        (True, -16.0)
    """
    asked = read_request(method, rtol=rtol, confidence=confidence, max_steps=max_steps, **settings)
    result = solve(Question(model, event, level).read().pose(), key, asked, progress)
    announce(result.warnings)
    return result


def hitting_probability(
    model: Model,
    target: StateFunction | None = None,
    *,
    before: StateFunction | None = None,
    within: float | None = None,
    leave_first: bool = False,
    key: Array,
    level: StateFunction | None = None,
    method: str = "auto",
    rtol: float | None = 0.05,
    max_steps: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    **settings: Any,
) -> Estimate:
    """Estimate the chance that the chain, from `model.init`, reaches `target`.

    An attempt fails in `before`, in a state with no way out, or when its time is up. If attempts
    do not end in any of these ways, a warning says so. The other arguments are those of `estimate`.

    Args:
        target: a function of the state; by default the model's own event. A state in both sets
            counts for the target, and the initial state counts too.
        before: a function of the state; by default the model's own, if it has one.
        leave_first: let `before` count only from the first step on. From a start inside it, that
            asks for the target before a return, such as a failure before all units are up again.
        within: a time, in the units of the rates or in steps for a discrete chain. The result's
            `details` are then the `Curve` of the chance by each time up to it, unless the start
            alone gives the answer. It takes neither `burn_in` nor Fleming-Viot.

    Example:
        >>> import jax, jax.numpy as jnp, rarejax as rj
        >>> walk = rj.JumpProcess(1, [1, -1], lambda p, x: p, params=jnp.array([1.0, 2.0]))
        >>> result = rj.hitting_probability(
        ...     walk, lambda x: x == 40, before=lambda x: x == 0, level=lambda x: x,
        ...     key=jax.random.key(0),
        ... )
        >>> round(result.log10)
        -12
    """
    asked = read_request(method, rtol=rtol, confidence=confidence, max_steps=max_steps, **settings)
    question = Question(
        model,
        target,
        level,
        before,
        within,
        question="hitting_probability",
        leave_first=leave_first,
    )
    result = solve(question.pose(), key, asked, progress)
    announce(result.warnings)
    return result


def hitting_time(
    model: Model,
    target: StateFunction | None = None,
    *,
    cost: StateFunction | None = None,
    key: Array,
    level: StateFunction | None = None,
    method: str = "auto",
    rtol: float | None = 0.05,
    max_steps: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    **settings: Any,
) -> Estimate:
    """Estimate the mean time from `model.init` to `target`, in steps for a discrete chain.

    A mean that is certainly infinite is a `ValueError`, and one that seems so gets a warning. The
    value is NaN if the target was never seen. The other arguments are those of `estimate`.

    Args:
        target: a function of the state; by default the model's own event.
        cost: a function of the state that gives its cost per unit of time, or per step. The result
            is then the mean cost that is gathered before the target.

    Example:
        >>> import jax, rarejax as rj
        >>> result = rj.hitting_time(rj.models.MM1K(capacity=100), key=jax.random.key(0), rtol=0.1)
        >>> round(result.log10)
        17
    """
    asked = read_request(method, rtol=rtol, confidence=confidence, max_steps=max_steps, **settings)
    result = solve(pose_passage(model, target, cost, level), key, asked, progress)
    announce(result.warnings)
    return result


def tail(
    model: Model,
    quantity: StateFunction | None = None,
    *,
    up_to: float,
    key: Array,
    level: StateFunction | None = None,
    method: str = "auto",
    rtol: float | None = 0.05,
    max_steps: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    **settings: Any,
) -> Tail:
    """Estimate the long-run P(quantity ≥ k) for every k up to `up_to`, in one run.

    `rtol` holds for every point. The other arguments are those of `estimate`, without Fleming-Viot.

    Args:
        quantity: a function of the state that gives an integer or a float; by default the model's
            own level. Integers get a point each, up to 1,023 of them, and floats at least 127.
        up_to: the last point. The first is at or below the quantity's usual values.

    Example:
        >>> import jax, jax.numpy as jnp, rarejax as rj
        >>> queue = rj.JumpProcess(0, [1, -1], lambda p, x: jnp.array([0.7, x > 0]))
        >>> curve = rj.tail(queue, lambda x: x, up_to=70, key=jax.random.key(0))
        >>> curve.quantile(1e-8)
        52
    """
    asked = read_request(method, rtol=rtol, confidence=confidence, max_steps=max_steps, **settings)
    result = solve(pose_tail(model, quantity, up_to, level), key, asked, progress)
    announce(result.warnings)
    return Tail.read(result)
