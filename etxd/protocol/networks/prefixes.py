"""A mapping from prefixes of both families, with longest-prefix match."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

from etxd.protocol.addresses import IPV6, Address, Prefix, is_unicast

Value = TypeVar("Value")


def is_network(prefix: Prefix) -> bool:
    """Whether it is well formed, and holds only addresses that can be routed."""
    prefix = prefix.source or prefix
    if prefix.host_bits < 0 or prefix.address & (1 << prefix.host_bits) - 1:
        return False
    return prefix.length == 0 or (is_unicast(prefix.address) and is_unicast(prefix.last))


class PrefixMap(Generic[Value]):
    def __init__(self, items: Iterable[tuple[Prefix, Value]] = ()) -> None:
        self._items: dict[Prefix, Value] = {}
        self._counts = (Counter[int](), Counter[int]())  # by length, for IPv4 and for IPv6
        self._lengths: list[list[int]] = [[], []]  # those in use, longest first
        self.get = self._items.get
        for prefix, value in items:
            self.put(prefix, value)

    def __contains__(self, prefix: Prefix) -> bool:
        return prefix in self._items

    def __iter__(self) -> Iterator[Prefix]:
        return iter(list(self._items))

    def put(self, prefix: Prefix, value: Value) -> None:
        if prefix not in self._items:
            self._count(prefix, 1)
        self._items[prefix] = value

    def discard(self, prefix: Prefix) -> None:
        if prefix in self._items:
            del self._items[prefix]
            self._count(prefix, -1)

    def match(self, address: Address, longest: int = 128) -> Prefix | None:
        ipv6 = address >= IPV6
        for length in self._lengths[ipv6]:
            shift = (128 if ipv6 else 32) - length
            if length <= longest and (address >> shift << shift, length) in self._items:
                return Prefix(address >> shift << shift, length)
        return None

    def longest(self, ipv6: bool) -> int:
        """The greatest length in a family, or 0."""
        return next(iter(self._lengths[ipv6]), 0)

    def covering(self, prefix: Prefix) -> Prefix | None:
        return self.match(prefix.address, prefix.length)

    def around(self, inner: Prefix) -> Iterator[Prefix]:
        """All that cover it, longest first."""
        found = self.covering(inner)
        while found:
            yield found
            found = self.match(inner.address, found.length - 1)

    def _count(self, prefix: Prefix, step: int) -> None:
        counts = self._counts[prefix.is_ipv6]
        counts[prefix.length] += step
        if counts[prefix.length] <= 1:
            self._lengths[prefix.is_ipv6] = sorted(+counts, reverse=True)
