"""Every key of the configuration file: its name, its meaning, and the values that it takes."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import Field, dataclass, fields
from functools import partial
from ipaddress import IPv4Address, IPv4Network, ip_address
from pathlib import Path
from typing import Any, NamedTuple, get_args

from etxd.config import textfile
from etxd.config.textfile import Table, as_choice, as_integer, as_rate, as_text, describe
from etxd.protocol.addresses import Prefix, is_unicast
from etxd.protocol.settings import MAX_NETWORKS, Settings

MAX_INTERFACES = 32
MAX_LIST_ITEMS = 64
MAX_UPLINK_PROBES = 8
LOG_LEVELS = ("debug", "info", "warning", "error")
PROMETHEUS_PORT = 9654
KERNEL_TABLES = range(253, 256)  # default, main and local
_TIME_SUFFIXES = ("_interval", "_timeout", "_time")


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Key:
    name: str
    help: str
    convert: Callable[[Any], Any]
    most_items: int = 0  # above zero, the value is a list

    def read(self, table: Table, spelling: str) -> Any:
        if not self.most_items:
            return table.get(spelling, self.convert)
        items = tuple(dict.fromkeys(table.each(spelling, self.convert)))
        if len(items) > self.most_items:
            raise table.error(spelling, f"has {len(items)} items; the limit is {self.most_items}")
        return items


def as_interface(value: object) -> str:
    name = as_text(value)
    if not re.fullmatch(r"[^\s/:,]+", name) or not name.isprintable() or name in (".", ".."):
        raise ValueError(f"must be one interface's name, such as mesh0, not {describe(value)}")
    if len(name.encode()) > 15:
        raise ValueError(f"must be a name of at most 15 bytes, not {describe(value)}")
    return name


def as_address(value: object) -> IPv4Address:
    text = as_text(value)
    with suppress(ValueError):
        if is_unicast(int(address := IPv4Address(text))):
            return address
    raise ValueError(f"must be a host's IPv4 address, such as 10.0.0.7, not {describe(value)}")


def as_network(value: object) -> IPv4Network:
    text = as_text(value)
    try:
        network = IPv4Network(text, strict=False)
    except ValueError:
        raise ValueError(
            f"must be an IPv4 network, such as 10.0.0.0/24, not {describe(value)}"
        ) from None
    address, slash, _ = text.partition("/")
    if not slash:
        raise ValueError(f"needs a length after {text}, such as /24, or /32 for one host")
    if address != str(network.network_address):
        raise ValueError(f"has host bits set in {text}; did you mean {network}?")
    if network.prefixlen and not is_unicast(int(network.network_address)):
        raise ValueError(f"must be a network of ordinary hosts, not {text}")
    return network


def as_mesh_prefix(value: object) -> IPv4Network:
    network = as_network(value)
    if not 8 <= network.prefixlen <= 31:
        raise ValueError(f"must hold the mesh's addresses, from a /8 to a /31, not {network}")
    return network


def as_prefix(value: object) -> Prefix:
    return Prefix.parse(str(as_network(value)))


def as_path(value: object) -> Path:
    text = as_text(value)
    if not text or not text.isprintable():
        raise ValueError(f"must be a path, not {describe(value)}")
    return Path(text)


def as_table_number(value: object) -> int:
    number = as_integer(value, 1, 2**31 - 1)
    if number in KERNEL_TABLES:
        raise ValueError(f"must not be {number}: the kernel keeps tables 253 to 255 for itself")
    return number


def as_endpoint(value: object) -> Endpoint | None:
    """Loopback, unless an address is spelled out."""
    if isinstance(value, bool):
        return Endpoint("127.0.0.1", PROMETHEUS_PORT) if value else None
    if isinstance(value, int):
        return Endpoint("127.0.0.1", as_integer(value, 1, 65535))
    host, _, port = value.strip().rpartition(":") if isinstance(value, str) else ("", "", "")
    host = "127.0.0.1" if host in ("", "localhost") else host.strip("[]")
    with suppress(ValueError):
        return Endpoint(str(ip_address(host)), as_integer(int(port), 1, 65535))
    raise ValueError(f'must be true, false, a port or "ADDRESS:PORT", not {describe(value)}')


def _protocol_key(setting: Field[Any]) -> Key:
    name, about = setting.name, setting.metadata
    types = get_args(setting.type) or (setting.type,)
    if Prefix in types:
        limit = MAX_NETWORKS if name == "announce" else MAX_LIST_ITEMS
        return Key(name, about["help"], as_prefix, limit)
    if bool in types:
        return Key(name, about["help"], textfile.as_boolean)
    if "choices" in about:
        return Key(name, about["help"], partial(as_choice, choices=about["choices"]))
    as_float = textfile.as_duration if name.endswith(_TIME_SUFFIXES) else textfile.as_number
    convert = as_integer if int in types else as_float
    return Key(name, about["help"], partial(convert, low=about["minimum"], high=about["maximum"]))


def _by_name(*keys: Key) -> dict[str, Key]:
    return {key.name: key for key in keys}


HOST_KEYS = _by_name(
    Key("interfaces", "The interfaces to route on.", as_interface, MAX_INTERFACES),
    Key("prefix", "The mesh's addresses; by default, each interface's subnet.", as_mesh_prefix),
    Key("key_file", "A file of secrets, to keep out nodes that have none of them.", as_path),
    Key("capacity", "What a link can carry, where the radio does not say.", as_rate),
    Key(
        "uplink_probes",
        "Announce the default route only while one of these answers a ping; "
        "by default, the uplink's router.",
        as_address,
        MAX_UPLINK_PROBES,
    ),
    Key("table", "The kernel routing table that etxd owns.", as_table_number),
    Key("control", "The control socket.", as_path),
    Key("state_dir", "Where the node's sequence number is kept.", as_path),
    Key("log_level", "The least level that is logged.", partial(as_choice, choices=LOG_LEVELS)),
    Key("prometheus", "Serve metrics on this port of loopback, or at ADDRESS:PORT.", as_endpoint),
)
PROTOCOL_KEYS = _by_name(*map(_protocol_key, fields(Settings)))
KEYS = HOST_KEYS | PROTOCOL_KEYS
INTERFACE_KEYS = {name: KEYS[name] for name in ("probe_interval", "probe_size", "capacity")}
INTERFACE_SECTION = "interface"
