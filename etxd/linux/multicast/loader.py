"""The multicast table in the kernel: loading it, and reading its counters."""

from collections import Counter
from contextlib import suppress

from etxd.errors import UserError
from etxd.linux.multicast.table import TABLE, GroupTable, removal
from etxd.linux.netfilter import nftables
from etxd.linux.netfilter.nftables import Nftables, NftRefused
from etxd.linux.netfilter.usage import ELEMENT_KEY, PACKETS, Growth
from etxd.linux.system.families import unpack
from etxd.linux.system.netlink import field
from etxd.protocol.addresses import Address

FAMILY, NAME = TABLE.split()
NEEDS = "Linux 5.16 with nft_dup_netdev, nft_fwd_netdev, nft_limit and nft_numgen"


class Loader:
    def __init__(self) -> None:
        self.loaded: GroupTable | None = None
        self._nft = Nftables(NAME)
        self._table = nftables.NftTable(self._nft, FAMILY)
        self._growth: dict[str, Growth] = {}

    def close(self) -> None:
        self._nft.close()

    async def load(self, wanted: GroupTable | None, check: bool) -> None:
        """None removes it. With `check`, put back what another program has changed."""
        loaded = self.loaded
        if wanted is None:
            self.loaded = None
            if self._nft.dump(nftables.GET_TABLE, FAMILY):
                await self._nft.run(removal())
            return
        if loaded and check:
            rules = sum(len(chain.rules) for chain in loaded.chains.values())
            loaded = loaded if len(self._nft.dump(nftables.GET_RULE, FAMILY)) == rules else None
        if loaded == wanted:
            return
        if loaded:
            with suppress(NftRefused):  # a chain may have gone with its device
                await self._nft.run(wanted.script(loaded))
                self.loaded = wanted
                return
        self.loaded, self._growth = None, {}
        try:
            await self._nft.run(wanted.script())
        except NftRefused as refusal:
            raise UserError(
                f"nft refused the multicast table ({refusal.reason}); it needs {NEEDS}"
            ) from None
        self.loaded = wanted

    def read_counts(self, name: str) -> Counter[Address]:
        """Each group's packets since the last reading."""
        growth, counts = self._growth.setdefault(name, Growth()), Counter[Address]()
        growth.start_reading()
        ranges = self.loaded.ranges if self.loaded else ()
        for family in {"ip6" if each.is_ipv6 else "ip" for each in ranges}:
            for element in self._table.elements(f"{name}_{family}"):
                group = unpack(field(element, *ELEMENT_KEY))
                counts[group] = growth.of(group, element, PACKETS)
        return +counts
