"""The node's name, and the address that it takes for itself and keeps on disk."""

import json
import logging
import random
import socket
from ipaddress import IPv4Address, IPv4Network
from math import inf
from pathlib import Path

from etxd.config.file import Config
from etxd.config.names import clean_name
from etxd.config.settings import AUTO
from etxd.daemon.sequence import MAX_FILE_BYTES, replace_durably
from etxd.linux.host.devices import Device
from etxd.protocol.addresses import Address, Prefix
from etxd.protocol.fleet.claims import Lease, free_address

log = logging.getLogger("etxd")

FILE = "address.json"


def node_name(config: Config) -> str:
    return config.name or clean_name(socket.gethostname().partition(".")[0])


class AddressKeeper:
    """The file also names the hardware, so that a clone gives way before its original does."""

    def __init__(self, config: Config) -> None:
        self._setting, self._path = config.address, config.state_dir / FILE
        self._hardware: list[str] = []
        self.lease: Lease | None = None

    def choose(self, prefix: IPv4Network, links: list[Device]) -> IPv4Address | None:
        if self._setting != AUTO:
            return IPv4Address(self._setting) if self._setting else None
        if self.lease is None or IPv4Address(self.lease.address) not in prefix:
            self._hardware = sorted(link.ethernet.hex(":") for link in links if link.ethernet)
            stored, hardware = _read(self._path)
            if stored and stored in prefix:
                is_own = hardware == self._hardware or any(h in hardware for h in self._hardware)
                self.lease = Lease(int(stored), inf if is_own else 1)
            else:
                self.lease = Lease(free_address(Prefix.of(prefix), (), random.SystemRandom()) or 0)
                log.info("takes the address %s", IPv4Address(self.lease.address))
            self._save(self.lease.address)
        return IPv4Address(self.lease.address)

    def move(self, address: Address) -> None:
        self.lease = Lease(address)
        self._save(address)

    def _save(self, address: Address) -> None:
        state = {"version": 1, "address": str(IPv4Address(address)), "hardware": self._hardware}
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            replace_durably(self._path, json.dumps(state) + "\n")
        except OSError as error:
            log.warning(
                "cannot save the address in %s: %s; the next start will take another",
                self._path,
                error.strerror,
            )


def _read(path: Path) -> tuple[IPv4Address | None, list[str]]:
    try:
        with path.open("rb") as file:
            match json.loads(file.read(MAX_FILE_BYTES)):
                case {"version": 1, "address": str(address), "hardware": list(hardware)}:
                    return IPv4Address(address), hardware
    except OSError:  # if it is more than absent, saving will say so
        return None, []
    except (ValueError, RecursionError):
        pass
    log.warning("%s is damaged; starting without it", path)
    return None, []
