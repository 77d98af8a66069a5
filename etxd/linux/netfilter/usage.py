"""What the data packets have been doing, as etxd's nftables tables recorded it.

A reading costs in proportion to the addresses in use, however many routes there are.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import NamedTuple

from etxd.linux.netfilter import ruleset
from etxd.linux.netfilter.nftables import NftTable
from etxd.linux.netfilter.ruleset import Ruleset
from etxd.linux.system.families import unpack
from etxd.linux.system.netlink import field, number
from etxd.protocol.addresses import Address, Flow

ELEMENT_KEY = (1, 1)  # NFTA_SET_ELEM_KEY, and NFTA_DATA_VALUE inside it
ELEMENT_COUNTER = (7, 2)  # NFTA_SET_ELEM_EXPR, and NFTA_EXPR_DATA inside it
BYTES, PACKETS = 1, 2


class Usage(NamedTuple):
    """The addresses in the data packets of the last second. Destinations have packet counts."""

    sent_to: Counter[Address]  # of packets that entered the mesh at this node
    relayed_to: Counter[Address]
    heard_from: set[Address]
    delivered_from: set[Address]  # of packets that left the mesh at this node


class ByteCounts(NamedTuple):
    """Bytes since the last reading. A metered flow's are not among those of its destination."""

    routed: Counter[Address]
    flows: Counter[Flow]


class Growth:
    """Turns the running totals of a set's elements into what each has gained."""

    def __init__(self) -> None:
        self._before: dict[Hashable, int] = {}
        self._now: dict[Hashable, int] = {}

    def start_reading(self) -> None:
        self._before, self._now = self._now, {}

    def of(self, key: Hashable, element: bytes, unit: int) -> int:
        total = self._now[key] = int.from_bytes(field(element, *ELEMENT_COUNTER, unit))
        before = self._before.get(key, 0)
        return total - before if total >= before else total  # else it expired and came back


class TrafficTable:
    """The table of one IP family."""

    def __init__(self, table: NftTable) -> None:
        self._table = table
        self._ruleset: Ruleset | None = None  # None also while it is being replaced
        self._packets, self._bytes = Growth(), Growth()
        self._load = ByteCounts(Counter(), Counter())

    async def reconcile(self, wanted: Ruleset | None) -> int:
        """Load the table if it is not as wanted. Returns 1 if another program had changed it."""
        tampered = 0
        if not self._table.is_as(wanted):
            with suppress(OSError):
                self._count_bytes()  # the counts go with the old table
            self._ruleset = None
            tampered = await self._table.load(wanted)
            self._packets, self._bytes = Growth(), Growth()
        self._ruleset = wanted
        return tampered

    def add_usage(self, usage: Usage) -> None:
        if self._ruleset is None:
            return
        self._packets.start_reading()
        for element in self._table.elements(ruleset.RELAYED):
            key = field(element, *ELEMENT_KEY)
            half = len(key) // 2
            usage.heard_from.add(unpack(key[:half]))
            usage.relayed_to[unpack(key[half:])] += self._count_packets(key, element)
        destinations = {ruleset.SENT_TO: usage.sent_to, ruleset.FORWARDED_TO: usage.relayed_to}
        sources = {
            ruleset.DELIVERED_FROM: usage.delivered_from,
            ruleset.CAME_FROM: usage.heard_from,
        }
        in_use = {_number_key(element) for element in self._table.elements(ruleset.PARTS_IN_USE)}
        for name, part in (each for n, each in enumerate(ruleset.USE_PARTS) if n in in_use):
            for address, element in self._read(name + part):
                if name in sources:
                    sources[name].add(address)
                else:
                    destinations[name][address] += self._count_packets((name, address), element)
        usage.heard_from.update(usage.delivered_from)

    def _count_packets(self, key: Hashable, element: bytes) -> int:
        """It is in the set, so it saw a packet, even if its count began again and is the same."""
        return self._packets.of(key, element, PACKETS) or 1

    def add_load(self, load: ByteCounts) -> None:
        self._count_bytes()
        load.routed.update(+self._load.routed)
        load.flows.update(+self._load.flows)
        self._load = ByteCounts(Counter(), Counter())

    def _count_bytes(self) -> None:
        if self._ruleset is None or self._ruleset.metered is None:
            return
        flows = dict(enumerate(self._ruleset.metered))
        routed = [
            each for part in self._ruleset.parts for each in self._read(ruleset.BYTES_TO + part)
        ]
        metered = list(self._table.elements(ruleset.BYTES_OF_FLOW))
        self._bytes.start_reading()
        for address, element in routed:
            self._load.routed[address] += self._bytes.of(address, element, BYTES)
        for element in metered:
            if flow := flows.get(_number_key(element)):
                self._load.flows[flow] += self._bytes.of(flow, element, BYTES)

    def _read(self, name: str) -> Iterator[tuple[Address, bytes]]:
        for element in self._table.elements(name):
            yield unpack(field(element, *ELEMENT_KEY)), element


def _number_key(element: bytes) -> int:
    return number(field(element, *ELEMENT_KEY))
