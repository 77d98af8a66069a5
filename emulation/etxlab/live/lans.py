"""What lies behind the nodes: their LANs, their uplinks, and the hosts there that flows use.

Each such network is a static route in its node's main table, where any daemon can find it.
"""

from collections.abc import Iterable

from etxlab.live.network import Namespace, Network, Node
from etxlab.scenarios.model import IpAddress, IpNetwork

LAN, UPLINK = "lan0", "uplink0"
CLIENT_INTERFACE = "eth0"
ROUTER_MAC, CLIENT_MAC = "02:00:00:01:00:01", "02:00:00:01:00:02"
# No node has these. The clients' neighbour entries lead them to the node all the same.
ROUTER_ADDRESSES = {4: "169.254.0.1", 6: "fe80::1"}


class Lans:
    """One namespace behind a node stands for all the clients of all its LANs."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._lans: dict[str, set[IpNetwork]] = {}
        self._uplinks: dict[str, set[IpNetwork]] = {}
        self._clients: dict[str, Namespace] = {}
        self._hosts: dict[tuple[str, IpAddress], Namespace] = {}

    def add_uplink(self, name: str, prefixes: Iterable[IpNetwork]) -> None:
        self._uplinks[name] = set(prefixes)
        self._network.nodes[name].ip(
            f"link add {UPLINK} type veth peer name outside0",
            "link set outside0 up",
            f"link set {UPLINK} up",
            *(
                f"route replace {prefix} dev {UPLINK} proto static"
                for prefix in self._uplinks[name]
            ),
        )

    def add(self, name: str, *prefixes: IpNetwork) -> None:
        node = self._network.nodes[name]
        if name not in self._clients:
            self._clients[name] = self._make_clients(node)
        self._lans.setdefault(name, set()).update(prefixes)
        node.ip(*(f"route replace {prefix} dev {LAN} proto static" for prefix in prefixes))

    def remove(self, name: str, prefix: IpNetwork) -> None:
        self._lans[name].remove(prefix)
        self._network.nodes[name].ip(f"route del {prefix} dev {LAN}")

    def set_reachable(self, name: str, reachable: bool) -> None:
        """Give a node its routes to all that lies behind it, or take them away."""
        commands = []
        for interface, known in ((LAN, self._lans), (UPLINK, self._uplinks)):
            for prefix in known.get(name, ()):
                commands.append(f"route replace {prefix} dev {interface} proto static")
                if not reachable:  # after the line above, so that a second withdrawal is harmless
                    commands.append(f"route del {prefix} dev {interface}")
        self._network.nodes[name].ip(*commands)

    def clients(self, name: str) -> Namespace:
        return self._clients[name]

    def host(self, name: str, address: IpAddress) -> Namespace:
        """Where an address at or behind a node answers. It is set up when first asked for."""
        node = self._network.nodes[name]
        if str(address) == node.address:
            return node
        if (name, address) not in self._hosts:
            self._hosts[name, address] = self._make_host(node, address)
        return self._hosts[name, address]

    def _make_clients(self, node: Node) -> Namespace:
        clients = Namespace(self._network.sandbox, f"clients{node.index}")
        node.ip(
            f"link add {LAN} address {ROUTER_MAC} up type veth peer name {CLIENT_INTERFACE} "
            f"address {CLIENT_MAC} netns /proc/self/fd/{clients.net_fd}",
            pass_fds=[clients.net_fd],
        )
        clients.ip("link set lo up", f"link set {CLIENT_INTERFACE} up")
        clients.disable_offload(CLIENT_INTERFACE)
        return clients

    def _make_host(self, node: Node, address: IpAddress) -> Namespace:
        add = f"address add {address}" + (" nodad" if address.version == 6 else "")
        if not any(address in lan for lan in self._lans.get(node.name, ())):
            node.ip(f"{add} dev {UPLINK}")
            return node
        clients, router = self._clients[node.name], ROUTER_ADDRESSES[address.version]
        clients.ip(
            f"{add} dev {CLIENT_INTERFACE}",
            f"neigh replace {router} lladdr {ROUTER_MAC} dev {CLIENT_INTERFACE}",
            f"route replace default via {router} dev {CLIENT_INTERFACE} onlink",
        )
        # Pinned, so that a flow's first packet waits for the mesh alone.
        node.ip(f"neigh replace {address} lladdr {CLIENT_MAC} dev {LAN}")
        return clients
