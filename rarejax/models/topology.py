"""Sites, links and demands, and the routes between them when up to two links are down."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import checks

_EARTH_MILES = 3958.8
CITIES = {  # latitude, longitude, and the metropolitan population in millions, roughly
    "New York": (40.71, -74.01, 19.5),
    "Los Angeles": (34.05, -118.24, 12.9),
    "Chicago": (41.88, -87.63, 9.4),
    "Dallas": (32.78, -96.80, 7.9),
    "Toronto": (43.65, -79.38, 6.2),
    "Atlanta": (33.75, -84.39, 6.2),
    "Miami": (25.76, -80.19, 6.1),
    "Montreal": (45.50, -73.57, 4.3),
    "Seattle": (47.61, -122.33, 4.0),
    "Denver": (39.74, -104.99, 3.0),
}


class Topology(NamedTuple):
    """Links and demands are pairs of indices into the sites."""

    miles: np.ndarray
    links: np.ndarray
    demands: np.ndarray
    traffic: np.ndarray


def great_circle(places: np.ndarray) -> np.ndarray:
    """The miles between all pairs of (latitude, longitude)."""
    latitude, longitude = np.radians(places).T
    half = lambda angle: np.sin((angle[:, None] - angle) / 2) ** 2
    chord = half(latitude) + np.outer(np.cos(latitude), np.cos(latitude)) * half(longitude)
    return 2 * _EARTH_MILES * np.arcsin(np.sqrt(chord))


def city_demands() -> dict[tuple[str, str], float]:
    """From 3 to 60 GB/s, in step with the product of the two populations."""
    pairs = list(itertools.combinations(CITIES, 2))
    sizes = np.array([CITIES[a][2] * CITIES[b][2] for a, b in pairs])
    return dict(zip(pairs, np.interp(sizes, [sizes.min(), sizes.max()], [3, 60]), strict=True))


def _sites(sites: Any) -> tuple[list[Any], np.ndarray]:
    names = list(sites) if isinstance(sites, Mapping) else list(range(len(sites)))
    array = checks.real("sites", [sites[name] for name in names])
    if np.ndim(array) == 2 and array.shape[1] == len(array) and not np.diagonal(array).any():
        miles = checks.rate("the miles between sites", array)
    elif np.ndim(array) == 2 and array.shape[1] == 2 and (np.abs(array[:, 0]) <= 90).all():
        miles = great_circle(array)
    else:
        raise ValueError("sites must give (latitude, longitude) for each, or be a matrix of miles")
    if len(names) < 2 or not np.allclose(miles, miles.T) or not (miles + np.eye(len(miles))).all():
        raise ValueError(
            "there must be two or more sites, all apart, with the same miles both ways"
        )
    return names, miles


def _pairs(kind: str, pairs: Any, names: list[Any]) -> np.ndarray:
    for a, b in pairs:
        for site in (a, b):
            if site not in names:
                raise ValueError(
                    f"the {kind} between {a!r} and {b!r} names the unknown site {site!r}"
                )
        if a == b:
            raise ValueError(f"a {kind} must join two sites, but one joins {a!r} to itself")
    return np.array([sorted(map(names.index, pair)) for pair in pairs], int).reshape(-1, 2)


def _ring(miles: np.ndarray) -> np.ndarray:
    """A short tour: reverse stretches of it while that helps."""
    tour = np.arange(len(miles))
    length = lambda tour: miles[tour, np.roll(tour, 1)].sum()
    while True:
        cuts = itertools.combinations(range(len(tour) + 1), 2)
        best = min((np.r_[tour[:i], tour[i:j][::-1], tour[j:]] for i, j in cuts), key=length)
        if length(best) >= length(tour) - 1e-9:
            return np.sort(np.column_stack([tour, np.roll(tour, 1)]))
        tour = best


def build(sites: Any, links: Any, demands: Any) -> Topology:
    """Check the user's description. See `rj.models.Network`."""
    from scipy.sparse import csgraph

    if sites is None:
        sites = {name: own[:2] for name, own in CITIES.items()}
        demands = city_demands() if demands is None else demands
    names, miles = _sites(sites)
    if isinstance(links, str):
        checks.one_of("links", links, ("tree", "ring"))
        tree = np.sort(np.column_stack(csgraph.minimum_spanning_tree(miles).nonzero()))
        built = tree if links == "tree" else _ring(miles)
    else:
        built = _pairs("link", list(links), names)
    built = np.unique(built, axis=0)
    parts = csgraph.connected_components(_lengths(miles, built), directed=False)[1]
    if parts.any():
        raise ValueError(
            f"the network is disconnected: no links lead from {names[0]!r} "
            f"to {names[parts.argmax()]!r}"
        )
    if demands is None:
        raise ValueError("give demands for your sites: {(site, site): GB/s}, or a matrix")
    if not isinstance(demands, Mapping):
        matrix = checks.rate("demands", demands)
        if np.shape(matrix) != miles.shape:
            raise ValueError(
                f"demands must be a matrix for the {len(names)} sites, got shape {np.shape(matrix)}"
            )
        if np.diagonal(matrix).any():
            raise ValueError("demands must be 0 from a site to itself")
        matrix = np.triu(matrix) if np.array_equal(matrix, matrix.T) else matrix
        demands = {(names[i], names[j]): matrix[i, j] for i, j in np.argwhere(matrix)}
    traffic = np.array(checks.each(checks.rate, "demands", demands.values()))
    return Topology(miles, built, _pairs("demand", list(demands), names), traffic)


def _lengths(miles: np.ndarray, links: np.ndarray) -> np.ndarray:
    lengths = np.zeros_like(miles)
    lengths[tuple(links.T)] = miles[tuple(links.T)]
    return lengths


def routes(topology: Topology, down: tuple[int, ...]) -> np.ndarray:
    """By link and demand, whether the shortest way that avoids those in `down` uses the link."""
    from scipy.sparse import csgraph

    miles, links, demands, _ = topology
    lengths = _lengths(miles, np.delete(links, list(down), axis=0))
    before = csgraph.dijkstra(lengths, directed=False, return_predecessors=True)[1]
    number = {tuple(link): i for i, link in enumerate(links.tolist())}
    used = np.zeros((len(links), len(demands)), bool)
    for demand, (source, site) in enumerate(demands.tolist()):
        while (last := int(before[source, site])) >= 0:
            used[number[min(site, last), max(site, last)], demand], site = True, last
    return used
