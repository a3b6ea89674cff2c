import math

import pytest

QUEUE = """ctmc const int K; const double lambda = 0.5;
module queue x : [0..K];
  [] x<K -> lambda : (x'=x+1);
  [] x>0 -> (x'=x-1);
endmodule"""
FULL = "S=? [ x=K ]"


def full(rho, size):
    return rho**size * (1 - rho) / (1 - rho ** (size + 1))


@pytest.fixture(autouse=True)
def queue(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "q.prism").write_text(QUEUE)
    (tmp_path / "q.props").write_text(f'"full": {FULL}\nP=? [ G x=0 ]\nT=? [ F x=1 ]')
    return tmp_path / "q.prism"


def test_constants_are_set_in_either_notation(cli):
    for words in ("--const K=3 --const lambda=1/4", "--const K=3,lambda=0.25"):
        code, out, err = cli(f"exact q.prism {words} --json --property", FULL)
        assert (code, err) == (0, "") and out["value"] == pytest.approx(full(0.25, 3))


def test_a_property_may_have_constants_of_its_own(cli):
    line = "exact q.prism --const K=3 --const end=2 --const t=9 --json --property"
    code, out, err = cli(line, "P=? [ F<=end x=1 ]")
    assert code == 0 and out["value"] == pytest.approx(1 - math.exp(-1))
    assert "nothing here uses the constant t" in err


def test_a_file_of_properties_is_answered_in_turn(cli):
    code, out, err = cli("exact q.prism q.props --const K=3 --json")
    first, second, third = out["properties"]
    assert (first["value"], third["value"]) == pytest.approx((full(0.5, 3), 2))
    assert code == 2 and "q.props, line 2: the operator G" in second["error"] in err
    for name, value in (("full", first["value"]), ("3", 2)):
        line = f"exact q.prism --const K=3 --props q.props --property {name} --json"
        assert cli(line)[1]["value"] == pytest.approx(value)


@pytest.mark.parametrize(
    "line, more, message",
    [
        ("estimate q.prism --const K=3", [], "say what to compute"),
        ("estimate q.prism --property", [FULL], "K has no value"),
        ("estimate q.prism --const K=3 --const lamda=1 --property", [FULL], "did you mean lambda"),
        ("estimate q.prism --const K=3 --const lambda=0,5 --property", [FULL], "several values"),
        ("estimate q.prism --const K=3 --const K=4 --property", [FULL], "gives K twice"),
        ("estimate q.prism --const 3 --property", [FULL], "takes NAME=VALUE"),
        ("estimate q.prism --const K=3 --within 5 --property", [FULL], "within is an argument"),
        ("hitting-time q.prism --const K=3 --property", [FULL], "not for hitting_time"),
        ("sweep q.prism --const K=3,4 --props q.props", [], "takes one property"),
        ("exact q.prism --const K=3 --props q.props --property empty", [], "has no property empty"),
        ("exact other.prism --property", [FULL], "there is no file other.prism"),
    ],
)
def test_bad_input(cli, line, more, message):
    code, _, err = cli(line, *more)
    assert code == 2 and message in err


def test_help_shows_the_flags_of_a_file(cli):
    code, out, _ = cli("estimate q.prism --help")
    assert code == 0 and "--const" in out and "--rtol" in out


def test_simulate_names_the_variables(cli):
    _, out, _ = cli("simulate q.prism --const K=1 --until 20 --points 2 --runs 4000 --json")
    assert out["mean"] == {"x": pytest.approx([0, 1 / 3], abs=0.03)}


@pytest.mark.long
def test_estimate_sweep_and_tail(cli, queue):
    code, out, _ = cli("estimate q.prism --const K=30 --level x --rtol 0.2 --json --property", FULL)
    assert code == 0 and out["value"] == pytest.approx(out["exact"], rel=0.3)
    assert out["exact"] == pytest.approx(full(0.5, 30))

    line = "sweep q.prism --const K=30,lambda=0.4:0.1:0.6 --out q.csv --json --property"
    code, out, _ = cli(line, FULL)
    found = {row["lambda"]: row["value"] for row in out["rows"]}
    assert found == pytest.approx({own: full(own, 30) for own in (0.4, 0.5, 0.6)}, rel=0.2)
    queue.write_text(f"// a comment changes nothing\n{QUEUE}")
    assert cli(line, FULL)[1] == out
    queue.write_text(QUEUE.replace("x-1", "0"))
    assert cli(line, FULL)[0] == 2

    code, out, _ = cli("tail q.prism --const K=30 --quantity x --up-to 20 --rtol 0.2 --json")
    assert code == 0 and out["value"][-1] == pytest.approx(3.0**-20, rel=0.3)
