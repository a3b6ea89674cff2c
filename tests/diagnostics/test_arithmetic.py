"""A model means what it would mean in 64 bits. Every truth is a closed form or NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.precision import in_64_bits
from rarejax.diagnostics.products import cannot_differ
from rarejax.diagnostics.readings import Subject
from rarejax.estimators.pure import serves
from rarejax.markov.model import widened

N, long, slow = rj.noise, pytest.mark.long, pytest.mark.slow
BIT_ERROR = jnp.array([4e-8])
SIZES = np.array([1_000_000_000, 5_000_000_000])


def queue(arrivals, params=None):
    rates = lambda p, x: jnp.array([arrivals(p, x) * (x < 5), 1.0 * (x > 0)])
    return rj.JumpProcess(0, [1, -1], rates, params)


def flag(fails, noise=None):
    return rj.Chain(False, lambda p, x, z: fails(z), noise or N.uniform())


def tank(step=0.1):
    return rj.Chain(0.0, lambda p, x, up: jnp.clip(x + step * (2 * up - 1), 0, 3), N.bernoulli(0.4))


def in_a_branch(u):
    return jax.lax.cond(u > 0, lambda: u < 1 - (1 - BIT_ERROR[0]) ** 1000, lambda: False)


NEED_64_BITS = {
    "cancellation": (queue(lambda p, x: 1 - (1 - p) ** (1000 + x), 4e-8),),
    "a captured float32": (queue(lambda p, x: 1 - (1 - BIT_ERROR[0]) ** (1000 + x)),),
    "overflow": (queue(lambda p, x: p**10 / (p**10 + (p + 1e3 * x) ** 10), 6e3),),
    "underflow": (queue(lambda p, x: 1e30 * jnp.exp(-p), 110.0),),
    "a captured int64": (queue(lambda p, x: 0.5), lambda x: (x * SIZES).sum()),
    "a threshold": (flag(lambda u: u < 1 - (1 - 2e-6 * jnp.ones(())) ** 30),),
    "a threshold in a branch": (flag(in_a_branch),),
    "the upper end": (flag(lambda u: u > 1 - 1e-9),),
    "an inverse from the upper end": (rj.Chain(0.0, lambda p, x, u: -jnp.log(1 - u), N.uniform()),),
    "a key's chance": (
        flag(lambda k: jax.random.bernoulli(k, 1 - (1 - BIT_ERROR[0]) ** 9), N.key()),
    ),
    "a lost step": (rj.Chain(3e7, lambda p, x, z: x + z, N.normal()),),
    "a long way of decimal steps": (rj.Chain(40.0, lambda p, x, u: x + 0.1, N.uniform()),),
    "a start near the end of the range": (rj.Chain(1e-30, lambda p, x, u: 2 * x, N.uniform()),),
    "an error far from the start": (
        rj.JumpProcess(
            0, [1, -1], lambda p, x: [0.2 + (x > 300) * (1 - (1 - p) ** 1e6), x > 0], 4e-8
        ),
    ),
    "a narrow window": (flag(lambda u: (u > 0.3) & (u < 0.3 + 1e-9)),),
    "a tie": (tank(), lambda x: x >= 0.8),
}
SERVED_BY_32_BITS = {
    "a queue": (queue(lambda p, x: p, 0.7), lambda x: x == 5),
    "a tiny chance near 0": (flag(lambda u: u < 1e-12),),
    "two tiny chances near 0": (flag(lambda u: (u > 1e-9) & (u < 2e-9)),),
    "a wide window": (flag(lambda u: (u > 0.3) & (u < 0.31)),),
    "an autoregression": (rj.Chain(0.0, lambda p, x, z: 0.9 * x + z, N.normal()), lambda x: x > 1),
    "a key": (rj.Chain(0.0, lambda p, x, k: x / 2 + jax.random.normal(k), N.key()),),
    "binary steps": (tank(0.25), lambda x: x > 0.75),
    "a threshold between decimal steps": (tank(), lambda x: x > 0.85),
}


@pytest.mark.parametrize("name", [*NEED_64_BITS, *SERVED_BY_32_BITS])
def test_which_models_32_bits_serve(name):
    model, *functions = (NEED_64_BITS | SERVED_BY_32_BITS)[name]
    assert serves(Subject(model, tuple(functions)).traced(), []) == (name in SERVED_BY_32_BITS)


@pytest.mark.parametrize(
    "arrivals, params, proved",
    [
        (lambda p, x: p * x / 3, 0.7, True),
        (lambda p, x: p * x, 1e-30, False),
        (lambda p, x: p * p * p * p * p * p, 0.7, False),
        (lambda p, x: 1e-50, None, False),
        (lambda p, x: 1 - p, 0.7, False),
        (lambda p, x: 1.0 * (p * x < 0.3), 0.1, False),
    ],
)
def test_only_products_of_moderate_numbers_need_no_comparison(arrivals, params, proved):
    with in_64_bits():
        subject = Subject(widened(queue(arrivals, params))).traced()
    assert cannot_differ(*subject) == proved


def test_a_question_begins_again_in_64_bits_and_leaves_no_option_changed(key, agrees):
    before = dict(jax.config.values)
    result = rj.estimate(*NEED_64_BITS["a captured int64"], key=key, method="mc", rtol=0.1)
    law = 0.5 ** np.arange(6)
    agrees(result, 6e9 * np.arange(6) @ law / law.sum())
    assert result.settings["precision"] == "float64" and jax.config.values == before


def test_32_bits_that_are_asked_for_are_used_and_doubted(key, doubted):
    options = {"key": key, "method": "mc", "max_steps": 1e7, "precision": "float32"}
    result = doubted("32 bits", *NEED_64_BITS["a captured int64"], **options)
    assert result.settings["precision"] == "float32"


@long
def test_a_sweep_has_points_of_both_precisions(key):
    build = lambda p: (queue(lambda p, x: (1 - (1 - p) ** 2) / (4 * p), p), lambda x: x == 0)
    found = rj.sweep(build, {"p": [1e-9, 0.5, 4e-8]}, key=key, method="mc")
    loads = (2 - found.p) / 4
    assert found.converged.all()
    assert (abs(found.value - (1 - loads) / (1 - loads**6)) < 5 * found.stderr).all()


@long
def test_the_answer_that_hangs_on_a_tie_is_not_converged(key, doubted):
    options = {"key": key, "method": "mc", "rtol": 0.1, "max_steps": 1e8}
    result = doubted("hangs on rounding", tank(), lambda x: x >= 0.8, **options)
    assert result.diagnostics.findings[0].facts["other"] == pytest.approx(1.5**-8, rel=0.1)


@slow
def test_a_tie_that_changes_little_is_let_pass(key, agrees):
    cost = lambda x: x + 1e-3 * (x >= 0.8)
    agrees(rj.estimate(tank(), cost, key=key, method="mc"), 0.2 + 1e-3 * 1.5**-8)


@slow
def test_the_upper_end_of_a_uniform(key, agrees):
    step = lambda p, down, u: jnp.where(down, u > 0.1, (u < 1e-10) | (u > 1 - 1e-9))
    chain = rj.Chain(False, step, N.uniform())
    agrees(rj.estimate(chain, lambda down: down, key=key, rtol=0.1), 1.1e-8)


@slow
def test_an_error_that_shows_only_far_from_the_start(key, agrees):
    """The tenth powers overflow from x = 15 on, where float32 makes the rate 0."""
    load = lambda x: 0.5 * 7000.0**10 / (7000.0**10 + (500.0 * x) ** 10) + 1e-3
    model = rj.JumpProcess(0, [1, -1], lambda p, x: jnp.array([load(x) * (x < 22), x > 0]))
    law = np.cumprod([1, *load(np.arange(22))])
    agrees(rj.estimate(model, lambda x: x == 22, key=key, rtol=0.1), law[-1] / law.sum())


@slow
def test_every_question_beyond_the_range_of_float32(key, agrees):
    model, full, run = queue(lambda p, x: p, 1e-50), lambda x: x >= 2, {"key": key, "rtol": 0.1}
    agrees(rj.estimate(model, full, **run), 1e-100)
    agrees(rj.hitting_time(model, full, **run), 1e100)
    agrees(rj.hitting_probability(model, full, within=100, **run), 99e-100)
    again = {"before": lambda x: x == 0, "leave_first": True}
    agrees(rj.hitting_probability(model, full, **again, **run), 1e-50)
    assert rj.tail(model, lambda x: x, up_to=2, **run).log10 == pytest.approx(
        [0, -50, -100], abs=0.1
    )


def test_a_step_that_insists_on_32_bits_is_widened_all_the_same(key):
    step = lambda p, x, up: jax.lax.cond(up, lambda: x + 1, lambda: jnp.float32(2**25))
    paths = rj.simulate(rj.Chain(jnp.float32(2**25), step, N.bernoulli(1.0)), [3], 2, key=key)
    assert paths.states.tolist() == [[2**25 + 3]] * 2


def test_the_bits_of_a_float32_are_read_as_such_in_64_bits(key):
    step = lambda p, x, u: jax.lax.bitcast_convert_type(jnp.float32(1) + 0 * x, jnp.int32) >> 23
    with jax.enable_x64(True):
        paths = rj.simulate(rj.Chain(jnp.int32(0), step, N.uniform()), [1], 1, key=key)
    assert paths.states.item() == 127


def test_simulate_looks_at_the_states_between_two_times(key):
    """Float32 loses the rate only where x is 20 to 59, and every run has to get past that."""
    rates = lambda p, x: [jnp.where((x >= 20) & (x < 60), (1 + 3e-7 * x / x) - 1, 3e-7) * (x < 80)]
    paths = rj.simulate(rj.JumpProcess(1, [1], rates), [1e12], 64, key=key)
    with jax.enable_x64(True):
        wide = rj.simulate(rj.JumpProcess(1, [1], rates), [1e12], 64, key=key)
    assert paths.times.dtype == wide.times.dtype == np.float64


@pytest.mark.parametrize(
    "init, step, end",
    [(1.0, lambda x: 0.9 * x, 0.9**900), ([1 - 1e-9], lambda x: x * x, 0.0)],
)
def test_simulate_keeps_what_lies_beyond_float32(init, step, end, key):
    paths = rj.simulate(rj.Chain(init, lambda p, x, u: step(x), N.uniform()), [900], 1, key=key)
    assert paths.states.item() == pytest.approx(end, rel=1e-9, abs=0)


@pytest.mark.parametrize("precision, moved", [("float32", 0.0), ("float64", 1.0), (None, 1.0)])
def test_a_precision_that_is_asked_of_a_pure_function_is_used(precision, moved, key):
    """Float32 cannot add 1 to 2**25."""
    chain = rj.Chain(
        0.0, lambda p, x, z: (2.0**25 + 0 * x + z) - (2.0**25 - 0 * x), N.bernoulli(1.0)
    )
    paths = rj.simulate(chain, [1], 1, key=key, precision=precision)
    sizes = {"steps": 8, "burn_in": 1, "particles": 8, "populations": 2}
    mean = rj.kernels.monte_carlo(chain, lambda x: x, key=key, precision=precision, **sizes).value
    assert paths.states.item() == mean == moved


def test_an_unknown_precision_is_refused(key):
    with pytest.raises(ValueError, match="precision must be .* got 'half'"):
        rj.simulate(tank(), [1], key=key, precision="half")


def test_a_chance_in_float32_is_read_as_it_was_written():
    chain = flag(lambda works: ~works, N.bernoulli(jnp.array(0.9999999)))
    assert rj.exact.stationary_mean(chain, lambda x: x) == pytest.approx(1e-7, rel=1e-6)


def test_simulate_says_when_rounding_decides_a_path(key):
    step = lambda p, x, _: jnp.where(x >= 0.8, 0.0, x + 0.1)
    with pytest.warns(rj.ConvergenceWarning, match="hangs on rounding"):
        rj.simulate(rj.Chain(0.0, step, N.uniform()), range(12), 2, key=key)


def test_a_rate_that_is_zero_but_for_rounding_is_zero(key):
    pairs = lambda volume, x: [x * 0.1 / volume * (x * 0.1 / volume - 0.1 * (1 / volume))]
    for volume in (1.1, 1.7, 2.1, 4.9):
        paths = rj.simulate(rj.JumpProcess(5, [-2], pairs, volume), [1e6], 8, key=key)
        assert (paths.states == 1).all()


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_a_derivative_through_simulate_is_refused(transform, key):
    counter = lambda rate: rj.JumpProcess(0.0, [1.0], lambda p, x: jnp.array([p]), params=rate)
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        transform(lambda rate: rj.simulate(counter(rate), [10.0], key=key).states.mean())(0.9)


@long
def test_a_kernel_under_jit_takes_64_bits_where_it_must(key):
    model = queue(lambda p, x: (1 - (1 - p) ** 2) / (4 * p), 4e-8)
    run = lambda key: rj.kernels.monte_carlo(
        model, lambda x: x == 0, key=key, steps=256, burn_in=64
    )
    result = jax.jit(run)(key)
    assert result.value.dtype == np.float32 and result.value == pytest.approx(32 / 63, rel=0.01)


@long
def test_traced_numbers_take_64_bits_where_they_may_need_them(key):
    build = lambda p: queue(lambda p, x: (1 - (1 - p) ** 2) / (4 * p), p)
    empty = lambda p: rj.kernels.monte_carlo(
        build(p), lambda x: x == 0, key=key, steps=256, burn_in=64
    )
    seen = lambda p: (rj.simulate(build(p), [100.0], 20_000, key=key).states == 0).mean()
    chances = jnp.array([4e-8, 1e-9])
    np.testing.assert_allclose(jax.vmap(empty)(chances).value, 32 / 63, rtol=0.01)
    np.testing.assert_allclose(jax.jit(jax.vmap(seen))(chances), 32 / 63, rtol=0.03)


@pytest.mark.parametrize(
    "arrivals, served", [(lambda p, x: 2.5 * p * x, True), (lambda p, x: p * p, False)]
)
def test_a_traced_number_keeps_32_bits_as_one_factor_of_a_rate(arrivals, served):
    judge = lambda p: jnp.array(serves(Subject(queue(arrivals, p)).traced(), []))
    assert jax.jit(judge)(0.7) == served


@long
def test_a_learner_takes_64_bits_where_it_must(key):
    """The second action earns 1, which float32 makes 1.49."""
    step = lambda p, x, action, _: (action, x * (1 - (1 - p) ** 2) / (2 * p))
    env = rj.Env(0, step, N.uniform(), 2, params=4e-8)
    coin = lambda theta, _: jax.nn.softmax(jnp.stack([0 * theta, theta]))
    found = rj.learners.gpomdp_gradient(env, coin, 0.0, key=key, trace_decay=0.5, steps=512)
    assert found.reward == pytest.approx(0.5, abs=0.01)
