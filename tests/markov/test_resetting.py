import jax.numpy as jnp
import pytest

import rarejax as rj


def disasters(start=0):
    """Grows at the rate 1 and is wiped out at the rate `params`, so P(x ≥ k) = (1 + params)^-k."""
    jumps, rates = lambda p, x: jnp.array([1, -x]), lambda p, x: jnp.array([1.0, p])
    return rj.JumpProcess(start, jumps, rates, params=1.0)


def test_a_reset_exactly_and_by_plain_paths(key):
    chance = rj.exact.hitting_probability(disasters(1), lambda x: x == 9, before=lambda x: x == 0)
    assert chance == pytest.approx(2.0**-8)
    assert rj.exact.hitting_time(disasters(), lambda x: x == 10) == pytest.approx(2**10 - 1)
    assert rj.simulate(disasters(), [20], 10_000, key=key).states.mean() == pytest.approx(
        1, abs=0.06
    )


@pytest.mark.long
def test_a_rare_event_behind_resets(key, agrees):
    agrees(rj.estimate(disasters(), lambda x: x >= 30, key=key, rtol=0.2), 2.0**-30)


def test_a_batch_on_a_vector_ends_where_nothing_moves(key, agrees):
    batch = lambda p, x: jnp.minimum(x[0], p) * jnp.array([[-1, 1], [-1, 0]])
    model = rj.JumpProcess([7, 0], batch, lambda p, x: jnp.array([1.0, 3.0]), params=3)
    agrees(rj.hitting_probability(model, lambda x: x[1] == 7, key=key, rtol=0.1), 4.0**-3)


@pytest.mark.parametrize(
    "jumps, message",
    [
        (lambda p, x: jnp.array([1, -1, 0]), "one rate for each of the 3 jumps"),
        (lambda p, x: jnp.array([[1], [-1]]), "one row of the state's shape"),
        (lambda p, x: jnp.array([1, -x / 2]), "would change the state's dtype"),
        (lambda p, x: jnp.array([x, x]), "in jumps, an integer overflows"),
    ],
)
def test_wrong_jumps_are_named(key, jumps, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rj.simulate(rj.JumpProcess(1, jumps, lambda p, x: jnp.ones(2)), [100], 4, key=key)
