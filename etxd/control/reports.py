"""The router's tables as JSON values. These keys are public: add to them, never change them."""

import os
from collections import Counter
from typing import Any, TypeAlias

from etxd import __version__
from etxd.config.file import Config
from etxd.control.feed import Feed
from etxd.control.node import RunningNode
from etxd.protocol.addresses import format_address
from etxd.protocol.events import TraceFinished
from etxd.protocol.multicast.views import GroupView, group_views
from etxd.protocol.numbers import add_costs, as_decimal
from etxd.protocol.views import NeighbourView, NetworkView, RouteView

Report: TypeAlias = dict[str, Any]

GROUP_STATES = ("joined", "relayed", "known", "refused")
NETWORK_STATES = ("own", "routed", "on demand", "standby", "refused", "not accepted")


def state(node: RunningNode) -> str:
    if node.router is None or all(each.state != "up" for each in node.interfaces()):
        return "waiting"
    if node.problems:
        return "failing"
    return "starting" if node.router.ready_in_s(node.now()) > 0 else "routing"


def status(node: RunningNode, config: Config, feed: Feed, uptime_s: float) -> Report:
    router, now, interfaces = node.router, node.now(), node.interfaces()
    networks = router.networks(now) if router else []
    return {
        "version": __version__,
        "pid": os.getpid(),
        "uptime_s": round(uptime_s, 1),
        "state": state(node),
        "problems": list(node.problems),
        "ready_in_s": round(router.ready_in_s(now), 1) if router else None,
        "address": next((each.address for each in interfaces if each.address), None),
        "interfaces": [each._asdict() for each in interfaces],
        "prefixes": [str(prefix) for prefix in node.prefixes],
        "announce": [str(prefix) for prefix in config.settings.announce],
        "announcing": [str(view.prefix) for view in networks if view.own],
        "withheld": {str(prefix): fault for prefix, fault in node.offers.items() if fault},
        "uplink_costs": {str(p): round(cost, 2) for p, cost in node.uplink_costs.items()},
        "metric": config.settings.metric,
        "metric_file": str(config.metric_file) if config.metric_file else None,
        "ipv6": config.settings.ipv6,
        "behaviour": config.settings.behaviour,
        "keys": len(config.keys),
        "config": str(config.file) if config.file else None,
        "sequence": router.sequence if router else None,
        "neighbors": sum(each.usable for each in router.neighbours(now)) if router else 0,
        "routes": len(router.routes(now)) if router else 0,
        "networks": _count_networks(networks),
        "multicast": [str(each) for each in config.settings.multicast],
        "groups": dict.fromkeys(GROUP_STATES, 0) | Counter(each["state"] for each in groups(node)),
        "counters": dict(sorted(node.counters.items())),
        "dropped": dict(feed.dropped),
        "events": dict(sorted(feed.events.items())),
    }


def _count_networks(views: list[NetworkView]) -> dict[str, int]:
    counts = Counter(view.state for view in views)
    return dict.fromkeys(NETWORK_STATES, 0) | counts


def network(view: NetworkView) -> Report:
    return {
        "prefix": str(view.prefix),
        "owner": format_address(view.owner),
        "own": view.own,
        "state": view.state,
        "next_hop": format_address(view.next_hop.address) if view.next_hop else None,
        "interface": view.next_hop.interface if view.next_hop else None,
        "hops": view.hops,
        "cost": _rounded(view.cost),
    }


def groups(node: RunningNode) -> list[Report]:
    trees = node.router.multicast(node.now()) if node.router else None
    views = group_views(trees) if trees else []
    return [_group(view) | {"lans": node.lans_of(view.group)} for view in views]


def _group(view: GroupView) -> Report:
    holds = (view.joined, bool(view.children), not view.refusal, True)
    return {
        "group": format_address(view.group),
        "state": GROUP_STATES[holds.index(True)],
        "refusal": view.refusal,
        "members": [format_address(each) for each in view.members],
        "leader": format_address(view.leader) if view.leader else None,
        "next_hop": format_address(view.parent.address) if view.parent else None,
        "interface": view.parent.interface if view.parent else None,
        "branches": [
            {"address": format_address(each.address), "interface": each.interface}
            for each in view.children
        ],
        "packets_per_s": view.packets_per_s,
    }


def neighbors(node: RunningNode) -> list[Report]:
    views = node.router.neighbours(node.now()) if node.router else []
    views.sort(key=lambda view: view.link)
    return [_neighbor(view) | _bandwidth(node, view) for view in views]


def _bandwidth(node: RunningNode, view: NeighbourView) -> Report:
    if node.router is None or (ett := node.router.ett(node.now())) is None:
        return {}
    figures = ett.bandwidth(view.link)._asdict()
    return figures if view.usable else dict.fromkeys(figures)


def _neighbor(view: NeighbourView) -> Report:
    return {
        "address": format_address(view.link.address),
        "interface": view.link.interface,
        "usable": view.usable,
        "etx": _rounded(view.etx),
        "cost": _rounded(view.cost),
        "forward_delivery": _rounded(view.forward_delivery),
        "reverse_delivery": _rounded(view.reverse_delivery),
        "silent_s": round(view.silent_s, 1),
        "bit_rate_bps": view.bit_rate_bps,
        "delay_ms": None if view.delay_s is None else round(1000 * view.delay_s, 1),
    }


def route(view: RouteView) -> Report:
    to_node = view.gateway is None
    return {
        "destination": format_address(view.destination[0]) if to_node else str(view.destination),
        "next_hop": format_address(view.next_hop.address),
        "interface": view.next_hop.interface,
        "hops": view.hops,
        "etx": _rounded(view.etx),
        "cost": _rounded(view.cost),
        "gateway": None if view.gateway is None else format_address(view.gateway),
        "sequence": view.sequence,
        "expires_in_s": round(view.expires_in_s, 1),
        "in_use": view.in_use,
    }


def trace(event: TraceFinished) -> Report:
    hops, total = [], 0
    for address, etx in event.path:
        total = add_costs(total, etx)
        costs = {"etx": as_decimal(etx), "total_etx": as_decimal(total)}
        hops.append({"address": format_address(address), **costs})
    destination = format_address(event.destination)
    return {"destination": destination, "complete": event.complete, "hops": hops}


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 4)
