"""FVRL: gradient steps on a policy whose costs are almost never seen."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import streams
from rarejax.core.tracing.traced import trace
from rarejax.core.training import Gradient, Training
from rarejax.engine.replicas import Replicas
from rarejax.learners import runs as shared
from rarejax.learners.rare_costs import gradient as kernel
from rarejax.learners.rare_costs.optimizers import keep_within, sign_steps
from rarejax.markov.env import Controlled, Policy, seen_shapes
from rarejax.markov.model import shaped
from rarejax.methods.ensemble.bins import Bins, parse_edges

_BURN_IN = 2  # estimates that are thrown away


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keyword arguments that `fvrl` and `fvrl_gradient` share."""

    estimator: str = "auto"
    level: Any = None
    absorbed: Any = None
    bins: Any = None
    steps: int = 1024
    particles: int = 1024
    pairs: int = 2048
    horizon: int = 4096


class _Meter:
    """Persistent particles for each run, and counts of what went wrong in measuring with them."""

    def __init__(
        self, env: Controlled, policy: Policy, batch: PyTree, key: Array, given: Settings
    ) -> None:
        self.plan, self.may_switch = _plan(env, policy, shared.row(batch, 0), given)
        self.key, self.horizon = key, checks.count("horizon", given.horizon)
        self.runs = len(jax.tree.leaves(batch)[0])
        self.work, self.unmet, self.no_signal = np.zeros((3, self.runs), np.int64)
        self.pairs, self.late = 0, [0.0]
        self.log_mass: Any = -np.inf
        self._start(batch)

    def _start(self, batch: PyTree) -> None:
        sources = streams(self.key, 2 * self.runs * self.plan.groups, len(self.plan.estimator))
        self.replicas = Replicas(self.runs)
        self.replicas.apply(kernel.start, self.plan, (batch, sources.reshape(self.runs, -1, 2, 3)))
        for _ in range(_BURN_IN):
            self._run(batch, np.ones(self.runs, bool), 0)

    def _run(self, batch: PyTree, active: np.ndarray, horizon: int) -> kernel.Signal:
        plan, horizons = self.plan, np.full(self.runs, horizon, np.int32)
        signal = self.replicas.apply(kernel.measure, plan, (batch, active, horizons))
        self.work += active * (int(plan.steps) * plan.particles * plan.groups)
        self.work += (
            signal.pair_steps.sum(axis=1, dtype=np.int64) * plan.pairs * plan.env.num_actions
        )
        return signal

    def gradient(self, batch: PyTree, active: np.ndarray) -> np.ndarray:
        """The flat gradient of each run, in float64."""
        signal = self._run(batch, active, self.horizon)
        blind = signal.log_mass == -np.inf
        # Out of its depth, Fleming-Viot may still see the states, at weights that mean nothing.
        lost, self.log_mass = blind | (signal.log_mass < self.log_mass - 10), signal.log_mass
        if self.may_switch and (lost[active].mean(axis=0).max() > 0.04 or signal.late.mean() > 0.1):
            self.plan = dataclasses.replace(self.plan, estimator="ensemble")
            self.may_switch, self.late = False, [0.0]
            self._start(batch)
            return self.gradient(batch, active)
        self.no_signal += active & blind.all(axis=1)
        self.unmet += signal.unmet.sum(axis=1)
        self.pairs += self.plan.pairs * int((signal.pair_steps > 0).sum())
        self.late.append(signal.late.mean())
        with np.errstate(invalid="ignore"):
            return (np.exp(signal.log_mass.astype(float))[..., None] * signal.direction).sum(axis=1)

    def doubts(self, estimates: int) -> list[str]:
        """What may have biased the gradient, after so many estimates of it."""
        found = []
        if self.unmet.sum() > 1e-3 * self.pairs:
            found.append(
                f"{self.unmet.sum():,} of {self.pairs:,} coupled pairs had not met after "
                f"{self.horizon} steps, so their Q differences are cut short: raise horizon"
            )
        if self.no_signal.sum() > estimates / 2:
            found.append(
                f"{self.no_signal.sum():,} of {estimates:,} estimates "
                "saw no state with a gradient, "
                'and left the parameters alone: raise steps, or use estimator="ensemble"'
            )
        if np.mean(self.late) > 0.1:
            found.append(
                "excursions outlast their horizon, so the gradient is too small: raise steps"
            )
        return found


def _plan(
    env: Controlled, policy: Policy, params: PyTree, given: Settings
) -> tuple[kernel.RareGradient, bool]:
    """The plan, and whether it may move on from Fleming-Viot to the ensemble."""
    loop, state = shared.checked_loop(env, policy, params), shaped(env.init)
    checks.one_of("estimator", given.estimator, ("auto", "fv", "ensemble", "mc"))
    checks.function("level", given.level, optional=True)
    level, estimator = given.level or getattr(policy, "level", None), given.estimator
    for name, method in (("absorbed", "fv"), ("bins", "ensemble")):
        if getattr(given, name) is not None:
            estimator = method if estimator == "auto" else estimator
            if estimator != method:
                raise ValueError(f"{name} is an option of estimator {method}, not of {estimator}")
    if level is None and estimator != "mc" and not callable(given.absorbed):
        raise ValueError(
            "give level(params, observation), which grows from 0 in the common states to 1 where "
            'the policy has its gradient, or use estimator="mc"'
        )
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
    cells = min(max(particles // 8, 2), 128)
    edges = [np.arange(1, cells) / cells] if given.bins is None else parse_edges(given.bins, 1)
    if len(edges[0]) >= particles:
        raise ValueError(
            f"{len(edges[0]) + 1} bins need at least as many particles, got {particles}"
        )
    absorbed = 0.5 if given.absorbed is None else given.absorbed
    if callable(absorbed):
        absorbed = trace("absorbed", absorbed, params, state)
    else:
        absorbed = checks.real("absorbed", absorbed)
    plan = kernel.RareGradient(
        loop.env,
        loop.policy,
        level,
        absorbed,
        Bins.build(edges, max(cells, len(edges[0]) + 1), whole=False),
        np.int32(checks.count("steps", given.steps, least=8)),
        "fv" if estimator == "auto" else estimator,
        groups,
        particles,
        checks.count("pairs", given.pairs),
    )
    return plan, estimator == "auto"


@ordinary_jax()
def fvrl_gradient(
    env: Controlled, policy: Policy, params: PyTree, *, key: Array, runs: int = 64, **settings: Any
) -> Gradient:
    """The gradient of the average reward: the mean of `runs` independent estimates.

    The settings are those of `fvrl`.
    """
    batch = shared.initial_params(params, key, checks.count("runs", runs, least=2))
    meter = _Meter(env, policy, batch, key, Settings(**settings))
    flat = meter.gradient(batch, np.ones(meter.runs, bool))
    if not np.isfinite(flat).all():
        raise ValueError(
            "the gradient is not finite: check the rewards and the policy for NaN or overflow"
        )
    shared.announce(meter.doubts(meter.runs))
    size = np.maximum(np.abs(flat).max(axis=0), 1e-300)
    stderr = size * (flat / size).std(axis=0, ddof=1) / np.sqrt(meter.runs)
    parts = flat.mean(axis=0), np.where(meter.no_signal.all(), np.inf, stderr)
    value, stderr = (shared.unflatten_rows(x, shared.row(batch, 0)) for x in parts)
    return Gradient(value, stderr, np.nan, int(meter.work.sum()))


@ordinary_jax()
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
    """Learn a policy whose gradient lives in rare states, such as an admission threshold.

    An iteration that sees no such state leaves the parameters alone. `details` counts those as
    `no_signal`, and the coupled pairs that never met as `unmet`. It also holds each `gradient`.

    Args:
        env: an `Env`, or a controlled model of `rj.models`.
        policy: `policy(params, observation)` returns the probability of each action.
        params: where to start, or a function that draws that from a key.
        key: a JAX key.
        runs: independent runs, trained side by side.
        iterations: the gradient steps of each.
        optimizer: any optax optimiser. It is given the gradient of the cost, in float64. The
            default is `sign_steps`, within the `bounds` of the environment or of the policy.
        progress: show a progress bar on stderr.
        **settings: `estimator` is "fv", "ensemble", "mc", or "auto" for Fleming-Viot until it loses
            the signal and then the ensemble. `level(params, observation)` grows from 0 in
            common states to 1 where the gradient is, as one number or one for each parameter;
            `rj.policies.threshold` brings x/K. `absorbed` bounds the level in Fleming-Viot's set
            (0.5, the paper's J/K), or is a function of params and state. `bins` are edges on the
            level. Each estimate runs `particles` (1024) for `steps` (1024), whatever the estimator,
            and then `pairs` (2048) of coupled copies for up to `horizon` (4096) steps.

    Example:
        >>> import jax, rarejax as rj
        >>> queue = rj.models.QueueAdmission(x_ref=20)
        >>> result = rj.learners.fvrl(queue, rj.policies.threshold, 29.1, key=jax.random.key(0))
        >>> print(result.params.round() + 1)
        [19.]
    """
    import optax

    iterations = checks.count("iterations", iterations)
    if optimizer is None:
        bounds = getattr(env, "bounds", getattr(policy, "bounds", (-np.inf, np.inf)))
        optimizer = optax.chain(sign_steps(settle_after=iterations // 2), keep_within(*bounds))
    shared.check_optimizer(optimizer)
    log = shared.Log(shared.initial_params(params, key, runs))
    meter = _Meter(env, policy, log.params, key, Settings(**settings))
    gradients: list[np.ndarray] = []

    @jax.jit
    @jax.vmap
    def update(gradient: PyTree, state: Any, params: PyTree) -> Any:
        updates, state = optimizer.update(jax.tree.map(jnp.negative, gradient), state, params)
        return optax.apply_updates(params, updates), state

    with jax.enable_x64(True):  # a gradient of 1e-40 is an ordinary one here
        state = jax.device_get(jax.vmap(optimizer.init)(log.params))
    with log.running(iterations, progress) as tick:
        while len(gradients) < iterations and log.active.any():
            flat = meter.gradient(log.params, log.active)
            gradients.append(np.where(log.active[:, None], flat, 0))
            log.steps = meter.work.copy()
            with jax.enable_x64(True):
                new = jax.device_get(
                    update(
                        shared.unflatten_rows(flat, shared.row(log.params, 0)), state, log.params
                    )
                )
            log.stop(~shared.finite_rows((flat, new[0])), "the gradient was not finite")
            params, state = shared.keep_rows(
                log.active & flat.any(axis=1), new, (log.params, state)
            )
            log.record(params)
            tick()
    log.notes += meter.doubts(log.runs * len(gradients))
    flat = np.stack(gradients, axis=1) if gradients else np.zeros((log.runs, 0, 0))
    details = {
        "no_signal": meter.no_signal,
        "unmet": meter.unmet,
        "estimator": meter.plan.estimator,
    }
    result = log.finish("fvrl", env, policy, key, gradient=flat, **details)
    shared.announce(result.warnings)
    return result
