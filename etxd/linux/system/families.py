"""Addresses of both families in the kernel's form, and a set of prefixes that can be searched."""

import socket
from bisect import bisect_left
from collections.abc import Iterable, Sequence

from etxd.protocol.addresses import IPV6, Address, Prefix

DEFAULT_ROUTES = {False: Prefix(0, 0), True: Prefix(IPV6, 0)}  # by `is_ipv6`
#: VPN clients replace the default route with halves or eighths of the address space. So a route
#: shorter than this counts as a way out, and not as a network of the host's.
SHORTEST_NETWORK = 8
#: RFC 1918 and RFC 4193.
PRIVATE = tuple(map(Prefix.parse, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")))
#: Also a provider's side of its NAT (RFC 6598), and one link's own addresses (RFC 3927).
NOT_THE_INTERNET = (*PRIVATE, *map(Prefix.parse, ("100.64.0.0/10", "169.254.0.0/16")))


def socket_family(ipv6: bool) -> socket.AddressFamily:
    return socket.AF_INET6 if ipv6 else socket.AF_INET


def pack(address: Address) -> bytes:
    return (address % IPV6).to_bytes(16) if address & IPV6 else address.to_bytes(4)


def unpack(data: bytes) -> Address:
    """0 for no bytes."""
    return int.from_bytes(data) | IPV6 if len(data) == 16 else int.from_bytes(data)


def prefix_around(address: Address, length: int) -> Prefix:
    host_bits = (128 if address & IPV6 else 32) - length
    return Prefix(address >> host_bits << host_bits, length)


def outermost(prefixes: Iterable[Prefix]) -> tuple[Prefix, ...]:
    """Those that no other covers, in order."""
    kept: list[Prefix] = []
    for prefix in sorted(prefixes):
        if not kept or not kept[-1].covers(prefix):
            kept.append(prefix)
    return tuple(kept)


def within(ordered: Sequence[Prefix], outer: Prefix) -> Sequence[Prefix]:
    """Those of a sorted list that `outer` covers."""
    return ordered[bisect_left(ordered, outer) : bisect_left(ordered, (outer.last + 1, 0))]
