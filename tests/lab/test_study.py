"""What a study needs alike of the simulator and of ns-3's own routers: black holes and energy."""

import csv
import json
import math
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

import pytest

from etxd.errors import UserError
from etxlab.cli import main
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.routers import NS3_MODELS, load_router
from etxlab.scenarios.load import scenario_from_text
from etxlab.scenarios.vary import varied

LINE = """
duration = 60
channel = { shared = true }
links = [{ between = ["A", "B"] }, { between = ["B", "C"] }]
flows = [{ source = "A", destination = "C", start = 35, rate = "200kbit" }]
"""
# ns-3 is among the packages of `make test`, as are the kernel tests' tools.
MODELS = [pytest.param(name, marks=pytest.mark.kernel) for name in NS3_MODELS]
each_router = pytest.mark.parametrize("router", ["etxd", *MODELS])


def play(router, changes=None, seed=1, out=None):
    scenario = varied(scenario_from_text(LINE, "line.toml"), changes or {}, seed)
    return run_on("sim", scenario, RunOptions(seed=seed, out=out, router=load_router(router)))


@each_router
def test_the_figures_follow_from_the_packets(router, tmp_path):
    result = play(router, out=tmp_path)
    (flow,) = result.flows
    assert (flow.sent, flow.path) == (math.ceil(24 * 200_000 / 4096), ("A", "B", "C"))
    assert flow.delivery > 0.99 and not result.warnings
    rows = list(csv.DictReader((tmp_path / "packets.csv").read_text().splitlines()))
    arrivals = sorted((float(r["arrived_s"]), float(r["sent_s"])) for r in rows if r["arrived_s"])
    changes_s = [abs(b - a) for a, b in pairwise(at_s - sent_s for at_s, sent_s in arrivals)]
    assert flow.jitter_ms == pytest.approx(1000 * fmean(changes_s), abs=0.001)
    assert result.routing_load == pytest.approx(result.control_packets / len(arrivals), abs=1e-4)


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("router", "kind", "least"),
    # Three nodes for a minute: a HELLO each second, a HELLO every 2 s, a table every 15 s.
    [("ns3-aodv", "RREP", 150), ("ns3-olsr", "OLSR", 90), ("ns3-dsdv", "DSDV", 12)],
)
def test_each_model_sends_its_own_messages_and_the_seed_decides(router, kind, least):
    result = play(router)
    assert least <= result.control_by_type[kind].packets <= 3 * least
    assert (result.medium, result.router, result.metric) == ("ns3", router, None)
    assert result == play(router) != replace(play(router, seed=2), seed=1)


@each_router
def test_a_relay_drops_its_share_and_the_ends_drop_nothing(router):
    (flow,) = play(router, {"nodes.drops": 0.4}).flows
    assert flow.delivery == pytest.approx(0.6, abs=0.05)
    assert flow.path == ("A", "B", "C") and flow.path_changes == 0


@each_router
def test_energy_is_power_times_airtime(router):
    def joules(transmit, receive, idle):
        return play(router, {"energy": {"transmit": transmit, "receive": receive, "idle": idle}})

    assert joules(1, 1, 1).energy_j == pytest.approx(3 * 60)
    result = joules(1, 0, 0)
    frame_s, ack_s = 192e-6 + (512 + 28 + 36) * 8 / 2e6, 192e-6 + 14 * 8 / 2e6
    hop_s = result.flows[0].sent * (frame_s + ack_s)
    assert result.energy_j == pytest.approx(2 * hop_s, rel=0.08)
    # B hears A's frames and C's acknowledgements, and both of them hear all that B sends.
    assert joules(0, 1, 0).energy_j == pytest.approx(3 * hop_s, rel=0.08)


@each_router
def test_a_node_whose_battery_runs_out_stays_off(router):
    changes = {"energy": {"transmit": 1, "receive": 1, "idle": 1}, "nodes.B.battery": 44.5}
    result = play(router, changes | {"events": [{"at": 50, "node": "B", "action": "start"}]})
    (flow,) = result.flows
    assert result.exhausted_s == {"B": 45} and result.energy_j == pytest.approx(60 + 45 + 60)
    assert flow.throughput_history_bps[44] and not any(flow.throughput_history_bps[46:])
    assert flow.best_path == ()


@pytest.mark.parametrize("router", MODELS)
def test_a_model_follows_links_and_power_and_carries_tcp(router):
    events = [
        {"at": 40, "between": ["B", "C"], "loss": 1},
        {"at": 42, "between": ["A", "C"], "loss": 0},
        {"at": 90, "node": "C", "action": "stop"},
    ]
    result = play(router, {"duration": 100, "events": events, "flows.protocol": "tcp"})
    (flow,) = result.flows
    history = flow.throughput_history_bps
    assert fmean(history[37:40]) == pytest.approx(200_000, rel=0.1)
    assert not history[41] and any(history[43:90]) and not any(history[91:])
    assert [sample.path for sample in flow.path_history] == [("A", "B", "C"), ("A", "C")]
    assert result.details["segments"]["sent"] > result.details["segments"]["delivered"] > 200


@pytest.mark.kernel
def test_the_models_are_an_axis_of_a_sweep(tmp_path, capsys):
    words = ["sweep", "line-3", "--router", "etxd,ns3-olsr", "--vary", "nodes.1.drops=0,1"]
    words += ["--vary", "channel.shared=false"]
    assert main([*words, "--seeds", "2", "--jobs", "1", "--json", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    rows = json.loads(printed.out)["summaries"]
    assert [(r["router"], round(r["figures"]["delivery"]["mean"])) for r in rows] == [
        *(("etxd", 1), ("ns3-olsr", 1), ("etxd", 0), ("ns3-olsr", 0))
    ]
    assert all(row["figures"]["energy_j_per_node"]["mean"] > 49 for row in rows)
    assert "channel.shared=true" in printed.err
    assert all((tmp_path / f"{name}.pdf").exists() for name in ("routing-load", "jitter", "energy"))


def test_a_model_refuses_a_flow_that_it_cannot_carry():
    changes = {"nodes.C.lans": ["192.168.3.0/24"], "flows.destination": "192.168.3.9"}
    with pytest.raises(UserError, match="routes only between nodes"):
        play("ns3-aodv", changes)
