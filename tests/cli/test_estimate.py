import pytest

from rarejax.cli import main

MODEL = """
import jax.numpy as jnp, rarejax as rj
queue = rj.JumpProcess(0, [1, -1], lambda p, x: p * jnp.array([x < 3, x > 0]), jnp.array([1., 2.]))
event = lambda x: x == 3
pair = (queue, lambda x: x == 0)
ruin = dict(model=rj.JumpProcess(1, [1, -1], lambda p, x: [1, 1]), event=event, before=pair[1])
def build(capacity: int = 2):
    return rj.models.MM1K(1.0, 1.0, capacity)
"""


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "my model.py"
    path.write_bytes(b"\xef\xbb\xbf" + MODEL.replace("\n", "\r\n").encode())
    return path


@pytest.mark.parametrize("method", ["fv", "ensemble"])
def test_json_and_plot(method, cli, tmp_path):
    line = f"estimate mm1k --capacity 20 --method {method} --rtol 0.1 --max-steps 1e9 --json --plot"
    code, out, _ = cli(line, tmp_path / "a.png")
    assert code == 0 and out["converged"] and out["exact"] == pytest.approx(2.395106e-4)
    assert out["value"] == pytest.approx(out["exact"], rel=0.15)
    assert {"log10", "stderr", "interval", "steps", "warnings", "seconds", "compile_seconds"} < set(
        out
    )
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_an_untrusted_answer_is_printed_with_exit_code_1(cli):
    code, out, err = cli(
        "estimate mm1k --capacity 200 --method mc --rtol 0.1 --max-steps 2e7 --json"
    )
    assert code == 1 and out["stderr"] is None and "never seen" in err


@pytest.mark.parametrize(
    "name, flags, value",
    [
        ("queue", [], 1 / 15),
        ("pair", [], 8 / 15),
        ("ruin", [], 1 / 3),
        ("build", ["--capacity", 4], 0.2),
    ],
)
def test_a_users_file(name, flags, value, cli, file):
    code, out, _ = cli("exact", f"{file}:{name}", *flags)
    assert code == 0 and float(out) == pytest.approx(value)


def test_estimating_a_users_file(cli, file):
    code, out, _ = cli("estimate", f"{file}:queue")
    assert code == 0 and float(out.split()[1]) == pytest.approx(1 / 15, rel=0.01)
    assert "its models are: queue" in cli("estimate", f"{file}:missing")[2]


@pytest.mark.parametrize(
    "line, message",
    [
        ("estimate mm1k --capacity 0", "capacity must be at least 1"),
        ("estimate mm1k --arrival-rate nan", "arrival_rate must be finite"),
        ("estimate mm1k --nonsense 1", "nonsense"),
        ("estimate mm1k --plot nowhere/a.png", "--plot"),
        ("estimate mm2k", "one of mm1k"),
        ("estimate absent.py:queue", "no Python file"),
        ("guess", "unknown command"),
    ],
)
def test_bad_input_has_exit_code_2(line, message, cli):
    code, out, err = cli(line)
    assert code == 2 and message in err and not out


@pytest.mark.parametrize(
    "line",
    [
        "exact MM1K --capacity 1e1 --arrival-rate 1",
        "exact M/M/1/K --capacity 10.0 --arrival_rate=100%",
        "exact mm1k --capacity 10 --arrival-rate 1/3 --service-rate 2/6",
        "estimate mm1k --capacity 10 --arrival-rate 1 --rtol 1% --confidence 99% --method MC",
    ],
)
def test_flags_as_people_type_them(line, cli):
    code, out, err = cli(line + " --json")
    assert code == 0 and not err and out["value"] == pytest.approx(1 / 11, rel=0.01)


@pytest.mark.parametrize(
    "flags, code, message",
    [
        ("--rtol 5", 0, "write 0.05 or 5%"),
        ("--confidence 95", 2, "write 0.95 or 95%"),
        ("--arrival-rate 0,7", 2, "no commas"),
        ("--particles 2.5", 2, "not a whole number"),
    ],
)
def test_flags_that_are_probably_a_slip(flags, code, message, cli):
    found, _, err = cli("estimate mm1k --capacity 3 " + flags)
    assert found == code and message in " ".join(err.replace("│", "").split())


@pytest.mark.parametrize("flag", [["--plot", "x.foo"], ["--rtol", "-1"]])
def test_a_bad_option_is_not_blamed_on_a_line_of_code(flag, capsys):
    assert main(["estimate", "mm1k", *flag]) == 2
    message = capsys.readouterr().err
    assert flag[0][2:] in message and "<string>" not in message
