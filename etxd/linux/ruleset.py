"""The text of etxd's nftables table. Only numbers reach it, never a user's words.

It records the addresses that traffic uses and, for ETT, its volume. It also keeps the sysctls'
earlier values: there they outlive a killed daemon, belong to one network namespace, and vanish at
a reboot together with the changes.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from etxd.linux import trap
from etxd.protocol.addresses import Flow

TABLE = "etxd"
RELEASED_MARK = 654  # on packets that the daemon held and now sends on

USE_SETS = ("sent_to", "forwarded_to", "came_from")
RELAYED, RELAYED_SET_SIZE = "relayed", 1024  # source and destination together
USE_WINDOW_MS = 1200  # a little over the time between two readings
BYTES_TO, BYTES_OF_FLOW = "bytes_to", "bytes_of_flow"
COUNT_WINDOW_MS = 5000  # long enough that a count is read before it expires
MESH_SET_SIZE = 16384
OUTSIDE_SET_SIZE = 1024  # apart from the mesh's sets, so that a scan of the outside crowds out none

REMOVE = f"add table ip {TABLE}\ndelete table ip {TABLE}\n"  # works whether or not it exists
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


@dataclass(frozen=True)
class Ruleset:
    interfaces: tuple[int, ...]
    prefixes: tuple[IPv4Network, ...]
    port: int
    notes: tuple[str, ...]
    marked: tuple[tuple[Flow, int], ...]  # each with its DSCP
    metered: tuple[Flow, ...] | None  # in order of precedence; None if bytes are not counted

    def script(self) -> str:
        lines = [REMOVE, f"table ip {TABLE} {{"]
        for name in USE_SETS:
            lines += _set_pair(name, USE_WINDOW_MS)
        lines.append(_set(RELAYED, USE_WINDOW_MS, RELAYED_SET_SIZE, key="ipv4_addr . ipv4_addr"))
        if self.metered is not None:
            lines += _set_pair(BYTES_TO, COUNT_WINDOW_MS)
            lines.append(_set(BYTES_OF_FLOW, COUNT_WINDOW_MS, MESH_SET_SIZE, key="mark"))
        for name, (rules, hook) in self.chains().items():
            lines += [f"chain {name} {{", hook and f"type filter hook {hook};", *rules, "}"]
        return "\n".join([*lines, "}", ""])

    def chains(self) -> dict[str, Chain]:
        chains = {
            "notes": Chain([f'continue comment "{note}"' for note in self.notes]),
            "released": Chain(_RELEASED, "output priority raw"),
        }
        if not self.interfaces or not self.prefixes:
            return chains
        mesh = ", ".join(map(str, self.interfaces))
        if len(self.interfaces) > 1:  # a set of one would cost each packet a lookup
            mesh = f"{{ {mesh} }}"
        control = f"udp sport {self.port} udp dport {self.port} return"
        flow_chains = self._flow_chains(mesh, control)
        leaving = [
            *([f"oif {mesh} jump flows"] if flow_chains else []),
            # A relay's throughput rests on this rule: one hook and one update for each packet.
            f"iif {mesh} update @{RELAYED} {{ ip saddr . ip daddr }} return",
            f"iif {mesh} jump sources",  # only if that set is full
            f"oif != {mesh} return",
            f"iif {mesh} goto destinations",
            control,
            f"meta mark {RELEASED_MARK} return",
            *self._record("sent_to", "daddr"),
        ]
        arriving = [f"iif != {mesh} return", control, "goto sources"]
        return {
            **chains,
            **flow_chains,
            "sources": Chain(self._record("came_from", "saddr")),
            "destinations": Chain(self._record("forwarded_to", "daddr")),
            "leaving": Chain(leaving, "postrouting priority 300"),
            "arriving": Chain(arriving, "input priority 300"),
        }

    def _flow_chains(self, mesh: str, control: str) -> dict[str, Chain]:
        """What ETT and reservations add: DSCP marks and byte counts."""
        marked = sorted(self.marked, key=lambda item: -precedence(item[0]))  # the last one stands
        rules = [f"{_match(flow)} ip dscp set {dscp}" for flow, dscp in marked]
        chains = {}
        if self.metered is not None:
            counts = [
                f"{_match(flow)} update @{BYTES_OF_FLOW} {{ {number} counter }} return"
                for number, flow in enumerate(self.metered)
            ]
            rules += [*counts, *self._record(BYTES_TO, "daddr", " counter")]
            if counts:
                chains["delivered"] = Chain(
                    [f"iif != {mesh} return", *counts], "input priority 300"
                )
        return chains | {"flows": Chain([control, *rules])} if rules else {}

    def _record(self, name: str, field: str, more: str = "") -> list[str]:
        element = f"{{ ip {field}{more} }}"
        inside = [f"ip {field} {p} update @{name} {element} return" for p in self.prefixes]
        return [*inside, f"update @{name}_outside {element}"]


def _set_pair(name: str, timeout_ms: int) -> list[str]:
    return [
        _set(name, timeout_ms, MESH_SET_SIZE),
        _set(f"{name}_outside", timeout_ms, OUTSIDE_SET_SIZE),
    ]


def _set(name: str, timeout_ms: int, size: int, key: str = "ipv4_addr") -> str:
    flags = f"flags dynamic, timeout; timeout {timeout_ms}ms; size {size};"
    return f"set {name} {{ type {key}; {flags} }}"


def _match(flow: Flow) -> str:
    fields = {
        "ip saddr": IPv4Address(flow.source),
        "ip daddr": IPv4Address(flow.destination),
        "ip protocol": flow.protocol,
        "th sport": flow.source_port,
        "th dport": flow.destination_port,
    }
    return " ".join(f"{name} {value}" for name, value in fields.items() if value)
