"""The value of a policy under rare failures, by TD(λ) and by REASA."""

from typing import Any

import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.tracing.traced import trace
from rarejax.core.training import Evaluation
from rarejax.engine.serving.replicas import Groups
from rarejax.learners.arguments import checked_loop, in_enough_bits, plain_params
from rarejax.learners.rare_failures.evaluation import check_floor, evaluate
from rarejax.learners.rare_failures.misfit import check_start
from rarejax.learners.rare_failures.step_sizes import by_visits, check_step_size
from rarejax.learners.rare_failures.weighted_td import WeightedTD
from rarejax.markov.env import Policy, seen_shapes
from rarejax.markov.model import shaped
from rarejax.markov.rare import RareControlled, check_discount, own_policy

_PACKED = 64  # runs in a call with features, whose vectors are longer than a table's


@in_enough_bits
def reasa(
    env: RareControlled,
    policy: Policy | None = None,
    params: PyTree = None,
    *,
    key: Array,
    steps: float,
    runs: int = 1,
    discount: float | None = None,
    trace_decay: float = 0.7,
    step_size: Any = None,
    features: Any = None,
    episode_steps: int | None = None,
    proposal: Any = None,
    min_chance: float = 0.01,
    trajectory_weight: bool = False,
    progress: bool = False,
) -> Evaluation:
    """Learn a policy's value by TD(λ), sampling rare steps at a chance ε̂ that is learned too.

    It warns when the runs disagree, still drift, leave states of a table unvisited, or saw too few
    rare steps. With features or an `observe`, it then tests the value of the initial state on paths
    from there, and warns if they contradict it or cannot tell. That usually adds a tenth to the
    steps of a long run. If rare steps are few, it may add about as many again.

    Args:
        env: a `RareEnv`, or one of `rj.models` with rare steps. If it has its own `policy`,
            `discount`, `features` or `episode_steps`, those are the defaults.
        policy: `policy(params, observation)`; not needed with one action.
        params: its parameters.
        key: a JAX key.
        steps: the transitions of each run.
        runs: independent runs, in lockstep.
        discount: γ.
        trace_decay: λ.
        step_size: α, as a number or an optax schedule of the step. For a table, by default it
            falls from 0.2 with the visits to each state, and more slowly the nearer γ is to 1.
        features: `features(observation)` for linear values (algorithm 2). Without it, the values
            are a table of `env.num_states` (algorithm 1).
        episode_steps: go back to the initial state after this many steps.
        proposal: how ε̂ is found. "features" learns it for each state of a table, where it is the
            default, or as a function of the features. "constant" learns one for all states, the
            default with features. A number holds it there, and "true" holds it at ε.
        min_chance: δ. A learned ε̂ stays within [δ, 1 - δ], and below the largest of 1 - γλ, 0.2
            and ε.
        trajectory_weight: also correct for which states are visited, as algorithm 2 prints it.
            That weight degenerates over long episodes.
        progress: show a progress bar on stderr.

    Example:
        >>> import jax, rarejax as rj
        >>> chain = rj.models.random_mdp(rare_chance=1e-8)
        >>> result = rj.learners.reasa(chain, key=jax.random.key(0), steps=2e4, runs=20)
        >>> bool(abs(result.value.mean() / rj.exact.values(chain).value[0] - 1) < 0.02)
        True
    """
    policy = own_policy(env, policy)
    loop = checked_loop(env, policy, plain_params(params))
    features = getattr(env, "features", None) if features is None else features
    checks.function("features", features, optional=True)
    table = 0 if features else getattr(env, "num_states", None)
    if table is None:
        raise ValueError("give features, a function of the observation, or the env's num_states")
    if step_size is None and not table:
        raise ValueError("with features, give step_size: a number or an optax schedule")
    discount = check_discount(discount, env)
    trace_decay = checks.real("trace_decay", trace_decay, least=0, most=1)
    kind, fixed = proposal or ("features" if table else "constant"), 0.5
    if not isinstance(proposal, str | None):
        kind, fixed = "fixed", checks.real("proposal", proposal)
        if not 0 < fixed < 1:
            raise ValueError(
                f"proposal must lie between 0 and 1, so that both steps happen, got {proposal}"
            )
    else:
        checks.one_of("proposal", kind, ("features", "constant", "true"))
    length = getattr(env, "episode_steps", 2**31 - 1) if episode_steps is None else episode_steps
    runs = checks.count("runs", runs)
    groups = Groups(runs) if table else Groups(runs, most=_PACKED)
    kernel = WeightedTD(
        loop,
        trace("features", features, seen_shapes(loop.env, shaped(env.init))),
        discount,
        trace_decay,
        check_step_size(by_visits(discount, trace_decay) if step_size is None else step_size),
        check_floor(min_chance),
        fixed,
        np.int32(checks.count("episode_steps", length)),
        kind,
        table,
        bool(trajectory_weight),
        step_size is None,
        groups.lanes,
    )
    sees_all = table and getattr(env, "observe", None) is None
    method, check = "td" if kind == "true" else "reasa", None if sees_all else check_start
    return evaluate(method, kernel, groups, key, steps, progress, check)


def td(
    env: RareControlled, policy: Policy | None = None, params: PyTree = None, **options: Any
) -> Evaluation:
    """On-line TD(λ), which waits for rare steps to happen.

    It takes the arguments of `reasa`, except for the three about ε̂ and the weights.
    """
    for name in {"proposal", "min_chance", "trajectory_weight"} & set(options):
        raise TypeError(f"{name} is an option of reasa, not of td")
    return reasa(env, policy, params, proposal="true", **options)
