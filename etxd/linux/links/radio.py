"""What a Wi-Fi driver knows of the neighbours, through nl80211: who has gone, and bit rates.

The few fields needed are read as plain attributes: pyroute2's decoder is too slow to poll with.
"""

import asyncio
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, NETLINK_GENERIC

from etxd.linux.system import netlink
from etxd.linux.system.netlink import attribute, attributes, field
from etxd.protocol.addresses import Link, parse_address

# linux/genetlink.h
GENERIC_HEADER_BYTES = 4  # command, version, padding
FAMILY_ID, FAMILY_NAME, FAMILY_GROUPS = 1, 2, 7
GROUP_NAME, GROUP_ID = 1, 2
# linux/nl80211.h
CMD_GET_INTERFACE, CMD_GET_STATION, CMD_DEL_STATION = 5, 17, 20
ATTR_IFINDEX, ATTR_MAC, ATTR_STA_INFO = 3, 6, 21
STA_TX_BITRATE, STA_TX_PACKETS, STA_TX_RETRIES, STA_TX_FAILED = 8, 10, 11, 12
RATE_BITRATE32 = 5
BITRATE_UNIT_BPS = 100_000
ARP_TABLE = Path("/proc/self/net/arp")

# The driver announces a station that leaves. Failures it only counts, so they are polled for.
BUSY_POLL_S = 0.1  # while unicast frames are being sent
IDLE_POLL_S = 2.0


@dataclass
class _Station:
    sent: int
    retries: int
    failed: int
    links: tuple[Link, ...] = ()  # kept, since ARP forgets a neighbour that has stopped answering

    def has_lost_frames_since(self, last: "_Station") -> bool:
        """MediaTek's drivers count each retry as a failure too."""
        return 0 < self.failed - last.failed != self.retries - last.retries


class RadioWatch:
    """Calls `failed` for a neighbour that left or lost a frame, and `rated` with its bit/s.

    `failed` is only a hint to check the link: a frame may have been lost to collisions.
    Only neighbours that have exchanged unicast with this node are known: ARP names them.
    """

    def __init__(
        self, failed: Callable[[Link], None], rated: Callable[[Link, int], None] | None = None
    ) -> None:
        self._failed, self._rated = failed, rated
        self._interfaces: dict[str, int] = {}
        self._radios: dict[int, str] = {}
        self._stations: dict[tuple[str, str], _Station] = {}  # by interface and MAC address
        self._family = 0
        self._monitor: netlink.Monitor | None = None
        self._timer: asyncio.TimerHandle | None = None

    def set_interfaces(self, interfaces: Mapping[str, int]) -> None:
        """The mesh's interfaces and their indexes. Those that are not radios are ignored."""
        if interfaces == self._interfaces:
            return
        self.close()
        self._interfaces = dict(interfaces)
        with suppress(OSError):  # without the driver's word, probes still find every break
            self._start()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._monitor:
            self._monitor.close()
        self._timer = self._monitor = None
        self._interfaces, self._radios, self._stations = {}, {}, {}

    def _start(self) -> None:
        if (family := find_nl80211()) is None:
            return
        self._family, events_group = family
        wireless = wireless_indexes()
        self._radios = {
            index: name for name, index in self._interfaces.items() if index in wireless
        }
        if self._radios:
            self._monitor = netlink.Monitor(
                NETLINK_GENERIC, [events_group], self._note_event, lambda: None
            )
            self._timer = asyncio.get_running_loop().call_later(0, self._poll)

    def _note_event(self, message: netlink.NetlinkMessage) -> bool:
        if message.payload[0] == CMD_DEL_STATION:
            event = message.payload[GENERIC_HEADER_BYTES:]
            if name := self._radios.get(_number(event, ATTR_IFINDEX)):
                key = (name, field(event, ATTR_MAC).hex(":"))
                station = self._stations.pop(key, None)
                for link in _links_by_station().get(key) or (station.links if station else ()):
                    self._failed(link)
        return False

    def _poll(self) -> None:
        before = {key: station.sent for key, station in self._stations.items()}
        failing: list[Link] = []
        with suppress(OSError):  # the interface is going, and the daemon will hear of that
            failing = self._read_stations()
        busy = any(before.get(key) != station.sent for key, station in self._stations.items())
        delay_s = BUSY_POLL_S if busy else IDLE_POLL_S
        self._timer = asyncio.get_running_loop().call_later(delay_s, self._poll)
        for link in failing:
            self._failed(link)

    def _read_stations(self) -> list[Link]:
        """Returns the links on which frames have failed since the last poll."""
        links, present, failing = _links_by_station(), {}, list[Link]()
        for index, name in self._radios.items():
            radio = attribute(ATTR_IFINDEX, index.to_bytes(4, sys.byteorder))
            for found in _dump(self._family, CMD_GET_STATION, radio):
                key = (name, field(found, ATTR_MAC).hex(":"))
                if key not in links and key not in self._stations:
                    continue
                info = field(found, ATTR_STA_INFO)
                counts = [_number(info, n) for n in (STA_TX_PACKETS, STA_TX_RETRIES, STA_TX_FAILED)]
                station = present[key] = _Station(counts[0], counts[1], counts[2])
                last = self._stations.get(key, station)
                station.links = links.get(key, last.links)
                if station.has_lost_frames_since(last):
                    failing += station.links
                self._report_rate(station, info)
        self._stations = present
        return failing

    def _report_rate(self, station: _Station, info: bytes) -> None:
        if self._rated and (units := _number(info, STA_TX_BITRATE, RATE_BITRATE32)):
            for link in station.links:
                self._rated(link, units * BITRATE_UNIT_BPS)


def wireless_indexes() -> frozenset[int]:
    with suppress(OSError):
        if family := find_nl80211():
            radios = _dump(family[0], CMD_GET_INTERFACE)
            return frozenset(_number(radio, ATTR_IFINDEX) for radio in radios)
    return frozenset()


def _dump(family: int, command: int, selector: bytes = b"") -> Iterator[bytes]:
    """The attributes of each answer."""
    request = bytes([command]).ljust(GENERIC_HEADER_BYTES, b"\0") + selector
    with closing(netlink.Reader(NETLINK_GENERIC)) as reader:
        for message in reader.dump(family, request):
            yield message.payload[GENERIC_HEADER_BYTES:]


def _number(data: bytes, *path: int) -> int:
    """0 where the driver gives none."""
    return int.from_bytes(field(data, *path), sys.byteorder)


def find_nl80211() -> tuple[int, int] | None:
    """Its family's number and its group for stations' events. Asking by name would load it."""
    for family in _dump(GENL_ID_CTRL, CTRL_CMD_GETFAMILY):
        if field(family, FAMILY_NAME) == b"nl80211\0":
            for _, group in attributes(field(family, FAMILY_GROUPS)):
                if field(group, GROUP_NAME) == b"mlme\0":
                    return _number(family, FAMILY_ID), _number(group, GROUP_ID)
    return None


def _links_by_station() -> dict[tuple[str, str], tuple[Link, ...]]:
    links: dict[tuple[str, str], tuple[Link, ...]] = {}
    with suppress(OSError, ValueError):
        for line in ARP_TABLE.read_text(errors="replace").splitlines()[1:]:
            address, _, _, mac, *_, interface = line.split()
            link = Link(interface, parse_address(address))
            links[interface, mac] = (*links.get((interface, mac), ()), link)
    return links
