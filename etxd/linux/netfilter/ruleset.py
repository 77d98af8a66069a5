"""The text of etxd's IPv4 and IPv6 nftables tables. Only numbers reach it, never a user's words.

They record the addresses that traffic uses and, for ETT, its volume, and steer ICMP errors. The
IPv4 table also keeps the sysctls' earlier values: there they outlive a killed daemon, belong to one
network namespace, and vanish at a reboot together with the changes.
"""

from dataclasses import dataclass
from typing import NamedTuple

from etxd.linux.holding import trap
from etxd.linux.system.families import outermost
from etxd.linux.system.marks import DIVERTED_MARK, RELAYED_MARK, RELEASED_MARK
from etxd.protocol.addresses import Address, Flow, Prefix, format_address

TABLE = "etxd"

SENT_TO, DELIVERED_FROM = "sent_to", "delivered_from"
RELAYED, RELAYED_SET_SIZE = "relayed", 1024  # source and destination together
FORWARDED_TO, CAME_FROM = "forwarded_to", "came_from"  # take what that set has no room for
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

_RELEASED = [
    # Its route has been taken away again. Trapped anew, it would go round for ever.
    f'meta mark {RELEASED_MARK} oifname "{trap.NAME}" drop',
    # Connection tracking saw it on its way to the trap. Seen again, after NAT, it would pass for a
    # new connection that clashes with its own.
    f"meta mark {RELEASED_MARK} notrack",
]


def precedence(flow: Flow) -> int:
    """Of flows that overlap, the lowest wins. Every node must agree on this, or routes may loop."""
    return 2 * (not flow.destination_port) + (not flow.source_port)


class Chain(NamedTuple):
    rules: list[str]
    hook: str = ""
    kind: str = "filter"


def removal(family: str) -> str:
    """It works whether or not the table exists."""
    return f"add table {family} {TABLE}\ndelete table {family} {TABLE}\n"


def table_script(family: str, sets: list[str], chains: dict[str, Chain]) -> str:
    """Replaces the table in one step."""
    lines = [removal(family), f"table {family} {TABLE} {{", *sets]
    for name, (rules, hook, kind) in chains.items():
        lines += [f"chain {name} {{", hook and f"type {kind} hook {hook};", *rules, "}"]
    return "\n".join([*lines, "}", ""])


@dataclass(frozen=True)
class Ruleset:
    interfaces: tuple[int, ...] = ()
    prefixes: tuple[Prefix, ...] = ()
    port: int = 0
    notes: tuple[str, ...] = ()
    marked: tuple[tuple[Flow, int | None], ...] = ()  # reserved, each with the DSCP asked for
    metered: tuple[Flow, ...] | None = None  # in order of precedence; None if bytes are not counted
    ipv6: bool = False
    accepted: tuple[Prefix, ...] = ()  # the ranges that learned networks lie in
    #: With default routes: the addresses and networks whose packets leave the mesh at this node.
    ends: tuple[Prefix, ...] | None = None
    diverted_hop: Address = 0  # the next hop that stands for the trap: see `diversion`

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
        sets = [_set(RELAYED, f"{key} . {key}", USE_WINDOW_MS, RELAYED_SET_SIZE)]
        sets.append(_set(PARTS_IN_USE, "mark", USE_WINDOW_MS, 4 * len(USE_PARTS)))
        if self.ends is not None:
            sets.append(_set(TOLD, key, TOLD_WINDOW_MS, TOLD_SET_SIZE))
        if self.metered is not None:
            windows[BYTES_TO] = COUNT_WINDOW_MS
            sets.append(_set(BYTES_OF_FLOW, "mark", COUNT_WINDOW_MS, PART_SIZES[MESH_PART]))
        for name, window_ms in windows.items():
            sets += [_set(name + part, key, window_ms, PART_SIZES[part]) for part in self.parts]
        return table_script(self.family, sets, self.chains())

    def chains(self) -> dict[str, Chain]:
        chains = {
            "notes": Chain([f'continue comment "{note}"' for note in self.notes]),
            "released": Chain(_RELEASED, "output priority raw"),
        }
        if not self.interfaces:
            return chains
        mesh, ip = _one_of(self.interfaces), self.family
        control = f"udp sport {self.port} udp dport {self.port} return"
        if self.ipv6:  # neighbour discovery and the like, which no route carries
            control = "ip6 daddr { fe80::/10, ff00::/8 } return"
        flow_chains = self._flow_chains(mesh, control)
        leaving = [
            *self._diverting(),
            *([f"oif {mesh} jump flows"] if flow_chains else []),
            # A relay's throughput rests on this rule: one hook and one update for each packet.
            f"iif {mesh} oif {mesh} update @{RELAYED} {{ {ip} saddr . {ip} daddr counter }} return",
            f"iif {mesh} oif {mesh} goto overflow",
            f'iif {mesh} oifname != "{trap.NAME}" goto delivered',
            f"oif != {mesh} return",
            control,
            f"meta mark {RELEASED_MARK} return",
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
            "leaving": Chain(leaving, "postrouting priority 300"),
            "arriving": Chain(arriving, "input priority 300"),
        }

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
        turn = [f"{daddr} {_one_of(self.ends)} {restore}"] if self.ends else []
        inside = outermost((*self.prefixes, *self.accepted))
        outside = f"{daddr} != {_one_of(inside)}" if inside else ""
        again = [
            f"{daddr} != @{TOLD} add @{TOLD} {{ {daddr} }} return",
            f"{_readdress(self.ipv6, _QUOTED_DESTINATION[self.ipv6])} goto turn",
        ]
        own_errors = f"meta mark {RELAYED_MARK} {too_big} {outside} goto too_big"
        marking = f"iif {mesh} meta mark 0 meta mark set {RELAYED_MARK}"
        return {
            "turn": Chain(turn),
            "too_big": Chain(again),
            "errors": Chain([own_errors], "output priority raw", "route"),
            "turning": Chain([f"{too_big} iif {mesh} goto turn"], "prerouting priority raw"),
            "marking": Chain([marking], "prerouting priority 300"),
        }

    def _diverting(self) -> list[str]:
        if not self.diverted_hop:
            return []
        match = f"rt {self.family} nexthop {format_address(self.diverted_hop)}"
        released = f"meta mark {RELEASED_MARK} {match} drop"
        return [released, f"{match} meta mark set {DIVERTED_MARK} return"]

    def _flow_chains(self, mesh: str, control: str) -> dict[str, Chain]:
        """What ETT and reservations add: priority, DSCP marks and byte counts."""
        marked = sorted(self.marked, key=lambda item: -precedence(item[0]))  # the last one stands
        rules = [f"{_match(flow)} {_put_first(dscp)}" for flow, dscp in marked]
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

    def _record(self, name: str, field: str, more: str = "") -> list[str]:
        address = f"{self.family} {field}"
        rules = []
        for part, ranges in self.parts.items():
            match = f"{address} {_one_of(ranges)} " if ranges else ""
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


def _one_of(values: tuple[object, ...]) -> str:
    """A set of one would cost each packet a lookup."""
    return str(values[0]) if len(values) == 1 else f"{{ {', '.join(map(str, values))} }}"


def _set(name: str, key: str, timeout_ms: int, size: int) -> str:
    flags = f"flags dynamic, timeout; timeout {timeout_ms}ms; size {size};"
    return f"set {name} {{ type {key}; {flags} }}"


def _match(flow: Flow) -> str:
    fields = {
        "ip saddr": format_address(flow.source),
        "ip daddr": format_address(flow.destination),
        "ip protocol": flow.protocol,
        "th sport": flow.source_port,
        "th dport": flow.destination_port,
    }
    return " ".join(f"{name} {value}" for name, value in fields.items() if value)
