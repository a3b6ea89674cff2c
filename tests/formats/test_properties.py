import math

import pytest

import rarejax as rj
from rarejax.exact import solve

STEPS = "dtmc module m x : [0..3]; [] x<3 -> 0.5 : (x'=x+1) + 0.5 : true; endmodule"


@pytest.mark.parametrize(
    "text, value",
    [
        ("P=? [ F<=3 x=3 ]", 1 / 8),
        ("P=?[F<4 x=3];", 1 / 8),
        ("P = ? [ F[0,T] x=3 ]", 1 / 8),
        ("P=? [ F<=T+1 (x=3) ]", 5 / 16),
        ("P=? [ x<2 U<=(2*T) x=3 ]", 0),
        ("P=? [ true U x=3 ]", 1),
        ("T=? [ F x=3 ]", 6),
        ('S=? [ "deadlock" ]', 1),
    ],
)
def test_each_form(load, text, value):
    assert solve(load(STEPS, {"T": 3}), text) == pytest.approx(value)


def test_a_variable_may_have_the_name_of_an_operator(load):
    model = load("ctmc module m P : [0..1]; S : bool; X : [0..1]; [] P=0 -> (P'=1); endmodule")
    assert solve(model, "P=? [ F<=1 P>=1 & !S ]") == pytest.approx(1 - math.exp(-1))
    assert solve(model, "P=? [ X=0 U P=1 ]") == solve(model, "S=? [ P>X ]") == 1


@pytest.mark.parametrize(
    "text, message",
    [
        ("P=? [ F P>0.5 [ F x=1 ] ]", "a nested property is not supported"),
        ("P=? [ F G x=1 ]", "a nested path formula"),
        ("P>=0.5 [ F x=1 ]", "a comparison with a bound"),
        ("Pmax=? [ F x=1 ]", "a minimum or a maximum"),
        ('filter(max, T=? [ F x=1 ], "init")', "a filter"),
        ("P=? [ G<=3 x=1 ]", "the operator G"),
        ("P=? [ X x=1 ]", "the operator X"),
        ("P=? [ x=0 W x=1 ]", "W"),
        ("R=? [ C<=3 ]", "the cumulative reward"),
        ("R=? [ I=3 ]", "the instantaneous reward"),
        ("P=? [ F>=3 x=1 ]", "a time bound other than"),
        ("P=? [ F[1,3] x=1 ]", "does not begin at 0"),
        ("P=? [ F x=1 ] * 2", "an expression around a property"),
        ("S=? [ x=1 ]]", "unexpected ']'; expected the end"),
        ("1 - P=? [ F x=1 ]", "an expression around a property"),
        ("P=? [ F<=2.5 x=1 ]", "must be whole"),
        ("P=? [ F<=x x=1 ]", "must not depend on the state"),
        ("P=? [ F x ]", "column 9: a condition must be true or false"),
        ("P=? [ F x= ]", "column 12: syntax error"),
        ('R{"cost"}=? [ S ]', "no such rewards; it has none"),
        ("P=? [ F mod(3, x)=7 ]", r"in state \(x=0\), an expression has no value"),
    ],
)
def test_the_others_are_refused_by_name(load, text, message):
    with pytest.raises(ValueError, match=message):
        solve(load(STEPS), text)


def test_a_file_of_properties(load):
    text = """// with a "quote; and [ a bracket
    const int k; label "far" = x>=k
    "soon":
      P=? [ F<=k
            "far" ]
    T=? [ F "far" ]; P=? [ G "far" ]
    """
    model = load(STEPS, {"k": 2}, text)
    assert list(model.properties) == ["soon", "2", "3"] and model.constants == {"k": 2}
    assert [solve(model, model.properties[own]) for own in ("soon", "2")] == pytest.approx(
        [0.25, 4]
    )
    with pytest.raises(ValueError, match="model.props, line 6: the operator G"):
        solve(model, model.properties["3"])
    with pytest.raises(ValueError, match="model.props, line 2: k has no value"):
        solve(load(STEPS, None, text), model.properties["2"])


def test_a_property_is_not_overruled(load, key):
    with pytest.raises(ValueError, match="has its own within"):
        rj.compare(load(STEPS), "P=? [ F<=3 x=3 ]", within=5, key=key)
