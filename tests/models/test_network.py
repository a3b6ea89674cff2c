import jax
import networkx
import numpy as np
import pytest

import rarejax as rj
from rarejax.models import topology

Network = rj.models.Network
MILES, DEMAND = [[0, 100, 150], [100, 0, 100], [150, 100, 0]], {(0, 2): 10.0}
STILL = {"growth": 0, "volatility": 0, "outage_hours": (12, 0), "failure_chance": 1e-4}


def test_the_papers_setting():
    tree = Network()
    features = tree.features(jax.tree.map(jax.numpy.asarray, tree.init))
    assert features.shape == (271,) and features.sum() == 9 + 45 + 1
    assert tree.chance(tree.init) == pytest.approx(0.006148, rel=1e-4)
    places = np.array([topology.CITIES[name][:2] for name in ("New York", "Los Angeles")])
    assert topology.great_circle(places)[0, 1] == pytest.approx(2446, rel=0.002)


def test_a_line_pays_for_an_outage_and_a_ring_reroutes(key):
    value = lambda links: rj.learners.stratified_value(
        Network(MILES, links, DEMAND, **STILL), key=key, paths=256
    )[0]
    day, outage = 1e3 * 10 * 150, 12 * 200e3 * 10 * 150
    assert value([(0, 1), (1, 2)]) == pytest.approx(
        20 * (day - 2e-4 * (outage + day / 2)), rel=1e-3
    )
    assert value("ring") == pytest.approx(20 * day, rel=1e-3)


def test_building_is_paid_for_on_the_first_day(key):
    line = Network(MILES, "tree", DEMAND, prebuilt=False, **STILL)
    day, reward = line.normal(
        jax.tree.map(jax.numpy.asarray, line.init), 1, (np.full(1, 0.5), 0.5, 0.0)
    )
    assert line.building_cost == 200 * 530e3 and reward == pytest.approx(1.5e6 - 200 * 530e3)
    assert day.utilisation == pytest.approx(0.4) and line.policy(None, day)[0] == 1


def test_a_networkx_graph_and_a_matrix_of_demands():
    graph = networkx.path_graph("abc")
    networkx.set_edge_attributes(graph, 100, "miles")
    line = Network.from_graph(graph, [[0, 0, 10], [0, 0, 0], [10, 0, 0]])
    assert line.init.utilisation == pytest.approx([0.4, 0.4])


@pytest.mark.parametrize(
    "links, demands, message",
    [
        ([(0, 1)], DEMAND, "disconnected: no links lead from 0 to 2"),
        ("tree", {(0, "Paris"): 1}, "unknown site 'Paris'"),
        ("tree", {(0, 1): -1}, "negative"),
    ],
)
def test_bad_networks(links, demands, message):
    with pytest.raises(ValueError, match=message):
        Network(MILES, links, demands)


def test_a_network_with_no_demand_keeps_its_flags():
    idle = rj.models.Network([[0, 100], [100, 0]], "tree", {(0, 1): 0.0})
    assert set(idle.features(jax.tree.map(jax.numpy.asarray, idle.init)).tolist()) == {0, 1}
