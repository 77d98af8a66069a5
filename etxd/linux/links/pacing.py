"""The queue that spaces out unreserved traffic on a radio that carries a reservation.

nftables puts that traffic in the one class of an HTB, whose leaf is a token bucket. HTB passes all
else straight on. nftables' own `limit` would not do: it fails a local sender with EPERM, and either
allows a second's burst, or counts the 64 kB that TCP hands over at once as one packet.
"""

import logging
import struct
from collections.abc import Mapping
from contextlib import suppress
from math import isclose
from typing import NamedTuple, Self

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL
from pyroute2.netlink.rtnl import RTM_DELQDISC, RTM_GETQDISC, RTM_NEWQDISC, RTM_NEWTCLASS

from etxd.linux.host.devices import Device, Host
from etxd.linux.system import netlink
from etxd.linux.system.netlink import attribute, number_attribute

log = logging.getLogger("etxd")

ETHERNET_BYTES, FRAME_BYTES = 14, 1514
OVERHEAD_BYTES = 1000  # gaps and acknowledgement: 40% of a full frame's time, whatever its size
BURST_S = 0.001  # or one frame: a timer for each frame would not keep up with a fast radio
QUEUE_S, LEAST_QUEUE_FRAMES = 0.1, 10
NEWS = 0.1  # a smaller change of rate is not passed to the kernel

ROOT, CLASS, LEAF = 0x654_0000, 0x654_0001, 0x655_0000

# linux/rtnetlink.h and linux/pkt_sched.h
TCMSG = struct.Struct("=4xiIII")  # interface, handle, parent, info
RATE = struct.Struct("=xBH4xI")  # link layer, overhead, bytes a second
TC_H_ROOT, NO_LIMIT, ETHERNET, HTB_VERSION = 0xFFFF_FFFF, 0xFFFF_FFFF, 1, 3
TCA_KIND, TCA_OPTIONS = 1, 2
TCA_HTB_PARMS, TCA_HTB_INIT = 1, 2
TCA_TBF_PARMS, TCA_TBF_BURST = 1, 6
TBF = struct.Struct("=12s12xI8x")  # rate, queue
HTB_ROOT = struct.pack("=II12x", HTB_VERSION, 1)  # with no default class
# Rate and ceiling, a second's burst of each in ticks of 64 ns, and a quantum.
HTB_OPEN_CLASS = 2 * RATE.pack(ETHERNET, 0, NO_LIMIT) + struct.pack("=3I8x", *[1 << 24] * 3)


class Bucket(NamedTuple):
    bytes_per_s: int  # with each packet's overhead
    burst_bytes: int
    queue_bytes: int

    @classmethod
    def of(cls, rate_bps: int, frame_bytes: int = FRAME_BYTES) -> Self:
        """Full frames pass at `rate_bps`, and smaller ones take as much air."""
        rate = rate_bps / 8
        return cls(
            min(max(round(rate * (1 + OVERHEAD_BYTES / FRAME_BYTES)), 1), NO_LIMIT),
            max(round(rate * BURST_S), frame_bytes),
            max(round(rate * QUEUE_S), LEAST_QUEUE_FRAMES * frame_bytes),
        )

    def duration_s(self, size: int) -> float:
        return (size + OVERHEAD_BYTES) / self.bytes_per_s


class Pacer:
    def __init__(self, commands: netlink.Commands) -> None:
        self._commands = commands
        self._wanted: Mapping[str, int] = {}
        self._is_clean = False  # a killed daemon may have left a queue
        self._warned: set[str] = set()
        self.paced: tuple[int, ...] = ()  # the interfaces that have the queue

    def want(self, paces: Mapping[str, int]) -> bool:
        """Bit/s by interface. Returns whether that is news: a radio's rate wavers all the time."""
        old = self._wanted
        if old.keys() == paces.keys() and all(isclose(old[n], paces[n], rel_tol=NEWS) for n in old):
            return False
        self._wanted = paces
        return True

    def reconcile(self, host: Host) -> None:
        if self._is_clean and not self._wanted:
            return
        present, paced = _interfaces_with_queue(), []
        for link in host.links.values():
            if link.name in self._wanted:
                try:
                    self._install(link, link.index in present)
                    paced.append(link.index)
                except OSError as error:
                    self._warn(link.name, error)
        self.paced, self._is_clean = tuple(paced), False
        for index in _interfaces_with_queue().difference(paced):
            self._commands.request(RTM_DELQDISC, TCMSG.pack(index, ROOT, TC_H_ROOT, 0))
        self._is_clean = not paced

    def _install(self, link: Device, has_root: bool) -> None:
        def put(kind: int, handle: int, parent: int, name: bytes, options: bytes) -> None:
            body = attribute(TCA_KIND, name + b"\0") + attribute(TCA_OPTIONS, options)
            # Only the kernel's default gives way to an exclusive request, and it comes back after.
            flags = NLM_F_CREATE | (NLM_F_EXCL if handle == ROOT else 0)
            self._commands.request(kind, TCMSG.pack(link.index, handle, parent, 0) + body, flags)

        if not has_root:
            put(RTM_NEWQDISC, ROOT, TC_H_ROOT, b"htb", attribute(TCA_HTB_INIT, HTB_ROOT))
        put(RTM_NEWTCLASS, CLASS, ROOT, b"htb", attribute(TCA_HTB_PARMS, HTB_OPEN_CLASS))
        bucket = Bucket.of(self._wanted[link.name], link.mtu + ETHERNET_BYTES)
        rate = RATE.pack(ETHERNET, OVERHEAD_BYTES, bucket.bytes_per_s)
        options = attribute(TCA_TBF_PARMS, TBF.pack(rate, bucket.queue_bytes))
        options += number_attribute(TCA_TBF_BURST, bucket.burst_bytes)
        put(RTM_NEWQDISC, LEAF, CLASS, b"tbf", options)

    def _warn(self, name: str, error: OSError) -> None:
        if name not in self._warned:
            self._warned.add(name)
            cause = f"the kernel refused an htb and a tbf qdisc ({error.strerror})"
            log.warning(
                "other traffic on %s is not paced, and may collide with reserved flows: %s",
                name,
                "it has a qdisc of your own" if isinstance(error, FileExistsError) else cause,
            )


def _interfaces_with_queue() -> set[int]:
    found = set()
    with suppress(OSError):  # a kernel without traffic control
        for message in netlink.dump(RTM_GETQDISC, TCMSG.pack(0, 0, 0, 0)):
            index, handle, parent, _ = TCMSG.unpack_from(message.payload)
            if (handle, parent) == (ROOT, TC_H_ROOT):
                found.add(index)
    return found
