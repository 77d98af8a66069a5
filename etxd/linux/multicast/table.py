"""The text of the nftables table that carries multicast. It is of the netdev family.

A packet gets an identity where it enters the mesh, and each node handles an identity once. A copy
is marked with its next hop and sent to that hop's device, whose egress chain addresses it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from etxd.linux.host.devices import LOOPBACK
from etxd.linux.netfilter.syntax import Chain, one_of, timed_set
from etxd.linux.system.families import outermost
from etxd.protocol.addresses import BROADCAST, IPV6, Address, Prefix, format_address, link_local
from etxd.protocol.multicast.membership import LINK_GROUPS

TABLE = "netdev etxd_multicast"
CARRIED, LIMITED = "carried", "limited"  # sets of groups with counters, one for each family
COUNT_WINDOW_MS, MOST_COUNTED = 10_000, 1024
#: An identity has 16 bits, so a node can tell apart about 16,000 packets a second.
SEEN_MS, MOST_SEEN = 3000, 65535
SMALL_PACKET_BYTES = 400  # a smaller one counts for so much against the rate
HELD_A_SECOND = 256  # so that the trap has room for unicast
PRIORITY = 100

MARKS = 0x028F0000  # the upper half of each mark. No mark outlives this table's chains
ADDRESSED, ADDRESSED_255, DISCARDED, FIRST_HOP = range(MARKS, MARKS + 4)

#: The routers of a LAN send these to each other. IEEE 802 keeps the type for local use.
HELLO_TYPE, HELLO_MAGIC = 0x88B5, b"etxd"
YIELD_MS = 2500


class Port(NamedTuple):
    ifindex: int
    name: str = ""
    framed: bool = False  # its packets have Ethernet headers
    networks: tuple[Prefix, ...] = ()  # of a LAN


class Hop(NamedTuple):
    port: Port
    address: Address = BROADCAST  # a neighbour's. Otherwise the copy is addressed to the group


class Entry(NamedTuple):
    group: Address
    hops: tuple[Hop, ...]


class _Family(NamedTuple):
    ip: str
    ttl: str
    identity: str  # the same on every hop, and in no other packet
    stamp: str  # a fragment keeps its identity, which its sender has made unique
    not_a_report: str  # IGMP and MLD stay on their link


#: nft makes the number 32 bits long, and a field of 16 takes the upper half.
_NEXT_NUMBER = "numgen inc mod 65536 << 16"
_FAMILIES = {
    False: _Family(
        "ip",
        "ip ttl",
        "ip saddr . ip daddr . ip id . ip frag-off",
        "ip frag-off & 0x3fff == 0 ip id set " + _NEXT_NUMBER,
        "ip protocol != 2",
    ),
    True: _Family(
        "ip6",
        "ip6 hoplimit",
        "ip6 saddr . ip6 daddr . @nh,16,16",
        "meta protocol ip6 @nh,16,16 set " + _NEXT_NUMBER,
        "ip6 nexthdr != 0",
    ),
}
#: A frame to a group. Not so the copy of its own packet that the host loops back to its members.
_GROUP_FRAME = "@ll,0,8 { 0x01, 0x33 }"
_LINK_LOCAL = Prefix.parse("fe80::/10")


@dataclass(frozen=True)
class GroupTable:
    ranges: tuple[Prefix, ...]
    rate_bps: int
    mesh: tuple[Port, ...]
    lans: tuple[Port, ...] = ()  # that this node serves
    standby: tuple[Port, ...] = ()  # LANs that another router serves
    trap: Port | None = None
    entries: tuple[Entry, ...] = ()
    hardware: Mapping[Hop, bytes] = field(default_factory=dict)
    floods: bool = False
    addresses: frozenset[Address] = frozenset()  # the host's own

    @cached_property
    def marks(self) -> dict[Hop, int]:
        hops = {hop for entry in self.entries for hop in entry.hops} | set(map(Hop, self.lans))
        return {hop: FIRST_HOP + n for n, hop in enumerate(sorted(hops))}

    def script(self, loaded: "GroupTable | None" = None) -> str:
        """Only what differs from `loaded`, so that identities and counts run on."""
        old, new = loaded.chains if loaded else {}, self.chains
        lines = [] if loaded else [removal(), f"table {TABLE} {{", *_sets(), "}"]
        lines += [f"flush chain {TABLE} {name}" for name in old if old[name] != new.get(name)]
        for name in (name for name in new if name not in old):
            hook = (
                new[name].hook and f"{{ type filter hook {new[name].hook} priority {PRIORITY}; }}"
            )
            lines.append(f"add chain {TABLE} {name} {hook}")
        for name in (name for name in new if new[name] != old.get(name)):
            lines += [f"add rule {TABLE} {name} {rule}" for rule in new[name].rules]
        lines += [f"delete chain {TABLE} {name}" for name in old if name not in new]
        return "\n".join([*lines, ""])

    @cached_property
    def chains(self) -> dict[str, Chain]:
        families = _FAMILIES.values()
        remember = [
            f"{f.identity} != @seen_{f.ip} add @seen_{f.ip} {{ {f.identity} }} " for f in families
        ]
        counts = [f"update @{CARRIED}_{f.ip} {{ {f.ip} daddr counter }} return" for f in families]
        rules = {
            "stamp": [each.stamp for each in families],
            "once": [*map(str.__add__, remember, counts), "drop"],
            **self._hop_chains(),
        }
        for framed in {port.framed for port in (*self.mesh, *self.lans)}:
            rules |= self._group_chains(framed)
        chains = {name: Chain(each) for name, each in rules.items()}
        for port, ingress, egress in self._port_rules():
            for hook, each in (("ingress", ingress), ("egress", egress)):
                if each:
                    name = f"{hook}_{port.ifindex}_{port.name.encode().hex()}"
                    chains[name] = Chain(each, f'{hook} device "{port.name}"')
        return chains

    def _port_rules(self) -> Iterator[tuple[Port, list[str], list[str]]]:
        copies = f"meta mark & 0xffff0000 == {MARKS:#x} goto copies"
        carried = [self._carried(ipv6) for ipv6 in _FAMILIES if self._ranges(ipv6)]
        yield Port(LOOPBACK, "lo"), [copies], []
        for port in self.mesh:
            kind = _kind(port.framed)
            own = _GROUP_FRAME if self.floods and port.framed else "meta pkttype host"
            relayed = [f"{match} {own} goto relay_{kind}" for match in carried]
            yield port, relayed, [copies, *(f"{match} goto own_{kind}" for match in carried)]
        for port in self.lans:
            yield port, *self._lan_rules(port, copies)
        # The mesh brings this node what the other router puts on the LAN.
        groups = [e.group for e in self.entries if any(hop.port in self.mesh for hop in e.hops)]
        refused = [f"{_is_for(g)} {_GROUP_FRAME} drop" for g in groups]
        yield from ((port, refused, []) for port in self.standby)

    def _lan_rules(self, port: Port, copies: str) -> tuple[list[str], list[str]]:
        """The kernel yields to a router that says that it serves, even if the daemon is dead."""
        serving = HELLO_MAGIC.hex() + "01"
        hello = f"meta protocol {HELLO_TYPE:#x} @nh,0,40 0x{serving}"
        ingress, egress = [f"{hello} update @yielding {{ iif }}", "iif @yielding accept"], [copies]
        for ipv6, family in _FAMILIES.items():
            sources = [each for each in (*port.networks, _LINK_LOCAL) if each.is_ipv6 == ipv6]
            if self._ranges(ipv6) and sources:
                enter = f"goto enter_{_kind(port.framed)}"
                known = f"{family.ip} saddr {one_of(outermost(sources))}"
                ingress.append(f"{self._carried(ipv6)} {_GROUP_FRAME} {known} {enter}")
                egress.append(f"{self._carried(ipv6)} oif != @yielding {enter}")
        return ingress, egress

    def _ranges(self, ipv6: bool) -> tuple[Prefix, ...]:
        return outermost(each for each in self.ranges if each.is_ipv6 == ipv6)

    def _carried(self, ipv6: bool) -> str:
        family, kept = _FAMILIES[ipv6], [each for each in LINK_GROUPS if each.is_ipv6 == ipv6]
        daddr = f"{family.ip} daddr"
        return (
            f"{daddr} {one_of(self._ranges(ipv6))} {daddr} != {one_of(kept)} {family.not_a_report}"
        )

    def _group_chains(self, framed: bool) -> dict[str, list[str]]:
        kind, rate = _kind(framed), max(self.rate_bps // 8, 1)
        packets = max(rate // SMALL_PACKET_BYTES, 1)
        # A sender whose packet is dropped abandons the datagram's other fragments.
        discard = f"meta mark set {DISCARDED:#x} fwd to {LOOPBACK}"
        chains = {
            f"own_{kind}": [f"jump enter_{kind}", discard],
            f"enter_{kind}": self._dispatch(f"enter_{kind}"),
            f"relay_{kind}": ["jump once", f"jump onward_{kind}", *self._echoes()],
            f"onward_{kind}": self._dispatch(f"copy_{kind}"),
        }
        for group, hops in self.entries:
            ip, copy = _FAMILIES[group >= IPV6].ip, f"copy_{kind}_{group:x}"
            refuse = f"update @{LIMITED}_{ip} {{ {ip} daddr counter }} return"
            chains[f"enter_{kind}_{group:x}"] = [
                f"limit rate over {rate} bytes/second {refuse}",
                f"limit rate over {packets}/second burst {packets} packets {refuse}",
                "jump stamp",
                "jump once",
                f"goto {copy}",
            ]
            chains[copy] = [
                *(self._copy(hop, framed) for hop in hops),
                "meta mark set 0",
            ]
        return chains

    def _echoes(self) -> Iterator[str]:
        """What the host sends on a LAN that another router serves comes back by the mesh."""
        for ipv6, family in _FAMILIES.items() if self.standby else ():
            if own := [format_address(a) for a in sorted(self.addresses) if (a >= IPV6) == ipv6]:
                yield f"{family.ip} saddr {one_of(own)} drop"

    def _dispatch(self, prefix: str) -> list[str]:
        rules = []
        for ipv6, family in _FAMILIES.items():
            groups = [group for group, _ in self.entries if (group >= IPV6) == ipv6]
            if items := [f"{format_address(g)} : goto {prefix}_{g:x}" for g in groups]:
                rules.append(f"{family.ip} daddr vmap {{ {', '.join(items)} }}")
        return rules

    def _copy(self, hop: Hop, framed: bool) -> str:
        """Loopback takes the Ethernet header off a copy for a device that has none."""
        index, mark, unless = hop.port.ifindex, self.marks[hop], ""
        if hop.port == self.trap:
            unless = f"limit rate {HELD_A_SECOND}/second burst {HELD_A_SECOND} packets"
        elif hop.port in self.lans:
            unless = f"iif != {index} oif != {index}"
        elif not hop.port.framed:
            unless = f"iif != {index}"
        elif framed and hop in self.hardware:
            unless = f"@ll,48,48 != 0x{self.hardware[hop].hex()}"
        device = LOOPBACK if framed and not hop.port.framed else index
        return f"{unless} meta mark set {mark:#x} dup to {device}"

    def _hop_chains(self) -> dict[str, list[str]]:
        """`fwd` takes one from the TTL. But none runs out, and 255 stays, as mDNS has it."""
        ttls = [family.ttl for family in _FAMILIES.values()]
        chains = {
            "copies": [
                *(f"meta mark {ADDRESSED_255:#x} {ttl} set 255" for ttl in ttls),
                f"meta mark {{ {ADDRESSED:#x}, {ADDRESSED_255:#x} }} meta mark set 0 accept",
                *(f"meta mark {mark:#x} goto hop_{mark:x}" for mark in self.marks.values()),
                "drop",
            ],
            "spare_ttl": [
                *(f"{ttl} 255 meta mark set {ADDRESSED_255:#x} return" for ttl in ttls),
                f"meta mark set {ADDRESSED:#x}",
                *(f"{ttl} 1 {ttl} set 2" for ttl in ttls),
            ],
        }
        for (port, address), mark in self.marks.items():
            ends = {"ip": "ip daddr", "ip6": "ip6 daddr"}
            if address != BROADCAST:
                ends = {"ip": format_address(address), "ip6": format_address(link_local(address))}
            chains[f"hop_{mark:x}"] = [
                *["oif @yielding drop"] * (port in self.lans),
                "jump spare_ttl",
                *(
                    f"meta protocol {ip} fwd {ip} to {to} device {port.ifindex}"
                    for ip, to in ends.items()
                ),
            ]
        return chains


def removal() -> str:
    """It works whether or not the table exists."""
    return f"add table {TABLE}\ndelete table {TABLE}\n"


def _sets() -> Iterator[str]:
    yield timed_set("yielding", "iface_index", YIELD_MS, MOST_COUNTED)
    for ipv6, family in _FAMILIES.items():
        flags = f"flags dynamic, timeout; timeout {SEEN_MS}ms; size {MOST_SEEN};"
        yield f"set seen_{family.ip} {{ typeof {family.identity}; {flags} }}"
        for name in (CARRIED, LIMITED):
            key = "ipv6_addr" if ipv6 else "ipv4_addr"
            yield timed_set(f"{name}_{family.ip}", key, COUNT_WINDOW_MS, MOST_COUNTED)


def _kind(framed: bool) -> str:
    return "frame" if framed else "packet"


def _is_for(group: Address) -> str:
    family = _FAMILIES[group >= IPV6]
    return f"{family.ip} daddr {format_address(group)} {family.not_a_report}"
