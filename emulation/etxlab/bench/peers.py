"""The routing programs that etxd is measured against, set up as their manuals say for a mesh."""

from collections.abc import Mapping
from typing import Any

from etxlab.live.network import INTERFACE, Node
from etxlab.live.routing import STATE_DIRECTORY, Routing
from etxlab.scenarios.model import node_address

_ROUTER_SYSCTLS = {
    "ipv4/ip_forward": 1,
    **{
        f"ipv4/conf/{scope}/{key}": 0
        for scope in ("all", INTERFACE)
        for key in ("rp_filter", "send_redirects", "accept_redirects")
    },
}
# Babel talks over link-local IPv6. It is spared the wait for that address, and is not charged
# for router solicitations, which it does not need.
_BABEL_SYSCTLS = {
    "ipv6/conf/all/accept_dad": 0,
    f"ipv6/conf/{INTERFACE}/disable_ipv6": 0,
    f"ipv6/conf/{INTERFACE}/accept_dad": 0,
    f"ipv6/conf/{INTERFACE}/router_solicitations": 0,
}


class Babeld(Routing):
    name = "babeld"
    programs = ("babeld",)
    prefix_length = 32

    def __init__(self, *flags: str) -> None:
        self._flags = flags

    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        node.sysctl(_ROUTER_SYSCTLS | _BABEL_SYSCTLS)
        files = ["-c", "/dev/null", "-I", "", "-S", f"/run/{STATE_DIRECTORY}/babel"]
        return ["babeld", "-w", *self._flags, *files, INTERFACE]


class Bird(Routing):
    name = "BIRD"
    programs = ("bird",)
    prefix_length = 32

    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        node.sysctl(_ROUTER_SYSCTLS | _BABEL_SYSCTLS)
        (node.directory / "bird.conf").write_text(f"""
            log stderr all;
            router id {node.address};
            protocol device {{}}
            protocol direct {{ ipv4; interface "{INTERFACE}"; }}
            protocol kernel {{ ipv4 {{ export where source = RTS_BABEL; }}; }}
            protocol babel {{
                ipv4 {{ import all; export all; }};
                interface "{INTERFACE}" {{ type wireless; }};
            }}
        """)
        return ["bird", "-f", "-c", "/run/bird.conf", "-s", "/run/bird.ctl"]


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
        node.sysctl(_ROUTER_SYSCTLS | {f"ipv6/conf/{INTERFACE}/disable_ipv6": 1})
        routes = [
            f"route add {node_address(end)} via {node_address(node.index + step)} "
            f"dev {INTERFACE} onlink"
            for end, step in ((0, -1), (self._last, 1))
            if end != node.index
        ]
        node.ip("link set lo up", f"link set {INTERFACE} up", *routes)
        return ["sleep", "infinity"]
