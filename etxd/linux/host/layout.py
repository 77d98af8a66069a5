"""What the configuration means on this host right now: interfaces, addresses, mesh prefixes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network

from etxd.config.patterns import is_pattern, matches
from etxd.errors import UserError
from etxd.linux.holding import trap
from etxd.linux.host.devices import Device, Host, Ipv4Assignment

LIMITED_BROADCAST = IPv4Address("255.255.255.255")
ETHERNET_MTU = 1500
MAX_MATCHES = 128  # for one pattern; the older interfaces are taken

UP = "up"
NEEDS_PREFIX = "has only a /32 address, so the mesh's range is unknown: give --prefix"


@dataclass(frozen=True)
class MeshInterface:
    name: str
    state: str  # UP, or what is lacking, worded to follow the name
    link: Device | None = None
    address: IPv4Address | None = None
    broadcast: IPv4Address = LIMITED_BROADCAST
    subnet: IPv4Network | None = None
    wired: bool = False
    radios: tuple[int, ...] = ()  # the indexes of the Wi-Fi devices that carry its frames


@dataclass(frozen=True)
class HostLayout:
    interfaces: dict[str, MeshInterface] = field(default_factory=dict)
    prefixes: tuple[IPv4Network, ...] = ()
    trap_index: int = 0

    @property
    def links(self) -> list[Device]:
        return [interface.link for interface in self.interfaces.values() if interface.link]

    @property
    def mtu(self) -> int:
        return min((link.mtu for link in self.links), default=ETHERNET_MTU)

    def address_in(self, prefix: IPv4Network) -> IPv4Address | None:
        addresses = (interface.address for interface in self.interfaces.values())
        return next((address for address in addresses if address and address in prefix), None)


def survey(
    host: Host, wanted: Sequence[str], prefix: IPv4Network | None, last: HostLayout
) -> HostLayout:
    """The last layout lends what a passing fault has taken away, so the mesh keeps its shape."""
    names = list(dict.fromkeys(name for each in wanted for name in _expand(host, each)))
    chosen = {
        name: _choose_address(host, name, prefix, last.interfaces.get(name)) for name in names
    }
    subnets = {name: _subnet(chosen[name], last.interfaces.get(name)) for name in names}
    prefixes = (
        (prefix,) if prefix else _outermost({s for s in subnets.values() if s}) or last.prefixes
    )
    interfaces = {
        name: _describe(host, name, chosen[name], subnets[name], prefix, prefixes) for name in names
    }
    return HostLayout(interfaces, prefixes)


def _expand(host: Host, name: str) -> list[str]:
    """A pattern that matches nothing stands for itself, so that it shows as waiting."""
    if not is_pattern(name):
        return [name]
    # A bridge's ports have no address: the bridge speaks for them.
    ports = {
        link.index for link in host.links.values() if link.master and not host.addresses_on(link)
    }
    found = [
        link.name
        for index, link in sorted(host.links.items())
        if matches(name, link.name) and link.name not in ("lo", trap.NAME) and index not in ports
    ]
    return found[:MAX_MATCHES] or [name]


def check_prefix_is_known(layout: HostLayout, wanted: Sequence[str]) -> None:
    """A pattern's match may come and go, so it stops no start."""
    for name, interface in layout.interfaces.items():
        if interface.state == NEEDS_PREFIX and name in wanted:
            raise UserError(f"{name} {interface.state}")


def _choose_address(
    host: Host, name: str, prefix: IPv4Network | None, last: MeshInterface | None
) -> Ipv4Assignment | None:
    link, current = host.link_named(name), last.address if last else None
    found = [a for a in (host.addresses_on(link) if link else []) if not a.local.is_loopback]
    found = [a for a in found if not prefix or a.local in prefix]
    # A DHCP client that gets no answer adds a link-local address beside the real one.
    return min(found, key=lambda a: (a.local.is_link_local, a.local != current), default=None)


def _subnet(address: Ipv4Assignment | None, last: MeshInterface | None) -> IPv4Network | None:
    if address is None:
        return last.subnet if last else None
    return address.network if address.network.prefixlen < 32 else None


def _outermost(networks: set[IPv4Network]) -> tuple[IPv4Network, ...]:
    return tuple(sorted(n for n in networks if not any(n.subnet_of(m) for m in networks - {n})))


def _describe(
    host: Host,
    name: str,
    address: Ipv4Assignment | None,
    subnet: IPv4Network | None,
    prefix: IPv4Network | None,
    prefixes: tuple[IPv4Network, ...],
) -> MeshInterface:
    if (link := host.link_named(name)) is None:
        lack = "matches no interface" if is_pattern(name) else "does not exist"
        return MeshInterface(name, lack, subnet=subnet)
    if address is None:
        lack = f"has no address in {prefix}" if prefix else "has no IPv4 address"
        return MeshInterface(name, lack, link, subnet=subnet)
    if not any(address.local in network for network in prefixes):
        return MeshInterface(name, NEEDS_PREFIX, link)
    state = UP if link.carrier else "has no carrier" if link.up else "is down"
    # ns-3 hears only the subnet's broadcast address. But where the mesh is not the subnet, a
    # neighbour may have another netmask, and only 255.255.255.255 is sure to reach it.
    broadcast = LIMITED_BROADCAST
    if subnet and subnet.prefixlen < 31 and prefix in (None, subnet):
        broadcast = subnet.broadcast_address
    wired, radios = host.is_wired(link), tuple(each.index for each in host.radios_under(link))
    return MeshInterface(name, state, link, address.local, broadcast, subnet, wired, radios)
