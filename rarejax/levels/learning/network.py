"""The network for the log chance of reaching an event, with its inputs scaled from the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree, struct
from rarejax.markov.problem import Routed
from rarejax.policies import storage

MOST_NUMBERS = 1024  # of a state. A step of the fit takes the cube of the count of weights
_UNITS, _WEIGHTS = 16, 640  # hidden units, but fewer where they would have more weights than this
_WITH_LOGS = 32  # numbers of a state, up to which the logarithm of each is an input too
_REACH = 4  # standard deviations in a unit of input. A rare event is then one to five units away
_GAIN = 4.0  # of the output, so that weights near 1 span the depth of a rare event
_BELOW = 0.01  # keeps every other state under those of the event
_FARTHEST = 1e6  # an input beyond which sums could overflow
_FIRST_WEIGHT, _FIRST_BIAS = 0.3, 0.5  # spreads that put the units' bends among the data


def log_chance(params: PyTree, inputs: Array) -> Array:
    """One route's network, on inputs in the last axis.

    It is a sum of smooth ramps and a linear term, so far from the data it goes on in a straight
    line.
    """
    hidden, linear = params["hidden"], params["linear"]
    # With the weights on the left, the particles end up in the last axis. A CPU is over twice as
    # fast that way.
    z = jnp.tensordot(hidden["kernel"], inputs, (0, -1))
    z += jnp.expand_dims(hidden["bias"], range(1, z.ndim))
    ramps = 0.5 * (z + jnp.sqrt(z * z + 1))
    bent = jnp.tensordot(params["output"]["kernel"][:, 0], ramps, (0, 0))
    straight = jnp.tensordot(linear["kernel"][:, 0], inputs, (0, -1)) + linear["bias"][0]
    return _GAIN * (bent + straight)


def _params(hidden_bias: Any, hidden: Any, bias: Any, linear: Any, output: Any) -> PyTree:
    """As they are stored. The arguments are in the order of the leaves."""
    return {
        "hidden": {"bias": hidden_bias, "kernel": hidden},
        "linear": {"bias": bias, "kernel": linear},
        "output": {"kernel": output},
    }


class Scaling(NamedTuple):
    """From the numbers of a state to the inputs. Rates of counts make their logarithms matter."""

    centre: Any
    scale: Any
    """Zero for a number that is not used."""
    log_origin: Any
    log_scale: Any
    log_centre: Any

    @staticmethod
    def of(seen: np.ndarray, common: np.ndarray, used: np.ndarray) -> "Scaling":
        """From rows of numbers: those `seen` on the way to the event, and `common` ones."""
        seen, common = (
            np.nan_to_num(own.astype(float), posinf=0, neginf=0) for own in (seen, common)
        )
        spread = np.maximum(_REACH * common.std(axis=0), seen.std(axis=0))
        scale = used / np.where(spread > 0, spread, 1)
        if seen.shape[1] > _WITH_LOGS or np.ptp(seen, axis=0).max() == 1:
            return Scaling(common.mean(axis=0), scale, *np.zeros((3, 0)))
        counts = ((seen == np.round(seen)) & (seen >= 0)).all(axis=0)
        origin = np.where(counts, 0, np.median(common, axis=0))
        log_scale = np.where(counts, used, _REACH * scale)
        middle = np.log1p(np.abs(seen - origin) * log_scale) * np.sign(seen - origin)
        return Scaling(common.mean(axis=0), scale, origin, log_scale, middle.mean(axis=0))

    def __call__(self, numbers: Array) -> Array:
        finite = lambda x: jnp.clip(jnp.where(jnp.isnan(x), 0, x), -_FARTHEST, _FARTHEST)
        plain = finite((numbers - self.centre) * self.scale)
        if not len(self.log_scale):
            return plain
        away = finite((numbers - self.log_origin) * self.log_scale)
        logs = jnp.sign(away) * jnp.log(1 + jnp.abs(away)) - self.log_centre
        return jnp.concatenate([plain, logs], axis=-1)


@struct
class LearnedLevel(Routed):
    """What `learn_level` gives. Called on a state, it is the log chance of reaching the event soon.

    Give it as `level` to an estimate, or as `hint` to `learn_level` at nearby parameters.
    `rj.policies.save` and `rj.policies.load` store it.

    Attributes:
        scaling: how the numbers of a state become the inputs of the network.
        params: the weights of the network, with a first axis for the routes to the event.
    """

    scaling: Scaling
    params: PyTree

    @staticmethod
    def untrained(scaling: Scaling, routes: int, generator: np.random.Generator) -> "LearnedLevel":
        """A level that is flat."""
        inputs = len(scaling.scale) + len(scaling.log_scale)
        units = int(np.clip(_WEIGHTS // inputs, 1, _UNITS))
        bias = generator.normal(0, _FIRST_BIAS, (routes, units))
        hidden = generator.normal(0, _FIRST_WEIGHT, (routes, inputs, units))
        zeros = (np.zeros((routes, *shape)) for shape in ((1,), (inputs, 1), (units, 1)))
        return LearnedLevel(scaling, _params(bias, hidden, *zeros))

    def routes(self, state: PyTree) -> Array:
        """The log chance of each route, such as the two sides of `a | b`."""
        own = rows.numbers(state)
        if len(own) != len(self.scaling.scale):
            raise ValueError(
                f"this level was learned on states of {len(self.scaling.scale)} numbers, "
                f"but the state has {len(own)}. For many states, use jax.vmap"
            )
        return jax.vmap(log_chance, (0, None))(self.params, self.scaling(own))

    def coordinates(self, state: PyTree, in_event: Array) -> Array:
        """The network looks ahead, so a state that is about to leave the event has to be lifted."""
        routes = self.routes(state)
        return jnp.where(in_event & (routes >= routes.max()), 0, jnp.minimum(routes, -_BELOW))

    def __call__(self, state: PyTree) -> Array:
        return jax.nn.logsumexp(self.routes(state))


def _from_leaves(*leaves: np.ndarray) -> LearnedLevel:
    count = len(Scaling._fields)
    return LearnedLevel(Scaling(*leaves[:count]), _params(*leaves[count:]))


storage.BUILDERS[LearnedLevel.__name__] = _from_leaves
