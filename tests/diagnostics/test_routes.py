"""Routes that a run on the level alone does not sample. No model here can be listed."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.core.findings import Kind
from tests.hidden_routes import generate, queue_with_a_crew
from tests.truths import mean_without_the_last

ROUGH = {"rtol": 0.2, "max_steps": 1e9}
long, slow = pytest.mark.long, pytest.mark.slow


def kinds(result):
    return [finding.kind for finding in result.diagnostics.findings]


@pytest.mark.parametrize(
    "seed",
    [
        10,
        *(pytest.param(x, marks=long) for x in (3, 11, 12, 14)),
        *(pytest.param(x, marks=slow) for x in (15, 21)),
    ],
)
def test_parts_that_fail_first(seed):
    case = generate(seed)
    value, (low, high), result = case.ask(rtol=0.2)
    assert result.converged and abs(value - case.truth) <= high - low
    assert not low <= case.visible <= high


@long
def test_a_method_that_cannot_follow_the_route_names_it(key, doubted):
    def step(_, x, u):
        move = jnp.where(u[0] < 0.2, 1, -1 * x["power"])
        power = jnp.where(x["power"], u[1] >= 1e-9, u[1] < 0.02)
        return {"jobs": jnp.maximum(x["jobs"] + move, 0), "power": power}

    model = rj.Chain({"jobs": 0, "power": True}, step, rj.noise.uniform(2))
    cost = lambda x: 1.0 * x["jobs"] + 1e12 * (x["jobs"] > 30)
    options = {"level": lambda x: x["jobs"], "method": "mc", "max_steps": 3e7}
    result = doubted("x['power'] is unusual", model, cost, key=key, **options)
    assert kinds(result) == [Kind.MISSED_ROUTE]


@slow
def test_a_sum_of_many_draws_beside_one_large_draw(key, agrees):
    step = lambda p, x, z: jnp.maximum(z[0], z[1:].sum() / 3 + 0.5)
    result = rj.estimate(
        rj.Chain(0.0, step, rj.noise.normal(10)), lambda x: x > 7, key=key, **ROUGH
    )
    agrees(result, stats.norm.sf(7) + stats.norm.sf(6.5))


@long
def test_a_penalty_in_a_narrow_band(key, agrees):
    chain = rj.Chain(0.0, lambda p, x, z: 0.6 * x + 0.8 * z, rj.noise.normal())
    cost = lambda x: jnp.abs(x) + 1e9 * (jnp.abs(x + 5) < 0.005)
    truth = (2 / np.pi) ** 0.5 + 1e9 * (stats.norm.sf(4.995) - stats.norm.sf(5.005))
    agrees(rj.estimate(chain, cost, key=key, **ROUGH), truth)


@slow
def test_the_largest_of_many(key, agrees):
    chain = rj.Chain(jnp.zeros(24), lambda p, x, z: 0.8 * x + 0.6 * z, rj.noise.normal(24))
    agrees(rj.estimate(chain, lambda x: x.max() > 6, key=key, **ROUGH), 24 * stats.norm.sf(6))


@long
@pytest.mark.parametrize("lost", [bool, int], ids=["flag", "amount"])
def test_an_event_that_the_step_sets_gets_a_level(lost, key, agrees):
    def step(_, x, u):
        jobs = jnp.maximum(x[0] + jnp.where(u < 1 / 3, 1, -1), 0)
        return jnp.minimum(jobs, 30), jobs > 30 if lost is bool else jnp.maximum(jobs - 30, 0)

    result = rj.estimate(
        rj.Chain((0, lost(0)), step, rj.noise.uniform()), lambda x: x[1], key=key, **ROUGH
    )
    agrees(result, 0.5**31 / (1 - 0.5**31) / 3)
    assert result.settings["level_from"] == "event"


@long
def test_a_count_that_changes_nothing_is_not_in_the_way(key, agrees):
    step = lambda p, x, up: (jnp.maximum(x[0] + 2 * up - 1, 0), x[1] + up)
    chain = rj.Chain((0, 0), step, rj.noise.bernoulli(0.25))
    agrees(rj.estimate(chain, lambda x: x[0] >= 20, key=key, **ROUGH), 3.0**-20)


@long
def test_a_stalled_climb_stops_early_and_says_how_far_it_got(key):
    rates = lambda p, x: jnp.array([0.1 * (x[0] < 2), x[0], 1, x[1]])
    units = rj.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates)
    with pytest.warns(rj.ConvergenceWarning, match="needs 4, and the nearest reached is 2"):
        result = rj.estimate(units, lambda x: x[0] >= 4, key=key, level_from="event")
    assert kinds(result) == [Kind.NEVER_SEEN] and result.steps < 4e8  # of 2e10


@slow
def test_a_way_out_by_two_rare_draws_is_no_dead_end(key):
    def step(_, x, u):
        returns = (u[0] > 0.9999) & (u[1] < 1e-4)
        return jnp.where(x > 0, x + jnp.where(u[0] < 0.4, 1, -1), 1 * returns)

    with pytest.warns(rj.ConvergenceWarning, match="never end"):
        chain = rj.Chain(1, step, rj.noise.uniform(3))
        rj.hitting_probability(chain, lambda x: x >= 8, key=key, **ROUGH)


@slow
def test_parts_that_are_slow_to_mend(key, agrees):
    """The route takes 5,000 steps to fill, and has hardly begun when a first run is done."""
    rates = lambda p, x: jnp.array(
        [0.4 * (x[0] < 30), (x[0] > 0) * (x[1] < 2), 1e-9 * (2 - x[1]), 3e-4 * x[1], 0.1]
    )
    jumps = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1]])
    truth = mean_without_the_last(jumps, rates, lambda x: x[0] >= 30)
    model = rj.JumpProcess([0, 0, 0], jumps, rates)
    agrees(rj.estimate(model, lambda x: x[0] >= 30, key=key, rtol=0.2), truth)


def test_the_result_shows_its_diagnostics(key):
    chain = rj.Chain(0.0, lambda p, x, z: 0.6 * x + 0.8 * z, rj.noise.normal())
    figures = rj.estimate(chain, lambda x: x > 1, key=key).diagnostics
    assert 1 <= figures.r_hat < 1.05 and 30 < figures.ess <= 32 and not figures.findings
    assert figures.unsampled < 0.01 and figures.search_depth < -30


@slow
def test_a_failure_that_matters_only_when_a_timer_runs_out(key):
    """Ten thousand steps after the mains fail, the battery is flat. Few failures last so long."""

    def step(_, x, u):
        down = jnp.where(x[1] > 0, u[1] > 2e-4, u[1] < 1e-9)
        rises = u[0] < jnp.where(x[1] > 10_000, 0.6, 0.25)
        return jnp.clip(x[0] + 2 * rises - 1, 0, 24), (x[1] + 1) * down

    with pytest.warns(rj.ConvergenceWarning):
        chain = rj.Chain((0, 0), step, rj.noise.uniform(2))
        result = rj.estimate(chain, lambda x: x[0] == 24, key=key, rtol=0.2, max_steps=3e8)
    assert {Kind.MISSED_ROUTE, Kind.COMPARISON_AHEAD, Kind.SECOND_MODE} & set(kinds(result))


@slow
def test_parts_that_fail_late_in_a_long_absence_of_the_crew(key):
    """Half of the answer comes from absences of 1e5 steps, whose first thousands show nothing."""
    model = queue_with_a_crew(fail=1e-6, mend=1e-2, leave=1e-14, come_back=1e-5)
    with pytest.warns(rj.ConvergenceWarning):
        result = rj.estimate(model, lambda x: x[0] >= 25, key=key, **ROUGH)
    assert Kind.SECOND_MODE in kinds(result)
