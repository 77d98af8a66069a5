"""etxd's nftables table, which records the addresses that traffic has used.

The `nft` program loads it; reading goes by netlink, so that a running daemon
starts no process. The table also keeps the sysctls' earlier values: there they outlive a killed
daemon, belong to one network namespace, and vanish at a reboot together with the changes.
"""

import asyncio
import shutil
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Network

from etxd.errors import UserError
from etxd.linux import netlink, trap

TABLE = "etxd"
RELEASED_MARK = 654  # on packets that the daemon held and now sends on
USE_WINDOW_MS = 1200  # a little over the time between two readings
MESH_SET_SIZE = 16384
OUTSIDE_SET_SIZE = 1024  # apart from the mesh's sets, so that a scan of the outside crowds out none
NFT_TIMEOUT_S = 60

NFNLGRP_NFTABLES = 7
GET_TABLE, GET_RULE, GET_ELEMENTS = 0xA01, 0xA07, 0xA0D
NFTA_TABLE = 1  # the table's name, in every kind of message
NFTA_TABLE_FLAGS = NFTA_SET_NAME = 2
NFTA_ELEMENTS = 3
NFTA_RULE_USERDATA = 7
NFGEN = struct.pack("=BBH", socket.AF_INET, 0, 0)
ATTRIBUTE = struct.Struct("=HH")

SETS = ("sent_to", "forwarded_to", "came_from")


@dataclass(frozen=True)
class Usage:
    """The addresses in the data packets of the last second."""

    sent_to: set[int]  # of packets that entered the mesh at this node
    forwarded_to: set[int]
    came_from: set[int]


@dataclass(frozen=True)
class Ruleset:
    interfaces: tuple[int, ...]
    prefixes: tuple[IPv4Network, ...]
    port: int
    notes: tuple[str, ...]
    marking: tuple[str, ...] = ()  # rules that set the DSCP of reserved flows

    def chains(self) -> dict[str, tuple[str, list[str]]]:
        """Each chain's hook and rules. Only numbers reach them, never a user's text."""
        chains = {
            "notes": ("", [f'continue comment "{note}"' for note in self.notes]),
            "released": ("type filter hook output priority raw;", _RELEASED),
        }
        if not self.interfaces or not self.prefixes:
            return chains
        mesh = "{ " + ", ".join(map(str, self.interfaces)) + " }"
        control = f"udp sport {self.port} udp dport {self.port} return"
        leaving = [
            f"oif != {mesh} return",
            *self.marking,
            f"iif {mesh} goto relayed",
            control,
            f"meta mark {RELEASED_MARK} return",
            *self._record("daddr", "sent_to"),
        ]
        arriving = [f"iif != {mesh} return", control, *self._record("saddr", "came_from")]
        return chains | {
            "relayed": ("", self._record("daddr", "forwarded_to")),
            "leaving": ("type filter hook postrouting priority 300;", leaving),
            "arriving": ("type filter hook prerouting priority 300;", arriving),
        }

    def _record(self, field: str, name: str) -> list[str]:
        update = f"update @{name} {{ ip {field} }} accept"
        inside = [f"ip {field} {prefix} {update}" for prefix in self.prefixes]
        return [*inside, f"update @{name}_outside {{ ip {field} }}"]

    def script(self) -> str:
        lines = [_REMOVE, f"table ip {TABLE} {{"]
        for name in SETS:
            for suffix, size in (("", MESH_SET_SIZE), ("_outside", OUTSIDE_SET_SIZE)):
                lines.append(
                    f"set {name}{suffix} {{ type ipv4_addr; flags dynamic, timeout; "
                    f"timeout {USE_WINDOW_MS}ms; size {size}; }}"
                )
        for name, (hook, rules) in self.chains().items():
            lines += [f"chain {name} {{", hook, *rules, "}"]
        return "\n".join([*lines, "}", ""])


_RELEASED = [
    # Its route has been taken away again. Trapped anew, it would go round for ever.
    f'meta mark {RELEASED_MARK} oifname "{trap.NAME}" drop',
    # Connection tracking saw it on its way to the trap. Seen again, after NAT, it would pass for a
    # new connection that clashes with its own.
    f"meta mark {RELEASED_MARK} notrack",
]
_REMOVE = f"add table ip {TABLE}\ndelete table ip {TABLE}\n"  # works whether or not it exists


class Table:
    def __init__(self) -> None:
        program = shutil.which("nft")
        if program is None:
            raise UserError("the nft program is not on PATH; install the nftables package")
        self._program = program
        self._reader = netlink.Reader(netlink.NETLINK_NETFILTER)
        self._loaded: Ruleset | None = None
        self._fingerprint: list[bytes] = []

    async def reconcile(self, wanted: Ruleset) -> int:
        """Load the table if it is not as wanted. Returns 1 if another program had changed it."""
        tampered = self._loaded is not None and self._read_fingerprint() != self._fingerprint
        if tampered or wanted != self._loaded:
            await self._run(wanted.script())
            self._loaded = wanted
            self._fingerprint = self._read_fingerprint()
            if len(self._fingerprint) != 1 + sum(len(r) for _, r in wanted.chains().values()):
                self._fingerprint = [b""]  # changed again already: the next pass must not match
        return tampered

    async def remove(self) -> None:
        await self._run(_REMOVE)

    def close(self) -> None:
        self._reader.close()

    def read_notes(self) -> list[str]:
        """The comments in the table that an earlier daemon left."""
        comments = (_field(rule, NFTA_RULE_USERDATA) for rule in self._dump(GET_RULE))
        # User data is a type byte, a length byte and the text with its terminator.
        return [comment[2:-1].decode(errors="replace") for comment in comments if comment]

    def read_usage(self) -> Usage:
        return Usage(*({*self._elements(n), *self._elements(f"{n}_outside")} for n in SETS))

    def _elements(self, name: str) -> Iterator[int]:
        for body in self._dump(GET_ELEMENTS, _attribute(NFTA_SET_NAME, _text(name))):
            for _, element in _attributes(_field(body, NFTA_ELEMENTS)):
                yield int.from_bytes(element[8:12])  # the key comes first, inside two headers

    def _read_fingerprint(self) -> list[bytes]:
        flags = [_field(table, NFTA_TABLE_FLAGS) for table in self._dump(GET_TABLE)]
        return flags + self._dump(GET_RULE)

    def _dump(self, kind: int, selector: bytes = b"") -> list[bytes]:
        request = NFGEN + _attribute(NFTA_TABLE, _text(TABLE)) + selector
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
            process.kill()
            raise UserError("nft does not finish; see whether `nft list ruleset` works") from None
        if process.returncode:
            reason = complaint.decode(errors="replace").strip().partition("\n")[0]
            raise UserError(
                f"nft refused etxd's table ({reason}); "
                "it needs a kernel with nftables, and CAP_NET_ADMIN as an ambient capability"
            )


def concerns_table(message: netlink.Message) -> bool:
    return (NFTA_TABLE, _text(TABLE)) in _attributes(message.payload[len(NFGEN) :])


# pyroute2 0.9's nftables module fails on sets, and the few fields needed are plain attributes.


def _text(value: str) -> bytes:
    return value.encode() + b"\0"


def _attribute(kind: int, value: bytes) -> bytes:
    return ATTRIBUTE.pack(ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset + ATTRIBUTE.size <= len(data):
        length, kind = ATTRIBUTE.unpack_from(data, offset)
        yield kind & 0x3FFF, data[offset + ATTRIBUTE.size : offset + length]
        offset += max(ATTRIBUTE.size, (length + 3) & ~3)


def _field(data: bytes, wanted: int) -> bytes:
    return next((value for kind, value in _attributes(data) if kind == wanted), b"")
