"""etxd's nftables table in the kernel.

The `nft` program loads it. Reading goes by netlink, so that a running daemon starts no process.
"""

import asyncio
import shutil
import socket
import struct
import sys
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from etxd.errors import UserError
from etxd.linux import netlink
from etxd.linux.netlink import attribute, attributes, field
from etxd.linux.ruleset import BYTES_OF_FLOW, BYTES_TO, RELAYED, REMOVE, TABLE, USE_SETS, Ruleset
from etxd.protocol.addresses import Address, Flow

NFT_TIMEOUT_S = 60

NFNLGRP_NFTABLES = 7
GET_TABLE, GET_RULE, GET_ELEMENTS = 0xA01, 0xA07, 0xA0D
NFTA_TABLE = 1  # the table's name, in every kind of message
NFTA_TABLE_FLAGS = NFTA_SET_NAME = 2
NFTA_ELEMENTS = 3
NFTA_RULE_USERDATA = 7
ELEMENT_KEY = (1, 1)  # NFTA_SET_ELEM_KEY, and NFTA_DATA_VALUE inside it
ELEMENT_BYTES = (7, 2, 1)  # NFTA_SET_ELEM_EXPR, NFTA_EXPR_DATA, NFTA_COUNTER_BYTES
NFGEN = struct.pack("=BBH", socket.AF_INET, 0, 0)


class Usage(NamedTuple):
    """The addresses in the data packets of the last second."""

    sent_to: set[Address]  # of packets that entered the mesh at this node
    forwarded_to: set[Address]
    came_from: set[Address]


class Load(NamedTuple):
    """Bytes since the last reading. A metered flow's are not among those of its destination."""

    routed: Counter[Address]
    flows: Counter[Flow]


class Table:
    def __init__(self) -> None:
        program = shutil.which("nft")
        if program is None:
            raise UserError("the nft program is not on PATH; install the nftables package")
        self._program = program
        self._reader = netlink.Reader(netlink.NETLINK_NETFILTER)
        self._loaded: Ruleset | None = None
        self._fingerprint: list[bytes] = []
        self._replacing = False
        self._totals: dict[Address | Flow, int] = {}
        self._load = Load(Counter(), Counter())

    async def reconcile(self, wanted: Ruleset) -> int:
        """Load the table if it is not as wanted. Returns 1 if another program had changed it."""
        tampered = self._loaded is not None and self._read_fingerprint() != self._fingerprint
        if tampered or wanted != self._loaded:
            await self._replace(wanted)
            self._fingerprint = self._read_fingerprint()
            rules = sum(len(chain.rules) for chain in wanted.chains().values())
            if len(self._fingerprint) != 1 + rules:
                self._fingerprint = [b""]  # changed again already: the next pass must not match
        return tampered

    async def _replace(self, wanted: Ruleset) -> None:
        with suppress(OSError):
            self._count_bytes()  # the counts go with the old table
        self._replacing = True
        try:
            await self._run(wanted.script())
        finally:
            self._replacing = False
        self._loaded, self._totals = wanted, {}

    async def remove(self) -> None:
        await self._run(REMOVE)

    def close(self) -> None:
        self._reader.close()

    def read_notes(self) -> list[str]:
        """The comments in the table that an earlier daemon left."""
        comments = (field(rule, NFTA_RULE_USERDATA) for rule in self._dump(GET_RULE))
        # User data is a type byte, a length byte and the text with its terminator.
        return [comment[2:-1].decode(errors="replace") for comment in comments if comment]

    def read_usage(self) -> Usage:
        def addresses(name: str) -> set[Address]:
            return {_key(element) for element in self._address_elements(name)}

        usage = Usage(*map(addresses, USE_SETS))
        for element in self._elements(RELAYED):
            source, destination = divmod(_key(element), 1 << 32)
            usage.came_from.add(source)
            usage.forwarded_to.add(destination)
        return usage

    def read_load(self) -> Load:
        self._count_bytes()
        load, self._load = self._load, Load(Counter(), Counter())
        return load

    def _count_bytes(self) -> None:
        if self._replacing or self._loaded is None or self._loaded.metered is None:
            return
        totals: dict[Address | Flow, int] = {
            _key(element): _bytes(element) for element in self._address_elements(BYTES_TO)
        }
        flows = dict(enumerate(self._loaded.metered))
        for element in self._elements(BYTES_OF_FLOW):
            if flow := flows.get(int.from_bytes(field(element, *ELEMENT_KEY), sys.byteorder)):
                totals[flow] = _bytes(element)
        for key, total in totals.items():
            before = self._totals.get(key, 0)
            more = total - before if total >= before else total
            if more and isinstance(key, Flow):
                self._load.flows[key] += more
            elif more and isinstance(key, int):
                self._load.routed[key] += more
        self._totals = totals

    def _address_elements(self, name: str) -> list[bytes]:
        return self._elements(name) + self._elements(f"{name}_outside")

    def _elements(self, name: str) -> list[bytes]:
        bodies = self._dump(GET_ELEMENTS, attribute(NFTA_SET_NAME, _text(name)))
        return [each for body in bodies for _, each in attributes(field(body, NFTA_ELEMENTS))]

    def _read_fingerprint(self) -> list[bytes]:
        flags = [field(table, NFTA_TABLE_FLAGS) for table in self._dump(GET_TABLE)]
        return flags + self._dump(GET_RULE)

    def _dump(self, kind: int, selector: bytes = b"") -> list[bytes]:
        request = NFGEN + attribute(NFTA_TABLE, _text(TABLE)) + selector
        messages = self._reader.dump(kind, request)
        return [message.payload[len(NFGEN) :] for message in messages if concerns_table(message)]

    async def _run(self, script: str) -> None:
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
            reason = complaint.decode(errors="replace").strip().partition("\n")[0]
            raise UserError(
                f"nft refused etxd's table ({reason}); "
                "it needs a kernel with nftables, and CAP_NET_ADMIN as an ambient capability"
            )


def concerns_table(message: netlink.Message) -> bool:
    return (NFTA_TABLE, _text(TABLE)) in attributes(message.payload[len(NFGEN) :])


# pyroute2 0.9's nftables module fails on sets, and the few fields needed are plain attributes.


def _text(value: str) -> bytes:
    return value.encode() + b"\0"


def _key(element: bytes) -> Address:
    return int.from_bytes(field(element, *ELEMENT_KEY))


def _bytes(element: bytes) -> int:
    return int.from_bytes(field(element, *ELEMENT_BYTES))
