"""The kernel settings that a mesh node needs, and their earlier values."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from etxd.errors import UserError
from etxd.linux.host import Host

log = logging.getLogger("etxd")

ROOT = Path("/proc/sys/net/ipv4")
ALL = 0  # stands for an interface index in conf/all
STRICT, LOOSE = 1, 2  # values of rp_filter

# ARP's defaults, three tries a second apart, would stall the first packet on a lossy link and now
# and then declare a working neighbour dead. These try forty times in half the time.
ARP_RETRY_MS = 40
ARP_TRIES = 40


class Key(NamedTuple):
    """A sysctl of one interface. The index, unlike the name, tells a new device from the old."""

    interface: int
    group: str
    name: str

    def path(self, host: Host) -> Path:
        device = "all" if self.interface == ALL else host.links[self.interface].name
        return ROOT / self.group / device / self.name


class Change(NamedTuple):
    key: Key
    value: int
    required: bool


def _read(key: Key, host: Host) -> int:
    return int(key.path(host).read_text())


def _mesh_settings(index: int, host: Host) -> Iterable[Change]:
    def conf(name: str, value: int, required: bool = True, on: int = index) -> Change:
        return Change(Key(on, "conf", name), value, required)

    def current(name: str, on: int) -> int:
        return _read(Key(on, "conf", name), host)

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
    yield Change(Key(index, "neigh", "retrans_time_ms"), ARP_RETRY_MS, required=False)
    yield Change(Key(index, "neigh", "mcast_solicit"), ARP_TRIES, required=False)
    yield Change(Key(index, "neigh", "ucast_solicit"), ARP_TRIES, required=False)


def wanted_settings(host: Host, mesh: Iterable[int], uplinks: Iterable[int]) -> list[Change]:
    wanted = [Change(Key(index, "conf", "forwarding"), 1, required=True) for index in uplinks]
    for index in mesh:
        with suppress(FileNotFoundError):  # the interface has just gone
            wanted += list(_mesh_settings(index, host))
    return wanted


class Sysctls:
    """Changes settings in two steps, so that `notes` can be made safe in between."""

    def __init__(self, notes: Iterable[str]) -> None:
        self._originals: dict[Key, int] = {}
        self._written: dict[Key, int] = {}
        self._refused: set[Key] = set()
        for note in notes:
            match note.split():
                case ["sysctl", index, "conf" | "neigh" as group, name, "was", value] if (
                    index.isdecimal() and name.isidentifier() and value.isdecimal()
                ):
                    self._originals[Key(int(index), group, name)] = int(value)

    @property
    def notes(self) -> list[str]:
        """The earlier values, in a form from which the next daemon can restore them."""
        return [
            f"sysctl {key.interface} {key.group} {key.name} was {value}"
            for key, value in sorted(self._originals.items())
        ]

    def prepare(self, host: Host, wanted: list[Change]) -> list[Change]:
        """Restore what is no longer wanted, note present values, and return what has to change."""
        self.restore(host, keep={change.key for change in wanted})
        changes = {}
        for change in wanted:
            with suppress(FileNotFoundError):
                if (value := _read(change.key, host)) != change.value:
                    self._originals.setdefault(change.key, value)
                    changes[change.key] = change
        return list(changes.values())

    def apply(self, host: Host, changes: list[Change]) -> int:
        """Returns how many of the settings another program had undone."""
        tampered = 0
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

    def _report(self, key: Key, what: str, required: bool) -> None:
        if required:
            raise UserError(f"cannot set {what}; set it beforehand, or let etxd write to {ROOT}")
        if key not in self._refused:
            self._refused.add(key)
            log.debug("carrying on without setting %s", what)

    def restore(self, host: Host, keep: Iterable[Key] = ()) -> None:
        for key in self._originals.keys() - keep:
            value = self._originals.pop(key)
            self._written.pop(key, None)
            self._refused.discard(key)
            if key.interface == ALL or key.interface in host.links:
                with suppress(OSError):  # then it could not be changed in the first place
                    key.path(host).write_text(str(value))
