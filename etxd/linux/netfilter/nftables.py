"""etxd's nftables tables in the kernel.

The `nft` program loads them. Reading goes by netlink, so that a running daemon starts no process.
"""

import asyncio
import shutil
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from etxd.errors import UserError
from etxd.linux.netfilter.syntax import TABLE, Chain, removal
from etxd.linux.system import netlink
from etxd.linux.system.netlink import attribute, attributes, field

NFT_TIMEOUT_S = 60
KERNEL_REFUSALS = ("Could not process rule", "not permitted", "Netlink")  # in nft's complaints
LEGACY_TABLES = Path("/proc/self/net/ip_tables_names")

# linux/netfilter/nf_tables.h. pyroute2 0.9's nftables module fails on sets, and the few fields
# needed are plain attributes.
NFNLGRP_NFTABLES = 7
GET_TABLE, GET_RULE, GET_ELEMENTS = 0xA01, 0xA07, 0xA0D
NEW_CHAIN, GET_CHAIN, DELETE_CHAIN = 0xA03, 0xA04, 0xA05
NEW_FLOWTABLE, GET_FLOWTABLE = 0xA16, 0xA17
NFTA_TABLE = 1  # the table's name, in every kind of message
NFTA_TABLE_FLAGS = NFTA_SET_NAME = 2
NFTA_ELEMENTS = 3
NFTA_RULE_USERDATA = NFTA_CHAIN_TYPE = 7
CHAIN_HOOK, POSTROUTING = (4, 1), 4  # NFTA_CHAIN_HOOK, and NFTA_HOOK_HOOKNUM inside it
FAMILIES = {"ip": socket.AF_INET, "ip6": socket.AF_INET6, "netdev": 5}
NFGEN = bytes(4)  # the header: a family, 0 for any, and two fields that stay 0


class Contents(Protocol):
    def script(self) -> str: ...

    def chains(self) -> dict[str, Chain]: ...


class NftRefused(UserError):
    def __init__(self, reason: str) -> None:
        self.reason = reason
        advice = "this is a fault in etxd: please report it, with the output of `nft --version`"
        if "Error: " not in reason or any(sign in reason for sign in KERNEL_REFUSALS):
            advice = (
                "it needs a kernel with nf_tables, nft_ct and nft_reject, "
                "and CAP_NET_ADMIN as an ambient capability"
            )
        super().__init__(f"nft refused etxd's table ({reason}); {advice}")


class Nftables:
    """The way to the kernel's nftables, for the tables of one name."""

    def __init__(self, table: str = TABLE) -> None:
        self._table = table
        program = shutil.which("nft")
        if program is None:
            raise UserError("the nft program is not on PATH; install the nftables package")
        self._program = program
        self._reader = netlink.Reader(netlink.NETLINK_NETFILTER)

    def close(self) -> None:
        self._reader.close()

    def dump(self, kind: int, family: str, selector: bytes = b"") -> list[bytes]:
        """The attributes of each object of this kind in etxd's table."""
        request = bytes([FAMILIES[family]]) + NFGEN[1:] + attribute(NFTA_TABLE, _text(self._table))
        messages = self._reader.dump(kind, request + selector)
        return [
            message.payload[len(NFGEN) :] for message in messages if _is_own(message, self._table)
        ]

    def host_has_source_nat(self) -> bool:
        with suppress(OSError):  # only root may read it
            if "nat" in LEGACY_TABLES.read_text().split():
                return True
        chains = self._reader.dump(GET_CHAIN, NFGEN)
        return any([_is_source_nat(chain) for chain in chains])  # noqa: C419 (read to the end)

    def host_has_flowtable(self) -> bool:
        return bool(list(self._reader.dump(GET_FLOWTABLE, NFGEN)))

    async def run(self, script: str) -> None:
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            self._program, "-f", "-", stdin=pipe, stderr=pipe, start_new_session=True
        )
        try:
            _, complaint = await asyncio.wait_for(
                process.communicate(script.encode()), NFT_TIMEOUT_S
            )
        except TimeoutError:
            raise UserError("nft does not finish; see whether `nft list ruleset` works") from None
        finally:
            if process.returncode is None:  # it must not load the table after a stop has removed it
                process.kill()
                await process.wait()
        if process.returncode:
            raise NftRefused(complaint.decode(errors="replace").strip().partition("\n")[0])

    async def remove_all(self) -> None:
        if present := [family for family in FAMILIES if self.dump(GET_TABLE, family)]:
            await self.run("".join(map(removal, present)))


class NftTable:
    """etxd's table of one family."""

    def __init__(self, nft: Nftables, family: str) -> None:
        self._nft, self._family = nft, family
        self._fingerprint: list[bytes] = []
        self._loaded: Contents | None = None

    def is_as(self, wanted: Contents | None) -> bool:
        return wanted == self._loaded and self._read_fingerprint() == self._fingerprint

    async def load(self, wanted: Contents | None) -> int:
        """None removes it. Returns 1 if another program had changed it."""
        tampered = self._loaded is not None and self._read_fingerprint() != self._fingerprint
        await self._nft.run(wanted.script() if wanted else removal(self._family))
        self._loaded, self._fingerprint = wanted, self._read_fingerprint() if wanted else []
        rules = sum(len(chain.rules) for chain in wanted.chains().values()) if wanted else 0
        if wanted and len(self._fingerprint) != 1 + rules:
            self._fingerprint = [b""]  # changed again already: the next pass must not match
        return tampered

    def read_notes(self) -> list[str]:
        """The comments in the table that an earlier daemon left."""
        rules = self._nft.dump(GET_RULE, self._family)
        comments = (field(rule, NFTA_RULE_USERDATA) for rule in rules)
        # User data is a type byte, a length byte and the text with its terminator.
        return [comment[2:-1].decode(errors="replace") for comment in comments if comment]

    def elements(self, name: str) -> Iterator[bytes]:
        selector = attribute(NFTA_SET_NAME, _text(name))
        for body in self._nft.dump(GET_ELEMENTS, self._family, selector):
            yield from (each for _, each in attributes(field(body, NFTA_ELEMENTS)))

    def _read_fingerprint(self) -> list[bytes]:
        tables = self._nft.dump(GET_TABLE, self._family)
        flags = [field(table, NFTA_TABLE_FLAGS) for table in tables]
        return flags + self._nft.dump(GET_RULE, self._family) if tables else []


def matters(message: netlink.NetlinkMessage) -> bool:
    """Whether a notification is about etxd's tables, or about NAT or a flowtable."""
    if message.kind == NEW_FLOWTABLE:
        return True
    return _is_own(message) or (
        message.kind in (NEW_CHAIN, DELETE_CHAIN) and _is_source_nat(message)
    )


def _is_own(message: netlink.NetlinkMessage, table: str = TABLE) -> bool:
    return (NFTA_TABLE, _text(table)) in attributes(message.payload[len(NFGEN) :])


def _is_source_nat(chain: netlink.NetlinkMessage) -> bool:
    body = chain.payload[len(NFGEN) :]
    hook = int.from_bytes(field(body, *CHAIN_HOOK))
    return field(body, NFTA_CHAIN_TYPE) == _text("nat") and hook == POSTROUTING


def _text(value: str) -> bytes:
    return value.encode() + b"\0"
