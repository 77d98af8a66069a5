"""From a TOML document to a `Scenario`. Every mistake is named with its key."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from ipaddress import ip_address
from itertools import pairwise
from typing import Any, Literal, cast, get_args

from etxd.config.textfile import Table, as_rate, suggest
from etxlab.scenarios import groups, values
from etxlab.scenarios.model import (
    FIRST_FLOW_PORT,
    POWER_ACTIONS,
    Energy,
    Event,
    Flow,
    IpAddress,
    Link,
    LinkEvent,
    MoveEvent,
    Node,
    NodeAction,
    NodeEvent,
    Position,
    Program,
    Reservation,
    Scenario,
)
from etxlab.scenarios.radio import parse_channel, parse_movement, parse_radio
from etxlab.scenarios.settings import checked_settings
from etxlab.scenarios.values import MAX_DURATION_S, as_ends, as_loss, as_name

DEFAULT_DURATION_S = 60.0
MIN_PACKET_BYTES = 24  # room for the number and the time that a real medium puts in a packet
MAX_PACKET_BYTES = 1472  # what one Ethernet frame carries over UDP
TCP_SEGMENT_BYTES = 1448
KEYS = (
    *("version", "description", "duration", "topology", "nodes", "links", "flows", "events"),
    *("settings", "radio", "area", "channel", "movement_trace", "traffic_trace", "programs"),
    "energy",
)
LOSS_KEYS = ("loss", "attenuation", "unicast_loss")
NODE_KEYS = (
    *("name", "position", "movement", "settings", "running", "sequence", "lans", "track"),
    *("drops", "battery"),
)
FILE_KEYS = ("topology", "movement_trace", "traffic_trace")
LIMITS = {"nodes": values.MAX_NODES, "flows": values.MAX_FLOWS, "programs": values.MAX_PROGRAMS}


def parse_scenario(
    document: Table, name: str, base: Scenario | None = None, traffic: Sequence[Table] = ()
) -> Scenario:
    """`base` and `traffic` are what was read from the files that the document names."""
    if document.integer("version", values.FORMAT_VERSION, low=1) > values.FORMAT_VERSION:
        raise document.error("version", "is newer than this etxlab can read; upgrade etxd")
    document.allow(KEYS)
    for key, limit in LIMITS.items():
        values.check_count(document, key, limit)
    files = [key for key in FILE_KEYS if key in document]
    if files[:2] == ["topology", "movement_trace"]:
        raise document.error(files[1], f"does not go with `{files[0]}`; keep one")
    if files and base is None:
        raise document.error(files[0], "names a file, which cannot be read from here")
    base = base or Scenario(name, 0, ())
    channel = parse_channel(document.table("channel"))
    links = _links(document, base.links)
    scenario = Scenario(
        name=name,
        description=document.text("description", ""),
        duration_s=duration_of(document),
        nodes=_nodes(document, links, base.nodes),
        links=links,
        settings=checked_settings(document.table("settings")),
        radio=parse_radio(document.table("radio"), channel) if "radio" in document else base.radio,
        area_m=document.get("area", values.as_area, None),
        channel=channel,
        energy=_energy(document.table("energy")),
        notes=base.notes,
    )
    _check_geometry(document, scenario)
    events = [_event(table, scenario) for table in document.tables("events")]
    placed = _placed(document)
    events += (e for e in base.events if isinstance(e, NodeEvent) and e.node not in placed)
    events.sort(key=lambda event: event.at_s)
    flows, programs = _flows(document, scenario, traffic), _programs(document, scenario)
    scenario = replace(scenario, flows=flows, events=tuple(events), programs=programs)
    if problem := excess_packets(scenario):
        raise document.error("flows", problem)
    return scenario


def duration_of(document: Table) -> float:
    return document.duration("duration", DEFAULT_DURATION_S, low=0.1, high=MAX_DURATION_S)


def excess_packets(scenario: Scenario) -> str | None:
    udp = [flow for flow in scenario.flows if flow.protocol == "udp"]
    packets = sum((scenario.flow_stop_s(flow) - flow.start_s) / flow.interval_s for flow in udp)
    if packets <= values.MAX_PACKETS:
        return None
    return f"would send {packets:,.0f} packets; the limit is {values.MAX_PACKETS:,}"


def _links(document: Table, inherited: Sequence[Link]) -> tuple[Link, ...]:
    links: dict[frozenset[str], Link] = {}
    named: set[str] = set()
    for table in document.tables("links"):
        table.allow(("between", *LOSS_KEYS, "delay", "rate"))
        a, b = table.get("between", as_ends)
        named |= {a, b}
        if len(named) > values.MAX_NODES:
            raise document.error("links", f"name too many nodes; the limit is {values.MAX_NODES}")
        if frozenset((a, b)) in links:
            raise table.error("between", f"lists {a}–{b} again; for two ways, give loss = [x, y]")
        links[frozenset((a, b))] = Link(
            a,
            b,
            **_losses(table),
            delay_s=table.duration("delay", 0.0, high=10),
            rate_bps=table.get("rate", as_rate, None),
        )
    return tuple(({frozenset((link.a, link.b)): link for link in inherited} | links).values())


def _losses(table: Table) -> dict[str, Any]:
    if "loss" in table and "attenuation" in table:
        raise table.error("loss", "does not go with `attenuation`, from which it follows")
    return {
        "loss": table.get("loss", as_loss, Link.loss),
        "attenuation_db": table.get("attenuation", values.as_attenuation, None),
        "unicast_loss": table.get("unicast_loss", as_loss, Link.unicast_loss),
    }


def _place(table: Table) -> tuple[Position, float | None]:
    x, y, *height = table.get("position", values.as_place)
    return (x, y), height[0] if height else None


def _nodes(document: Table, links: Sequence[Link], inherited: Sequence[Node]) -> tuple[Node, ...]:
    """Listed nodes first, then those that only links name: by number if all are numbers."""
    listed: dict[str, Node] = {}
    for table in _node_tables(document):
        node = _node(table)
        if listed.setdefault(node.name, node) is not node:
            raise table.error("name", f"lists {node.name!r} again")
    nodes = {node.name: node for node in inherited}
    for name, node in listed.items():
        if name in nodes and node.position is None:  # it keeps what the trace gave it
            old = nodes[name]
            node = replace(node, position=old.position, height_m=old.height_m, track=old.track)
            node = replace(node, running=node.running and old.running)
        nodes[name] = node
    implied = list(dict.fromkeys(n for link in links for n in (link.a, link.b) if n not in nodes))
    if all(name.isdecimal() for name in implied):
        implied.sort(key=int)
    nodes |= {name: Node(name) for name in implied}
    if not nodes:
        raise document.error("links", 'is missing; a link is written { between = ["A", "B"] }')
    if len(nodes) > values.MAX_NODES:
        raise document.error("nodes", f"number {len(nodes)}; the limit is {values.MAX_NODES}")
    return tuple(nodes.values())


def _node_tables(document: Table) -> list[Table]:
    entries = document.each("nodes", lambda v: v if isinstance(v, Mapping) else {"name": v}, [])
    return Table({"nodes": entries}, document.source).tables("nodes")


def _placed(document: Table) -> set[str]:
    """The nodes to which the document gives a position, so that a trace has no say on them."""
    return {table.get("name", as_name) for table in _node_tables(document) if "position" in table}


def _node(table: Table) -> Node:
    table.allow(NODE_KEYS)
    for key in ("movement", "track"):
        if key in table and "position" not in table:
            raise table.error(key, "needs a position to start from")
    if "movement" in table and "track" in table:
        raise table.error("track", "does not go with `movement`; keep one")
    track = tuple(table.each("track", values.as_waypoint, []))
    if any(later[0] < earlier[0] for earlier, later in pairwise(track)):
        raise table.error("track", "must be in order of time")
    position, height_m = _place(table) if "position" in table else (None, None)
    return Node(
        name=table.get("name", as_name),
        position=position,
        height_m=height_m or 0.0,
        movement=parse_movement(table.table("movement")) if "movement" in table else None,
        settings=checked_settings(table.table("settings")),
        running=table.boolean("running", True),
        sequence=table.integer("sequence", high=0xFFFFFFFF) if "sequence" in table else None,
        lans=tuple(dict.fromkeys(table.each("lans", values.as_lan, []))),
        track=track,
        drops=table.get("drops", values.as_share, Node.drops),
        battery_j=table.get("battery", values.as_joules, None),
    )


def _energy(table: Table) -> Energy:
    table.allow(("transmit", "receive", "idle", "battery"))
    return Energy(
        transmit_w=table.number("transmit", Energy.transmit_w, high=1000),
        receive_w=table.number("receive", Energy.receive_w, high=1000),
        idle_w=table.number("idle", Energy.idle_w, high=1000),
        battery_j=table.get("battery", values.as_joules, None),
    )


def _check_geometry(document: Table, scenario: Scenario) -> None:
    if scenario.channel.standard == "802.11n" and any(link.rate_bps for link in scenario.links):
        raise document.error("links", "cannot have a `rate` on 802.11n; give an `attenuation`")
    moving = [node for node in scenario.nodes if node.movement]
    if moving and scenario.area_m is None:
        raise document.error("area", "is missing; nodes that move need area = [width, height]")
    if scenario.radio is None and any(node.movement or node.track for node in scenario.nodes):
        raise document.error("radio", "is missing; nodes that move need radio = { range = 250 }")
    if scenario.radio and not any(node.position for node in scenario.nodes):
        raise document.error("radio", "makes links from distance, but no node has a position")
    for node in moving:
        assert node.position is not None and scenario.area_m is not None
        if not all(
            0 <= at <= side for at, side in zip(node.position, scenario.area_m, strict=True)
        ):
            raise document.error("area", f"must contain the position of {node.name!r}, which moves")


def _known(table: Table, key: str, name: str, scenario: Scenario) -> str:
    if name not in scenario.addresses:
        raise table.error(key, f"names no node: {name!r}; {suggest(name, scenario.addresses)}")
    return name


def _flows(document: Table, scenario: Scenario, traffic: Sequence[Table]) -> tuple[Flow, ...]:
    tables = [*document.tables("flows"), *traffic]
    if len(tables) > values.MAX_FLOWS:
        raise document.error("flows", f"number {len(tables)}; the limit is {values.MAX_FLOWS}")
    flows: dict[tuple[str, int], Flow] = {}
    for index, table in enumerate(tables):
        flow = _flow(table, scenario, FIRST_FLOW_PORT + index)
        if flows.setdefault((flow.destination, flow.port), flow) is not flow:
            raise table.error("port", f"{flow.port} is taken by an earlier flow; choose another")
    return tuple(flows.values())


def _flow(table: Table, scenario: Scenario, port: int) -> Flow:
    ends = ("source", "destination", "members")
    table.allow((*ends, "start", "stop", "rate", "size", "protocol", "port", "reserve"))
    protocol = table.choice("protocol", ("udp", "tcp"), Flow.protocol)
    rate_bps = table.get("rate", as_rate, Flow.rate_bps if protocol == "udp" else None)
    size = Flow.size if protocol == "udp" else TCP_SEGMENT_BYTES
    source, source_address = _source(table, scenario)
    flow = Flow(
        source=source,
        source_address=source_address,
        destination=table.get("destination", as_name),
        start_s=table.duration("start", Flow.start_s),
        stop_s=table.duration("stop") if "stop" in table else None,
        rate_bps=rate_bps,
        size=table.integer("size", size, low=MIN_PACKET_BYTES, high=MAX_PACKET_BYTES),
        protocol=cast(Literal["udp", "tcp"], protocol),
        port=table.integer("port", port, low=1024, high=65535),
        reservation=_reservation(table.table("reserve"), rate_bps) if "reserve" in table else None,
    )
    _check_times(table, flow, scenario)
    if "members" in table or groups.is_group(flow.destination, scenario):
        return groups.with_members(table, flow, scenario)
    _check_destination(table, flow, scenario)
    return flow


def _check_times(table: Table, timed: Flow | Program, scenario: Scenario) -> None:
    if timed.start_s >= scenario.duration_s:
        raise table.error("start", f"must be before the run ends, at {scenario.duration_s:g} s")
    if timed.stop_s is not None and timed.stop_s <= timed.start_s:
        raise table.error("stop", f"must be after the start, at {timed.start_s:g} s")


def _address(word: str, scenario: Scenario) -> IpAddress | None:
    """None if the word is a node's name, or no address."""
    try:
        return None if word in scenario.addresses or "%" in word else ip_address(word)
    except ValueError:
        return None


def _source(table: Table, scenario: Scenario) -> tuple[str, str | None]:
    """The node at which a flow enters the mesh, and the client behind it that sends, if any."""
    word = table.get("source", as_name)
    if (address := _address(word, scenario)) is None:
        return _known(table, "source", word, scenario), None
    owners = scenario.owners(address)
    routers = [n for n in scenario.nodes if n.name in owners and any(address in p for p in n.lans)]
    if not routers or address in scenario.names:
        raise table.error("source", "is neither a node's name nor a client in a node's `lans`")
    if len(routers) > 1:
        both = f"{routers[0].name!r} and {routers[1].name!r}"
        raise table.error("source", f"is in a LAN of both {both}; a sender can be in only one")
    if "reserve" in table:
        raise table.error("reserve", "needs a node as the flow's source, not a client in a LAN")
    return routers[0].name, str(address)


def _check_destination(table: Table, flow: Flow, scenario: Scenario) -> None:
    if _address(flow.destination, scenario) is None:
        _known(table, "destination", flow.destination, scenario)
    family = scenario.flow_address(flow).version
    if family != (ip_address(flow.source_address).version if flow.source_address else 4):
        raise table.error(
            "source",
            f"must be an IPv{family} address in a node's `lans`, to match the destination; "
            "a node's name stands for its IPv4 address",
        )
    if not (ends := scenario.flow_ends(flow)):
        raise table.error("destination", "is neither a node's name nor in an announced prefix")
    if flow.source in ends:
        raise table.error("destination", "is the source itself; name another node")


def _reservation(table: Table, flow_rate_bps: int | None) -> Reservation:
    table.allow(("rate", "both_ways", "priority"))
    return Reservation(
        rate_bps=table.rate("rate", flow_rate_bps) if flow_rate_bps else table.rate("rate"),
        both_ways=table.boolean("both_ways", Reservation.both_ways),
        priority=table.integer("priority", Reservation.priority, high=255),
    )


def _programs(document: Table, scenario: Scenario) -> tuple[Program, ...]:
    programs = []
    for table in document.tables("programs"):
        table.allow(("node", "command", "start", "stop"))
        program = Program(
            node=_known(table, "node", table.get("node", as_name), scenario),
            command=table.get("command", values.as_command),
            start_s=table.duration("start", Program.start_s),
            stop_s=table.duration("stop") if "stop" in table else None,
        )
        _check_times(table, program, scenario)
        for name in program.mentions:
            _known(table, "command", name, scenario)
        programs.append(program)
    return tuple(programs)


def _event(table: Table, scenario: Scenario) -> Event:
    table.allow(("at", "between", *LOSS_KEYS, "node", "action", "keep_state", "position"))
    at_s = table.duration("at", high=scenario.duration_s)
    if "between" in table:
        _allow_only(table, "between", ("at", *LOSS_KEYS))
        a, b = (_known(table, "between", n, scenario) for n in table.get("between", as_ends))
        if not any(key in table for key in LOSS_KEYS):
            raise table.error("loss", "is missing; or give `attenuation` or `unicast_loss`")
        return LinkEvent(at_s, a, b, **_losses(table))
    if "node" not in table:
        raise table.error("", "needs `between` to change a link, or `node` to change a node")
    node = _known(table, "node", table.get("node", as_name), scenario)
    if "position" in table:
        _allow_only(table, "position", ("at", "node"))
        if scenario.radio is None:
            raise table.error("position", "changes nothing without radio = { range = 250 }")
        if any(each.track for each in scenario.nodes if each.name == node):
            raise table.error("position", f"changes nothing, since {node!r} follows a track")
        return MoveEvent(at_s, node, *_place(table))
    _allow_only(table, "action", ("at", "node", "keep_state"))
    action: Any = table.choice("action", get_args(NodeAction))
    if "keep_state" in table and action not in POWER_ACTIONS:
        raise table.error("keep_state", f"does not go with {action}")
    return NodeEvent(at_s, node, action, table.boolean("keep_state", True))


def _allow_only(table: Table, kind: str, others: Sequence[str]) -> None:
    for key in table.values:
        if key != kind and key not in others:
            raise table.error(key, f"does not go with `{kind}`; write two events")
