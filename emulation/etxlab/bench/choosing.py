"""Trials of which path is chosen, where links differ and none changes."""

from dataclasses import replace
from statistics import fmean

from etxlab.bench.networks import detour_grid
from etxlab.bench.trial import Figure, Heat, Target, Trial, Values, bytes_per_node_s, stream
from etxlab.scenarios.generate import random_field, random_flows
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Scenario

SPAN_S = 64.0  # four of Babel's periodic updates
MESH_SPAN_S, MESH_FLOWS = 96.0, 10
FIELD_NODES = 40


def lossy_grid(heat: Heat) -> Values:
    flows = (stream("24", "0", heat.warm_up_s),)
    return _observe(heat, replace(_timed(load_scenario("paper-grid"), heat, SPAN_S), flows=flows))


def built_in(heat: Heat) -> Values:
    """The scenario of the trial's name. Only the peers get more warm-up than it gives."""
    scenario = load_scenario(heat.trial)
    (flow,) = scenario.flows
    start_s = flow.start_s if heat.contender.is_etxd else heat.warm_up_s
    duration_s = start_s + heat.span_s(scenario.duration_s - flow.start_s)
    flows = (replace(flow, start_s=start_s),)
    return _observe(heat, replace(scenario, duration_s=duration_s, flows=flows))


def detour(heat: Heat) -> Values:
    scenario, path = detour_grid(heat.seed)
    flows = (stream(path[0], path[-1], heat.warm_up_s),)
    return _observe(heat, replace(_timed(scenario, heat, SPAN_S), flows=flows))


def topology(heat: Heat) -> Values:
    assert heat.conditions.topology
    return _mesh(heat, heat.conditions.topology)


def fields(heat: Heat) -> Values:
    return _mesh(heat, random_field(FIELD_NODES, heat.seed))


def _mesh(heat: Heat, mesh: Scenario) -> Values:
    timed = _timed(replace(mesh, events=()), heat, MESH_SPAN_S)
    return _observe(heat, random_flows(timed, MESH_FLOWS, heat.seed, 3, heat.warm_up_s))


def _timed(scenario: Scenario, heat: Heat, span_s: float) -> Scenario:
    return replace(scenario, duration_s=heat.warm_up_s + heat.span_s(span_s))


def _observe(heat: Heat, scenario: Scenario) -> Values:
    with heat.play(scenario) as session:
        overhead = bytes_per_node_s(session, scenario.flows[0].start_s, scenario.duration_s)
        flows = session.result("veth").flows
    stretches = [flow.stretch for flow in flows if flow.stretch is not None]
    return {
        "best_path_percent": 100 * fmean(flow.best_path_share or 0 for flow in flows),
        "route_percent": 100 * fmean(flow.route_share or 0 for flow in flows),
        "delivered_percent": 100 * fmean(flow.delivery or 0 for flow in flows),
        "stretch": fmean(stretches) if stretches else float("inf"),
        "bytes_per_node_s": overhead,
    }


def _on_best_path(percent: float) -> Figure:
    return Figure("best_path_percent", "time on the best path (%)", (Target("≥", percent),))


def _bytes(target: Target) -> Figure:
    return Figure("bytes_per_node_s", "bytes a node a second", (target,), 0)


_MESH_FIGURES = (
    Figure("stretch", "path cost over the optimum", (Target("<", 1, ("babeld",)),), 3),
    Figure("route_percent", "time with a route (%)", (Target("≥", 90),)),
    Figure("delivered_percent", "delivered (%)"),
    _bytes(Target("<", 1, ("babeld",))),
)
TOPOLOGY = Trial(
    "topology", "ten flows on the mesh in --topology FILE", topology, _MESH_FIGURES, 0, 160
)
TRIALS = (
    Trial(
        "lossy-grid",
        "the paper's grid, after the same warm-up for all",
        lossy_grid,
        (_on_best_path(98), _bytes(Target("≤", 0.5, ("babeld-1s",)))),
        nodes=25,
        about_s=125,
    ),
    Trial(
        "paper-grid",
        "the built-in scenario, ten times",
        built_in,
        (_on_best_path(95), Figure("delivered_percent", "delivered (%)", (Target("≥", 98),))),
        nodes=25,
        about_s=105,
        runs=10,
        others_runs=2,
    ),
    Trial(
        "paper-fig1",
        "the built-in scenario, whose best path is not the shortest",
        built_in,
        (_on_best_path(90),),
        nodes=5,
        about_s=85,
        runs=3,
    ),
    Trial(
        "detour",
        "generated grids whose best path is not the shortest",
        detour,
        (_on_best_path(90),),
        nodes=16,
        about_s=125,
        runs=3,
    ),
    TOPOLOGY,
    Trial(
        "fields",
        "ten flows on random fields with unequal links",
        fields,
        _MESH_FIGURES,
        nodes=FIELD_NODES,
        about_s=160,
        runs=2,
    ),
)
