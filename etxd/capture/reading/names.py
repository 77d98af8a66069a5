"""How addresses and costs are written.

A capture holds both families. An IPv4 address is the daemon's plain integer; an IPv6 address has
one more bit set above its own 128, so that no two addresses are equal.
"""

from functools import lru_cache
from ipaddress import IPv6Address, ip_address

from etxd.protocol import addresses
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import as_decimal

IPV6 = 1 << 128


@lru_cache(maxsize=1 << 14)
def name(address: Address) -> str:
    if address < IPV6:
        return addresses.format_address(address)
    return str(IPv6Address(address - IPV6))


def parse_address(text: str) -> Address:
    """Raise ValueError unless `text` is an address of either family."""
    address = ip_address(text)
    return int(address) + IPV6 * (address.version == 6)


def is_unicast(address: Address) -> bool:
    if address < IPV6:
        return addresses.is_unicast(address)
    return address > IPV6 + 1 and address >> 120 != 0x1FF


@lru_cache(maxsize=1 << 12)
def format_etx(cost: int) -> str:
    decimal = as_decimal(cost)
    return "inf" if decimal is None else f"{decimal:.2f}"
