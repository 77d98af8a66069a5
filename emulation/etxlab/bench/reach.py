"""Whether a node knows and reaches the mesh's LANs, judged by its kernel and by packets alone."""

import contextlib
import math
import socket
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address

from etxlab.live.lans import CLIENT_INTERFACE, CLIENT_MAC, LAN
from etxlab.live.network import Node
from etxlab.live.session import Session
from etxlab.live.sockets import drain, stamp_arrivals
from etxlab.scenarios.model import IpNetwork

PORT = 5000
ROUND_S, ROUND_PACKETS = 0.25, 1000


def client_of(lan: IpNetwork) -> str:
    return str(lan[2])


def wait_until_routed(
    session: Session, node: Node, lans: Sequence[IpNetwork], limit_s: float, routed: bool = True
) -> float:
    """The time by which the kernel has had a route to each LAN or, without `routed`, none."""
    waiting = list(lans)
    with node.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as handle:

        def done() -> bool:
            # Connecting a UDP socket looks the route up, and sends nothing.
            while waiting and (handle.connect_ex((client_of(waiting[-1]), PORT)) == 0) == routed:
                waiting.pop()
            return not waiting

        return session.clock.now_s if session.advance_until(done, limit_s) else math.inf


class Sweep(contextlib.ExitStack):
    """Sends from one node to a client in every given IPv4 LAN, again and again until it arrives."""

    def __init__(
        self, session: Session, source: str, lans: Mapping[str, Sequence[IpNetwork]]
    ) -> None:
        super().__init__()
        self._session = session
        self._arrived_s = {client_of(lan): math.inf for own in lans.values() for lan in own}
        self._receivers = [self.enter_context(self._listen(*owner)) for owner in lans.items()]
        self._sender = self.enter_context(session.network.nodes[source].call(_open_socket, 0))

    def run(self, limit_s: float) -> list[float]:
        """When each LAN was first reached; infinity for one that was not by `limit_s`."""
        clock, waiting = self._session.clock, list(self._arrived_s)
        while waiting and clock.now_s < limit_s:
            for address in waiting[:ROUND_PACKETS]:
                with contextlib.suppress(OSError):  # no route yet
                    self._sender.sendto(IPv4Address(address).packed, (address, PORT))
            self._session.advance(clock.now_s + ROUND_S)
            self._collect()
            in_turn = waiting[ROUND_PACKETS:] + waiting[:ROUND_PACKETS]
            waiting = [address for address in in_turn if self._arrived_s[address] == math.inf]
        return list(self._arrived_s.values())

    def _collect(self) -> None:
        zero_s = self._session.clock.wall_zero_s
        for receiver in self._receivers:
            for at_s, data in drain(receiver, 4):
                address = str(IPv4Address(data))
                self._arrived_s[address] = min(self._arrived_s[address], at_s - zero_s)

    def _listen(self, name: str, lans: Sequence[IpNetwork]) -> socket.socket:
        """In two batches: one command for each client would take minutes."""
        clients = self._session.lans.clients(name)
        clients.sysctl({f"ipv4/conf/{scope}/rp_filter": 0 for scope in ("all", CLIENT_INTERFACE)})
        clients.ip(*(f"route replace local {client_of(lan)} dev lo" for lan in lans))
        self._session.network.nodes[name].ip(
            *(f"neigh replace {client_of(lan)} lladdr {CLIENT_MAC} dev {LAN}" for lan in lans)
        )
        return clients.call(_open_socket, PORT)


def _open_socket(port: int) -> socket.socket:
    handle = socket.socket(type=socket.SOCK_DGRAM)
    stamp_arrivals(handle)
    handle.bind(("", port))
    return handle
