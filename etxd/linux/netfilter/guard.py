"""The rules that keep forwarding, at the mesh's edge, to what was announced.

Packets from one mesh interface to another never reach them. They accept nothing: the host's
firewall still has its say.
"""

from dataclasses import dataclass

from etxd.linux.gateway import loopcheck
from etxd.linux.holding import trap
from etxd.linux.netfilter.syntax import Chain, one_of
from etxd.protocol.addresses import Prefix, format_address
from etxd.protocol.wire.messages import PORT

# By `ipv6`.
_ICMP = {False: "icmp", True: "icmpv6"}
_ERRORS = {False: "icmp type { 3, 11, 12 }", True: "icmpv6 type 1-4"}
_UNREACHABLE = {False: "host-unreachable", True: "addr-unreachable"}


@dataclass(frozen=True)
class Guard:
    """Of one family. Interfaces are indexes."""

    networks: tuple[tuple[int, tuple[Prefix, ...]], ...] = ()  # announced, by interface
    uplinks: tuple[int, ...] = ()  # those that are shared
    private: tuple[Prefix, ...] = ()  # what is not the Internet
    closed: tuple[Prefix, ...] = ()  # ranges in which the mesh reaches only what is announced
    #: The other interfaces on which it is etxd that forwards. None stands for all of them.
    opened: tuple[int, ...] | None = ()
    trusted: tuple[int, ...] = ()  # those on which the operator does
    bridges: tuple[int, ...] = ()

    def chains(self, ipv6: bool, mesh: str) -> dict[str, Chain]:
        ip = "ip6" if ipv6 else "ip"
        refuse = f"reject with {_ICMP[ipv6]} type {_UNREACHABLE[ipv6]}"
        announced = [f"oif {i} {ip} daddr {one_of(each)} return" for i, each in self.networks]
        shared = []
        if self.uplinks:
            uplink = f"oif {one_of(self.uplinks)}"
            shared = [f"{uplink} {ip} daddr {one_of(self.private)} {refuse}", f"{uplink} return"]
        closed = [f"{ip} daddr {one_of(self.closed)} {refuse}"] if self.closed else []
        answers = []
        # One `ct` makes the kernel track every connection, which would slow a plain relay.
        if self.trusted and (shared or closed):
            answers = [f"oif {one_of(self.trusted)} ct direction reply return"]
        forwarded_port = ["ct status dnat return"] if answers or shared else []
        into_mesh = [f"oif {mesh}", f'oifname "{trap.NAME}"']
        check = f"{ip} daddr {format_address(loopcheck.DESTINATIONS[ipv6])} udp dport {PORT}"
        looped = f"reject with {_ICMP[ipv6]} type {loopcheck.CODES[ipv6]}"
        entry = [
            *(f"{check} {way} {looped}" for way in (f"iif {mesh}", *into_mesh)),
            *forwarded_port,
            f"iif {mesh} goto from_mesh",
            *self._admission(ipv6, ip),
        ]
        return {
            "from_mesh": Chain([*announced, *answers, *shared, *closed]),
            "from_lan": Chain([*(f"{w} return" for w in into_mesh), *announced, *shared, refuse]),
            "guard": Chain(entry),
        }

    def _admission(self, ipv6: bool, ip: str) -> list[str]:
        if self.opened == ():
            return []
        rules = [f"iif != {one_of(self.opened)} return"] if self.opened else []
        # With br_netfilter, frames that only cross a bridge come this way too.
        rules += [f"iif {index} oif {index} return" for index in self.bridges]
        if self.uplinks:
            rules.append(f"iif {one_of(self.uplinks)} ct direction reply return")
            rules.append(f"iif {one_of(self.uplinks)} ct state related return")
        for index, networks in self.networks:
            rules.append(f"iif {index} {ip} saddr {one_of(networks)} goto from_lan")
            if index not in self.uplinks:  # from a router on the way to an announced network
                rules.append(f"iif {index} {_ERRORS[ipv6]} goto from_lan")
        return [*rules, "drop"]
