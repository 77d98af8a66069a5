"""Keeps the router told of what each radio's driver knows. A slow driver holds nothing else up."""

import asyncio
import logging
import socket
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

from pyroute2.netlink import NETLINK_GENERIC

from etxd.linux.links import nl80211
from etxd.linux.links.arp import Confirmer
from etxd.linux.links.station_file import read_station_file
from etxd.linux.links.stations import Feed, Reading
from etxd.linux.system import netlink
from etxd.linux.system.sockets import PACKET_TYPE, filter_packets
from etxd.protocol.addresses import Address, Link
from etxd.protocol.link.stations import StationReport
from etxd.protocol.wire.messages import PORT

log = logging.getLogger("etxd")

ETH_P_IP = 0x0800
MAX_NAMES = 4096
BROADCASTS_PER_POLL = 256
HEADERS_BYTES = 20 + 4  # IPv4, and UDP's ports


class Radios(NamedTuple):
    """Where the figures for one mesh interface come from."""

    indexes: tuple[int, ...] = ()  # Wi-Fi devices: itself, or those under a bridge or VLAN
    file: Path | None = None


class Listener(Protocol):
    def station_left(self, link: Link) -> None: ...

    def radio_read(
        self, interface: str, stations: Mapping[Link, StationReport], busy: float | None
    ) -> None: ...


class _Names:
    """Which neighbour has which hardware address, from its routing broadcasts.

    ARP would know only those that have exchanged unicast, and forgets one that stops answering.
    """

    def __init__(self) -> None:
        self.links: dict[tuple[str, str], Link] = {}  # by interface and hardware address
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        self.socket = socket.socket(socket.AF_PACKET, kind, socket.htons(ETH_P_IP))
        filter_packets(self.socket, PACKET_TYPE, socket.PACKET_BROADCAST, keep=True)

    def hardware_of(self, interface: str, stations: Container[str]) -> dict[Address, str]:
        """Of two stations with one address, the one heard last."""
        return {
            link.address: mac
            for (name, mac), link in self.links.items()
            if name == interface and mac in stations
        }

    def learn(self) -> None:
        with suppress(OSError):  # nothing more to read
            for _ in range(BROADCASTS_PER_POLL):
                packet, (interface, *_, mac) = self.socket.recvfrom(HEADERS_BYTES)
                if packet[22:] == PORT.to_bytes(2) and packet[9] == socket.IPPROTO_UDP:
                    key = interface, mac.hex(":")
                    self.links.pop(key, None)
                    self.links[key] = Link(interface, int.from_bytes(packet[12:16]))
                    if len(self.links) > MAX_NAMES:
                        del self.links[next(iter(self.links))]


class RadioWatch:
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._interfaces: dict[str, Radios] = {}
        self._names: _Names | None = None
        self._monitor: netlink.Monitor | None = None
        self._tasks: list[asyncio.Task[None]] = []

    def set_interfaces(self, interfaces: Mapping[str, Radios]) -> None:
        radios = {name: each for name, each in interfaces.items() if any(each)}
        if radios == self._interfaces:
            return
        self._stop_polling()
        self._interfaces = radios
        try:
            self._start()
        except OSError as error:  # without the driver's word, probes still find every break
            log.warning("cannot follow the radios' drivers: %s", error.strerror)

    def close(self) -> None:
        self._stop_polling()
        if self._names:
            self._names.socket.close()
        self._interfaces, self._names = {}, None

    def _stop_polling(self) -> None:
        while self._tasks:
            self._tasks.pop().cancel()
        if self._monitor:
            self._monitor.close()
        self._monitor = None

    def _start(self) -> None:
        if not self._interfaces:
            return
        names = self._names = self._names or _Names()
        readers = [
            (name, partial(read_station_file, radios.file))
            for name, radios in self._interfaces.items()
            if radios.file
        ]
        wifi = [(name, n) for name, radios in self._interfaces.items() for n in radios.indexes]
        if wifi and (found := nl80211.find_nl80211()):
            family, events = found
            readers += [(name, partial(nl80211.read_radio, family, index)) for name, index in wifi]
            on_event = partial(self._note_event, names)
            self._monitor = netlink.Monitor(NETLINK_GENERIC, [events], on_event, lambda: None)
        for name, read in readers:
            self._tasks.append(asyncio.create_task(self._poll(names, name, read)))
            self._tasks[-1].add_done_callback(lambda task: task.cancelled() or task.result())

    def _note_event(self, names: _Names, message: netlink.NetlinkMessage) -> bool:
        if left := nl80211.station_that_left(message):
            index, mac = left
            names.learn()
            for name, radios in self._interfaces.items():
                if index in radios.indexes and (link := names.links.get((name, mac))):
                    self._listener.station_left(link)
        return False

    async def _poll(self, names: _Names, name: str, read: Callable[[], Reading[str]]) -> None:
        feed, loop, complained = Feed[str](), asyncio.get_running_loop(), False
        confirmer = Confirmer(name)
        while True:
            try:
                reading = await asyncio.to_thread(read)
            except (OSError, ValueError) as error:
                if not complained:
                    log.warning("cannot read the stations of %s: %s", name, error)
                complained = True
            else:
                names.learn()
                confirmer.confirm(loop.time(), names.hardware_of(name, reading.stations))
                stations = {
                    link: report
                    for mac, report in feed.stations(loop.time(), reading).items()
                    if (link := names.links.get((name, mac)))
                }
                self._listener.radio_read(name, stations, feed.busy_share(reading))
            await asyncio.sleep(feed.next_poll_s)
