"""What the nodes send besides the flows, counted by their kernels."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from etxd.linux.system import netlink
from etxd.protocol.wire.codec import MESSAGE_TYPES
from etxlab.live.network import INTERFACE, Network
from etxlab.result import Overhead
from etxlab.routers import RouterFile

NFT_MSG_GETOBJ = 10 << 8 | 19
NFTA_OBJ_TABLE, NFTA_OBJ_NAME, NFTA_OBJ_DATA = 1, 2, 4
NFTA_COUNTER_BYTES, NFTA_COUNTER_PACKETS = 1, 2
ETHERNET_HEADER_BYTES = 14
TABLE = "etxlab"
AODV_PORT = 654
MESSAGE_NAMES = {kind: message.NAME for kind, message in MESSAGE_TYPES.items()}
ARP, ICMP, UNKNOWN, EXPIRED = "ARP", "ICMP", "unknown", "expired"
OTHER = "other"  # the messages of a daemon other than etxd

_NAMES = [*MESSAGE_NAMES.values(), ICMP, OTHER, UNKNOWN, EXPIRED]
_DECLARATIONS = "\n".join(f"counter n{name} {{}}" for name in _NAMES)
_BY_TYPE = "\n".join(
    f"@th,64,8 {kind} counter name n{name} accept" for kind, name in MESSAGE_NAMES.items()
)
_RULES = f"""
table inet {TABLE} {{
    {_DECLARATIONS}
    chain aodv {{
        {_BY_TYPE}
        counter name n{UNKNOWN}
    }}
    chain other {{
    }}
    chain output {{
        type filter hook output priority 500
        oifname != {INTERFACE} accept
        jump other
        udp dport {AODV_PORT} goto aodv
        meta l4proto {{ icmp, ipv6-icmp }} counter name n{ICMP}
    }}
    chain forward {{
        type filter hook forward priority 500
        ip ttl 1 counter name n{EXPIRED}
        ip6 hoplimit 1 counter name n{EXPIRED}
    }}
}}
table arp {TABLE} {{
    counter n{ARP} {{}}
    chain output {{
        type filter hook output priority 500
        oifname {INTERFACE} counter name n{ARP}
    }}
}}
"""


@dataclass(frozen=True)
class Counts:
    """Totals over all nodes. Bytes include the Ethernet header."""

    by_name: Mapping[str, Overhead]

    def since(self, earlier: "Counts") -> "Counts":
        before = earlier.by_name
        return Counts(
            {
                name: Overhead(now.packets - before[name].packets, now.bytes - before[name].bytes)
                for name, now in self.by_name.items()
            }
        )

    @property
    def routing(self) -> dict[str, Overhead]:
        """The routing protocol's own messages, by type."""
        others = (ARP, ICMP, EXPIRED)
        return {name: n for name, n in self.by_name.items() if n.packets and name not in others}

    @property
    def all_bytes(self) -> int:
        """Routing messages, ARP and ICMP (IPv6's neighbour discovery is part of that)."""
        return sum(count.bytes for name, count in self.by_name.items() if name != EXPIRED)

    @property
    def expired_packets(self) -> int:
        """Packets forwarded until their TTL ran out, as happens in a loop."""
        return self.by_name[EXPIRED].packets


def _rules_for(other: RouterFile) -> Iterator[str]:
    matches = [f"meta l4proto {other.ip_protocol}"] if other.ip_protocol else []
    ends = itertools.product(("dport", "sport"), other.ports)
    matches += [f"meta l4proto {{ udp, tcp }} th {end} {port}" for end, port in ends]
    return (f"add rule inet {TABLE} other {m} counter name n{OTHER} accept\n" for m in matches)


class Counters:
    def __init__(self, network: Network, other: RouterFile | None = None) -> None:
        rules = _RULES + "".join(_rules_for(other) if other else ())
        self._kernels: list[netlink.Reader] = []
        for node in network.nodes.values():
            node.nft(rules)
            self._kernels.append(node.call(netlink.Reader, netlink.NETLINK_NETFILTER))

    def read(self) -> Counts:
        packets: Counter[str] = Counter()
        octets: Counter[str] = Counter()
        for handle in self._kernels:
            for answer in handle.dump(NFT_MSG_GETOBJ, bytes(4)):
                counter = dict(netlink.attributes(answer.payload[4:]))
                if counter[NFTA_OBJ_TABLE][:-1].decode() == TABLE:
                    name = counter[NFTA_OBJ_NAME][1:-1].decode()
                    values = dict(netlink.attributes(counter[NFTA_OBJ_DATA]))
                    packets[name] += int.from_bytes(values[NFTA_COUNTER_PACKETS])
                    octets[name] += int.from_bytes(values[NFTA_COUNTER_BYTES])
        for name in _NAMES:  # only ARP has its link header on by the time that it is counted
            octets[name] += ETHERNET_HEADER_BYTES * packets[name]
        return Counts({name: Overhead(packets[name], octets[name]) for name in [*_NAMES, ARP]})

    def close(self) -> None:
        for handle in self._kernels:
            handle.close()
