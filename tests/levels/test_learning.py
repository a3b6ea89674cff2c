import pathlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.progress import Progress
from tests import networks

TANDEM = networks.tandem()


@pytest.fixture(scope="module")
def level():
    return rj.learn_level(*TANDEM[:3], key=jax.random.key(0))


@pytest.mark.long
def test_a_backlog_upstream_counts_as_near(level):
    empty, backlog, last = jax.vmap(level)(jnp.array([[0, 5], [8, 5], [8, 19]]))
    assert empty + 3 < backlog < last < 0


@pytest.mark.long
def test_it_serves_an_estimate_at_no_further_cost(level, agrees):
    result = TANDEM.run(level=level, particles=1024, method="ensemble")
    agrees(result, TANDEM.truth)
    assert result.settings["level_from"] == "given" and result.steps < 1e8


@pytest.mark.long
def test_it_is_saved_and_loads_by_itself(level, tmp_path):
    rj.policies.save(tmp_path / "level.npz", {"level": level})
    loaded = rj.policies.load(tmp_path / "level.npz")["level"]
    assert loaded(np.array([3, 7])) == level(np.array([3, 7]))


@pytest.mark.slow
def test_margins_that_are_only_flags_do_not_replace_the_hint(key):
    """The event compares an amount that is 0 in every state outside it."""

    def step(p, state, z):
        x = 0.8 * state[0] + 0.6 * z
        return x, -1e7 * (x.sum() > 7.5)

    chain = rj.Chain((jnp.zeros(2), 0.0), step, rj.noise.normal(2))
    level = rj.learn_level(chain, lambda s: abs(s[1]) >= 5e6, lambda s: s[0].sum(), key=key)
    assert level((jnp.zeros(2), 0.0)) + 5 < level((jnp.full(2, 3.5), 0.0))


def test_a_stored_level_keeps_its_meaning():
    stored = rj.policies.load(pathlib.Path(__file__).with_name("level_version_1.npz"))
    heights = jax.vmap(stored)(jnp.array([[0, 0], [8, 5], [3, 19]]))
    assert np.allclose(heights, [-33.451653, -20.947435, -0.795022], atol=1e-3)


@pytest.mark.slow
def test_a_sweep_learns_at_each_point(key):
    build, speeds = lambda second: networks.line_of_queues([2.0, second]), np.array([3.5, 4.0])
    options = {"event": TANDEM.event, "level": TANDEM.level, "key": key, "rtol": 0.1}
    found = rj.sweep(build, {"second": speeds.tolist()}, **options)
    assert found.converged.all()
    assert np.allclose(found.value.values.ravel() * speeds**20, 1, atol=0.2)


@pytest.mark.slow
def test_it_starts_the_fit_at_nearby_parameters(level, key, agrees, monkeypatch):
    rounds, nearby = [], networks.line([2.2, 3.8], 20)
    monkeypatch.setattr(Progress, "update", lambda _, amount, text=None: rounds.append(text))
    moved = rj.learn_level(nearby.model, nearby.event, level, key=key)
    assert 0 < sum(text is not None for text in rounds) <= 50
    agrees(nearby.run(level=moved, particles=1024, method="ensemble"), nearby.truth)


@pytest.mark.long
def test_it_refuses_another_kind_of_state(level):
    with pytest.raises(ValueError, match="learned on states of 2 numbers, but the state has 3"):
        level(jnp.zeros(3))


@pytest.mark.long
def test_a_poor_level_is_replaced(agrees):
    result = TANDEM.run(method="ensemble")
    agrees(result, TANDEM.truth)
    assert result.settings["level_from"] == "learned"


@pytest.mark.long
def test_it_is_kept_if_the_user_says_so():
    with pytest.warns(rj.ConvergenceWarning):
        result = TANDEM.run(method="ensemble", learn_level=False, max_steps=5e7, particles=256)
    assert result.settings["level_from"] == "given"


@pytest.mark.long
def test_a_good_level_costs_nothing(level):
    options = {"level": level, "particles": 1024, "method": "ensemble"}
    assert TANDEM.run(**options) == TANDEM.run(learn_level=False, **options)


@pytest.mark.long
def test_ctrl_c_during_the_fit(key, monkeypatch):
    def update(_, amount, text=None):
        if text == "learning a level: 10%":
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", update)
    with pytest.warns(rj.ConvergenceWarning, match="interrupted"):
        assert TANDEM.run(learn_level=True).interrupted
    with pytest.warns(rj.ConvergenceWarning, match="interrupted"):
        assert np.isfinite(rj.learn_level(*TANDEM[:3], key=key)(jnp.array([0, 0])))


@pytest.mark.long
def test_a_short_budget_is_told(key):
    with pytest.warns(rj.ConvergenceWarning, match="max_steps"):
        rj.learn_level(*TANDEM[:3], key=key, max_steps=2e6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"learn_level": "yes"}, TypeError, "True, False or None"),
        ({"learn_level": True, "method": "mc"}, ValueError, "mc uses no level"),
        ({"learn_level": False, "level_from": "learned"}, ValueError, "contradicts"),
        ({"learn_level": True, "bins": [1, 2]}, ValueError, "known level"),
        ({"learn_level": True, "branching": True, "resample_every": 3}, ValueError, "every step"),
        ({"level_from": "nowhere"}, ValueError, "level_from"),
        ({"level_from": "given", "level": None}, ValueError, "there is none"),
    ],
)
def test_bad_settings(options, error, words):
    with pytest.raises(error, match=words):
        TANDEM.run(**options)


@pytest.mark.slow
def test_a_hitting_question_on_a_pytree_with_continuous_noise(key, agrees):
    """Ruin by a sum of two walks, of which the hint sees one. The sum is a walk too."""
    step = lambda p, x, z: {"a": x["a"] + 0.1 * z[0] - 0.01, "b": x["b"] + 0.1 * z[1] - 0.01}
    model = rj.Chain({"a": 0.0, "b": 0.0}, step, rj.noise.normal(2))
    won, lost = lambda x: x["a"] + x["b"] > 10, lambda x: x["a"] + x["b"] < -1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        level = rj.learn_level(model, won, key=key, before=lost)
    # Siegmund's correction moves each boundary out by 0.5826 steps.
    slope, over = 2.0, 0.5826 * 0.1 * 2**0.5
    truth = np.expm1(slope * (1 + over)) / np.expm1(slope * (11 + 2 * over))
    agrees(rj.hitting_probability(model, won, before=lost, level=level, key=key, rtol=0.1), truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "weights"),
    [
        (0.5 * np.eye(8) + 0.4 * np.eye(8, k=-1), np.eye(8)[-1]),
        (np.diag(np.linspace(0.5, 0.95, 8)), np.ones(8)),
    ],
    ids=["along one entry", "along all entries"],
)
def test_an_event_that_is_reached_by_a_leap(drift, weights, agrees):
    case = networks.seven_sigma(drift, weights)
    agrees(case.run(level=None, max_steps=1.5e8), case.truth)


@pytest.mark.slow
def test_normal_noise_in_float64(agrees):
    with jax.enable_x64(True):
        case = networks.seven_sigma(0.7 * np.eye(3), np.ones(3))
        agrees(case.run(learn_level=True), case.truth)


@pytest.mark.slow
@pytest.mark.parametrize("hinted", [True, False])
@pytest.mark.parametrize("name", networks.CASES)
def test_networks(name, hinted, agrees):
    case = networks.CASES[name]()
    agrees(case.run(level=case.level if hinted else None), case.truth)
