"""Change a property or a key of a scenario, as a sweep's axis or `--vary` does."""

import math
import random
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from etxd.config.textfile import Table, as_duration, as_integer, as_number, as_rate
from etxd.errors import UserError
from etxlab.scenarios import generate, values
from etxlab.scenarios.keys import with_keys
from etxlab.scenarios.load import FLOW_START_S, GENERATED, load_scenario
from etxlab.scenarios.model import FIRST_FLOW_PORT, Flow, Movement, Node, Scenario
from etxlab.scenarios.parse import (
    FILE_KEYS,
    KEYS,
    MAX_PACKET_BYTES,
    MIN_PACKET_BYTES,
    excess_packets,
)
from etxlab.scenarios.settings import parse_value, split_assignment

FLAG = "--vary"


@dataclass(frozen=True)
class Property:
    title: str  # of a plot's axis
    convert: Callable[[Any], float]
    apply: Callable[[Scenario, Any, int], Scenario]  # given the value and the seed
    plotted_per: int = 1  # the title's unit, in the value's


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    """The changes that `--vary KEY=VALUE` flags give."""
    pairs = (split_assignment(text, FLAG) for text in assignments)
    return checked_changes({key: parse_value(value) for key, value in pairs})


def checked_changes(changes: Mapping[str, Any]) -> dict[str, Any]:
    """A property's value is checked here, and a key's when the scenario is read with it."""
    checked = {}
    for spelling, value in changes.items():
        head = re.split(r"[.\[]", spelling)[0]
        key = head.lower() + spelling[len(head) :]
        table = Table({key: value}, FLAG)
        if key in PROPERTIES:
            number = table.get(key, PROPERTIES[key].convert)
            checked[key] = int(number) if number == int(number) else number
        else:
            Table({head.lower(): value}, FLAG).allow((*PROPERTIES, *KEYS))
            if head.lower() not in KEYS:
                raise table.error(key, f"looks inside `{head}`, which is no table")
            checked[key] = value
    return checked


def load_varied(name: str, changes: Mapping[str, Any], seed: int) -> Scenario:
    """The same seed gives the same places, tracks and flows, as far as the changes allow."""
    changes = dict(changes)
    if "nodes" in changes and (family := family_of(name)):
        name = _resized(family, int(changes.pop("nodes")))
    files = {key: changes.pop(key) for key in FILE_KEYS if key in changes}
    if files and not name.lower().endswith(".toml"):
        raise UserError(f"to vary {next(iter(files))}, give a scenario's own .toml file")
    # How much of a trace is read depends on the duration.
    early = files | {key: changes[key] for key in changes.keys() & {"duration"}}
    return varied(load_scenario(name, seed, early), changes, seed)


def varied(scenario: Scenario, changes: Mapping[str, Any], seed: int) -> Scenario:
    for key, each in PROPERTIES.items():
        if key in changes:
            try:
                scenario = each.apply(scenario, changes[key], seed)
            except ValueError as error:
                raise UserError(f"cannot vary {key} in {scenario.name}: {error}") from None
    if keys := {key: value for key, value in changes.items() if key not in PROPERTIES}:
        return with_keys(scenario, keys, f"{scenario.name} with {FLAG}")
    if changes and (problem := excess_packets(scenario)):
        raise UserError(f"with {FLAG}, the flows of {scenario.name} {problem}")
    return scenario


def family_of(name: str) -> str | None:
    """What a generated scenario is called at any size."""
    match = GENERATED.fullmatch(name.lower())
    return match[1] or match[3] if match else None


def _resized(family: str, count: int) -> str:
    if family != "grid":
        return f"{family}-{count}"
    if (side := math.isqrt(count)) ** 2 != count:
        raise UserError(f"a grid's nodes must number a square, such as {side**2}, not {count}")
    return f"grid-{side}x{side}"


def _nodes(scenario: Scenario, count: int, seed: int) -> Scenario:
    """Leave out the last nodes, or add some that are like the last but stand anywhere."""
    if scenario.radio is None or scenario.area_m is None or scenario.nodes[-1].track:
        raise ValueError("it needs `radio` and `area` and no trace, or a generated scenario")
    rng, (width, height) = random.Random(f"more nodes {seed}"), scenario.area_m
    nodes, last = list(scenario.nodes[:count]), scenario.nodes[-1]
    names = (str(n) for n in range(len(nodes), 3 * count) if str(n) not in scenario.addresses)
    while len(nodes) < count:
        position = round(rng.uniform(0, width), 1), round(rng.uniform(0, height), 1)
        nodes.append(Node(next(names), position, last.movement, height_m=last.height_m))
    gone = {node.name for node in scenario.nodes[count:]}
    scripted = (*scenario.links, *scenario.events, *scenario.programs)
    named = {getattr(each, key, None) for each in scripted for key in ("a", "b", "node")}
    named.update(name for program in scenario.programs for name in program.mentions)
    if needed := sorted(gone & named):
        raise ValueError(f"that leaves out {needed[0]!r}, which a link, event or program names")
    kept = [f for f in scenario.flows if gone.isdisjoint([f.source, *scenario.flow_ends(f)])]
    fewer = replace(scenario, nodes=tuple(nodes), flows=tuple(kept))
    return _with_more_flows(fewer, len(scenario.flows), scenario.flows, seed)


def _moving(scenario: Scenario, **changes: Any) -> Scenario:
    """If no node moves, all that have a position begin to, by random waypoint."""
    if any(node.track for node in scenario.nodes):
        raise ValueError("its nodes follow a trace; sweep over one scenario for each trace")
    if scenario.radio is None or scenario.area_m is None:
        raise ValueError("nodes that move need `radio` and `area`; try the scenario waypoint-30")
    default = None if any(node.movement for node in scenario.nodes) else Movement()
    nodes = [
        replace(node, movement=replace(movement, **changes))
        if node.position and (movement := node.movement or default)
        else node
        for node in scenario.nodes
    ]
    return replace(scenario, nodes=tuple(nodes))


def _speed(scenario: Scenario, speed_mps: float, _: int) -> Scenario:
    return _moving(scenario, speed_mps=(speed_mps, speed_mps))


def _pause(scenario: Scenario, pause_s: float, _: int) -> Scenario:
    return _moving(scenario, pause_s=pause_s)


def _range(scenario: Scenario, range_m: float, _: int) -> Scenario:
    if (radio := scenario.radio) is None:
        raise ValueError("it has no `radio`; try the scenario waypoint-30")
    if radio.path_loss:
        raise ValueError("its range follows from the signal; vary channel.power instead")
    clear_m = min(range_m, radio.clear_m * range_m / radio.range_m)
    return replace(scenario, radio=replace(radio, range_m=range_m, clear_m=clear_m))


def _loss(scenario: Scenario, loss: float, _: int) -> Scenario:
    """Where some listed links are lossy, the clean ones are the experiment's, and stay clean."""
    working = [link for link in scenario.links if max(link.loss) < 1]
    chosen = {link for link in working if any(link.loss)} or set(working)
    links = [
        replace(link, loss=(loss, loss)) if link in chosen else link for link in scenario.links
    ]
    radio = scenario.radio and replace(scenario.radio, least_loss=loss)
    return replace(scenario, links=tuple(links), radio=radio)


def _each_flow(scenario: Scenario, **changes: Any) -> Scenario:
    if not scenario.flows:
        raise ValueError("it has no flows")
    return replace(scenario, flows=tuple(replace(flow, **changes) for flow in scenario.flows))


def _flows(scenario: Scenario, count: int, seed: int) -> Scenario:
    fewer = replace(scenario, flows=scenario.flows[:count])
    return _with_more_flows(fewer, count, scenario.flows, seed)


def _with_more_flows(scenario: Scenario, count: int, like: Iterable[Flow], seed: int) -> Scenario:
    """The new flows are like the first of `like`, between pairs of nodes that have none yet."""
    flows = list(scenario.flows)
    if len(flows) >= count:
        return scenario
    model = next(iter(like), Flow("", "", min(FLOW_START_S, scenario.duration_s / 2)))
    taken = {(flow.source, flow.destination) for flow in flows}
    used = {flow.port for flow in flows}
    ports = (port for port in range(FIRST_FLOW_PORT, 65536) if port not in used)
    span_s = scenario.flow_stop_s(model) - model.start_s
    for a, b in generate.random_pairs(scenario, seed):
        if (a, b) not in taken:
            taken.add((a, b))
            # They start apart, as real ones would, within the first tenth of the flow's time.
            start_s = model.start_s + round(len(flows) * generate.STAGGER_S % (span_s / 10), 3)
            ends: dict[str, Any] = {"source": a, "destination": b, "source_address": None}
            flows.append(replace(model, **ends, start_s=start_s, port=next(ports)))
        if len(flows) == count:
            return replace(scenario, flows=tuple(flows))
    raise ValueError(f"it has too few connected pairs of nodes for {count} flows")


# In the order in which they are applied: flows are chosen before the links change under them.
PROPERTIES = {
    "nodes": Property("Nodes", lambda v: as_integer(v, 2, values.MAX_NODES), _nodes),
    "flows": Property("Flows", lambda v: as_integer(v, 0, values.MAX_FLOWS), _flows),
    "rate": Property(
        "Rate of each flow (kbit/s)", as_rate, lambda s, v, _: _each_flow(s, rate_bps=v), 1000
    ),
    "size": Property(
        "Payload of a packet (B)",
        lambda v: as_integer(v, MIN_PACKET_BYTES, MAX_PACKET_BYTES),
        lambda s, v, _: _each_flow(s, size=v),
    ),
    "speed": Property("Speed (m/s)", lambda v: as_number(v, 0, values.MAX_SPEED_MPS), _speed),
    "pause": Property("Pause time (s)", as_duration, _pause),
    "range": Property("Radio range (m)", lambda v: as_number(v, 1, values.MAX_METRES), _range),
    "loss": Property("Share of frames that a link loses", values.as_share, _loss),
}
