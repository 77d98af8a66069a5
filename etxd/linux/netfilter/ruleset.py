"""The text of etxd's IPv4 and IPv6 nftables tables.

They record the addresses that traffic uses and, for ETT, its volume, guard the mesh's edge, and
steer ICMP errors. The IPv4 table also keeps the sysctls' earlier values: there they outlive a
killed daemon, belong to one network namespace, and vanish at a reboot with the changes.
"""

from dataclasses import dataclass, field

from etxd.linux.holding import trap
from etxd.linux.links import pacing
from etxd.linux.netfilter.guard import Guard
from etxd.linux.netfilter.syntax import Chain, one_of, table_script, timed_set
from etxd.linux.system.families import outermost
from etxd.linux.system.marks import DIVERTED_MARK, Marks
from etxd.protocol.addresses import Address, Flow, Prefix, format_address

SENT_TO, DELIVERED_FROM = "sent_to", "delivered_from"
RELAYED, RELAYED_SET_SIZE = "relayed", 1024  # source and destination together
FORWARDED_TO, CAME_FROM = "forwarded_to", "came_from"  # take what that set has no room for
FEW_INTERFACES = 2  # up to here, a rule for each pair costs a packet less than two set lookups
USE_WINDOW_MS = 1200  # a little over the time between two readings
BYTES_TO, BYTES_OF_FLOW = "bytes_to", "bytes_of_flow"
COUNT_WINDOW_MS = 5000  # long enough that a count is read before it expires
#: Each of those sets has a part for the mesh, one for accepted networks and one for the rest, so
#: that a scan of the outside crowds out no LAN, and a scan of a LAN no node.
MESH_PART, NETWORKS_PART, OUTSIDE_PART = "", "_networks", "_outside"
PART_SIZES = {MESH_PART: 16384, NETWORKS_PART: 4096, OUTSIDE_PART: 1024}
#: The kernel walks a whole set to list it, even an empty one. So a small set holds the numbers of
#: the parts that have seen a packet, and only those are read.
PARTS_IN_USE = "parts_in_use"
USE_SETS = (SENT_TO, DELIVERED_FROM, FORWARDED_TO, CAME_FROM)
USE_PARTS = tuple((name, part) for name in USE_SETS for part in PART_SIZES)
TOLD, TOLD_WINDOW_MS, TOLD_SET_SIZE = "told_too_big", 10_000, 4096  # outside hosts

# By `ipv6`: the error that path MTU discovery needs, and the addresses of the packet it quotes.
VIDEO_DSCP = "af41"  # Wi-Fi sends it from its video queue
INTERACTIVE_PRIORITY = 6  # the first band of pfifo_fast, prio and fq
_TOO_BIG = {False: "icmp type 3 icmp code 4", True: "icmpv6 type 2"}
_QUOTED_SOURCE = {False: "@th,160,32", True: "@th,128,128"}
_QUOTED_DESTINATION = {False: "@th,192,32", True: "@th,256,128"}


def precedence(flow: Flow) -> int:
    """Of flows that overlap, the lowest wins. Every node must agree on this, or routes may loop."""
    return 2 * (not flow.destination_port) + (not flow.source_port)


@dataclass(frozen=True)
class Ruleset:
    interfaces: tuple[int, ...] = ()
    prefixes: tuple[Prefix, ...] = ()
    port: int = 0
    notes: tuple[str, ...] = ()
    marked: tuple[tuple[Flow, int | None], ...] = ()  # reserved, each with the DSCP asked for
    metered: tuple[Flow, ...] | None = None  # in order of precedence; None if bytes are not counted
    paced: tuple[int, ...] = ()  # the interfaces whose unreserved traffic waits: see `pacing`
    ipv6: bool = False
    accepted: tuple[Prefix, ...] = ()  # the ranges that learned networks lie in
    #: With default routes: the addresses and networks whose packets leave the mesh at this node.
    ends: tuple[Prefix, ...] | None = None
    diverted_hop: Address = 0  # the next hop that stands for the trap: see `diversion`
    guard: Guard = field(default_factory=Guard)
    marks: Marks = field(default_factory=Marks)

    @property
    def family(self) -> str:
        return "ip6" if self.ipv6 else "ip"

    @property
    def parts(self) -> dict[str, tuple[Prefix, ...]]:
        """Each part of a set that this table has, with its ranges."""
        ranges = {MESH_PART: self.prefixes, NETWORKS_PART: outermost(self.accepted)}
        return {part: each for part, each in ranges.items() if each} | {OUTSIDE_PART: ()}

    def script(self) -> str:
        key = "ipv6_addr" if self.ipv6 else "ipv4_addr"
        windows = dict.fromkeys(USE_SETS, USE_WINDOW_MS)
        sets = [timed_set(RELAYED, f"{key} . {key}", USE_WINDOW_MS, RELAYED_SET_SIZE)]
        sets.append(timed_set(PARTS_IN_USE, "mark", USE_WINDOW_MS, 4 * len(USE_PARTS)))
        if self.ends is not None:
            sets.append(timed_set(TOLD, key, TOLD_WINDOW_MS, TOLD_SET_SIZE))
        if self.metered is not None:
            windows[BYTES_TO] = COUNT_WINDOW_MS
            sets.append(timed_set(BYTES_OF_FLOW, "mark", COUNT_WINDOW_MS, PART_SIZES[MESH_PART]))
        for name, window_ms in windows.items():
            sets += [
                timed_set(name + part, key, window_ms, PART_SIZES[part]) for part in self.parts
            ]
        return table_script(self.family, sets, self.chains())

    def chains(self) -> dict[str, Chain]:
        released = [
            # Its route has been taken away again. Trapped anew, it would go round for ever.
            f'meta mark {self.marks.released} oifname "{trap.NAME}" drop',
            # Connection tracking saw it on its way to the trap. Seen again, after NAT, it would
            # pass for a new connection that clashes with its own.
            f"meta mark {self.marks.released} notrack",
        ]
        chains = {
            "notes": Chain([f'continue comment "{note}"' for note in self.notes]),
            "released": Chain(released, "output priority raw"),
        }
        if not self.interfaces:
            return chains
        mesh = one_of(self.interfaces)
        control = f"udp sport {self.port} udp dport {self.port} return"
        if self.ipv6:  # neighbour discovery and the like, which no route carries
            control = "ip6 daddr { fe80::/10, ff00::/8 } return"
        flow_chains = self._flow_chains(mesh, control)
        sending = [
            f"oif != {mesh} return",
            control,
            f"meta mark {self.marks.released} return",
            *self._record(SENT_TO, "daddr", " counter"),
        ]
        arriving = [f"iif != {mesh} return", control, "goto delivered"]
        return {
            **chains,
            **self._error_chains(mesh),
            **flow_chains,
            "delivered": Chain(self._record(DELIVERED_FROM, "saddr")),
            "sources": Chain(self._record(CAME_FROM, "saddr")),
            "overflow": Chain(["jump sources", *self._record(FORWARDED_TO, "daddr", " counter")]),
            **self.guard.chains(self.ipv6, mesh),
            "sending": Chain(sending),
            **self._path_chains(mesh, ["jump flows"] if flow_chains else []),
            "arriving": Chain(arriving, "input priority 300"),
        }

    def _path_chains(self, mesh: str, flows: list[str]) -> dict[str, Chain]:
        """A relay's throughput rests on this: one hook and one update for each packet.

        Here `notrack` changes only what connection tracking has found invalid, as it finds a flow
        that has come back to this relay, or that passes it one way only. Firewalls drop those.
        """
        ip, relayed = self.family, f"iif {mesh} oif {mesh}"
        record = f"notrack update @{RELAYED} {{ {ip} saddr . {ip} daddr counter }} return"
        ways = [relayed]
        if len(self.interfaces) <= FEW_INTERFACES:
            ways = [f"iif {i} oif {o}" for i in self.interfaces for o in self.interfaces]
        forwarding = [
            *(f"iif {mesh} {match} notrack return" for match in self._diverted()),
            *(f"{way} {record}" for way in ways),
            f"{relayed} goto overflow",
            f'iif {mesh} oifname "{trap.NAME}" notrack return',
            "jump guard",
            f"iif {mesh} goto delivered",
        ]
        leaving = [*self._diverting(), *(f"oif {mesh} {jump}" for jump in flows)]
        chains = {"forwarding": Chain(forwarding, "forward priority raw")}
        if self.diverted_hop:  # with NAT, only this hook knows where the host's own packets go
            leaving.append(f"iif != {mesh} goto sending")
        else:
            forwarding.append("goto sending")
            chains["own"] = Chain(["goto sending"], "output priority 300")
        return chains | ({"leaving": Chain(leaving, "postrouting priority 300")} if leaving else {})

    def _error_chains(self, mesh: str) -> dict[str, Chain]:
        """An error for an outside host must pass the NAT that its connection uses.

        The first takes this node's default route, which may lead to another gateway, or out of its
        own uplink. So if the host needs telling again, the error is addressed to the connection's
        other end. That end's node gives it back its true address, and it follows the connection.
        """
        if self.ends is None:
            return {}
        daddr, too_big = f"{self.family} daddr", _TOO_BIG[self.ipv6]
        # An ordinary error is addressed to the source that it quotes, so this does not change it.
        restore = _readdress(self.ipv6, _QUOTED_SOURCE[self.ipv6])
        turn = [f"{daddr} {one_of(self.ends)} {restore}"] if self.ends else []
        inside = outermost((*self.prefixes, *self.accepted))
        outside = f"{daddr} != {one_of(inside)}" if inside else ""
        again = [
            f"{daddr} != @{TOLD} add @{TOLD} {{ {daddr} }} return",
            f"{_readdress(self.ipv6, _QUOTED_DESTINATION[self.ipv6])} goto turn",
        ]
        own_errors = f"meta mark {self.marks.relayed} {too_big} {outside} goto too_big"
        marking = f"iif {mesh} meta mark 0 meta mark set {self.marks.relayed}"
        return {
            "turn": Chain(turn),
            "too_big": Chain(again),
            "errors": Chain([own_errors], "output priority raw", "route"),
            "turning": Chain([f"{too_big} iif {mesh} goto turn"], "prerouting priority raw"),
            "marking": Chain([marking], "prerouting priority 300"),
        }

    def _diverted(self) -> list[str]:
        """What matches a packet on its way to the trap by a mesh interface, if any goes so."""
        hop = self.diverted_hop
        return [f"rt {self.family} nexthop {format_address(hop)}"] if hop else []

    def _diverting(self) -> list[str]:
        return [
            rule
            for match in self._diverted()
            for rule in (
                f"meta mark {self.marks.released} {match} drop",
                f"{match} meta mark set {DIVERTED_MARK} return",
            )
        ]

    def _flow_chains(self, mesh: str, control: str) -> dict[str, Chain]:
        """What ETT and reservations add: pacing, priority, DSCP marks and byte counts."""
        marked = sorted(self.marked, key=lambda item: -precedence(item[0]))  # the last one stands
        rules = [f"{_match(flow)} {_put_first(dscp)}" for flow, dscp in marked]
        if self.paced:
            handle = "{:x}:{:x}".format(*divmod(pacing.CLASS, 1 << 16))
            rules.insert(0, f"oif {one_of(self.paced)} meta priority set {handle}")
        chains = {}
        if self.metered is not None:
            counts = [
                f"{_match(flow)} update @{BYTES_OF_FLOW} {{ {number} counter }} return"
                for number, flow in enumerate(self.metered)
            ]
            rules += [*counts, *self._record(BYTES_TO, "daddr", " counter")]
            if counts:
                chains["flow_ends"] = Chain(
                    [f"iif != {mesh} return", *counts], "input priority 300"
                )
        return chains | {"flows": Chain([control, *rules])} if rules else {}

    def _record(self, name: str, end: str, more: str = "") -> list[str]:
        address = f"{self.family} {end}"
        rules = []
        for part, ranges in self.parts.items():
            match = f"{address} {one_of(ranges)} " if ranges else ""
            if name in USE_SETS:
                match += f"update @{PARTS_IN_USE} {{ {USE_PARTS.index((name, part))} }} "
            rules.append(f"{match}update @{name}{part} {{ {address}{more} }} return")
        return rules


def _put_first(dscp: int | None) -> str:
    """The kernel's queues go by a packet's priority, and a radio's by its DSCP."""
    unless_marked = f"ip dscp cs0 ip dscp set {VIDEO_DSCP}"
    mark = unless_marked if dscp is None else f"ip dscp set {dscp}"
    return f"meta priority set 0:{INTERACTIVE_PRIORITY} {mark}"


def _readdress(ipv6: bool, quoted: str) -> str:
    """`daddr set QUOTED`, which nft 1.1 refuses, since raw bytes are not of the address type.

    A raw write leaves the checksum alone, and clearing the address takes it out of the checksum.
    Taking out the new address's complement, in one's complement arithmetic, puts that address in.
    """
    clear = "ip6 daddr set ::" if ipv6 else "ip daddr set 0.0.0.0"
    raw, ones = ("@nh,192,128", 2**128 - 1) if ipv6 else ("@nh,128,32", 2**32 - 1)
    return f"{clear} {raw} set {quoted} ^ {ones:#x} {clear} {raw} set {quoted}"


def _match(flow: Flow) -> str:
    fields = {
        "ip saddr": format_address(flow.source),
        "ip daddr": format_address(flow.destination),
        "ip protocol": flow.protocol,
        "th sport": flow.source_port,
        "th dport": flow.destination_port,
    }
    return " ".join(f"{name} {value}" for name, value in fields.items() if value)
