"""The IPv6 addresses that etxd gives the host while it routes IPv6."""

from contextlib import suppress

from pyroute2.netlink import NLM_F_CREATE
from pyroute2.netlink.rtnl import RTM_DELADDR, RTM_NEWADDR
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg

from etxd.errors import UserError
from etxd.linux.host.devices import Host
from etxd.linux.host.layout import UP, HostLayout
from etxd.linux.system import netlink
from etxd.linux.system.families import pack, socket_family
from etxd.linux.system.netlink import attribute, number_bytes
from etxd.protocol.addresses import Address, Prefix, link_local

MIN_MTU = 1280  # RFC 8200 §5
NEXT_HOPS = Prefix(link_local(0), 96)
#: A router forwards nothing from a link-local source, so a relay needs a wider address to send
#: Packet Too Big from. It is this prefix (drawn as in RFC 4193) and the node's IPv4 address.
ERROR_SOURCES = Prefix.parse("fd5c:9e41:7b2d::/96")

IFA_LOCAL, IFA_CACHEINFO, IFA_F_NODAD = 2, 6, 2
FOREVER = 0xFFFFFFFF
#: Valid, but not preferred: the kernel then speaks from it only where it has nothing better.
LAST_RESORT = number_bytes(0) + number_bytes(FOREVER) + bytes(8)


class Ipv6Addresses:
    def __init__(self, commands: netlink.Commands) -> None:
        self._commands = commands
        self._written: set[tuple[int, Address]] = set()

    def reconcile(self, host: Host, layout: HostLayout) -> int:
        """An empty layout removes them all. Returns how many another program had removed."""
        wanted, small = set[tuple[int, Address]](), []
        for each in layout.interfaces.values():
            if each.state == UP and each.link and each.address:
                if each.link.mtu < MIN_MTU:
                    small.append(each.name)
                    continue
                if not wanted:
                    wanted.add((layout.trap_index, ERROR_SOURCES.address | int(each.address)))
                wanted.add((each.link.index, link_local(int(each.address))))
        present = {(each.interface, each.local) for each in host.ipv6_addresses}
        # A real ISATAP address has the same form, but was not added with this flag.
        own = {
            (each.interface, each.local)
            for each in host.ipv6_addresses
            if each.flags & IFA_F_NODAD
            and (NEXT_HOPS.holds(each.local) or ERROR_SOURCES.holds(each.local))
        }
        for index, address in own - wanted:
            with suppress(OSError):  # it has just gone
                self._commands.request(RTM_DELADDR, _encode(index, address))
        for index, address in wanted - present:
            with suppress(FileExistsError):
                self._commands.request(RTM_NEWADDR, _encode(index, address), NLM_F_CREATE)
        tampered, self._written = len((wanted & self._written) - present), wanted
        if small:
            raise UserError(
                f"IPv6 needs an MTU of {MIN_MTU} on {small[0]}; raise it, or unset ipv6"
            )
        return tampered


def _encode(index: int, address: Address) -> bytes:
    on_link = NEXT_HOPS.holds(address)
    fields = {"prefixlen": 64 if on_link else 128, "flags": IFA_F_NODAD, "index": index}
    request = netlink.encode(ifaddrmsg, None, family=socket_family(ipv6=True), **fields)
    request += attribute(IFA_LOCAL, pack(address))
    return request if on_link else request + attribute(IFA_CACHEINFO, LAST_RESORT)
