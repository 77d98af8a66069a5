"""`movement_trace`: ns-2 movement files."""

import codecs
from dataclasses import replace

import pytest

from etxd.errors import UserError
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.scenarios.load import load_scenario, scenario_from_text
from etxlab.scenarios.model import Flow
from etxlab.scenarios.values import MAX_NODES
from etxlab.scenarios.vary import load_varied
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


def sumo(*vehicles):
    """As its exporter writes vehicles that stand at `x` for these steps."""
    lines, seen = [], set()
    for step in range(61):
        for number, (x, steps) in enumerate(vehicles):
            if step in steps and number not in seen:
                seen.add(number)
                lines += (f"$node_({number}) set {axis}" for axis in (f"X_ {x}", "Y_ 5.0", "Z_ 0"))
            if step in steps:
                lines.append(f'$ns_ at {step}.0 "$node_({number}) setdest {x} 5.0 0.00"')
    return "\n".join(lines)


def test_a_sumo_vehicle_relays_only_while_it_is_on_the_road(load):
    trace = sumo((0, range(61)), (280, range(61)), (140, [*range(20, 30), *range(40, 50)]))
    flows = 'flows = [{ source = 0, destination = 1, start = 5, rate = "50kbit" }]'
    scenario = load(trace, f"{flows}\nnodes = [{{ name = 2, drops = 0.01 }}]")
    switches = [(event.at_s, event.action) for event in scenario.events]
    assert switches == [(20, "start"), (30, "stop"), (40, "start"), (50, "stop")]
    assert [node.running for node in scenario.nodes] == [True, True, False]
    assert "1 of the 3 nodes" in scenario.notes[0]
    history = run_on("sim", scenario, RunOptions()).flows[0].throughput_history_bps
    assert any(history[20:30]) and not any(history[:20] + history[31:40] + history[51:])


def test_nodes_that_only_pause_are_not_taken_for_vehicles(load):
    orders = {0: "0 0 0", 10: "50 0 5", 20: "50 0 0", 33.3: "0 0 1"}
    scenario = load(
        START + "\n".join(f'$ns_ at {t} "$node_(0) setdest {o}"' for t, o in orders.items())
    )
    assert scenario.nodes[0].running and not scenario.events


def test_a_node_is_off_until_it_is_placed(load):
    scenario = load(START + '$ns_ at 9 "$node_(1) set X_ 1"\n$ns_ at 9 "$node_(1) set Y_ 1"')
    assert not scenario.nodes[1].running and [event.at_s for event in scenario.events] == [9]


def test_heights_keep_nodes_apart(load):
    drone = START.replace("(0)", "(1)") + '$node_(1) set Z_ 300\n$ns_ at 1 "$node_(1) set Z_ 100"'
    scenario = load(START + drone)
    world = World(scenario)
    assert not world.links()
    assert [len(world.step_movers()) for _ in range(4)] == [0, 0, 0, 1]
    assert replace(scenario_from_text(scenario_to_toml(scenario), "x"), name="s") == scenario


CBRGEN = """\
# 1 connecting to 2 at time 2.5
set udp_(0) [new Agent/UDP]
$ns_ attach-agent $node_(1) $udp_(0)
set null_(0) [new Agent/Null]
$ns_ attach-agent $node_(2) $null_(0)
set cbr_(0) [new Application/Traffic/CBR]
$cbr_(0) set packetSize_ 256
$cbr_(0) set interval_ 0.25
$cbr_(0) set random_ 1
$cbr_(0) set maxpkts_ 40
$cbr_(0) attach-agent $udp_(0)
$ns_ connect $udp_(0) $null_(0)
$ns_ at 2.5 "$cbr_(0) start"
set tcp_(0) [$ns_ create-connection  TCP $node_(0) TCPSink $node_(1) 0]
$tcp_(0) set packetSize_ 512
set ftp_(0) [$tcp_(0) attach-source FTP]
$ns_ at 70.25 "$ftp_(0) start"
"""


def test_cbrgens_flows_load_and_one_that_starts_too_late_is_named(load, tmp_path):
    (tmp_path / "cbr").write_text(CBRGEN)
    scenario = load(SETDEST, 'traffic_trace = "cbr"')
    assert scenario.flows == (Flow("1", "2", 2.5, 12.375, 8192, 256),)
    assert "1 of the 2 flows" in scenario.notes[-1] and "random_" in scenario.notes[0]
    assert run_on("sim", scenario, RunOptions()).flows[0].sent == 40
    longer = load_varied(str(tmp_path / "s.toml"), {"duration": 90}, 1)
    assert longer.flows[1] == Flow("0", "1", 70.25, None, None, 512, "tcp", 5002)
    (tmp_path / "faster").write_text(CBRGEN.replace("interval_ 0.25", "rate_ 64.0kb"))
    assert (
        load_varied(str(tmp_path / "s.toml"), {"traffic_trace": "faster"}, 1).flows[0].rate_bps
        == 64_000
    )


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("$node_(2)", "$node_(3)", "cbr, line 6: destination names no node: '3'"),
        ("interval_ 0.25", "interval_ 0", "line 8: interval_ must be above 0"),
        ("$ns_ connect", "# ", "line 6: this application has no agent that connects"),
        ("$cbr_(0) set random_ 1", "exec touch pwned", "line 9: this is not a line"),
        ("$cbr_(0) start", "$cbr_(7) start", "line 13: .* has not been made"),
    ],
)
def test_a_mistake_in_a_traffic_file_is_named(load, tmp_path, right, wrong, message):
    (tmp_path / "cbr").write_text(CBRGEN.replace(right, wrong))
    with pytest.raises(UserError, match=message):
        load(SETDEST, 'traffic_trace = "cbr"')


def test_too_many_nodes_are_refused_before_the_rest_is_read(load):
    count = MAX_NODES + 1
    with pytest.raises(UserError, match=f"line {count}: there are more nodes than the limit"):
        load("".join(f"$node_({n}) set X_ 0\n" for n in range(count)) + "nonsense")
    with pytest.raises(UserError, match=f"nodes number {count}; the limit"):
        scenario_from_text(f"nodes = [{'false,' * count}]", "s.toml")
    links = "".join(f"{{ between = [{2 * n}, {2 * n + 1}] }}," for n in range(count // 2 + 1))
    with pytest.raises(UserError, match="links name too many nodes"):
        scenario_from_text(f"links = [{links} {{ between = 0 }}]", "s.toml")
