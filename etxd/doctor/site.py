"""The mesh's place on this host, and the checks of it that take only a few netlink calls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from etxd.config.file import Config
from etxd.config.filters import Candidate, RouteFilter, permits
from etxd.config.patterns import is_pattern
from etxd.doctor.diagnosis import Diagnosis
from etxd.doctor.firewall.presence import Attachment
from etxd.doctor.policy import rules_ahead
from etxd.doctor.radios import radio_faults
from etxd.linux.holding import trap
from etxd.linux.host.devices import Host, read_host
from etxd.linux.host.layout import UP, HostLayout, survey
from etxd.protocol.addresses import Prefix


@dataclass(frozen=True)
class Site:
    host: Host
    layout: HostLayout
    announced: tuple[Prefix, ...]
    redistributed: tuple[RouteFilter, ...]

    @classmethod
    async def read(cls, names: Sequence[str], config: Config) -> "Site":
        host = await read_host()
        layout = survey(host, names, config.prefix, HostLayout())
        return cls(host, layout, tuple(config.settings.announce), config.redistribute)

    def attachments(self) -> list[Attachment]:
        return [
            Attachment(name, str(each.address), str(each.broadcast), str(prefix))
            for name, each in self.layout.interfaces.items()
            for prefix in self.layout.prefixes
            if each.address and each.address in prefix
        ]

    async def faults(self) -> list[Diagnosis]:
        mesh = [Prefix.of(prefix) for prefix in self.layout.prefixes]
        return [
            *await rules_ahead(mesh, self.layout.interfaces),
            *radio_faults([r for link in self.layout.links for r in self.host.radios_under(link)]),
            *self._overlaps(),
        ]

    def interface_faults(self) -> Iterator[Diagnosis]:
        """A pattern may match nothing for a while, which counts only if no interface works."""
        interfaces = self.layout.interfaces
        works = any(each.state == UP for each in interfaces.values())
        for name, each in interfaces.items():
            if each.state == UP or (works and is_pattern(name)):
                continue
            problem, _, remedy = f"{name} {each.state}".partition(": ")
            if each.link is None:
                remedy = "create it, or name another (`ip link` lists them)"
            elif each.address is None:
                remedy = remedy or "give it an address of its own in the mesh"
            else:
                remedy = (
                    "plug it in, or join the radio to a network" if each.link.up else "set it up"
                )
            yield Diagnosis("interface", name, problem, remedy)

    def _offers(self, network: Prefix, interface: str) -> bool:
        announced = any(each.length and each.covers(network) for each in self.announced)
        return announced or permits(self.redistributed, Candidate(network, interface))

    def _overlaps(self) -> Iterator[Diagnosis]:
        """A single address, or an announced network, is a part of the mesh on purpose."""
        mesh = {trap.NAME, *self.layout.interfaces}
        attached = {
            (self.host.links[address.index].name, address.network)
            for address in self.host.addresses
            if address.index in self.host.links and address.network.prefixlen < 32
        }
        for name, network in sorted(attached):
            for prefix in self.layout.prefixes:
                if name in mesh or not network.overlaps(prefix):
                    continue
                remedy = "renumber one of them, or name the interface as one of the mesh's"
                if prefix.subnet_of(network):
                    lost = f"hosts on {name} with addresses in the mesh's range are out of reach"
                elif not self._offers(Prefix.of(network), name):
                    lost = "other nodes cannot reach it, and this one cannot reach nodes in it"
                    remedy = "renumber it, or `announce` it and give no node an address in it"
                else:
                    continue
                problem = f"{network} on {name} overlaps the mesh, {prefix}: {lost}"
                yield Diagnosis("prefix-overlap", name, problem, remedy)
