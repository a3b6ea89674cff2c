import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.division import divide
from rarejax.core.precision import as_written


def test_a_float32_is_widened_to_the_decimal_that_it_was_written_as():
    written = [0.1, -0.999999, 4e-8, 2.0**-20, 3e7, 0.0, np.inf]
    assert as_written(np.float32(written)).tolist() == written
    anything = np.random.default_rng(0).lognormal(0, 20, 1000).astype(np.float32)
    assert (as_written(anything).astype(np.float32) == anything).all()


def test_a_division_is_rounded_correctly():
    top, bottom = np.random.default_rng(0).lognormal(0, 5, (2, 10_000)).astype(np.float32)
    assert (jax.jit(divide)(top, bottom) == top / bottom).all()
    assert divide(np.float32([1, 0, np.inf]), np.float32([0, 1, 2])).tolist() == [np.inf, 0, np.inf]


def test_matrices_are_multiplied_with_all_their_bits(key):
    step = lambda p, x, z: p @ x + z
    chain = rj.Chain(jnp.zeros(20), step, rj.noise.normal(20), jnp.eye(20) / 2)
    run = lambda chain: rj.simulate(chain, [3], 8, key=key).states
    products = [x for x in jax.jit(run).lower(chain).as_text().splitlines() if "dot_general" in x]
    assert products and all("HIGHEST" in line for line in products)


AS_ON_A_GPU = """
import jax, jax.numpy as jnp, numpy as np
from jax.interpreters import mlir

def lowered(context, top, bottom):
    low = 1 - 2.0**-23 if context.avals_out[0].dtype == np.float32 else None
    quotient = exact(context, top, bottom)
    scaled = mlir.lower_fun(lambda x: x * np.float32(low), multiple_results=False)
    return scaled(context.replace(avals_in=context.avals_out), *quotient) if low else quotient

from jax._src.interpreters.mlir import _lowerings
exact = _lowerings[jax.lax.div_p].rule
mlir.register_lowering(jax.lax.div_p, lowered, platform="cpu")
assert jnp.float32(3) / jnp.float32(3) < 1

import rarejax as rj
from rarejax.core import division

division.rounds_badly = lambda: True
rates = lambda p, x: jnp.array([1.0 * (x / p < 1), 2.0 * (x > 0)])
tenths = lambda top: rj.JumpProcess(0.0, [0.1, -0.1], rates, top)
run = {"key": jax.random.key(0), "steps": 512, "burn_in": 128}
kernel = lambda top: rj.kernels.monte_carlo(tenths(top), lambda x: x >= 0.3, **run).value
print(jax.jit(kernel)(0.7))
result = rj.estimate(tenths(2.0), lambda x: x >= 2.0, key=run["key"], method="ensemble")
print(result.value * result.converged)
"""


@pytest.mark.slow
def test_a_division_that_is_rounded_as_on_a_gpu_changes_no_answer():
    values = map(float, subprocess.check_output([sys.executable, "-c", AS_ON_A_GPU]).split())
    assert list(values) == pytest.approx([31 / 255, 1 / (2**21 - 1)], rel=0.1)
