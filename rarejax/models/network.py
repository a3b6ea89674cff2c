"""Network planning under link failures (Frank, Mannor and Precup, section 8.2).

A step is a day. Each demand takes the shortest way over the links that are up, and an overloaded
link carries the same share of each demand on it. On a rare day one or two links are down for some
hours. The day after, they work again.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import assign, static_field, struct
from rarejax.markov import noise as noises
from rarejax.markov.rare import RareControlled
from rarejax.models import topology

_UPGRADE_AT = 0.9  # the utilisation at which the fixed policy adds a fibre


class Day(NamedTuple):
    """The state. `traffic` has an entry for each demand, and the others for each link."""

    traffic: Any
    fibres: Any
    utilisation: Any
    """On the usual routes; infinite for a link that is needed but not yet built."""
    down: Any


class Prices(NamedTuple):
    """In dollars, with traffic in GB/s."""

    building: float = 500e3
    """For each mile of a new link."""
    fibre: float = 30e3
    """For each mile of a fibre that is lit."""
    revenue: float = 1e3
    """For each day and each mile between its ends, of traffic delivered."""
    penalty: float = 200e3
    """For each hour and each mile, of traffic not delivered."""


@struct
class _Layout:
    link_miles: Any
    demand_miles: Any
    traffic: Any
    routes: Any
    """By scenario, link and demand. Scenario 0 has every link up."""
    down: Any
    chances: Any
    places: Any
    """Where each feature lies among those of the links, of a missing link, and the constant."""


@struct
class Network(RareControlled):
    """A network that earns by carrying traffic, and pays dearly when a link fails.

    Action 1 builds any planned link that is missing and lights fibres until every link is used
    below 90%. Its own `policy` does so whenever needed. The paper's setting is the default.

    Args:
        sites: {name: (latitude, longitude)}, an array of such rows, or a matrix of miles.
        links: pairs of sites, "tree" for the shortest tree, or "ring" for a short ring.
        demands: {(site, site): GB/s}, or a matrix. A symmetric one counts each pair once.
        failure_chance: the chance that a link fails on a given day.
        outage_hours: the mean and the standard deviation of a failure's length.
        growth: the mean yearly growth of each demand.
        volatility: the yearly standard deviation of that growth.
        fibre_size: the GB/s that one fibre carries.
        spare: capacity to keep for rerouted traffic, as a multiple of the usual load.
        prebuilt: start with the planned links built, and their cost already paid.
        prices: dollars per mile for building, a fibre, a day's delivery and an hour's loss.
    """

    sites: Any = static_field(default=None)
    links: Any = static_field(default="tree")
    demands: Any = static_field(default=None)
    failure_chance: float = 1 / 1460
    outage_hours: tuple[float, float] = (12.0, 2.0)
    growth: float = 0.03
    volatility: float = 0.02
    fibre_size: float = 25.0
    spare: float = 0.0
    prebuilt: bool = static_field(default=True)
    prices: tuple[float, float, float, float] = Prices()
    _layout: Any = dataclasses.field(default=None, init=False, repr=False)
    init: Any = dataclasses.field(default=None, init=False, repr=False)

    num_actions = 2
    discount = 0.95
    episode_steps = 3650

    def __post_init__(self) -> None:
        if self.links is None:
            raise TypeError("a Network cannot be changed: build a new one")
        checks.fields(self, checks.real, "failure_chance", least=0, most=1)
        checks.fields(self, checks.real, "growth", least=-0.99)
        checks.fields(self, checks.real, "volatility", least=0, most=5)
        checks.fields(self, checks.positive, "fibre_size")
        checks.fields(self, checks.rate, "spare")
        assign(self, outage_hours=checks.each(checks.rate, "outage_hours", self.outage_hours, 2))
        assign(self, prices=Prices(*checks.each(checks.rate, "prices", self.prices, 4)))
        layout = _lay_out(topology.build(self.sites, self.links, self.demands), self.failure_chance)
        # The description is dropped, so that the pytree holds only arrays.
        assign(self, _layout=layout, sites=None, links=None, demands=None)
        load = layout.routes[0] @ layout.traffic
        fibres = np.asarray(self._needed(load), float) * self.prebuilt
        used = np.asarray(self._utilisation(load, fibres), float)
        assign(self, init=Day(layout.traffic, fibres, used, np.zeros(len(load), bool)))

    @classmethod
    def from_graph(cls, graph: Any, demands: Any, **options: Any) -> "Network":
        """From a networkx graph whose edges are the links.

        Its nodes need `latitude` and `longitude`, or its edges `miles`.
        """
        import networkx

        nodes = dict(graph.nodes(data=True))
        if all({"latitude", "longitude"} <= set(own) for own in nodes.values()):
            places: Any = [(own["latitude"], own["longitude"]) for own in nodes.values()]
        elif all("miles" in own for *_, own in graph.edges(data=True)):
            places = networkx.floyd_warshall_numpy(graph.to_undirected(), weight="miles")
            places = np.where(np.isfinite(places), places, 1.0)  # disconnected: refused below
            for a, b, miles in graph.edges(data="miles"):
                i, j = list(nodes).index(a), list(nodes).index(b)
                places[i, j] = places[j, i] = miles
        else:
            raise ValueError("each node needs latitude and longitude, or else each edge miles")
        return cls(dict(zip(nodes, places, strict=True)), list(graph.edges()), demands, **options)

    @property
    def step_noise(self) -> Any:
        """Each demand's growth, which links fail, and for how long."""
        return noises.uniform(len(self._layout.traffic)), noises.uniform(), noises.normal()

    @property
    def building_cost(self) -> float:
        """What the planned links cost to build and light for the first day's traffic."""
        fibres = self._needed(self._layout.routes[0] @ self._layout.traffic)
        return float(self._cost(0 * fibres, fibres))

    def chance(self, state: Day) -> Array:
        return -jnp.expm1(len(state.fibres) * jnp.log1p(-self.failure_chance))

    def policy(self, params: Any, day: Day) -> Array:
        """Build the planned links, and then add fibres when a link is used to 90%."""
        acts = (day.utilisation * (1 + self.spare) >= _UPGRADE_AT).any() | (day.fibres == 0).any()
        return jnp.stack([~acts, acts]).astype(float)

    def features(self, day: Day) -> Array:
        """The paper's 271 flags, each times the demand over that of the first day.

        The flags are, for each pair of sites: built, failing, and four bins of utilisation. Then
        one that is always set. Revenue and penalties grow with the demand, which the flags do not
        show. Alone, they would give every day the mean value of the whole episode.
        """
        used = jnp.where(day.fibres > 0, day.utilisation, 0)
        bins = [used == 0, (used > 0) & (used <= 0.6), (used > 0.6) & (used <= 0.9), used > 0.9]
        own = jnp.column_stack([jnp.stack([day.fibres > 0, day.down, *bins]), np.arange(6) == 2])
        first = self._demand(self._layout.traffic)
        growth = jnp.where(first > 0, self._demand(day.traffic) / first, 1)
        return growth * jnp.append(own.astype(float), 1.0)[self._layout.places]

    def _demand(self, traffic: Any) -> Array:
        return (jnp.asarray(traffic) * self._layout.demand_miles).sum()

    def _needed(self, load: Any) -> Array:
        return jnp.floor(load * (1 + self.spare) / (_UPGRADE_AT * self.fibre_size)) + 1

    def _utilisation(self, load: Any, fibres: Any) -> Array:
        return jnp.where(load > 0, load / jnp.asarray(fibres * self.fibre_size), 0)

    def _cost(self, before: Array, after: Array) -> Array:
        new = self.prices[0] * ((before == 0) & (after > 0)) + self.prices[1] * (after - before)
        return (new * self._layout.link_miles).sum()

    def _earnings(self, traffic: Array, fibres: Array, routes: Array) -> Array:
        """The dollars of a whole day on these routes."""
        share = jnp.minimum(1 / self._utilisation(routes @ traffic, fibres), 1)
        limits = [jnp.where(route > 0, own, 2) for route, own in zip(routes, share, strict=True)]
        carried = functools.reduce(jnp.minimum, limits)
        carried = jnp.where(carried > 1, 0, carried)  # no route at all
        rate = self.prices[2] * carried - 24 * self.prices[3] * (1 - carried)
        return (rate * traffic) @ self._layout.demand_miles

    def either(self, state: Day, action: Array, noise: Any, rare: Any) -> tuple[Day, Array]:
        layout, (shocks, which, length) = self._layout, noise
        daily = jnp.log1p(self.growth) / 365 + self.volatility * (12 / 365) ** 0.5 * (shocks - 0.5)
        traffic = state.traffic * (1 + daily)
        load = layout.routes[0] @ traffic
        fibres = jnp.where(
            (action == 1) & ~rare, jnp.maximum(state.fibres, self._needed(load)), state.fibres
        )
        scenario = jnp.where(rare, (which >= layout.chances[:-1]).sum(), 0)
        hours = jnp.clip(self.outage_hours[0] + self.outage_hours[1] * length, 0, 24)
        usual = self._earnings(traffic, fibres, layout.routes[0])
        failed = self._earnings(traffic, fibres, jnp.asarray(layout.routes)[scenario])
        earned = usual + jnp.where(rare, hours / 24 * (failed - usual), 0)
        used, down = self._utilisation(load, fibres), jnp.asarray(layout.down)[scenario]
        return Day(traffic, fibres, used, down), earned - self._cost(state.fibres, fibres)

    def normal(self, state: Day, action: Array, noise: Any) -> tuple[Day, Array]:
        return self.either(state, action, noise, jnp.zeros((), bool))

    def rare(self, state: Day, noise: Any) -> tuple[Day, Array]:
        return self.either(state, jnp.int32(0), noise, jnp.ones((), bool))


def _lay_out(shape: topology.Topology, failure: float) -> _Layout:
    from scipy.special import bdtrc

    count = len(shape.links)
    some, more, three = (bdtrc(min(k, count), count, failure) for k in range(3))
    one = some - more
    if three > 0.01 * some:
        raise ValueError(
            f"failure_chance {failure} is too large for {count} links: "
            "days on which three fail are counted as days on which two do"
        )
    pairs = list(itertools.combinations(range(count), 2))
    scenarios = [(), *pairs, *((link,) for link in range(count))]
    chances = np.r_[
        0, np.full(len(pairs), more / max(len(pairs), 1)), np.full(count, one / count or 1)
    ]
    places = np.full(shape.miles.shape, count, np.int32)
    places[tuple(shape.links.T)] = np.arange(count)
    features = places[np.triu_indices(len(places), 1)] + (count + 1) * np.arange(6)[:, None]
    return _Layout(
        shape.miles[tuple(shape.links.T)],
        shape.miles[tuple(shape.demands.T)],
        shape.traffic,
        np.array([topology.routes(shape, down) for down in scenarios], float),
        np.array([np.isin(np.arange(count), down) for down in scenarios]),
        np.cumsum(chances / chances.sum()),
        np.append(features, 6 * count + 6),
    )
