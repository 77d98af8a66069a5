"""What a user's metric may know of the host: how long its queue is, and how full its battery."""

import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from statistics import fmean

from pyroute2.netlink.rtnl import RTM_GETQDISC

from etxd.linux.links import nl80211
from etxd.linux.system import netlink

POWER_SUPPLIES = Path("/sys/class/power_supply")
# linux/rtnetlink.h, linux/pkt_sched.h and linux/gen_stats.h
TC_MESSAGE = struct.Struct("=4xiIII")  # device, handle, parent, info
TC_H_ROOT = 0xFFFFFFFF
TCA_KIND, TCA_STATS2, TCA_STATS_QUEUE = 1, 7, 3


def queued_packets(devices: Collection[int], radios: Collection[int] = ()) -> int | None:
    """In the devices' queueing disciplines and the radios' queues. None if there are none."""
    counts: list[int] = []
    with suppress(OSError):
        counts += _in_disciplines({*devices, *radios})
        if radios and (found := nl80211.find_nl80211()):
            for index in radios:
                counts += nl80211.backlogs(found[0], index)
    return sum(counts) if counts else None


def battery_share(supplies: Path = POWER_SUPPLIES) -> float | None:
    """The mean over the host's batteries. None if it has none that tells."""
    shares = []
    for supply in supplies.glob("*"):
        with suppress(OSError, ValueError, KeyError):
            lines = (supply / "uevent").read_text().splitlines()
            facts = dict(line.removeprefix("POWER_SUPPLY_").split("=", 1) for line in lines)
            # A mouse's battery has the scope Device.
            if facts.get("SCOPE") != "Device" and facts.get("PRESENT") != "0":
                shares.append(min(max(int(facts["CAPACITY"]) / 100, 0), 1))
    return fmean(shares) if shares else None


def _in_disciplines(devices: Collection[int]) -> Iterator[int]:
    for message in netlink.dump(RTM_GETQDISC, bytes(TC_MESSAGE.size)):
        device, _, parent, _ = TC_MESSAGE.unpack_from(message.payload)
        found = message.payload[TC_MESSAGE.size :]
        if (
            device in devices
            and parent == TC_H_ROOT
            and netlink.field(found, TCA_KIND) != b"noqueue\0"
        ):
            yield netlink.number(netlink.field(found, TCA_STATS2, TCA_STATS_QUEUE)[:4])
