"""This node's view as NetJSON (netjson.org), which mesh maps and monitoring systems read."""

from typing import Any

from etxd.errors import UserError
from etxd.protocol.addresses import format_address, link_local, parse_address

Report = dict[str, Any]


def network_graph(status: Report, neighbors: list[Report]) -> Report:
    """The node and its usable links."""
    head = _head("NetworkGraph", status)
    own = head["router_id"]
    others = dict.fromkeys(each["address"] for each in status["interfaces"])
    usable = [each for each in neighbors if each["usable"] and _cost(status, each) is not None]
    nodes = [{"id": own, "local_addresses": [each for each in others if each and each != own]}]
    nodes += [{"id": address} for address in dict.fromkeys(each["address"] for each in usable)]
    links = [
        {
            "source": own,
            "target": each["address"],
            "cost": _cost(status, each),
            "properties": {
                key: each[key] for key in ("interface", "forward_delivery", "reverse_delivery")
            },
        }
        for each in usable
    ]
    return head | {"nodes": nodes, "links": links}


def mesh_graph(status: Report, nodes: list[Report], links: list[Report]) -> Report:
    """The reachable nodes, and the best link of each pair. Costs are ETX, which tells the loss."""
    up = {each["address"]: each for each in nodes if each["reachable"]}
    usable = (e for e in links if e["usable"] and up.keys() >= {e["source"], e["target"]})
    best = {frozenset((each["source"], each["target"])): each for each in usable}
    details = ("interface", "forward_delivery", "reverse_delivery", "cost")
    return _head("NetworkGraph", status) | {
        "metric": "etx",
        "nodes": [
            {
                "id": address,
                "label": node["name"] or address,
                "local_addresses": node["addresses"][1:],
                "properties": {"version": node["version"]},
            }
            for address, node in up.items()
        ],
        "links": [
            {"source": each["source"], "target": each["target"], "cost": each["etx"]}
            | {"properties": {key: each[key] for key in details}}
            for each in best.values()
        ],
    }


def network_routes(status: Report, routes: list[Report]) -> Report:
    listed = [
        {
            **_ends(each["destination"]),
            "next": _next_hop(each),
            "device": each["interface"],
            "cost": _cost(status, each),
        }
        for each in routes
        if _cost(status, each) is not None
    ]
    return _head("NetworkRoutes", status) | {"routes": listed}


def _ends(text: str) -> Report:
    destination, _, source = text.partition(" from ")
    ends = {"destination": destination + ("" if "/" in destination else "/32")}
    return ends | ({"source": source} if source else {})


def _next_hop(route: Report) -> str:
    """In the destination's family, as the kernel has it."""
    address = parse_address(route["next_hop"])
    return format_address(link_local(address) if ":" in route["destination"] else address)


def _head(kind: str, status: Report) -> Report:
    if status["address"] is None:
        raise UserError("the node has no address yet; `etxd status` says why")
    return {
        "type": kind,
        "protocol": "AODV" if status["metric"] == "hops" else "AODV-ETX",
        "version": status["version"],
        "metric": status["metric"],
        "router_id": status["address"],
    }


def _cost(status: Report, link_or_route: Report) -> Any:
    return link_or_route.get("hops", 1) if status["metric"] == "hops" else link_or_route["cost"]
