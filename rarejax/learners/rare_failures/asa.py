"""ASA (Ahamed, Borkar and Juneja 2006), which knows every transition and tilts them all.

An outcome is drawn from q in place of p. V(s) moves toward (r + γV(s′)) p/q, and q of that outcome
is set to its share of the value, p |r + γV(s′)| / |V(s)|, at which the target has no variance.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, choice
from rarejax.core.pytree import PyTree, static_field, struct
from rarejax.core.training import Evaluation
from rarejax.engine import lockstep
from rarejax.engine.serving.replicas import Groups
from rarejax.exact.discounted import Outcomes
from rarejax.learners.arguments import in_enough_bits
from rarejax.learners.rare_failures.evaluation import Readout, check_floor, evaluate
from rarejax.learners.rare_failures.step_sizes import check_step_size, for_table, step_size_at
from rarejax.markov import noise
from rarejax.markov.env import Policy
from rarejax.markov.rare import RareControlled, check_discount

_SCHEDULE = 100, 2500  # α starts at 0.04, since the first weights reach 1/δ


@struct
class _Kernel:
    model: Outcomes
    discount: Any
    step_size: Any
    floor: Any
    lanes: int = static_field()

    def start(self, stream: Array) -> Any:
        possible = self.model.chances > 0
        even = possible / possible.sum(axis=1, keepdims=True)
        one = jnp.int32(self.model.start), jnp.zeros(len(possible)), even
        return tuple(jnp.broadcast_to(x, (self.lanes, *x.shape)) for x in one), jnp.int32(0), stream

    def advance(self, state: Any, steps: Array) -> tuple[Any, Readout]:
        runs, clock, stream = state

        def body(runs: Any, uniforms: Array, step: Array) -> Any:
            rate = step_size_at(self.step_size, clock + step)
            return jax.vmap(self._step, (0, 0, None))(runs, uniforms, rate)

        runs, stream = lockstep.run_steps(
            body, runs, stream, noise.uniform(), lanes=self.lanes, steps=steps
        )
        values, rare = runs[1].T, (runs[2] * self.model.rare).sum(axis=2).T
        start = self.model.start
        readout = Readout(values[start], rare[start], values, rare, jnp.zeros(self.lanes, np.int32))
        return (runs, clock + steps, stream), readout

    def _step(self, run: Any, uniform: Array, rate: Array) -> Any:
        """V ← V + α ((r + γV′) p/q - V), and q ← p |r + γV′| / |V| for the outcome drawn."""
        (state, values, proposals), model = run, self.model
        row = proposals[state]
        outcome = choice.choose(row, uniform)
        moved, chance = model.targets[state, outcome], model.chances[state, outcome]
        share = chance * (model.rewards[state, outcome] + self.discount * values[moved])
        value = values[state] + rate * (share / row[outcome] - values[state])
        best = jnp.clip(jnp.abs(share) / jnp.maximum(jnp.abs(value), 1e-30), self.floor, 1)
        row = jnp.where(jnp.arange(len(row)) == outcome, best, row)
        row = jnp.where(row > 0, jnp.maximum(row / row.sum(), self.floor), 0)
        proposals = proposals.at[state].set(row / row.sum())
        return moved.astype(np.int32), values.at[state].set(value), proposals


@in_enough_bits
def asa(
    env: RareControlled,
    policy: Policy | None = None,
    params: PyTree = None,
    *,
    key: Array,
    steps: float,
    runs: int = 1,
    discount: float | None = None,
    step_size: Any = None,
    min_chance: float = 0.01,
    progress: bool = False,
) -> Evaluation:
    """Learn the values of a finite environment by adaptive importance sampling of every outcome.

    The arguments are those of `reasa`. `weights` follow the reachable states in sorted order.
    """
    model = Outcomes.of(env, policy, params)._replace(states=None)
    step_size = for_table(*_SCHEDULE, len(model.chances)) if step_size is None else step_size
    groups, rate = Groups(checks.count("runs", runs)), check_step_size(step_size)
    discount, floor = check_discount(discount, env), check_floor(min_chance)
    kernel = _Kernel(model, discount, rate, floor, groups.lanes)
    return evaluate("asa", kernel, groups, key, steps, progress)
