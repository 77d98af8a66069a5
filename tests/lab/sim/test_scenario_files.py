"""Reading and writing scenario and topology files."""

import codecs
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from etxd.errors import UserError
from etxlab.media.sim.verdicts import history
from etxlab.scenarios import generate
from etxlab.scenarios.load import built_in_names, load_scenario, scenario_from_text
from etxlab.scenarios.model import Flow, Link, LinkEvent, NodeEvent, Reservation
from etxlab.scenarios.world import World
from etxlab.scenarios.write import scenario_to_toml

LEIPZIG = Path(__file__).parents[4] / "shared/data/freifunk-leipzig.json"
SMALL = """\
duration = 60  # durée
links = [
  { between = ["S", "A"] },
  { between = ["A", "C"], loss = 0.5 },
  { between = ["A", "B"], loss = [0.1, 0.3] },
  { between = ["B", "C"] },
]
flows = [{ source = "S", destination = "C", start = 15, rate = "20kbit", size = 512 }]
events = [{ at = 40, between = ["A", "B"], loss = 1.0 }]
"""
EVERYTHING = """\
description = 'Quotes " and \\\\ and ü'
duration = "2min"
area = [600, 400]
radio = { range = 200, clear = 50 }
settings = { metric = "ett" }
channel = { standard = "802.11g", rate = "24mbit", reorder = 0.1, shared = true, qos = true }
nodes = [
  "plain",
  { name = "<gate>", position = [1.5, 2], settings = { announce = ["192.0.2.0/24"] } },
  { name = 7, position = [5, 5], movement = { model = "bounce", speed = [2, 3] }, running = false },
]
links = [{ between = ["plain", 7], loss = [0, 0.25], delay = "3ms", rate = "1234567bit" }]
flows = [
  { source = 7, destination = "192.0.2.9", protocol = "TCP", stop = 20, port = 8080 },
  { source = "plain", destination = 7, rate = "1 Mbit", reserve = { both_ways = true } },
]
events = [
  { at = 9, node = 7, action = "restart", keep_state = false },
  { at = 3, node = "<gate>", position = [9, 9] },
]
"""


def parse(text, source="test.toml"):
    return scenario_from_text(text, source)


def test_the_documented_form():
    scenario = parse(SMALL)
    assert [node.name for node in scenario.nodes] == ["S", "A", "C", "B"]
    assert str(scenario.addresses["A"]) == "10.0.0.2"
    assert scenario.links[2] == Link("A", "B", (0.1, 0.3))
    assert scenario.flows == (Flow("S", "C", 15, None, 20_000, 512),)
    assert scenario.events == (LinkEvent(40, "A", "B", (1.0, 1.0)),)


def test_the_optional_keys():
    scenario = parse(EVERYTHING)
    assert scenario.links == (Link("plain", "7", (0, 0.25), 0.003, 1_234_567),)
    assert scenario.flow_ends(scenario.flows[0]) == {"<gate>"}
    assert scenario.flows[0].rate_bps is None
    assert scenario.flows[1].reservation == Reservation(1_000_000, both_ways=True)
    assert scenario.events[1] == NodeEvent(9, "7", "restart", keep_state=False)


@pytest.mark.parametrize("name", [*built_in_names(), "random-30", "grid-3x2", "line-4", None])
def test_a_written_scenario_reads_back_the_same(name):
    scenario = load_scenario(name) if name else parse(EVERYTHING)
    assert replace(parse(scenario_to_toml(scenario)), name=scenario.name) == scenario


@pytest.mark.parametrize("kind", [{}, {"long": True}, {"multicast": True}])
def test_every_random_history_can_be_replayed_from_its_file(kind):
    for scenario in (history(seed, **kind) for seed in range(30)):
        assert parse(scenario_to_toml(scenario)).events == scenario.events


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + SMALL.encode(),
        SMALL.encode("utf-16"),
        SMALL.encode("cp1252"),
        SMALL.replace("\n", "\r\n").rstrip().encode(),
        SMALL.replace("20kbit", "20 Kbit").encode(),
    ],
    ids=["bom", "utf-16", "cp1252", "crlf", "spaced-rate"],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "test.toml").write_bytes(data)
    assert load_scenario(tmp_path / "test.toml") == parse(SMALL)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("duration", "duraton", "duraton is not a known key; did you mean 'duration'"),
        ("duration = 60", "version = 2\nnew = 1", "version is newer"),
        ("loss = 0.5", "loss = 50", r"links\[1\].loss must be .* 30% is written 0.3"),
        ("loss = 0.5", "loss = nan", r"links\[1\].loss must be"),
        ("[0.1, 0.3]", "[0.1]", r"links\[2\].loss must be one number, or two"),
        ('["B", "C"]', '["B", "B"]', r"links\[3\].between must name two different"),
        ('["B", "C"]', '["C", "A"]', r"links\[3\].between lists C–A again"),
        ('["B", "C"]', '["B", "../x"]', r"links\[3\].between .* without a slash"),
        ('destination = "C"', 'destination = "Z"', r"flows\[0\].destination names no node: 'Z'"),
        ('destination = "C"', 'destination = "S"', "destination is the source itself"),
        ('destination = "C"', 'destination = "192.0.2.1"', "nor in an announced prefix"),
        ("start = 15", "start = 60", r"flows\[0\].start must be before the run ends"),
        ("start = 15", "start = 15, stop = 9", r"flows\[0\].stop must be after"),
        ('"20kbit"', "20", r"flows\[0\].rate must be a rate with its unit"),
        ('"20kbit"', '"900gbit"', "flows would send .* packets; the limit is"),
        ("at = 40", "at = 400", r"events\[0\].at must be a time from 0 to 60"),
        ("at = 40,", 'at = 40, node = "A",', r"events\[0\].node does not go with `between`"),
        ("duration = 60", "settings = { metrc = 1 }", "settings.metrc .* did you mean 'metric'"),
        ("duration = 60", 'settings = { state-dir = "x" }', "state-dir is set by the lab"),
        ("duration = 60", "radio = {}", "radio .* no node has a position"),
        ("duration = 60", 'nodes = [{ name = "S", movement = {} }]', "needs a position"),
        ("duration = 60", 'topology = "/etc/passwd"', "topology names a file"),
    ],
)
def test_a_mistake_is_named_with_its_key(right, wrong, message):
    with pytest.raises(UserError, match=f"^test.toml: .*{message}"):
        parse(SMALL.replace(right, wrong))


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(UserError, match="did you mean 'paper-grid'"):
        load_scenario("papergrid")


def test_the_papers_grid_has_one_clean_path():
    scenario = load_scenario("paper-grid")
    world = World(scenario)
    assert "-".join(world.best_path("24", {"0"})) == "24-19-14-9-4-3-2-1-0"
    assert sorted(link.loss for link in world.links()) == [(0, 0)] * 8 + [(0.3, 0.3)] * 32


def test_meshnet_lab_gives_a_delivery_ratio_each_way():
    links = [{"source": 0, "target": 1, "source_tq": 0.5, "target_tq": 0.9, "type": "wifi"}]
    scenario = parse(json.dumps({"links": links}), "mesh.json")
    assert scenario.links == (Link("0", "1", (0.5, 0.1)),)
    assert scenario.flows


def test_netjson_costs_become_losses_with_the_same_etx():
    graph = {
        "type": "NetworkGraph",
        "metric": "ETX",
        "nodes": [{"id": "10.1.0.1"}, {"id": "10.1.0.2"}, {"id": "10.1.0.3"}, {"id": "alone"}],
        "links": [
            {"source": "10.1.0.1", "target": "10.1.0.2", "cost": 4},
            {"source": "10.1.0.2", "target": "10.1.0.1", "cost": 4},
            {"source": "10.1.0.2", "target": "10.1.0.3", "cost": 1.25},
        ],
    }
    scenario = parse(json.dumps(graph), "graph.json")
    assert (len(scenario.nodes), len(scenario.links)) == (4, 2)
    assert World(scenario).path_etx(["10.1.0.1", "10.1.0.2", "10.1.0.3"]) == pytest.approx(5.25)
    with pytest.raises(UserError, match="metric is 'tq'"):
        parse(json.dumps(graph | {"metric": "TQ"}), "graph.json")


def test_a_scenario_can_build_on_a_topology_file(tmp_path):
    links = [{"source": "a", "target": "b"}, {"source": "b", "target": "c"}]
    (tmp_path / "mesh.json").write_text(json.dumps({"links": links}))
    (tmp_path / "s.toml").write_text(
        'topology = "mesh.json"\nlinks = [{between=["c","b"], loss=1}]'
    )
    assert load_scenario(tmp_path / "s.toml").links == (Link("a", "b"), Link("c", "b", (1, 1)))


@pytest.mark.skipif(not LEIPZIG.exists(), reason="the Leipzig topology is not beside the project")
def test_leipzig():
    scenario = load_scenario(LEIPZIG)
    assert (len(scenario.nodes), len(scenario.links)) == (87, 198)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_field_is_connected_uneven_and_repeatable(seed):
    field = generate.random_field(40, seed)
    world = World(field)
    assert all(math.isfinite(world.path_etx(world.best_path("0", {n}) or "0?")) for n in world.near)
    assert any(link.loss[0] != link.loss[1] for link in field.links)
    assert field == generate.random_field(40, seed) != generate.random_field(40, seed + 1)
    flows = generate.random_flows(field, 6, seed, min_hops=3).flows
    assert len(flows) == 6
    assert all(len(world.best_path(flow.source, {flow.destination})) > 3 for flow in flows)
