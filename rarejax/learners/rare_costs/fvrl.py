"""FVRL: gradient steps on a policy whose costs are almost never seen."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from rarejax.core import checks, rows
from rarejax.core.pytree import PyTree
from rarejax.core.result import announce
from rarejax.core.training import Gradient, Training
from rarejax.learners.arguments import in_enough_bits
from rarejax.learners.guidance.reading import CUT
from rarejax.learners.log import Log, follow
from rarejax.learners.optimizers import uses_value, with_value
from rarejax.learners.rare_costs.meter import Meter
from rarejax.learners.rare_costs.outcome import lopsided, unsettled
from rarejax.learners.rare_costs.settings import Settings
from rarejax.learners.rare_costs.steps import Retreat, usual_steps
from rarejax.learners.score import Scorer, Scores
from rarejax.markov.env import Controlled, Policy


@in_enough_bits
def fvrl_gradient(
    env: Controlled, policy: Policy, params: PyTree, *, key: Array, runs: int = 64, **settings: Any
) -> Gradient:
    """The gradient of the average reward: the mean of `runs` independent estimates.

    The settings are those of `fvrl`.
    """
    log = Log(params, key, checks.count("runs", runs, least=2))
    meter = Meter(env, policy, log, Settings.read(settings))
    flat = meter.gradient(log.params, log.active)
    if not np.isfinite(flat).all():
        raise ValueError(
            "the gradient is not finite: check the rewards and the policy for NaN or overflow"
        )
    announce(meter.doubts(meter.runs) + lopsided(flat))
    size = np.maximum(np.abs(flat).max(axis=0), 1e-300)
    stderr = size * (flat / size).std(axis=0, ddof=1) / np.sqrt(meter.runs)
    stderr = np.hypot(stderr, meter.splits * CUT * flat.mean(axis=0))  # what the span leaves out
    parts = flat.mean(axis=0), np.where(meter.no_signal.all(), np.inf, stderr)
    value, stderr = (rows.unflatten(x, log.first) for x in parts)
    return Gradient(value, stderr, np.nan, int(meter.work.sum()))


@in_enough_bits
def fvrl(
    env: Controlled,
    policy: Policy,
    params: PyTree,
    *,
    key: Array,
    runs: int = 1,
    iterations: int = 60,
    optimizer: Any = None,
    progress: bool = False,
    **settings: Any,
) -> Training:
    """Learn a policy whose costs or decisions are rare, such as a stock level or an admission rule.

    It finds both by itself, from the reward and the policy. It warns when a run ends worse than it
    began or is still improving, and when runs disagree.

    `details` holds each `gradient`, the last `estimator`, and whether the copies were `split`. It
    counts the iterations that saw no decision as `no_signal`, and the coupled pairs that never met
    as `unmet`.

    Args:
        env: an `Env`, or a controlled model of `rj.models`.
        policy: `policy(params, observation)` returns the probability of each action.
        params: where to start, or a function that draws that from a key.
        key: a JAX key.
        runs: independent runs, trained side by side.
        iterations: the gradient steps of each.
        optimizer: any optax optimiser. It is given the gradient of the cost, in float64, and a
            simulated cost as `value` if it reads that. The default is `sign_steps`, within the
            `bounds` of the environment or of the policy, or Adam for over 16 parameters. With
            it, a parameter whose gradient vanishes goes halfway back to where it last had one.
        progress: show a progress bar on stderr.
        **settings: `estimator` samples the decisions. It is "fv", "ensemble", "mc", or "auto" for
            Fleming-Viot while that suffices and then the ensemble. `level(params, observation)`
            replaces the level that is found. It grows from 0 in common states to 1 where the
            gradient is, as one number or one for each parameter; `rj.policies.threshold` brings
            x/K. `absorbed` bounds the level in Fleming-Viot's set (0.5, the paper's J/K), or is a
            function of params and state. `bins` are edges on the level. Each estimate runs
            `particles` (1024) for `steps` (1024), and then `pairs` (2048) of coupled copies for up
            to `horizon` (4096) steps. Where the copies are split toward a rare cost, as all
            estimators but "mc" do when there is one, the last three follow the problem.

    Example:
        >>> import jax, rarejax as rj
        >>> queue = rj.models.QueueAdmission(x_ref=20)
        >>> result = rj.learners.fvrl(queue, rj.policies.threshold, 29.1, key=jax.random.key(0))
        >>> print(result.params.round() + 1)
        [19.]
    """
    import optax

    log, iterations = Log(params, key, runs), checks.count("iterations", iterations)
    back = Retreat(log.params) if optimizer is None else None
    if optimizer is None:
        bounds = getattr(env, "bounds", getattr(policy, "bounds", None))
        optimizer = usual_steps(log.first, iterations, bounds)
    descend, valued = with_value(optimizer, log.first), uses_value(optimizer, log.first)
    meter = Meter(env, policy, log, Settings.read(settings))
    simulator = Scorer(env, policy, key, meter.adviser, exact=False)
    gradients: list[np.ndarray] = []

    @jax.jit
    @jax.vmap
    def update(gradient: PyTree, state: Any, params: PyTree, reward: Any) -> Any:
        updates, state = descend(optax.tree.scale(-1, gradient), state, params, -reward)
        return optax.apply_updates(params, updates), state

    def rounds() -> Iterator[int]:
        with jax.enable_x64(True):  # a gradient of 1e-40 is an ordinary one here
            state = jax.device_get(jax.vmap(optimizer.init)(log.params))
        while len(gradients) < iterations and log.active.any():
            flat = meter.gradient(log.params, log.active)
            gradients.append(np.where(log.active[:, None], flat, 0))
            reward = simulator.final(log.params).reward if valued else np.full(log.runs, np.nan)
            log.steps, gradient = meter.work + simulator.steps, rows.unflatten(flat, log.first)
            with jax.enable_x64(True):
                new = jax.device_get(update(gradient, state, log.params, reward))
            log.stop(~rows.finite((flat, new[0])), "the gradient was not finite")
            params, state = rows.where(log.active & flat.any(axis=1), new, (log.params, state))
            # Plain chains often see no gradient by chance.
            if back and meter.plan.estimator != "mc":
                params = rows.where(log.active, back(log.params, params, flat), params)
            log.record(params, reward)
            yield 1

    log.interrupted = follow(rounds(), iterations, progress)
    flat = np.stack(gradients, axis=1) if gradients else np.zeros((log.runs, 0, 0))

    def doubts(scores: Scores) -> list[str]:
        own = [] if log.interrupted else unsettled(flat, log.path(), scores)
        return meter.doubts(log.runs * len(gradients)) + own

    counts = {"no_signal": meter.no_signal, "unmet": meter.unmet, "estimator": meter.plan.estimator}
    scorer = Scorer(env, policy, key, meter.adviser)
    return log.finish("fvrl", scorer, doubts, gradient=flat, split=meter.splits, **counts)
