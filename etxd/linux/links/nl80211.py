"""Questions to Wi-Fi drivers.

The few fields needed are read as plain attributes: pyroute2's decoder is too slow to poll with.
"""

import sys
from collections.abc import Iterator
from contextlib import closing, suppress

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, NETLINK_GENERIC

from etxd.linux.links.stations import Reading
from etxd.linux.system import netlink
from etxd.linux.system.netlink import attributes, field, number, number_attribute
from etxd.protocol.link.stations import StationReport

# linux/genetlink.h
GENERIC_HEADER_BYTES = 4  # command, version, padding
FAMILY_ID, FAMILY_NAME, FAMILY_GROUPS = 1, 2, 7
GROUP_NAME, GROUP_ID = 1, 2
# linux/nl80211.h
CMD_GET_INTERFACE, CMD_GET_STATION, CMD_DEL_STATION, CMD_GET_SURVEY = 5, 17, 20, 50
ATTR_IFINDEX, ATTR_MAC, ATTR_STA_INFO, ATTR_SURVEY_INFO = 3, 6, 21, 84
STA_SIGNAL, STA_TX_BITRATE, STA_TX_PACKETS, STA_TX_RETRIES, STA_TX_FAILED = 7, 8, 10, 11, 12
STA_SIGNAL_AVG, STA_EXPECTED_THROUGHPUT = 13, 27
SURVEY_IN_USE, SURVEY_TIME, SURVEY_TIME_BUSY = 3, 4, 5
RATE_BITRATE32 = 5
STA_TID_STATS, TID_TXQ_STATS, TXQ_BACKLOG_PACKETS = 31, 6, 2
BITRATE_UNIT_BPS, THROUGHPUT_UNIT_BPS = 100_000, 1000


def find_nl80211() -> tuple[int, int] | None:
    """Its family's number and its group for stations' events. Asking by name would load it."""
    for family in _dump(GENL_ID_CTRL, CTRL_CMD_GETFAMILY):
        if field(family, FAMILY_NAME) == b"nl80211\0":
            for _, group in attributes(field(family, FAMILY_GROUPS)):
                if field(group, GROUP_NAME) == b"mlme\0":
                    return number(field(family, FAMILY_ID)), number(field(group, GROUP_ID))
    return None


def wireless_indexes() -> frozenset[int]:
    with suppress(OSError):
        if family := find_nl80211():
            radios = _dump(family[0], CMD_GET_INTERFACE)
            return frozenset(number(field(radio, ATTR_IFINDEX)) for radio in radios)
    return frozenset()


def read_radio(family: int, index: int) -> Reading[str]:
    """By hardware address. It can take seconds, since some drivers ask their firmware."""
    radio = number_attribute(ATTR_IFINDEX, index)
    stations = {
        field(found, ATTR_MAC).hex(":"): _report(dict(attributes(field(found, ATTR_STA_INFO))))
        for found in _dump(family, CMD_GET_STATION, radio)
    }
    survey_ms = None
    with suppress(OSError):  # not every driver keeps a survey
        for found in _dump(family, CMD_GET_SURVEY, radio):
            info = dict(attributes(field(found, ATTR_SURVEY_INFO)))
            if {SURVEY_IN_USE, SURVEY_TIME, SURVEY_TIME_BUSY} <= info.keys():
                survey_ms = number(info[SURVEY_TIME]), number(info[SURVEY_TIME_BUSY])
    return Reading(stations, survey_ms)


def backlogs(family: int, index: int) -> Iterator[int]:
    """The frames that wait in mac80211's queue for each station and class of traffic."""
    for found in _dump(family, CMD_GET_STATION, number_attribute(ATTR_IFINDEX, index)):
        for _, figures in attributes(field(found, ATTR_STA_INFO, STA_TID_STATS)):
            if packets := field(figures, TID_TXQ_STATS, TXQ_BACKLOG_PACKETS):
                yield number(packets)


def station_that_left(message: netlink.NetlinkMessage) -> tuple[int, str] | None:
    """Its radio's index and its hardware address, if that is what the event tells."""
    if message.payload[0] != CMD_DEL_STATION:
        return None
    event = message.payload[GENERIC_HEADER_BYTES:]
    return number(field(event, ATTR_IFINDEX)), field(event, ATTR_MAC).hex(":")


def _report(info: dict[int, bytes]) -> StationReport:
    bit_rate = number(field(info.get(STA_TX_BITRATE, b""), RATE_BITRATE32))
    throughput = number(info.get(STA_EXPECTED_THROUGHPUT, b""))
    signal = info.get(STA_SIGNAL_AVG) or info.get(STA_SIGNAL, b"")
    return StationReport(
        sent=number(info.get(STA_TX_PACKETS, b"")),
        retries=number(info.get(STA_TX_RETRIES, b"")),
        failed=number(info[STA_TX_FAILED]) if STA_TX_FAILED in info else None,
        bit_rate_bps=bit_rate * BITRATE_UNIT_BPS or None,
        throughput_bps=throughput * THROUGHPUT_UNIT_BPS or None,
        signal_dbm=int.from_bytes(signal, sys.byteorder, signed=True) or None,
    )


def _dump(family: int, command: int, selector: bytes = b"") -> Iterator[bytes]:
    """The attributes of each answer."""
    request = bytes([command]).ljust(GENERIC_HEADER_BYTES, b"\0") + selector
    with closing(netlink.Reader(NETLINK_GENERIC)) as reader:
        for message in reader.dump(family, request):
            yield message.payload[GENERIC_HEADER_BYTES:]
