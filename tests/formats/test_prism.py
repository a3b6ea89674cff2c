import math
import pathlib

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.exact import solve

STORAGE = pathlib.Path(__file__).parents[2] / "docs/models/storage.prism"
QUEUE = """ctmc const int K; const double rho = 0.5;
module queue x : [0..K];
  [] x<K -> rho : (x'=x+1);
  [] x>0 -> (x'=x-1);
endmodule"""


def coins(count, kind="dtmc", weights=("0.25", "0.75")):
    """Each module tosses once, all in one step."""
    toss = f"[toss] c0=0 -> {weights[0]} : (c0'=1) + {weights[1]} : (c0'=2);"
    copies = (f"module m{i} = m0 [c0=c{i}] endmodule" for i in range(1, count))
    heads = "+".join(f"(c{i}=1?1:0)" for i in range(count))
    modules = " ".join([f"module m0 c0 : [0..2]; {toss} endmodule", *copies])
    return f"{kind} {modules} formula heads = {heads};"


def test_a_dtmc_takes_each_enabled_combination_as_often_as_another(load):
    model = load("""dtmc
    module a x : [0..4];
      [go] x=0 -> (x'=1);  [go] x=0 -> 0.5 : (x'=2) + 0.5 : (x'=3);  [] x=0 -> (x'=4);
    endmodule
    module b y : bool;  [go] true -> (y'=true);  [go] !y -> true;  endmodule""")
    assert solve(model, "P=? [ F x=4 ]") == pytest.approx(1 / 5)
    assert solve(model, "P=? [ F x=2 & y ]") == pytest.approx(1 / 10)


def test_synchronised_rates_multiply_and_a_module_that_is_not_ready_blocks(load):
    model = load(
        """ctmc const bool ready;
        module a x : [0..2];  [go] x=0 -> 2 : (x'=1);  [] x=0 -> 4 : (x'=2);  endmodule
        module b y : bool;  [go] ready -> 3 : true;  endmodule""",
        {"ready": True},
    )
    assert solve(model, "P=? [ F x=1 ]") == pytest.approx(0.6)
    assert solve(model, 'T=? [ F "deadlock" ]') == pytest.approx(0.1)
    blocked = rj.formats.load(model._description.file, {"ready": False})
    assert solve(blocked, "P=? [ F x=1 ]") == 0


def test_renaming_swaps_names_at_once_and_reaches_into_formulas(load):
    model = load("""ctmc
    const double slow = 1; const double fast = 3 * slow;
    formula free = y=0;
    module b = a [x=y, y=x, slow=fast] endmodule
    module a x : [0..1];  [] x=0 & free -> slow : (x'=1);  endmodule""")
    assert solve(model, "P=? [ F y=1 ]") == pytest.approx(0.75)
    assert solve(model, "P=? [ F x=1 & y=1 ]") == 0


def test_rewards_count_states_steps_and_jumps_that_change_nothing(load):
    text = """module m x : [0..1];
      [tick] x=0 -> true;  [] x=0 -> 0.5 : (x'=1) + 0.5 : true;  [] x=1 -> (x'=0);
    endmodule
    rewards "all" x=0 : 10; true : 1; [tick] true : 100; [] x=0 : 1000; endrewards"""
    assert solve(load(f"ctmc {text}"), "R=? [ F x=1 ]") == pytest.approx(2 * 1111)
    assert solve(load(f"dtmc {text}"), 'R{"all"}=? [ F x=1 ]') == pytest.approx(4 * 561)
    assert solve(load(f"dtmc {text}"), "R{1}=? [ S ]") == pytest.approx(0.8 * 561 + 0.2)


def test_globals_unbounded_variables_and_an_init_block(load):
    model = load("""ctmc global n : int;
    module a up : bool;  [] up -> 3 : (n'=n+1);  endmodule
    module b [] n>0 -> n : (n'=n-1);  endmodule
    init up & n=0 endinit""")
    assert solve(model, "P=? [ F<=2 n=1 ]") == pytest.approx(1 - math.exp(-6))
    assert solve(model, 'T=? [ F !"init" ]') == pytest.approx(1 / 3)


def test_an_action_of_many_modules_is_drawn_module_by_module(load, key):
    assert solve(load(coins(6)), "P=? [ F heads=2 ]") == pytest.approx(15 * 0.25**2 * 0.75**4)
    model = load(coins(20, "ctmc", (0.275, 0.825)))
    states = rj.simulate(model, [0.1], 20_000, key=key).states
    heads = sum(np.asarray(own[:, 0]) == 1 for own in states.values())[states["c0"][:, 0] > 0]
    assert len(heads) / 20_000 == pytest.approx(1 - math.exp(-0.1 * 1.1**20), abs=0.015)
    assert (heads.mean(), heads.var()) == pytest.approx((5, 3.75), abs=0.2)


def test_a_file_that_lists_its_states_one_by_one_has_a_short_step(load, key):
    command = "[] x={0} -> {0}/200 : (x'={0}-1) + 1-{0}/200 : (x'={0}+1);"
    model = load(
        f"dtmc module m x : [0..200]; {''.join(map(command.format, range(201)))} endmodule"
    )
    assert solve(model, "S=? [ x=200 ]") == pytest.approx(2.0**-200, rel=1e-9, abs=0)
    mean = rj.simulate(model, [100], 4000, key=key).states["x"].mean()
    assert mean == pytest.approx(100 * (1 - 0.99**100), abs=0.3)
    assert len(str(jax.make_jaxpr(model.transition)(model.init, np.zeros(1))).split("\n")) < 500


@pytest.mark.long
def test_more_jumps_than_are_written_out(load, key):
    commands = "".join(f"[] x<{i} -> 1 : (x'={i});" for i in range(1, 131))
    model = load(f"ctmc module m x : [0..130]; {commands} endmodule")
    late = rj.simulate(model, [1], 4000, key=key).states["x"] == 130
    assert late.mean() == pytest.approx(1 - math.exp(-1), abs=0.03)


def test_real_numbers_are_compared_and_rounded_as_in_float64(load):
    model = load("dtmc module m x : [0..300]; endmodule")
    x = np.arange(301)
    over_all = lambda text: np.asarray(jax.vmap(model.formula(text))({"x": x}))
    assert (over_all("floor(0.29*x)") == np.floor(0.29 * x)).all()
    assert (over_all("0.1*x <= 0.3") == (0.1 * x <= 0.3)).all()
    assert (over_all("x/49*49 = x") == (x / 49 * 49 == x)).all()


@pytest.mark.parametrize("bound", [0.07 * 100, 7.0, 7 - 1e-12, -1e30])
def test_an_unbounded_integer_is_compared_with_a_real_constant_exactly(load, bound):
    model, x = load("dtmc const double c; module m x : int; endmodule", {"c": bound}), np.arange(10)
    tests = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
    for sign, test in (tests | {"=": np.equal, "!=": np.not_equal}).items():
        assert (model.formula(f"x {sign} c")({"x": x}) == test(x, bound)).all()


def test_a_renaming_of_nothing_gets_a_warning(load):
    with pytest.warns(UserWarning, match="line 5: Rho=K changes nothing"):
        load(QUEUE + " module other = queue [x=y, Rho=K] endmodule", {"K": 1})


def test_a_rate_does_not_wrap(load, key):
    model = load("ctmc module m x : int init 5000; [] true -> x*x*x/1.25e11 : (x'=0); endmodule")
    left = rj.simulate(model, [1], 4000, key=key).states["x"].mean() / 5000
    assert left == pytest.approx(math.exp(-1), abs=0.03)


def test_a_new_real_value_compiles_nothing(load, key, compilations):
    run = jax.jit(lambda model: rj.simulate(model, [5], 100, key=key).states["x"].mean())
    truth = lambda rho: rho**5 * (1 - rho) / (1 - rho**6)
    for rho in (0.5, 1e-3, 2, 0):
        compilations.clear()
        model = load(QUEUE, {"K": 5, "rho": rho})
        assert solve(model, "S=? [ x=K ]") == pytest.approx(truth(rho))
        assert (run(model) > 2) == (rho == 2)
        assert rho == 0.5 or not compilations


@pytest.mark.parametrize(
    "command, message",
    [
        ("[] true -> (x'=x+1);", r"line 3: in state \(x=3\), .* sets x to 4, outside .*\[0..3\]"),
        ("[] x<3 -> (x'=x+1); [] x=2 -> 0.5 : true;", r"line 3: .*x=2.* sum to 0.5"),
        ("[] true -> x : (x'=0) + 1-x : (x'=2);", r"line 3: .*x=2.* not negative, but it is -1"),
        ("[] true -> (x'=mod(1, 2-x)+1);", r"line 3: .*x=2.* mod has a divisor below 1"),
        ("[] x*2000000000 >= 0 -> (x'=2);", r"line 3: .*x=2.* overflows 32 bits"),
    ],
)
def test_a_command_that_goes_wrong_shows_its_line_and_the_state(load, key, command, message):
    model = load(f"dtmc\nmodule m x : [0..3];\n{command}\nendmodule")
    with pytest.raises(ValueError, match=message):
        solve(model, "P=? [ F x>3 ]")
    with pytest.raises(ValueError, match=message):
        rj.simulate(model, [50], 8, key=key)


def test_a_fault_that_is_never_reached_is_none(load):
    model = load("""ctmc
    module a x : [0..2] init 2;  [go] true -> x : (x'=x-1);  [] x=5 -> -1 : (x'=9);  endmodule
    module b y : [0..2];  [go] y=0 | mod(2, y)=0 -> (y'=y+1);  endmodule""")
    assert solve(model, "T=? [ F y=2 ]") == pytest.approx(1.5)


BODY = "module m x : [0..3];\n"


@pytest.mark.parametrize(
    "text, message",
    [
        ("\nmdp " + BODY, "line 2, column 1: mdp is not supported"),
        (BODY + "endmodule", "no type of model, which makes it an mdp"),
        (f"dtmc {BODY}endmodule\ninit x<2 endinit", "line 3: several initial states"),
        (f"dtmc {BODY}endmodule\nsystem m endsystem", "line 3.*system ... endsystem is not"),
        (f"dtmc {BODY}  [] x<3 -> (x'=x+1)\nendmodule", "line 3, column 1: syntax error"),
        (f"dtmc {BODY}  [] x<3 -> (x'=x # 1);", "line 2, column 19: syntax error: unexpected '#'"),
        (f"dtmc {BODY}[] X<3 -> true; endmodule", "line 2, column 4: .* X; did you mean x"),
        (f"dtmc {BODY}[] true -> (x'=x/2); endmodule", "line 2.* must be an integer.* floor"),
        (f"dtmc {BODY}[] x -> true; endmodule", "a guard must be true or false"),
        (f"dtmc {BODY}[] true -> (x'=1) & (x'=2); endmodule", "sets x twice"),
        (f"dtmc {BODY}endmodule module n [] true -> (x'=1); endmodule", "belongs to another"),
        (f"dtmc global g : bool; {BODY}[a] true -> (g'=true); endmodule", "the global g"),
        (f"dtmc {BODY}endmodule module n = m [a=b] endmodule", "must rename the variable x"),
        (f"dtmc {BODY}x : bool; endmodule", "line 2: x is declared twice, first on line 1"),
        (f"dtmc formula a = b; formula b = a; {BODY}endmodule", "defined by itself"),
        (f"dtmc {BODY}endmodule rewards [no] true : 1; endrewards", "no command has the action"),
        ("dtmc const N; const M = N; module m x : [0..M]; endmodule", "N has no value.*--const N="),
        ("dtmc module m x : [0..3] init 4; endmodule", "starts at 4, outside its range"),
        (coins(25), "combines too many commands"),
        (f"dtmc {BODY}[] {'!' * 3}x={'-' * 3000}1 -> true; endmodule", "nested too deeply"),
        ("dtmc //" + "x" * 2**22, "the limit is 4 MB"),
    ],
    ids=lambda text: text[:40],
)
def test_what_cannot_be_read_is_refused_by_name(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    "constants, message",
    [
        ({"K": 2.5}, "K must be an integer"),
        ({"K": 3, "roh": 1}, "no constant roh to set"),
        ({"K": 3, "rho": math.nan}, "must be finite"),
        ({"K": "3"}, "must be a number"),
    ],
)
def test_a_wrong_constant_is_refused(load, constants, message):
    with pytest.raises((ValueError, TypeError), match=message):
        load(QUEUE, constants)


def test_the_exact_solver_keeps_a_rate_that_float32_would_lose(load):
    model = load(QUEUE, {"K": 1, "rho": 1e-50})
    assert solve(model, "S=? [ x=1 ]") == pytest.approx(1e-50, rel=1e-9, abs=0)


@pytest.mark.long
def test_a_file_is_right_under_jit_where_32_bits_are_not(load, key):
    """The rate of coming is 1 to seven digits, and float32 makes it 1.49."""
    commands = "[] x=0 -> (1-pow(1-p, x+2))/(2*p) : (x'=1); [] x=1 -> 1 : (x'=0);"
    model = load(f"ctmc const double p = 4e-8; module m x : [0..1]; {commands} endmodule")
    full = lambda state: state["x"] == 1
    mean = lambda model: rj.kernels.monte_carlo(model, full, key=key, steps=8, particles=8).value
    assert jax.jit(mean)(model) == pytest.approx(0.5, rel=1e-5)
    late = lambda key: rj.simulate(model, [9.0], 1024, key=key).states["x"].mean()
    assert jax.vmap(late)(jax.random.split(key, 4)).mean() == pytest.approx(0.5, abs=0.03)


def test_a_power_and_an_implication_group_from_the_right(load):
    model = load(
        "ctmc const r = 2^3^2; const bool b = false => false => false; module m x : bool; endmodule"
    )
    assert model.constants == {"r": 512, "b": True}


def test_a_renaming_applies_to_functions_in_formulas_and_in_copies_of_copies(load):
    model = load(
        "ctmc formula f = min(2,10); "
        "module a x : [0..1]; [] x=0 -> f*floor(1.5) : (x'=1); endmodule "
        "module b = a [x=y, min=max] endmodule module c = b [y=z, max=min, floor=ceil] endmodule"
    )
    times = [solve(model, f"T=? [ F {name}=1 ]") for name in "xyz"]
    assert times == pytest.approx([1 / 2, 1 / 10, 1 / 4])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["QUEUE.SM", "queue.pm"])
def test_files_as_people_save_them(tmp_path, encoding, name):
    text = f"// Größe…\n{QUEUE}".replace("\n", "\r\n")
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert solve(rj.formats.load(tmp_path / name, {"K": 1}), "S=? [ x=1 ]") == pytest.approx(1 / 3)


@pytest.mark.long
@pytest.mark.parametrize("text", ['S=? [ "lost" ]', 'P=? [ F<=100 "lost" ]', 'R=? [ F "lost" ]'])
def test_estimates_agree_with_the_exact_solver(text, key, agrees):
    model = rj.formats.load(STORAGE, {"N": 8})
    agrees(rj.estimate(model, text, key=key, rtol=0.2), solve(model, text))


@pytest.mark.slow
def test_attempts_of_one_length_and_two_rare_dead_ends(load, key, agrees):
    stages = load("""dtmc module m n : [0..100]; lost : [0..4];
      [] n<100 & lost<4 -> 0.999 : (n'=n+1) + 0.001 : (n'=n+1) & (lost'=lost+1); endmodule""")
    truth = 1 - sum(math.comb(100, k) * 0.001**k * 0.999 ** (100 - k) for k in range(4))
    result = rj.estimate(stages, "P=? [ F lost=4 ]", key=key, rtol=0.2)
    agrees(result, truth)
    assert result.steps < 5e7
    well = load("""ctmc module m x : [-20..20] init 0;
      [] x=0 -> 3 : (x'=1) + 1 : (x'=-1);
      [] x>0 & x<20 -> 1 : (x'=x+1) + 3 : (x'=x-1);  [] x<0 & x>-20 -> 1 : (x'=x-1) + 3 : (x'=x+1);
    endmodule""")
    agrees(rj.estimate(well, "P=? [ F x=-20 ]", key=key, rtol=0.2), 0.25)
