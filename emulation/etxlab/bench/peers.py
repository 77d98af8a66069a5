"""What the trials set up for comparison: a peer's IPv6 at boot, and a line with no daemon."""

from collections.abc import Mapping
from typing import Any

from etxlab.live.network import INTERFACE, Node
from etxlab.live.routing import NO_IPV6, ROUTER_SYSCTLS, Routing
from etxlab.scenarios.model import node_address


def restart_ipv6(node: Node) -> None:
    """As at boot: the link-local address is unusable until duplicate address detection ends."""
    settings = f"ipv6/conf/{INTERFACE}"
    node.sysctl({f"{settings}/accept_dad": 1, f"{settings}/disable_ipv6": 1})
    node.sysctl({f"{settings}/disable_ipv6": 0})


class StaticLine(Routing):
    """Fixed routes between the two ends of a line of nodes: the kernel with no daemon's help."""

    name = "static"

    def __init__(self, count: int) -> None:
        self._last = count - 1

    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        node.sysctl(ROUTER_SYSCTLS | NO_IPV6)
        routes = [
            f"route add {node_address(end)} via {node_address(node.index + step)} "
            f"dev {INTERFACE} onlink"
            for end, step in ((0, -1), (self._last, 1))
            if end != node.index
        ]
        node.ip("link set lo up", f"link set {INTERFACE} up", *routes)
        return ["sleep", "infinity"]
