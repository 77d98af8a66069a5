"""The part of the configuration that concerns the kernel, and may change while running."""

from dataclasses import dataclass
from ipaddress import IPv4Network

from etxd.config.filters import RouteFilter
from etxd.protocol.addresses import Address, Prefix


@dataclass(frozen=True)
class KernelSettings:
    interfaces: tuple[str, ...]
    prefix: IPv4Network | None = None
    announce: tuple[Prefix, ...] = ()
    redistribute: tuple[RouteFilter, ...] = ()
    uplink_probes: tuple[Address, ...] = ()
    accept: tuple[Prefix, ...] = ()
    accept_default_route: bool = False
    ipv6: bool = False
    gateway_cost: float = 0
    measure: bool = False  # count bytes, which only ETT needs

    @property
    def families(self) -> tuple[bool, ...]:
        """Each as its `is_ipv6`."""
        return (False, True) if self.ipv6 else (False,)

    @property
    def has_default_routes(self) -> bool:
        return self.accept_default_route or any(not each.length for each in self.announce)

    @property
    def other_tables(self) -> list[int]:
        """Besides the main table, those whose routes may be announced."""
        return sorted({each.table for each in self.redistribute if each.table and not each.deny})
