import warnings

import optax
import pytest

import rarejax as rj
from rarejax.core.progress import Progress

WORLD = rj.models.ThreeState()


@pytest.fixture
def ctrl_c(monkeypatch):
    """Press Ctrl-C at the third move of any progress bar."""
    moves = []

    def update(bar, amount=1, text=None):
        moves.append(amount)
        if len(moves) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", update)


@pytest.mark.parametrize(
    "run",
    [
        lambda key: rj.estimate(rj.models.MM1K(capacity=3), key=key, method="mc"),
        lambda key: rj.learners.reasa(rj.models.random_mdp(), key=key, steps=10_000),
        lambda key: rj.learners.olpomdp(
            WORLD, WORLD.policy, WORLD.initial_params, key=key, optimizer=optax.sgd(1.0)
        ),
    ],
    ids=["estimate", "values", "policy"],
)
def test_an_interruption_is_a_status(run, key, ctrl_c):
    with pytest.warns(rj.ConvergenceWarning) as caught:
        assert run(key).interrupted
    assert "interrupted" in str(caught[0].message) and caught[0].filename == __file__
    assert not run(key).interrupted


def test_a_sweep_keeps_nothing_of_an_interrupted_point(key, ctrl_c, tmp_path):
    """The target hides the estimate's status, as a user's may."""

    def target(key, capacity):
        return rj.estimate(rj.models.MM1K(capacity=capacity), key=key, method="mc").value

    with pytest.warns(rj.ConvergenceWarning, match="interrupted"):
        found = rj.sweep(target, {"capacity": [1, 2]}, key=key, out=tmp_path / "a.csv")
    stopped = (found.error == "interrupted").values
    assert found.attrs["interrupted"] and stopped.any()
    resumed = rj.sweep(target, {"capacity": [1, 2]}, key=key, out=tmp_path / "a.csv")
    assert resumed.value.equals(rj.sweep(target, {"capacity": [1, 2]}, key=key).value)


def test_the_word_in_a_warning_is_no_interruption(key):
    with warnings.catch_warnings(action="ignore"):
        found = rj.sweep(lambda key: {"value": 1, "warnings": "power was interrupted"}, {}, key=key)
    assert found.value.item() == 1 and not found.attrs["interrupted"]


def test_an_interrupted_comparison_gives_nothing(key, ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        rj.compare(rj.models.MM1K(capacity=3), key=key, methods=["mc"], runs=2, max_steps=4e6)
