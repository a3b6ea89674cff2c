"""Print random expressions and models, and read them back. The meaning is worked out here too."""

import collections
import itertools
import math
import operator
import pathlib
import random
import re

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.exact.graph import explore
from rarejax.formats.source import FileError
from tests import sbml

MODELS = pathlib.Path(__file__).parents[2] / "docs/models"
# From the weakest binding to the strongest, with the meaning and the name in MathML.
LOGIC = {
    "=>": (1, lambda a, b: not a or b, "implies"),
    "<=>": (2, operator.eq, "eq"),
    "|": (3, operator.or_, "or"),
    "&": (4, operator.and_, "and"),
}
TESTS = {"=": (6, operator.eq, "eq"), "!=": (6, operator.ne, "neq"), "<": (7, operator.lt, "lt")}
TESTS |= {"<=": (7, operator.le, "leq"), ">": (7, operator.gt, "gt"), ">=": (7, operator.ge, "geq")}
SUMS = {"+": (8, operator.add, "plus"), "-": (8, operator.sub, "minus")}
SUMS |= {"*": (9, operator.mul, "times")}
BINARY = LOGIC | TESTS | SUMS | {"/": (9, operator.truediv, "divide")}
CALLS = {"min": min, "max": max, "floor": math.floor, "ceil": math.ceil, "pow": pow}
CALLS |= {"mod": operator.mod, "round": lambda x: math.floor(x + 0.5)}


def expression(draw, kind, names, depth):
    """A tree of tuples. `names` has those of each kind."""
    inner = lambda own: expression(draw, own, names, depth - 1)
    if depth <= 0 or draw.random() < 0.15:
        literals = {bool: [True, False], int: [0, 1, 2, 3], float: [0.1, 0.3, 2.5, 2]}[kind]
        return draw.choice(literals + 3 * names[kind])
    if draw.random() < 0.12:
        return "?", inner(bool), inner(kind), inner(kind)
    if kind is bool:
        compared = draw.choice([int, int, float])
        return draw.choice(
            [
                lambda: (draw.choice(list(LOGIC)), inner(bool), inner(bool)),
                lambda: (draw.choice(list(TESTS)), inner(compared), inner(int)),
                lambda: ("!", inner(bool)),
            ]
        )()
    forms = [lambda: (draw.choice(list(SUMS)), inner(kind), inner(kind))] * 3
    forms += [lambda: ("neg", inner(kind)), lambda: ("pow", inner(kind), 2)]
    forms += [lambda: (draw.choice(["min", "max"]), inner(kind), inner(kind), inner(int))]
    if kind is int:
        forms += [lambda: (draw.choice(["floor", "ceil", "round"]), inner(float))]
        return draw.choice([*forms, lambda: ("mod", inner(int), 3)])()
    return draw.choice([*forms, *[lambda: ("/", inner(int), draw.choice([2, 3, 0.7]))] * 2])()


def value(tree, state):
    if not isinstance(tree, tuple):
        return state[tree] if isinstance(tree, str) else tree
    op, *args = tree[0], *(value(own, state) for own in tree[1:])
    others = {"?": lambda test, a, b: a if test else b, "!": operator.not_, "neg": operator.neg}
    return (BINARY[op][1] if op in BINARY else (CALLS | others)[op])(*args)


def prism(tree, least=0):
    """With only the brackets that are needed."""
    if not isinstance(tree, tuple):
        return str(tree).lower() if isinstance(tree, bool) else str(tree)
    op, *args = tree
    if op in CALLS:
        return f"{op}({', '.join(map(prism, args))})"
    if op == "?":
        rank, text = 0, f"{prism(args[0], 1)} ? {prism(args[1], 1)} : {prism(args[2])}"
    elif op in BINARY:
        rank = BINARY[op][0]
        text = f"{prism(args[0], rank)} {op} {prism(args[1], rank + 1)}"
    else:
        rank = 5 if op == "!" else 11
        text = op.replace("neg", "-") + prism(args[0], rank)
    return text if rank >= least else f"({text})"


def mathml(tree):
    if not isinstance(tree, tuple):
        tag = "ci" if isinstance(tree, str) else "cn"
        return f"<{str(tree).lower()}/>" if isinstance(tree, bool) else f"<{tag}>{tree}</{tag}>"
    op, *args = tree
    if op == "?":
        test, first, second = map(mathml, args)
        return f"<piecewise><piece>{first}{test}</piece><otherwise>{second}</otherwise></piecewise>"
    if op in ("round", "mod"):
        rest = ("-", args[0], ("*", 3, ("floor", ("/", args[0], 3))))
        return mathml(("floor", ("+", args[0], 0.5)) if op == "round" else rest)
    names = {"!": "not", "neg": "minus", "pow": "power", "ceil": "ceiling"}
    name = BINARY[op][2] if op in BINARY else names.get(op, op)
    return f"<apply><{name}/>{''.join(map(mathml, args))}</apply>"


@pytest.mark.parametrize("seed", range(4))
def test_expressions_in_the_prism_language(load, seed):
    draw, constants = random.Random(seed), {"n": 2, "c": 0.7, "on": True}
    model = load(
        "dtmc const n; const double c; const bool on;"
        "module m x : [-2..4]; y : [0..3]; b : bool; endmodule",
        constants,
    )
    states = [
        dict(zip("xyb", own, strict=True))
        for own in itertools.product(range(-2, 5), range(4), [False, True])
    ]
    columns = {name: np.array([own[name] for own in states]) for name in "xyb"}
    names = {bool: ["b", "on"], int: ["x", "y", "n"], float: ["c", "x"]}
    trees = [expression(draw, draw.choice([bool, int, float]), names, 4) for _ in range(40)]
    formulas = [model.formula(prism(own)) for own in trees]
    results = jax.jit(jax.vmap(lambda state: [own(state) for own in formulas]))(columns)
    for tree, found in zip(trees, results, strict=True):
        wanted = [float(value(tree, own | constants)) for own in states]
        assert np.asarray(found, float) == pytest.approx(wanted, rel=1e-4, abs=1e-4), prism(tree)


@pytest.mark.parametrize("seed", range(2))
def test_expressions_in_mathml(load, seed):
    draw, names = random.Random(seed), {bool: [], int: ["X"], float: ["c", "X"]}
    trees = {f"r{i}": expression(draw, draw.choice([int, float]), names, 4) for i in range(40)}
    entry = '<assignmentRule variable="{}"><math xmlns="http://www.w3.org/1998/Math/MathML">{}'
    rules = [entry.format(x, mathml(own)) + "</math></assignmentRule>" for x, own in trees.items()]
    parameters = [sbml.parameter("c", 0.7), *(sbml.parameter(own, 0, "false") for own in trees)]
    model = load(sbml.immigration(Parameters=parameters, Rules=rules))
    for x, (name, tree) in itertools.product(range(4), trees.items()):
        found = model.numbers.compute([model.code.outputs[name]], {"X": x}, np)[0]
        assert found == pytest.approx(value(tree, {"X": x, "c": 0.7})), prism(tree)


def random_modules(draw, continuous):
    """Each has the variables x and b with its number, and commands (action, guard, updates)."""
    count = draw.choice([2, 3])
    names = {bool: [f"b{i}" for i in range(count)], int: [f"x{i}" for i in range(count)], float: []}
    some = lambda kind, depth=2: expression(draw, kind, names, depth)

    def command(i):
        x, b = f"x{i}", f"b{i}"
        plain = [(draw.choice(list(TESTS)), x, draw.randrange(3)), b, ("!", b), True]
        guard = ("&", draw.choice(plain), draw.choice([True, True, some(bool)]))
        chances = draw.choice([[1], [0.25, 0.75], [0.5, 0.125, 0.375]])
        rate = lambda own: ("*", own, ("mod", some(int, 1), 3) if draw.random() < 0.3 else 3)
        new = lambda: {x: draw.choice([("mod", some(int), 3), draw.randrange(3)]), b: some(bool, 1)}
        changes = lambda: dict(draw.sample(list(new().items()), draw.randrange(3)))
        updates = [(rate(own) if continuous else own, changes()) for own in chances]
        return draw.choice(["", "a", "a", "c"]), guard, updates

    return [[command(i) for _ in range(draw.randrange(3, 6))] for i in range(count)]


def printed(modules, continuous):
    text = "ctmc\n" if continuous else "dtmc\n"
    for i, commands in enumerate(modules):
        text += f"module m{i} x{i} : [0..2]; b{i} : bool;\n"
        for action, guard, updates in commands:
            sets = lambda own: " & ".join(f"({x}'={prism(new)})" for x, new in own.items())
            outcomes = (f"{prism(rate)} : {sets(own) or 'true'}" for rate, own in updates)
            text += f"  [{action}] {prism(guard)} -> {' + '.join(outcomes)};\n"
        text += "endmodule\n"
    return text


def row(modules, state, continuous):
    """The rate or the chance of each other state."""
    ready = lambda commands, action: [
        x[2] for x in commands if x[0] == action and value(x[1], state)
    ]
    choices = [[own] for commands in modules for own in ready(commands, "")]
    for action in "ac":
        if sharing := [own for own in modules if action in [x[0] for x in own]]:
            choices += itertools.product(*(ready(own, action) for own in sharing))
    found = collections.Counter()
    for parts in (own for choice in choices for own in itertools.product(*choice)):
        new = state | {x: value(own, state) for _, changes in parts for x, own in changes.items()}
        weight = math.prod(value(rate, state) for rate, _ in parts)
        if weight and new != state:
            found[tuple(sorted(new.items()))] += weight / (1 if continuous else len(choices))
    return dict(found)


@pytest.mark.parametrize(
    "seed", [0, 2, 5, *(pytest.param(own, marks=pytest.mark.long) for own in (3, 4, 7, 9, 10))]
)
def test_models_have_the_jumps_that_the_manual_gives_them(load, seed):
    modules = random_modules(random.Random(seed), continuous := seed % 2)
    graph = explore(model := load(printed(modules, continuous)))
    states = [
        {x: own[i].item() for x, own in graph.states.items()} for i in range(len(graph.holding))
    ]
    rates = graph.chances.toarray() / graph.holding[:, None]
    lanes = np.arange(len(states)).repeat(4000)
    draws = np.random.default_rng(seed).random((len(lanes), *model.noise.shape), np.float32)
    step = jax.jit(jax.vmap(lambda own, u: (model.transition(own, u)[0], model.stuck(own))))
    moved, stuck = step({x: own[lanes] for x, own in graph.states.items()}, draws)
    for i, state in enumerate(states):
        others = (j for j in np.flatnonzero(rates[i]) if j != i)
        found = {tuple(sorted(states[j].items())): rates[i, j] for j in others}
        assert found == pytest.approx(row(modules, state, continuous))
        assert stuck[4000 * i] == (not found)
    for name, own in graph.states.items():  # a drawn step has the mean of the listed ones
        means = np.asarray(moved[name], float).reshape(len(states), -1).mean(axis=1)
        assert means == pytest.approx(graph.chances @ own, abs=0.07)


def damaged(draw, raw):
    words = re.findall(rb"\w+|\s+|.", raw, re.S)
    for _ in range(draw.choice([1, 1, 2, 5])):
        at, to = (draw.randrange(len(words)) for _ in range(2))
        odd = [b"", b"-1", b"1e999", b"9" * 5000, b"0", b"true", b"(", b'"', draw.randbytes(3)]
        words[at] = draw.choice([words[to], words[to], draw.choice(odd)])
        if draw.random() < 0.2:
            words = words[:at] + words[to:]
    return b"".join(words)


@pytest.mark.parametrize("name", ["storage.prism", "storage.props", "gene.xml"])
def test_a_damaged_file_is_read_or_gets_the_readers_own_error(tmp_path, name):
    draw, path, refused = random.Random(0), tmp_path / name, 0
    for _ in range(300):
        path.write_bytes(damaged(draw, (MODELS / name).read_bytes()))
        file, props = (MODELS / "storage.prism", path) if name.endswith("props") else (path, None)
        try:
            model = rj.formats.load(file, {"N": 4} if "storage" in name else {}, properties=props)
            list(map(model.question, model.properties.values()))
        except FileError as error:
            refused += name in str(error)
    assert 150 < refused < 300
