"""Random formulas over 30 orders of magnitude run at the rates that NumPy gives in float64."""

import decimal
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.estimators import simulate

ORDERS, COUNTS = 30, np.arange(1, 5)


def formula(rng, depth):
    """As text for Python, in a count `x`."""
    if not depth:
        number = f"{10 ** rng.uniform(-ORDERS / 2, ORDERS / 2):.3e}"
        return f"({number} * x)" if rng.random() < 0.6 else number
    a, b, power = formula(rng, depth - 1), formula(rng, depth - 1), rng.integers(2, 9)
    return rng.choice(
        [
            f"({a} + {b})",
            f"(({a} + {b}) - {a})",
            f"({a} / ({a} + {b}))",
            f"pow({a}, {power}.0)",
            f"(1 - pow(1 - {a} / ({a} + {b}), {power}.0))",
            f"(1 - pow(2.718281828459045, -{a}))",
            f"({a} * pow(2.718281828459045, -{rng.uniform(0, 100):.1f} * x))",
            f"(pow({a} + {b}, 0.5) - pow({a}, 0.5))",
        ]
    )


def to_100_digits(text):
    text = re.sub(r"[0-9.]+(e[-+][0-9]+)?", lambda number: f"Decimal('{number[0]}')", text)
    with decimal.localcontext(prec=100, traps=[]):
        return [float(eval(text, {"Decimal": decimal.Decimal, "x": int(x)})) for x in COUNTS]


def draw(seed):
    """A formula and its rates. Float64 must hold them itself, as it does if 100 digits agree."""
    rng = np.random.default_rng(seed)
    while True:
        text = str(formula(rng, rng.integers(1, 4)))
        with np.errstate(all="ignore"):
            rates = eval(text, {"pow": np.power, "x": COUNTS}) + 0 * COUNTS
        alike = rates.min() > 1e-200 and rates.max() < min(1e3 * rates.min(), 1e200)
        if alike and rates == pytest.approx(to_100_digits(text), rel=1e-6, abs=0):
            return text, rates


def rates_in_use(model, monkeypatch, key, scale):
    """One over the holding times of the traced model whose paths `simulate` returns."""
    used, run = [], simulate.host_runs

    def spy(model, *rest):
        states = jax.tree.map(lambda x: COUNTS.astype(np.asarray(x).dtype), model.init)
        used.append(1 / np.asarray(jax.vmap(lambda state: model.odds(state)[1])(states), float))
        return run(model, *rest)

    monkeypatch.setattr(simulate, "host_runs", spy)
    paths = rj.simulate(model, [1 / scale], 1024, key=key)
    return used[-1], float((jax.tree.leaves(paths.states)[0] == 1).mean())


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 3)) for seed in range(100)]
)
def test_a_random_formula(seed, load, key, monkeypatch):
    text, rates = draw(seed)
    if seed % 2:
        model = load(f"ctmc module m x : [1..5]; [] x<5 -> {text} : (x'=x+1); endmodule")
    else:
        law = lambda p, x: [jnp.where(x < 5, eval(text, {"pow": jnp.power, "x": x}), 0)]
        model = rj.JumpProcess(1, [1], law)
    used, stayed = rates_in_use(model, monkeypatch, key, rates[0])
    assert used == pytest.approx(rates, rel=1e-4, abs=0), text
    assert stayed == pytest.approx(np.exp(-1), abs=0.07), text
