"""Which other programs' tables can drop IPv4 packets. It is cheap, so the daemon asks often."""

from contextlib import closing, suppress
from typing import NamedTuple

from etxd.linux.netfilter.nftables import (
    GET_CHAIN,
    GET_TABLE,
    LEGACY_TABLES,
    NFGEN,
    NFTA_CHAIN_TYPE,
    NFTA_TABLE,
    NFTA_TABLE_FLAGS,
)
from etxd.linux.netfilter.syntax import TABLE
from etxd.linux.system import netlink
from etxd.linux.system.netlink import attributes, field

# linux/netfilter/nf_tables.h
GET_GENERATION = 0xA10
NFTA_CHAIN_NAME, NFTA_CHAIN_HOOK, NFTA_GENERATION = 3, 4, 1
NFTA_HOOK_DEVICE, NFTA_HOOK_DEVICES = 3, 4
TABLE_DORMANT = 1
FAMILIES = {1: "inet", 2: "ip", 5: "netdev"}


class Attachment(NamedTuple):
    """A mesh interface, in text so that it can be passed to another process."""

    name: str
    address: str
    broadcast: str
    prefix: str


def nftables_tables() -> list[tuple[str, str]]:
    """The family and the name of each."""
    with closing(netlink.Reader(netlink.NETLINK_NETFILTER)) as reader:
        hooked = {
            _table_of(chain)
            for chain in reader.dump(GET_CHAIN, NFGEN)
            if _field(chain, NFTA_CHAIN_TYPE) in (b"filter\0", b"route\0")
        }
        awake = {
            _table_of(table)
            for table in reader.dump(GET_TABLE, NFGEN)
            if not int.from_bytes(_field(table, NFTA_TABLE_FLAGS)) & TABLE_DORMANT
        }
    return sorted((family, name) for family, name in hooked & awake if family and name != TABLE)


def hooked_devices(family: str, table: str, name: str) -> tuple[str, ...]:
    """Of an ingress or egress chain. nft 1.0.6 leaves them out of its JSON."""
    with closing(netlink.Reader(netlink.NETLINK_NETFILTER)) as reader:
        hooks = [
            _field(chain, NFTA_CHAIN_HOOK)
            for chain in reader.dump(GET_CHAIN, NFGEN)
            if (*_table_of(chain), _text(_field(chain, NFTA_CHAIN_NAME))) == (family, table, name)
        ]
    several = (device for hook in hooks for _, device in attributes(field(hook, NFTA_HOOK_DEVICES)))
    return tuple(map(_text, [*several, *(field(hook, NFTA_HOOK_DEVICE) for hook in hooks)]))


def generation() -> bytes:
    """It differs after any change to any nftables table."""
    with closing(netlink.Reader(netlink.NETLINK_NETFILTER)) as reader:
        return _field(reader.get(GET_GENERATION, NFGEN), NFTA_GENERATION)


def legacy_tables() -> list[str]:
    """Only root may read the list. Asking iptables-legacy for any other table would create it."""
    with suppress(OSError):
        return sorted(set(LEGACY_TABLES.read_text().split()) - {"nat"})
    return []


def _field(message: netlink.NetlinkMessage, kind: int) -> bytes:
    return field(message.payload[len(NFGEN) :], kind)


def _table_of(message: netlink.NetlinkMessage) -> tuple[str, str]:
    return FAMILIES.get(message.payload[0], ""), _text(_field(message, NFTA_TABLE))


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="surrogateescape")
