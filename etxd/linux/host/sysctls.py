"""The kernel settings that a mesh node needs, and their earlier values."""

import logging
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from etxd.errors import UserError
from etxd.linux.host.devices import Host

log = logging.getLogger("etxd")

ROOT = Path("/proc/sys/net")
#: Each group's folder. A note names the group, so these words must stay.
GROUPS = {
    "ip": "ipv4",
    "conf": "ipv4/conf",
    "neigh": "ipv4/neigh",
    "ip6": "ipv6",
    "conf6": "ipv6/conf",
    "neigh6": "ipv6/neigh",
}
ALL, DEFAULT = 0, -1  # stand for an interface index in conf/all and conf/default
ALWAYS = 2  # the accept_ra that holds while forwarding
STRICT, LOOSE = 1, 2  # values of rp_filter
MESH_MEDIUM, NO_MEDIUM = 654, -1  # values of medium_id

# ARP's defaults, three tries a second apart, would stall the first packet on a lossy link and now
# and then declare a working neighbour dead. These try forty times in half the time.
ARP_RETRY_MS = 40
ARP_TRIES = 40


class Sysctl(NamedTuple):
    """A sysctl of one interface. The index, unlike the name, tells a new device from the old."""

    interface: int
    group: str
    name: str

    def path(self, host: Host) -> Path:
        if self.group in ("ip", "ip6"):
            return ROOT / GROUPS[self.group] / self.name
        special = {ALL: "all", DEFAULT: "default"}
        device = special.get(self.interface) or host.links[self.interface].name
        return ROOT / GROUPS[self.group] / device / self.name


class SysctlChange(NamedTuple):
    key: Sysctl
    value: int
    required: bool


IPV6_FORWARDING = Sysctl(ALL, "conf6", "forwarding")
#: An ICMP error takes the mark of the packet that it is about. By `is_ipv6`.
REFLECT_MARKS = {
    False: SysctlChange(Sysctl(ALL, "ip", "fwmark_reflect"), 1, required=False),
    True: SysctlChange(Sysctl(ALL, "ip6", "fwmark_reflect"), 1, required=False),
}


def _read(key: Sysctl, host: Host) -> int:
    return int(key.path(host).read_text())


def _mesh_settings(index: int, host: Host, trap: int) -> Iterable[SysctlChange]:
    def conf(name: str, value: int, required: bool = True, on: int = index) -> SysctlChange:
        return SysctlChange(Sysctl(on, "conf", name), value, required)

    def current(name: str, on: int) -> int:
        return _read(Sysctl(on, "conf", name), host)

    yield conf("forwarding", 1)
    # A relay forwards out of the interface that the packet came in by.
    yield conf("send_redirects", 0)
    yield conf("send_redirects", 0, on=ALL)
    yield conf("accept_redirects", 0, required=bool(current("accept_redirects", ALL)))
    # Paths are asymmetric. The greater of `all` and the interface counts, so off needs both off.
    everywhere = current("rp_filter", ALL)
    strict = max(everywhere, current("rp_filter", index)) == STRICT
    yield conf("rp_filter", LOOSE if everywhere else 0, required=strict)
    # Local repair may lead a packet back through its source; and an address clash must be heard.
    yield conf("accept_local", 1, required=False)
    yield from _neighbour_settings(index, "neigh")
    # Every absent address has a route, to the trap. Proxy ARP does not answer within one medium.
    if current("proxy_arp", ALL) or current("proxy_arp", index):
        yield conf("medium_id", current("medium_id", index) or MESH_MEDIUM, required=False)
        if trap:
            yield conf("medium_id", NO_MEDIUM, required=False, on=trap)


def _neighbour_settings(index: int, group: str) -> Iterable[SysctlChange]:
    yield SysctlChange(Sysctl(index, group, "retrans_time_ms"), ARP_RETRY_MS, required=False)
    yield SysctlChange(Sysctl(index, group, "mcast_solicit"), ARP_TRIES, required=False)
    yield SysctlChange(Sysctl(index, group, "ucast_solicit"), ARP_TRIES, required=False)


def wanted_settings(
    host: Host, mesh: Iterable[int], uplinks: Iterable[int], trap: int = 0
) -> list[SysctlChange]:
    wanted = [
        SysctlChange(Sysctl(index, "conf", "forwarding"), 1, required=True) for index in uplinks
    ]
    for index in mesh:
        with suppress(FileNotFoundError):  # the interface has just gone
            wanted += list(_mesh_settings(index, host, trap))
    return wanted


class Sysctls:
    """Changes settings in two steps, so that `notes` can be made safe in between."""

    def __init__(self, notes: Iterable[str]) -> None:
        self._originals: dict[Sysctl, int] = {}
        self._written: dict[Sysctl, int] = {}
        self._refused: set[Sysctl] = set()
        self._wanted: set[Sysctl] = set()
        self._forwarding: dict[Sysctl, Path] = {}  # those that must stay on
        for note in notes:
            match note.split():
                case ["sysctl", index, group, name, "was", value] if (
                    index.removeprefix("-").isdecimal()
                    and group in GROUPS
                    and name.isidentifier()
                    and value.isdecimal()
                ):
                    self._originals[Sysctl(int(index), group, name)] = int(value)

    @property
    def notes(self) -> list[str]:
        """The earlier values, in a form from which the next daemon can restore them."""
        return [
            f"sysctl {key.interface} {key.group} {key.name} was {value}"
            for key, value in sorted(self._originals.items())
        ]

    def ipv6_settings(self, host: Host, mesh: Iterable[int], trap: int) -> list[SysctlChange]:
        """IPv6 forwards on all interfaces or on none, and then ignores router advertisements.

        So each interface that took them is first told to go on taking them.
        """
        if not IPV6_FORWARDING.path(host).exists():
            raise UserError("this kernel has no IPv6; load the ipv6 module, or unset ipv6")
        wanted = []
        forwarded = self._original(IPV6_FORWARDING, host)
        for index in () if forwarded else (DEFAULT, *host.links.keys() - {trap}):
            with suppress(FileNotFoundError):  # it has no IPv6, or has just gone
                wanted += self._keep_role(index, host)
        for index in host.links.keys() & {*mesh, trap}:
            wanted.append(SysctlChange(Sysctl(index, "conf6", "disable_ipv6"), 0, required=True))
        for index in mesh:
            wanted += _neighbour_settings(index, "neigh6")
            # Tells the neighbours of a new hardware address, as gratuitous ARP does.
            wanted.append(SysctlChange(Sysctl(index, "conf6", "ndisc_notify"), 1, required=False))
        return [*wanted, SysctlChange(IPV6_FORWARDING, 1, required=True)]

    def _keep_role(self, index: int, host: Host) -> list[SysctlChange]:
        forwarding, accept_ra = (
            Sysctl(index, "conf6", "forwarding"),
            Sysctl(index, "conf6", "accept_ra"),
        )
        if not _read(IPV6_FORWARDING, host) and _read(forwarding, host):
            self._originals[forwarding] = 1  # restoring `all` will overwrite it
        if forwarding in self._originals:
            return [SysctlChange(forwarding, 1, required=False)]
        disabled = self._original(Sysctl(index, "conf6", "disable_ipv6"), host)  # so it took none
        if index != DEFAULT and not disabled and self._original(accept_ra, host) == 1:
            return [SysctlChange(accept_ra, ALWAYS, required=True)]
        return []

    def forwarding(self, host: Host, ipv6: bool) -> tuple[set[int], set[int]]:
        """The interfaces that forward because of etxd, and those that the operator made forward."""
        if ipv6:
            every = set(host.links)
            return (every, set()) if self._originals.get(IPV6_FORWARDING) == 0 else (set(), every)
        opened, trusted = set(), set()
        everywhere = _read(Sysctl(ALL, "conf", "forwarding"), host)  # it may have been set since
        for index in host.links:
            key = Sysctl(index, "conf", "forwarding")
            with suppress(FileNotFoundError):
                if self._originals.get(key) == 0 and not everywhere:
                    opened.add(index)
                elif _read(key, host):
                    trusted.add(index)
        return opened, trusted

    def resume_forwarding(self) -> bool:
        """Turn it on again at once, where it was turned off. babeld does that when it stops."""
        resumed = False
        for key, path in self._forwarding.items():
            with suppress(OSError):
                if not int(path.read_text()):
                    path.write_text("1")
                    self._originals.setdefault(key, 0)
                    resumed = True
        return resumed

    def _original(self, key: Sysctl, host: Host) -> int:
        return self._originals[key] if key in self._originals else _read(key, host)

    def prepare(self, host: Host, wanted: list[SysctlChange]) -> list[SysctlChange]:
        """Restore what is no longer wanted, note present values, and return what has to change."""
        self._wanted = {change.key for change in wanted}
        self.restore(host, keep=self._wanted)
        changes = {}
        for change in wanted:
            with suppress(FileNotFoundError):
                if (value := _read(change.key, host)) != change.value:
                    self._originals.setdefault(change.key, value)
                    changes[change.key] = change
        return list(changes.values())

    def apply(self, host: Host, changes: list[SysctlChange]) -> int:
        """Returns how many of the settings another program had undone."""
        tampered = 0
        self._forwarding = {key: key.path(host) for key in self._wanted if key.name == "forwarding"}
        for key, value, required in changes:
            try:
                key.path(host).write_text(str(value))
            except FileNotFoundError:
                continue
            except OSError as error:
                self._report(key, f"{key.path(host)} to {value}: {error.strerror}", required)
                continue
            tampered += self._written.get(key) == value
            self._written[key] = value
        return tampered

    def _report(self, key: Sysctl, what: str, required: bool) -> None:
        if required:
            raise UserError(f"cannot set {what}; set it beforehand, or let etxd write to {ROOT}")
        if key not in self._refused:
            self._refused.add(key)
            log.debug("carrying on without setting %s", what)

    def restore(self, host: Host, keep: Collection[Sysctl] = ()) -> None:
        self._forwarding = {key: path for key, path in self._forwarding.items() if key in keep}
        # Forwarding goes first: while it is on, restoring accept_ra would cost the default route.
        for key in sorted(self._originals.keys() - keep, key=_restoring_order):
            value = self._originals.pop(key)
            self._written.pop(key, None)
            self._refused.discard(key)
            if key.interface in (ALL, DEFAULT) or key.interface in host.links:
                with suppress(OSError):  # then it could not be changed in the first place
                    key.path(host).write_text(str(value))


def _restoring_order(key: Sysctl) -> tuple[bool, bool]:
    return key != IPV6_FORWARDING, key.name != "forwarding"
