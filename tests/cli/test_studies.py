import pytest


def test_sweep(cli, tmp_path):
    line = "sweep mm1k --capacity 3 25 --arrival-rate 0.5 0.7 --json --out"
    code, out, _ = cli(line, tmp_path / "a.csv", "--plot", tmp_path / "a.png")
    assert code == 0 and len(out["rows"]) == 4 and (tmp_path / "a.png").exists()
    for row in out["rows"]:
        load, capacity = row["arrival_rate"], row["capacity"]
        assert row["value"] == pytest.approx(
            (1 - load) * load**capacity / (1 - load ** (capacity + 1)), rel=0.2
        )
    assert cli(line, tmp_path / "a.csv")[1] == out
    assert cli(line.replace("mm1k", "mmck"), tmp_path / "a.csv")[0] == 2


def test_a_sweep_with_a_bad_point(cli):
    code, out, err = cli("sweep mm1k --capacity 0 3 --json")
    assert code == 1 and "capacity must be at least 1" in err and out["rows"][1]["converged"]
    assert cli("sweep mm1k --capacity 0")[0] == 2


def test_compare(cli, tmp_path):
    code, out, _ = cli(
        "compare mm1k --capacity 60 --methods mc ensemble --runs 4 --max-steps 4e7 --json --plot",
        tmp_path / "a.png",
    )
    plain, ensemble = out["rows"]
    assert code == 0 and (plain["zero_share"], plain["bias"], plain["variance"]) == (1, -1, None)
    assert ensemble["relative_rmse"] < 0.1 and 0 < ensemble["bias_stderr"] < 0.05


@pytest.mark.long
def test_benchmark(cli):
    code, found, _ = cli("benchmark --scale 0.002 --json")
    assert code == 0 and set(found["steps_per_second"]) == {"mc", "fv", "ensemble"}
    assert found["sweeps"]["easy"]["points"] == 2 and found["sweeps"]["deep"]["covered"] > 0
