"""Random histories: small scenarios that do all they can to make routes loop, or stay broken."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import replace
from ipaddress import ip_network
from typing import Any

from etxlab.scenarios.model import (
    FIRST_FLOW_PORT,
    Channel,
    Event,
    Flow,
    Link,
    LinkEvent,
    Loss,
    Node,
    NodeAction,
    NodeEvent,
    Reservation,
    Scenario,
)

ACTIVE_S = 20.0
LONG_S = 650.0  # past every timer: a kept route, then the memory of it; a record, then its end
RFC_WAIT_S = 15.0  # `hops` routes nothing for this long after a start
MODES: tuple[dict[str, Any], ...] = (
    *[{"metric": "etx"}] * 3,
    {"metric": "etx", "destination_only": False},
    {"metric": "etx", "destination_only": False, "expanding_ring": True, "route_timeout": 3},
    {"metric": "etx", "behaviour": "paper"},
    {"metric": "hops"},
    {"metric": "hops", "local_repair": True},
    *[{"metric": "ett", "capacity": "2mbit"}] * 2,
    {"metric": "ett"},
)
# Nested, so that the longest prefix matters; each comes with an address that it holds.
NETWORKS = {
    "192.168.0.0/16": "192.168.9.9",
    "192.168.1.0/24": "192.168.1.9",
    "0.0.0.0/0": "192.0.2.9",
    "fd00::/16": "fd00:9::9",
    "fd00:1::/32": "fd00:1::9",
    "::/0": "2001:db8::9",
}
IN_MESH = {"10.0.0.0/28": "10.0.0.12", "10.0.0.2/31": "10.0.0.3"}  # they cover nodes
SHARED = {f"172.16.{n}.0/24": f"172.16.{n}.9" for n in range(36)}
ADDRESSES = NETWORKS | IN_MESH | SHARED
NARROW_ACCEPT = ["192.168.0.0/20", "172.16.0.0/20", "fd00:1::/32"]  # of a relay that refuses some
PAUSES_S = (0.5, 2, 2, 5, 9, 9, 18, 41)
KINDS: tuple[Any, ...] = (
    *("cut", "cut", "cut", "cut", "loss", "loss", "new", "restart", "restart", "stop"),
    *("pause", "upgrade", "unplug", "withdraw", "misreport", "die"),
)
UNDONE_BY: dict[Any, NodeAction] = {"stop": "start", "unplug": "plug", "withdraw": "announce"}
WRAPS = (1 << 31, 1 << 32)  # where a signed and an unsigned comparison go wrong


def random_history(seed: int, *, long: bool = False) -> Scenario:
    rng = random.Random(f"history {seed} {long}")
    names = "ABCDEFGH"[: rng.randint(3, 6 if long else 8)]
    settings = {**rng.choice(MODES), "accept_default_route": True}
    if settings["metric"] != "hops" and rng.random() < 0.2 and not long:
        settings["probe_interval"] = 0.3  # links come up and change while old offers are about
    begin_s = RFC_WAIT_S if settings["metric"] == "hops" else 1.0
    active_s = LONG_S if long else ACTIVE_S + (RFC_WAIT_S if settings["metric"] == "hops" else 0)
    span_s = (begin_s, begin_s + active_s)
    gateways = _gateways(rng, names, settings)
    settings["ipv6"] = any(":" in network for network in gateways)
    scenario = Scenario(
        name=f"history-{seed}",
        duration_s=span_s[1] + 2,
        nodes=tuple(_node(rng, name, gateways, _is_plain(settings)) for name in names),
        links=_links(rng, names),
        settings=settings,
        channel=_channel(rng, settings),
    )
    popular = rng.choice(names)  # routes to one destination must meet to form a loop
    events = sorted(_events(rng, scenario, span_s), key=lambda event: event.at_s)
    flows = [*_flows(rng, scenario, popular, span_s), *_searches(rng, names, popular, events)]
    flows += _crowd(rng, names, popular, span_s)
    scenario = replace(scenario, duration_s=max(scenario.duration_s, events[-1].at_s + 2))
    numbered = (replace(flow, port=FIRST_FLOW_PORT + index) for index, flow in enumerate(flows))
    in_time = tuple(flow for flow in numbered if flow.start_s < scenario.duration_s)
    return _with_ipv6_sources(replace(scenario, flows=in_time, events=tuple(events)))


def _with_ipv6_sources(scenario: Scenario) -> Scenario:
    """A node's name stands for its IPv4 address, so an IPv6 flow starts in a LAN of the node's."""
    sources = {flow.source for flow in scenario.flows if ":" in flow.destination}
    lans = {name: ip_network(f"fd00:ff:{ord(name):x}::/64") for name in sources}
    nodes = (replace(n, lans=(lans[n.name],)) if n.name in lans else n for n in scenario.nodes)
    flows = (
        replace(flow, source_address=str(lans[flow.source][2])) if ":" in flow.destination else flow
        for flow in scenario.flows
    )
    return replace(scenario, nodes=tuple(nodes), flows=tuple(flows))


def _is_plain(settings: dict[str, Any]) -> bool:
    return settings["metric"] == "hops" or "behaviour" in settings


def _gateways(rng: random.Random, names: str, settings: dict[str, Any]) -> dict[str, list[str]]:
    """The networks, each with its owners. Only etxd's own behaviour has IPv6 and a directory."""
    plain = _is_plain(settings)
    family = list(NETWORKS)[:3] if plain or rng.random() < 0.7 else list(NETWORKS)[3:]
    networks = rng.sample(family, rng.choice((0, 0, 1, 2, 3)))
    if not plain:
        networks += rng.sample(list(IN_MESH), rng.choice((0, 0, 1, 2)))
        networks += list(SHARED) * (rng.random() < 0.15)
    return {each: rng.sample(names, rng.randint(1, len(names) // 2 + 1)) for each in networks}


def _node(rng: random.Random, name: str, gateways: dict[str, list[str]], plain: bool) -> Node:
    near_wrap = rng.choice(WRAPS) - rng.randint(1, 12)
    announce = [network for network, names in gateways.items() if name in names]
    refuses = gateways and not plain and rng.random() < 0.1
    return Node(
        name,
        settings=({"announce": announce} if announce else {})
        | ({"accept": NARROW_ACCEPT} if refuses else {}),
        sequence=rng.choice((None, rng.randrange(1000), near_wrap, near_wrap)),
    )


def _channel(rng: random.Random, settings: dict[str, Any]) -> Channel:
    """Some hold a message for up to a minute. RFC 3561 assumes that none does."""
    deep = settings["metric"] != "hops" and rng.random() < 0.3
    return Channel(
        retries=rng.choice((0, 0, 6)),
        duplicate=rng.choice((0, 0.05, 0.3)),
        reorder=rng.choice((0.02, 0.1) if deep else (0, 0.1, 0.5)),
        reorder_s=rng.choice((5, 20, 60) if deep else (0.01, 0.1, 0.5, 0.5)),
    )


def _loss(rng: random.Random) -> Loss:
    there = rng.choice((0.0, 0.0, 0.0, 0.1, 0.3, 0.5))
    return there, rng.choice((there, there, 0.0, 0.4))


def _links(rng: random.Random, names: str) -> tuple[Link, ...]:
    """A random tree, and more links to make rings."""
    pairs = {(rng.choice(names[:index]), name) for index, name in enumerate(names) if index}
    density = rng.uniform(0.1, 0.5)
    pairs |= {pair for pair in itertools.combinations(names, 2) if rng.random() < density}
    links = [Link(a, b, _loss(rng), rng.choice((0, 0, 0.005, 0.03))) for a, b in sorted(pairs)]
    if rng.random() < 0.25:
        slow = rng.randrange(len(links))
        links[slow] = replace(links[slow], delay_s=rng.choice((0.3, 0.75, 1.0)))
    return tuple(links)


def _flows(
    rng: random.Random, scenario: Scenario, popular: str, span_s: tuple[float, float]
) -> Iterator[Flow]:
    names = [node.name for node in scenario.nodes]
    outside = [
        ADDRESSES[str(prefix)] for node in scenario.nodes for prefix in scenario.announced(node)
    ]
    long = span_s[1] > LONG_S
    for index in range(rng.randint(1, 5) * (1 + long)):
        start_s = round(rng.uniform(span_s[0], span_s[1] if long else sum(span_s) / 2), 2)
        destination = rng.choice([popular] * len(names) + names + outside[:8])
        reserved = scenario.settings["metric"] == "ett" and destination in names and index % 4 != 3
        lasting_s = start_s + 40 if long else None
        flow = Flow(
            source=rng.choice(names),
            destination=destination,
            start_s=start_s,
            stop_s=rng.choice((lasting_s, lasting_s, round(start_s + rng.uniform(0.1, 8), 2))),
            rate_bps=rng.choice((300, 1000, 1000, 2000, 2000, 9000)),  # the last is heavy
            size=64,
            reservation=_reservation(rng) if reserved else None,
        )
        if flow.source not in scenario.flow_ends(flow):
            yield flow


def _searches(rng: random.Random, names: str, popular: str, events: list[Event]) -> Iterator[Flow]:
    """Single packets just before and after events, so that offers are on their way at the time."""
    for event in events:
        other = rng.choice(names.replace(popular, ""))
        if isinstance(event, NodeEvent) and event.node != popular:
            other = event.node
        ends = rng.choice(((popular, other), (other, popular)))
        start_s = round(max(0, event.at_s + rng.uniform(-0.6, 1.5)), 2)
        yield Flow(*ends, start_s, stop_s=start_s + 0.01, size=64)


def _crowd(
    rng: random.Random, names: str, popular: str, span_s: tuple[float, float]
) -> Iterator[Flow]:
    """Now and then all nodes send to one, or one to all: for a moment, or for some seconds."""
    if rng.random() < 0.3:
        start_s, inward = round(rng.uniform(*span_s), 2), rng.random() < 0.5
        stop_s = start_s + rng.choice((0.01, 8))
        for other in names.replace(popular, ""):
            ends = (other, popular) if inward else (popular, other)
            yield Flow(*ends, start_s, stop_s, rate_bps=500, size=64)


def _reservation(rng: random.Random) -> Reservation:
    """Large enough that two may not fit on one link."""
    return Reservation(
        rng.choice((100_000, 600_000, 1_200_000)), rng.random() < 0.5, rng.randrange(3)
    )


def _events(rng: random.Random, scenario: Scenario, span_s: tuple[float, float]) -> Iterator[Event]:
    names = [node.name for node in scenario.nodes]
    outages_s = (3, 30, 200) if span_s[1] > LONG_S else (3,)
    for _ in range(rng.randint(3, 12)):
        at_s = round(rng.uniform(*span_s), 2)
        later_s = min(
            round(at_s + rng.expovariate(1 / rng.choice(outages_s)), 2), scenario.duration_s
        )
        link, node, keep_state = rng.choice(scenario.links), rng.choice(names), rng.random() < 0.5
        kind = rng.choice(KINDS)
        if kind == "cut":
            yield LinkEvent(at_s, link.a, link.b, rng.choice(((1, 1), (1, 1), (1, 0), (0, 1))))
            yield LinkEvent(later_s, link.a, link.b, _loss(rng))
        elif kind == "loss":
            yield LinkEvent(at_s, link.a, link.b, _loss(rng))
        elif kind == "new":
            a, b = rng.sample(names, 2)
            yield LinkEvent(at_s, a, b, _loss(rng))
        elif kind == "restart":
            yield NodeEvent(at_s, node, "restart", keep_state)
            yield from _unheard(rng, scenario, node, at_s)
        elif kind == "pause":
            yield NodeEvent(at_s, node, "pause")
            yield NodeEvent(round(at_s + rng.choice(PAUSES_S), 2), node, "resume")
        elif kind == "die":
            yield NodeEvent(at_s, node, "stop")
        elif kind in UNDONE_BY:
            yield NodeEvent(at_s, node, kind)
            yield NodeEvent(later_s, node, UNDONE_BY[kind], keep_state or kind != "stop")
        else:
            yield NodeEvent(at_s, node, kind)


def _unheard(rng: random.Random, scenario: Scenario, node: str, at_s: float) -> Iterator[Event]:
    """Some neighbours miss a restart, and others are out of reach when the node comes back."""
    for link in scenario.links:
        if node in (link.a, link.b) and rng.random() < 0.6:
            other = link.b if link.a == node else link.a
            yield LinkEvent(at_s, node, other, rng.choice(((1, 0), (1, 1))))
            yield LinkEvent(round(at_s + rng.uniform(0.3, 1.9), 2), link.a, link.b, link.loss)
