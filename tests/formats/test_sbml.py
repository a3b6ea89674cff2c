import math
import sys

import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.exact import solve, stationary_mean
from tests import sbml
from tests.sbml import document, event, immigration, parameter, reaction, species

LEVEL_2 = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model name="Größe">
<listOfCompartments><compartment id="cell" size="4"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="0.75"/></listOfSpecies>
<listOfParameters><parameter id="k" value="100"/></listOfParameters>
<listOfReactions><reaction id="decay">
  <listOfReactants><speciesReference species="A"/></listOfReactants>
  <kineticLaw>{sbml.math("cell * k * A")}
    <listOfParameters><parameter id="k" value="2"/></listOfParameters>
  </kineticLaw>
</reaction></listOfReactions></model></sbml>"""


def rule(name, formula, kind="assignmentRule"):
    return f'<{kind} variable="{name}">{sbml.math(formula)}</{kind}>'


def one_step(load, key, *events, **lists):
    """The state after X has gone from 0 to 1."""
    parts = {"Species": [species("X"), species("A", 1), species("B", 2)], "Events": events}
    text = document(**parts, Reactions=[reaction("r", {}, {"X": 1}, "X == 0")], **lists)
    states = rj.simulate(load(text), [100], 1, key=key).states
    return {name: own.item() for name, own in states.items()}


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16", "utf-8-sig"])
def test_level_2_with_its_defaults_a_concentration_and_a_local_parameter(tmp_path, encoding):
    (path := tmp_path / "DECAY.SBML").write_bytes(LEVEL_2.replace("\n", "\r\n").encode(encoding))
    assert solve(rj.formats.load(path), "T=? [ F A=0 ]") == pytest.approx(11 / 12)
    changed = rj.formats.load(path, {"decay.k": 4, "A": 1})
    assert solve(changed, "T=? [ F A=0 ]") == pytest.approx(1 / 4)


def test_functions_rules_initial_assignments_and_boundary_species(load, key):
    function = f'<functionDefinition id="f">{sbml.math("lambda(a, b, a * b)")}</functionDefinition>'
    first = f'<initialAssignment symbol="X">{sbml.math("k + S")}</initialAssignment>'
    model = load(
        document(
            2,
            FunctionDefinitions=[function],
            Species=[
                species("X", None, hasOnlySubstanceUnits="false"),
                species("S", 1.5, boundaryCondition="true"),
            ],
            Parameters=[parameter("k", 2), parameter("twice", 0, "false")],
            InitialAssignments=[first],
            Rules=[rule("twice", "2 * X")],
            Reactions=[
                reaction("make", {"S": 1}, {"X": 3}, "f(k, S)"),
                reaction("lose", {"X": 2}, {"X": 1}, "twice"),
            ],
        )
    )
    states = rj.simulate(model, [0, 1], 10_000, key=key).states
    assert {name: own[0, 0] for name, own in states.items()} == {"X": 7, "S": 1.5, "twice": 7}
    assert states["X"][:, 1].mean() == pytest.approx(9 - 2 / math.e, abs=0.15)


def test_a_reset_is_part_of_the_jump_that_sets_it_off(load):
    model = load(immigration(Events=[event("X >= 2", {"X": "0"})]))
    assert solve(model, "S=? [ X=1 ]") == pytest.approx(3 / 7)
    assert solve(model, "P=? [ F X=2 ]") == 0


def test_an_event_may_set_a_parameter(load):
    events = [event("X >= 3", {"on": "0"}), event("X <= 0", {"on": "1"})]
    reactions = [reaction("a", {}, {"X": 1}, "on"), reaction("b", {"X": 1}, {}, "2 * (1 - on)")]
    model = load(
        immigration(Parameters=[parameter("on", 1, "false")], Events=events, Reactions=reactions)
    )
    assert stationary_mean(model, lambda state: state["on"]) == pytest.approx(2 / 3)


def test_events_of_one_moment(load, key):
    swap = lambda **own: [event("X > 0", {"A": "B"}, **own), event("X > 0", {"B": "A"}, **own)]
    assert one_step(load, key, *swap()) == {"X": 1, "A": 2, "B": 1}
    assert one_step(load, key, *swap(early="false")) == {"X": 1, "A": 2, "B": 2}
    ranked = [
        event("X > 0", {"A": value}, f"<priority>{sbml.math(rank)}</priority>")
        for value, rank in (("5", "1"), ("6", "2"))
    ]
    assert one_step(load, key, *ranked, event("A == 6", {"B": "9"}))["B"] == 9
    assert one_step(load, key, *ranked, event("A == 6", {"B": "9"}, persistent="false")) == {
        "X": 1,
        "A": 5,
        "B": 2,
    }


def test_a_trigger_that_is_true_at_the_start(load):
    start = lambda own: load(immigration(Events=[event("X < 1", {"X": "4"}, initial=own)])).init
    assert (start("false"), start("true")) == ({"X": 4}, {"X": 0})


def test_events_that_go_wrong_are_errors(load, key):
    with pytest.raises(ValueError, match=r"line \d+: on leaving .*X=0.* keep setting each other"):
        one_step(load, key, event("X == A", {"A": "0"}), event("A == 0", {"A": "1"}))
    with pytest.raises(ValueError, match="gives A an amount that is no whole number"):
        one_step(load, key, event("X > 0", {"A": "A / 2"}))
    with pytest.raises(ValueError, match="no whole number"):
        one_step(load, key, event("X > 0", {"A": "(A + 1000000) / 2"}))


def test_a_boundary_species_need_not_be_whole_and_a_clock_that_nothing_reads_is_left_out(load):
    text = immigration(
        Species=[species("X"), species("S", 1, boundaryCondition="true")],
        Parameters=[parameter("age", 0, "false")],
        Rules=[rule("age", "2 * time")],
        Events=[event("X > 0", {"S": "0.5"})],
    )
    with pytest.warns(UserWarning, match="age changes all the time"):
        assert solve(load(text), "T=? [ F S=0.5 ]") == pytest.approx(1 / 3)


def test_the_time_may_be_compared_with_fixed_numbers(load, key):
    events = [event("time >= 0.3", {"X": "50"}), event("0.25 < time - 0.25", {"X": "0"})]
    reactions = [reaction("come", {}, {"X": 1}, "piecewise(10, time > 0.75, 0)")]
    model = load(immigration(Events=events, Reactions=reactions))
    paths = rj.simulate(model, np.linspace(0, 1, 11), 4000, key=key)
    means = [0, 0, 0, 50, 50, 50, 0, 0, 0.5, 1.5, 2.5]
    assert list(paths.states) == ["X"] and paths.states["X"].mean(0) == pytest.approx(
        means, abs=0.1
    )
    with pytest.raises(ValueError, match=r"line \d+: .* depends on the time .* only by simulate"):
        solve(model, "P=? [ F<=1 X>5 ]")


def test_an_amount_never_goes_negative_and_a_constraint_holds(load):
    with pytest.raises(ValueError, match=r"in state \(X=0\), X would become -1"):
        solve(load(immigration(Reactions=[reaction("r", {"X": 1}, {}, "1")])), "S=? [ X=0 ]")
    bounded = load(immigration(Constraints=[f"<constraint>{sbml.math('X < 3')}</constraint>"]))
    with pytest.raises(ValueError, match=r"\(X=3\), the constraint does not hold"):
        solve(bounded, "T=? [ F X=5 ]")


def with_law(law, **own):
    return immigration(Reactions=[reaction("r", {}, {"X": 1}, law, **own)])


def calls(count):
    body = lambda i: f"lambda(x, f{i - 1}(x + 1) * f{i - 1}(2 * x))" if i else "lambda(x, x)"
    entry = '<functionDefinition id="f{}">{}</functionDefinition>'
    functions = [entry.format(i, sbml.math(body(i))) for i in range(count)]
    law = reaction("r", {}, {"X": 1}, f"f{count - 1}(X)")
    return immigration(FunctionDefinitions=functions, Reactions=[law])


CHANGING = [parameter("k", 1, "false")]
DEEP = "<apply><minus/>" * 5000 + "<ci>X</ci>" + "</apply>" * 5000
COMP = 'xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true" level='


@pytest.mark.parametrize(
    "text, message",
    [
        (immigration(Parameters=CHANGING, Rules=[rule("k", "1", "rateRule")]), "the rate rule"),
        (immigration(Rules=[f"<algebraicRule>{sbml.math('X')}</algebraicRule>"]), "algebraic"),
        (immigration(Events=[event("X > 1", {}, f"<delay>{sbml.math('2')}</delay>")]), "a delay"),
        (with_law("delay(X, 2)"), "a delay is not supported"),
        (with_law("3 - X", reversible="true"), "a reversible reaction whose law can go negative"),
        (with_law("sin(time)"), "the time is not supported here"),
        (with_law("1.5").replace("> 1.5 <", "> 1,5 <"), "'1,5' is no real number"),
        (immigration(amount="1,5"), "invalid SBML"),
        (with_law("factorial(X)"), "factorial"),
        (with_law("x"), "no species or parameter x; did you mean X"),
        (immigration(amount=1e-15), "must be a whole number"),
        (immigration(amount=None), "X has no value"),
        (immigration().replace('stoichiometry="1"', 'stoichiometry="0.5"'), "stoichiometry 0.5"),
        (immigration().replace("<kineticLaw>", "<kineticLaw><speed/>"), "invalid SBML"),
        (
            immigration()
            .replace("</model>", "<c:listOfSubmodels/></model>")
            .replace("level=", COMP),
            "comp",
        ),
        (immigration().replace("<ci> X </ci>", DEEP), "nested too deeply"),
        (immigration().replace("<sbml", '<!DOCTYPE s [<!ENTITY a "b">]><sbml'), "XML entity"),
        (immigration()[:-10], r"column \d+: syntax error"),
        (calls(40), "too large"),
        ("<html/>", "no SBML file"),
    ],
    ids=lambda text: text[:30] * (len(text) < 60),
)
def test_what_cannot_be_read_is_refused_by_name_with_its_line(load, text, message):
    with pytest.raises(ValueError, match=rf"model.xml, line \d+.*{message}"):
        load(text)


def test_a_reversible_reaction_with_one_direction_is_read(load):
    pairing = reaction("r", {"X": 2}, {}, "X * (X - 1) / 2", reversible="true")
    model = load(immigration(amount=4, Reactions=[pairing]))
    assert solve(model, "T=? [ F X=0 ]") == pytest.approx(7 / 6)


def test_without_the_extra_the_error_says_what_to_install(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ValueError, match=r'pip install "rarejax\[sbml\]"'):
        load(LEVEL_2 + " ")


@pytest.mark.long
def test_a_rare_amount_with_and_without_events(load, key, agrees):
    result = rj.estimate(load(immigration()), "S=? [ X>=25 ]", key=key, rtol=0.2)
    agrees(result, stats.poisson.sf(24, 3))
    model = load(immigration(Events=[event("X >= 22", {"X": "0"}), event("X < 1", {"X": "3"})]))
    agrees(rj.estimate(model, "S=? [ X>=20 ]", key=key, rtol=0.2), solve(model, "S=? [ X>=20 ]"))


def test_a_function_that_is_annotated_as_a_random_draw_is_refused_by_name(load):
    note = '<distribution xmlns="http://sbml.org/annotations/distribution" definition="x"/>'
    body = f"<annotation>{note}</annotation>{sbml.math('lambda(a, b, (a + b) / 2)')}"
    functions = [f'<functionDefinition id="between">{body}</functionDefinition>']
    law = lambda text: {"Species": [species("X")], "Reactions": [reaction("r", {}, {"X": 1}, text)]}
    assert load(document(FunctionDefinitions=functions, **law("1"))).init == {"X": 0}
    with pytest.raises(ValueError, match="between is annotated as a random draw"):
        load(document(FunctionDefinitions=functions, **law("between(0, 2)")))


def test_a_law_that_is_zero_but_for_rounding_is_zero(load, key):
    pairs = reaction("pair", {"X": 2}, {}, "cell * X * (X - 1 / cell)")
    amounts = [species("X", 5, hasOnlySubstanceUnits="false")]
    for size in (1.1, 1.7, 2.1, 4.9):
        model = load(document(size, Species=amounts, Reactions=[pairs]))
        assert (rj.simulate(model, [1e3], 8, key=key).states["X"] == 1).all()
