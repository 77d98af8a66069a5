"""The mesh address that etxd gives the interfaces that have none, under the setting `address`."""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from pyroute2.netlink import NLM_F_CREATE
from pyroute2.netlink.rtnl import RTM_DELADDR, RTM_NEWADDR
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg

from etxd.linux.host.devices import Device, Host, Ipv4Assignment
from etxd.linux.host.ipv6 import IFA_LOCAL
from etxd.linux.host.layout import HostLayout, survey
from etxd.linux.settings import KernelSettings
from etxd.linux.system import netlink

IFA_RT_PRIORITY = 9
MARK = 654  # as the address's metric, it tells etxd's from the operator's, even after a crash

Chooser = Callable[[IPv4Network, list[Device]], IPv4Address | None]


class MeshAddress:
    """`choose` is asked only while some mesh interface lacks an address of the operator's."""

    def __init__(self, commands: netlink.Commands) -> None:
        self._commands = commands
        self.choose: Chooser = lambda prefix, links: None

    def reconcile(self, host: Host, settings: KernelSettings | None) -> bool:
        """Without settings, it removes them all. Returns whether it changed anything."""
        own = {each for each in host.addresses if each.metric == MARK}
        wanted = set[Ipv4Assignment]()
        if settings and (prefix := settings.prefix):
            by_hand = {a.index for a in host.addresses if a.local in prefix and a not in own}
            links = survey(host, settings.interfaces, prefix, HostLayout()).links
            bare = [link for link in links if link.index not in by_hand]
            if bare and (address := self.choose(prefix, bare)):
                wanted = {Ipv4Assignment(link.index, address, prefix, MARK) for link in bare}
        for each in own - wanted:
            with suppress(OSError), _promoting(host.links[each.index]):  # it may have just gone
                self._commands.request(RTM_DELADDR, _encode(each))
        for each in wanted - own:
            with suppress(FileExistsError):
                self._commands.request(RTM_NEWADDR, _encode(each), NLM_F_CREATE)
        return own != wanted


@contextmanager
def _promoting(link: Device) -> Iterator[None]:
    """Or the subnet's first address would take with it those that the operator added later."""
    setting = Path("/proc/sys/net/ipv4/conf", link.name, "promote_secondaries")
    before = setting.read_text()
    setting.write_text("1")
    try:
        yield
    finally:
        setting.write_text(before)


def _encode(address: Ipv4Assignment) -> bytes:
    fields = {"prefixlen": address.network.prefixlen, "index": address.index}
    request = netlink.encode(ifaddrmsg, None, family=socket.AF_INET, **fields)
    request += netlink.attribute(IFA_RT_PRIORITY, netlink.number_bytes(MARK))
    return request + netlink.attribute(IFA_LOCAL, address.local.packed)
