import pytest

import rarejax as rj


@pytest.mark.long
def test_learn_a_threshold(cli, tmp_path):
    code, out, _ = cli(
        "learn mm1k --x-ref 10 --runs 2 --iterations 25 --json --plot", tmp_path / "a.png"
    )
    assert code == 0 and out["threshold"] == [9, 9] and len(out["reward"]) == 2


def test_learn_three_states(cli, tmp_path):
    code, out, _ = cli(
        "learn three-state --method conjpomdp --runs 3 --json --save", tmp_path / "theta"
    )
    assert code == 0 and min(out["reward"]) > 0.79
    assert rj.policies.load(tmp_path / "theta").reshape(3, 4).tolist() == out["params"]


@pytest.mark.long
def test_a_short_estimate_on_the_puck_is_honoured(cli):
    _, out, _ = cli("learn puck --method conjpomdp --gradient-steps 100 --steps 3000 --json")
    assert 100 < out["steps"] <= 3000


@pytest.mark.parametrize("task, error", [("random-mdp", 0.01), ("network", 0.1)])
@pytest.mark.long
def test_evaluate(task, error, cli, tmp_path):
    code, out, _ = cli(f"evaluate {task} --runs 16 --steps 2e4 --json --plot", tmp_path / "a.png")
    assert out["value"] == pytest.approx([out["reference"]] * 16, rel=error)
    assert code == 0 and sum(out["value"]) / 16 == pytest.approx(out["reference"], rel=0.03)


@pytest.mark.parametrize(
    "line",
    [
        "learn puck --trace-decay 1",
        "learn puck --gradient-steps 5",
        "learn mm1k --method mc --absorbed 0.3",
        "evaluate network --method asa",
        "evaluate random-mdp --rare-chance 2",
    ],
)
def test_bad_input(line, cli):
    assert cli(line)[0] == 2


def test_ctrl_c_does_not_replace_a_saved_policy(cli, tmp_path, monkeypatch):
    def update(*_):
        raise KeyboardInterrupt

    (saved := tmp_path / "policy.npz").write_bytes(b"trained")
    monkeypatch.setattr("rarejax.core.progress.Progress.update", update)
    assert cli("learn three-state --save", saved)[0] == 1
    assert saved.read_bytes() == b"trained"
    assert rj.policies.load(tmp_path / "policy-unfinished-1.npz").shape == (1, 2, 2)
