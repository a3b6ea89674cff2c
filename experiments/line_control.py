"""A flax policy admits jobs to a line of four queues, whose last one overflows at great cost.

FVRL stands beside the best threshold on the first queue, and beside GPOMDP at equal steps. Every
cost that is shown is exact.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import rarejax as rj
from experiments.common import panels, row, save, scale
from rarejax.core import rows
from rarejax.exact.tables import Tables

ROOM, RATES = np.array([9, 9, 9, 16]), (1.0, 2.0, 2.0, 2.0, 3.5)
OVERFLOW = 1e9  # its cost. Turning a job away costs 1
NETWORK = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(2)])
POLICY = rj.policies.from_flax(NETWORK)
SWEEPS = 5000  # of an iteration, which is many times the line's memory


def step(_: None, jobs: Any, admit: Any, kind: Any) -> Any:
    """A job waits while the next queue is full, except that the last queue spills."""
    enters = (kind == 0) & (admit == 1) & (jobs[0] < ROOM[0])
    free = jnp.append(jobs[1:3] < ROOM[1:3], jnp.array([True, True]))
    leaves = (np.arange(1, 5) == kind) & (jobs > 0) & free
    jobs = jobs - leaves + jnp.append(enters, leaves[:-1])
    cost = 1.0 * ((kind == 0) & ~enters) + OVERFLOW * (jobs[-1] > ROOM[-1])
    return jnp.minimum(jobs, ROOM), -cost


LINE = rj.Env([0, 0, 0, 0], step, rj.noise.categorical(RATES), 2, observe=lambda _, jobs: jobs / 4)


class Solver:
    """The line written out. Iterating it is far quicker than eliminating four dimensions."""

    def __init__(self) -> None:
        self.tables = Tables.of(LINE, lambda *_: jnp.ones(2) / 2, None)

    def costs(self, actions: np.ndarray) -> tuple[float, float]:
        """The cost in a step, and the chance of an overflow."""
        tables, (matrix, rewards) = self.tables, self.tables.chain(actions)
        law, forward = np.eye(1, len(rewards))[0], matrix.T.tocsr()
        for _ in range(SWEEPS):
            law = forward @ law
        spills = (tables.chances * (tables.rewards < -OVERFLOW / 2)).sum(axis=2)
        return float(-law @ rewards), float(law @ (actions * spills).sum(axis=1))

    def of_network(self, params: Any) -> tuple[float, float]:
        return self.costs(self.tables._replace(policy=POLICY).actions(params))

    def of_threshold(self, room: int) -> tuple[float, float]:
        return self.costs(np.eye(2)[1 * (self.tables.states[:, 0] < room)])

    def optimum(self) -> tuple[float, float]:
        values = np.zeros(len(self.tables.rewards))
        for _ in range(SWEEPS):
            values = self.tables.action_values(values - values[0]).max(axis=1)
        return self.costs(np.eye(2)[self.tables.action_values(values).argmax(axis=1)])


def draw_policy(ax: Any, params: Any) -> None:
    upstream, last = np.meshgrid(np.arange(ROOM[:3].sum() + 1), np.arange(ROOM[3] + 1))
    jobs = np.stack([(upstream + k) // 3 for k in range(3)] + [last], axis=-1)
    admits = jax.vmap(jax.vmap(POLICY, (None, 0)), (None, 0))(params, jobs / 4)[..., 1]
    ax.figure.colorbar(ax.pcolormesh(upstream, last, admits, vmin=0, vmax=1), label="admits")
    ax.set(xlabel="jobs spread over the first three queues", ylabel="jobs in the last queue")
    ax.set_title("What FVRL learned")


def main() -> None:
    runs, start = scale(2, 10), lambda key: NETWORK.init(key, jnp.zeros(4))
    shared: dict[str, Any] = {"key": jax.random.key(0), "runs": runs}
    fvrl = rj.learners.fvrl(LINE, POLICY, start, **shared)
    gpomdp = rj.learners.gpomdp(LINE, POLICY, start, steps=fvrl.steps // runs, **shared)
    solver = Solver()
    fixed, room = min((solver.of_threshold(own), own) for own in range(1, ROOM[0] + 1))
    best = solver.optimum()

    figure, (curves, picture) = panels(1, 2)
    row(["policy", "cost in a step", "chance of an overflow"], True)
    row(["the best of all", *best])
    row([f"room for {room} in the first queue", *fixed])
    for name, result, colour in (("FVRL", fvrl, "C0"), ("GPOMDP", gpomdp, "C1")):
        points = np.unique(np.linspace(0, 1, 10) ** 2 * (result.history.steps.shape[1] - 1) // 1)
        for run in range(runs):
            row([f"{name}, run {run}", *solver.of_network(rows.at(result.params, run))])
        path = (rows.at(result.history.params, 0, int(point)) for point in points)
        own = [solver.of_network(params)[0] for params in path]
        curves.plot(result.history.steps[0, points.astype(int)], own, ".-", c=colour, label=name)
        print(f"{name}: {result.steps / runs:.2e} steps a run, {result.seconds:.0f} s")
    curves.axhline(fixed[0], color="gray", linestyle=":", label="best threshold")
    curves.axhline(best[0], color="black", linestyle="--", label="best of all")
    curves.set(yscale="log", xlabel="steps", ylabel="cost in a step", title="Learning")
    curves.legend()
    draw_policy(picture, rows.at(fvrl.params, 0))
    save(figure, "line_control")


if __name__ == "__main__":
    main()
