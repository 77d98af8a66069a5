"""`movement_trace`: ns-2 movement files."""

import codecs
from dataclasses import replace

import pytest

from etxd.errors import UserError
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.scenarios.load import load_scenario, scenario_from_text
from etxlab.scenarios.world import MOVE_STEP_S, World
from etxlab.scenarios.write import scenario_to_toml

SETDEST = """\
#
# nodes: 3, pause: 0.00, max speed: 20.00
#
set god_ [God instance]
$ns_ at 20.0 "$node_(2) setdest 200.0 1000.0 20.0"
$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(0) set Z_ 0.0
$node_(2) set X_ 200.0
$node_(2) set Y_ 0.0
$node_(1) set X_ 100.0
$node_(1) set Y_ 0.0
$god_ set-dist 0 1 1
$ns_ at 27.5 "$god_ set-dist 0 2 16777215"
"""
START = "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n"


@pytest.fixture
def load(tmp_path):
    def load(trace, more=""):
        (tmp_path / "moves").write_bytes(trace if isinstance(trace, bytes) else trace.encode())
        (tmp_path / "s.toml").write_text(f'movement_trace = "moves"\n{more}')
        return load_scenario(tmp_path / "s.toml")

    return load


def position(scenario, at_s, name="0"):
    world = World(scenario)
    for _ in range(round(at_s / MOVE_STEP_S)):
        world.step_movers()
    return pytest.approx(world.positions[name], abs=0.01)


@pytest.mark.parametrize(
    ("orders", "places"),
    [
        ({2: "setdest 30 40 5"}, {2: (0, 0), 7: (15, 20), 12: (30, 40), 50: (30, 40)}),
        ({0: "setdest 100 0 10", 5: "setdest 50 50 10"}, {5: (50, 0), 7: (50, 20), 20: (50, 50)}),
        ({0: "setdest 100 0 10", 3: "setdest 90 90 0.0"}, {3: (30, 0), 20: (30, 0)}),
        ({4: "set X_ -70", 8: "setdest -70 10 1"}, {3.75: (0, 0), 4: (-70, 0), 9: (-70, 1)}),
        ({0: "setdest 1e3 0 1"}, {60: (60, 0)}),
    ],
    ids=["arrives", "turns on its way", "stops", "jumps", "outlasts the run"],
)
def test_a_node_moves_as_in_ns2(load, orders, places):
    lines = [f'$ns_ at {at_s} "$node_(0) {order}"' for at_s, order in orders.items()]
    scenario = load(START + "\n".join(lines))
    assert {at_s: position(scenario, at_s) for at_s in places} == places


def test_links_follow_the_trace(load):
    scenario = load(SETDEST, "flows = [{ source = 0, destination = 2, start = 10 }]")
    assert [node.name for node in scenario.nodes] == ["0", "1", "2"]
    (flow,) = run_on("sim", scenario, RunOptions()).flows
    # Node 2 leaves at 20 s, and is 250 m from node 1 at 31.5 s.
    assert all(flow.throughput_history_bps[11:25]) and not any(flow.throughput_history_bps[33:])


def test_a_listed_node_keeps_its_track_and_the_scenario_can_be_written(load):
    scenario = load(SETDEST, 'nodes = [{ name = 2, lans = ["192.168.2.0/24"] }]\nradio.range = 90')
    assert position(scenario, 21, "2") == (200, 20)
    assert scenario.radio.range_m == 90
    assert replace(scenario_from_text(scenario_to_toml(scenario), "x"), name="s") == scenario


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + SETDEST.replace("\n", "\r\n").encode(),
        SETDEST.encode("utf-16"),
        SETDEST.replace(" ", "\t ").replace("\n", " ;\n\n").replace("# ", "# é").encode("cp1252"),
    ],
    ids=["windows", "utf-16", "loose"],
)
def test_files_as_people_save_them(load, data):
    assert load(data) == load(SETDEST)


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        ("0.0 10.0 20.0 5.0 30.0 40.0", "line 1: this is not an ns-2 movement"),
        (START + "exec touch pwned", "line 3: this is not an ns-2 movement"),
        (START + '$ns_ at 1 "$node_(0) setdest 1,5 2 3"', "line 3: .* use a point for decimals"),
        (START + '$ns_ at 1 "$node_(0) setdest 1 2 -3"', "a speed of 0 or more"),
        (START + '$ns_ at 1 "$node_(0) setdest 1 2 3 4"', "line 3: .* generate the movement in 2D"),
        (START + '$ns_ at nan "$node_(0) setdest 1 2 3"', "'nan' is not a number"),
        (START + '$ns_ at 1 "$node_(4) setdest 1 2 3"', "does not say where node 4 starts"),
        ("# nothing", "places 0 nodes"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, trace, message):
    with pytest.raises(UserError, match=message):
        load(trace)


def test_text_from_elsewhere_cannot_name_a_trace():
    with pytest.raises(UserError, match="movement_trace names a file"):
        scenario_from_text('movement_trace = "moves"', "page.toml")
