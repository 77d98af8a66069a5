"""The topology files of community networks."""

import json

import pytest

from etxd.errors import UserError
from etxlab.scenarios.load import scenario_from_text
from etxlab.scenarios.model import Link


def parse(document, head=""):
    return scenario_from_text(head + json.dumps(document), "mesh")


def graph(metric, *pairs, nodes=()):
    links = [{"source": a, "target": b, "cost": 4} for a, b in pairs]
    return {"type": "NetworkGraph", "metric": metric, "nodes": list(nodes), "links": links}


def test_meshviewer():
    def link(a, b, there, back):
        return {"type": "wifi", "source": a, "target": b, "source_tq": there, "target_tq": back}

    links = [
        link("a", "b", 0.2, 0.3),
        link("b", "a", 0.9, 0.8),  # a second radio
        link("b", "gateway", 0.75, 0),
        link("a", "dead", 0, None),
    ]
    nodes = [{"node_id": name} for name in ("a", "b", "gateway", "dead", "offline")]
    scenario = parse({"timestamp": "", "nodes": nodes, "links": links})
    assert scenario.links == (Link("b", "a", (0.1, 0.2)), Link("b", "gateway", (0.25, 0.25)))
    assert set(scenario.addresses) == {"a", "b", "gateway"}


@pytest.mark.parametrize("head", ["", "HTTP/1.1 200 OK\nContent-Type: application/json\n\n"])
def test_olsrd_loses_one_minus_nlq_away_from_the_reporting_node(head):
    def edge(a, b, lq, nlq):
        return {"lastHopIP": a, "destinationIP": b, "linkQuality": lq, "neighborLinkQuality": nlq}

    edges = [edge("10.1.0.1", "10.1.0.2", 0.9, 0.5), edge("10.1.0.2", "10.1.0.1", 0.7, 0.9)]
    own = [{"localIP": "10.2.0.1", "remoteIP": "10.2.0.2"} | edge("", "", 1, 0.5)]
    scenario = parse({"links": own, "topology": edges}, head)
    assert scenario.links == (Link("10.1.0.1", "10.1.0.2", (0.4, 0.1)),)
    scenario = parse({"links": own}, head)
    assert scenario.links == (Link("10.2.0.1", "10.2.0.2", (0.5, 0)),)
    assert "one router's own links" in scenario.notes[0]


def test_a_collection_gives_its_largest_graph():
    inner = {"type": "NetworkCollection", "collection": [graph("ETX", "ab", "bc")]}
    members = [{"type": "NetworkRoutes"}, graph("ETX", "xy"), inner]
    scenario = parse({"type": "NetworkCollection", "collection": members})
    assert scenario.links == (Link("a", "b", (0.5, 0.5)), Link("b", "c", (0.5, 0.5)))
    assert "2 graphs; the largest, collection[2].collection[0]" in scenario.notes[0]
    with pytest.raises(UserError, match="holds no NetworkGraph"):
        parse({"type": "NetworkCollection", "collection": members[:1]})


def test_olsrd2s_networks_are_no_nodes_and_its_costs_no_losses():
    lan = "id_10.0.0.1_192.168.0.0/24"
    nodes = [{"id": lan, "properties": {"type": "attached"}}]
    member = graph("ff_dat_metric", "ab", ("a", lan), nodes=nodes)
    scenario = parse({"type": "NetworkCollection", "collection": [member]})
    assert scenario.links == (Link("a", "b"),)
    assert "taken as clean" in scenario.notes[0]


def test_a_routers_other_addresses_are_the_same_node():
    lan = "192.168.1.1"
    nodes = [
        {"id": "a", "local_addresses": ["a2", lan]},
        {"id": "b", "local_addresses": ["b2", lan]},
        {"id": "c"},
    ]
    document = graph("ETX", "ab", ("b2", "c"), ("a2", "b2"), ("a", "a2"), nodes=nodes)
    document["links"][2]["cost"] = 1  # the better of two radios
    scenario = parse(document)
    assert scenario.links == (Link("a", "b"), Link("b", "c", (0.5, 0.5)))
    assert (len(scenario.nodes), scenario.notes) == (3, ())
    assert f"such as '{lan}'" in parse(graph("ETX", ("c", lan), nodes=nodes)).notes[0]


def test_olsrds_aliases_and_own_interfaces_are_one_node():
    def link(local, remote):
        return {"localIP": local, "remoteIP": remote, "linkQuality": 1, "neighborLinkQuality": 1}

    mid = [{"main": {"ipAddress": "b"}, "aliases": [{"ipAddress": "b2"}]}]
    scenario = parse({"links": [link("a", "b2"), link("a2", "c")], "mid": mid})
    assert scenario.links == (Link("a", "b"), Link("a", "c"))


def test_raw_costs_are_scaled_if_they_are_olsrds_and_else_refused():
    document = graph("ETX", "ab", "bc", "cd", "de")
    for link, cost in zip(document["links"], (1024, 4096, 102, 1 << 22), strict=True):
        link["cost"] = cost
    scenario = parse(document | {"protocol": "OLSR"})
    assert [link.loss[0] for link in scenario.links] == [0, 0.5, 0, 1]
    assert scenario.flows and "raw costs" in scenario.notes[0]
    with pytest.raises(UserError, match="no plain ETX; divide each"):
        parse(document | {"protocol": "babel"})


def test_a_mesh_that_can_carry_no_flow_says_so():
    document = graph("ETX", "ab")
    document["links"][0]["cost"] = 30
    assert "no link good enough for a flow" in parse(document).notes[0]
