"""Settings of a Wi-Fi interface that spoil a routed mesh, read through nl80211."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import closing, suppress

from pyroute2.netlink import NETLINK_GENERIC

from etxd.doctor.diagnosis import Diagnosis
from etxd.linux.host.devices import Device
from etxd.linux.links.nl80211 import (
    ATTR_IFINDEX,
    CMD_GET_INTERFACE,
    GENERIC_HEADER_BYTES,
    find_nl80211,
)
from etxd.linux.system import netlink
from etxd.linux.system.netlink import attribute, field

# linux/nl80211.h
CMD_GET_MESH_CONFIG, CMD_GET_POWER_SAVE = 28, 62
ATTR_IFTYPE, ATTR_MESH_CONFIG, ATTR_PS_STATE = 5, 35, 93
IFTYPE_STATION = 2
MESH_FORWARDING, MESH_POWER_MODE = 19, 26
MESH_POWER_ACTIVE = 1


def radio_faults(links: list[Device]) -> Iterator[Diagnosis]:
    if not links or (found := find_nl80211()) is None:
        return
    family, _ = found
    for link in links:
        name, iw = link.name, f"iw dev {shlex.quote(link.name)} set"
        # Until it has joined, an interface reports the defaults, not what it will be given.
        joined = _ask(family, CMD_GET_MESH_CONFIG, link) if link.carrier else b""
        mesh = field(joined, ATTR_MESH_CONFIG)
        if _number(field(mesh, MESH_FORWARDING)):
            yield Diagnosis(
                "mesh-forwarding",
                name,
                f"{name} has 802.11s forwarding on (mesh_fwding=1), so distant nodes pass for "
                "neighbors and etxd cannot choose the path",
                "turn it off on every node",
                f"{iw} mesh_param mesh_fwding=0 mesh_nolearn=1",
            )
        command = None
        if _number(field(mesh, MESH_POWER_MODE)) > MESH_POWER_ACTIVE:
            command = f"{iw} mesh_param mesh_power_mode=active"
        elif _station_saves_power(family, link):
            command = f"{iw} power_save off"
        if command:
            problem = f"{name} saves power, so it delays or misses probes and route requests"
            yield Diagnosis("power-save", name, problem, "keep the radio awake", command)


def _station_saves_power(family: int, link: Device) -> bool:
    """Debian turns the setting on for every type of interface, but only a station obeys it."""
    kind = _number(field(_ask(family, CMD_GET_INTERFACE, link), ATTR_IFTYPE))
    state = _number(field(_ask(family, CMD_GET_POWER_SAVE, link), ATTR_PS_STATE))
    return kind == IFTYPE_STATION and bool(state)


def _ask(family: int, command: int, link: Device) -> bytes:
    """The answer's attributes; none if the interface is not of a kind that has the setting."""
    request = bytes([command]).ljust(GENERIC_HEADER_BYTES, b"\0")
    request += attribute(ATTR_IFINDEX, link.index.to_bytes(4, sys.byteorder))
    with suppress(OSError), closing(netlink.Reader(NETLINK_GENERIC)) as reader:
        return reader.get(family, request).payload[GENERIC_HEADER_BYTES:]
    return b""


def _number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)
