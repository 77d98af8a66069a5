"""Every key of the configuration file: its name, its meaning, and the values that it takes."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import Field, dataclass, fields
from functools import partial
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from pathlib import Path
from typing import Any, NamedTuple, get_args

from etxd.config import textfile
from etxd.config.filters import FORM, MAIN_TABLE, PROTOCOLS, RouteFilter
from etxd.config.names import as_name
from etxd.config.textfile import Table, as_choice, as_integer, as_rate, as_text, describe
from etxd.protocol.addresses import Prefix, address_of, is_unicast
from etxd.protocol.settings import MAX_OWN_NETWORKS, METRICS, Settings

AUTO = "auto"
MAX_INTERFACES = 32
MAX_LIST_ITEMS = 64
MAX_UPLINK_PROBES = 8
MAX_GATEWAY_COST = 500
MIN_COST_FACTOR, MAX_COST_FACTOR = 0.1, 100
LOG_LEVELS = ("debug", "info", "warning", "error")
PROMETHEUS_PORT = 9654
KERNEL_TABLES = range(253, 256)  # default, main and local
IPV4_NETWORK = "an IPv4 network, such as 10.0.0.0/24"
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
        raise ValueError(
            f"must be one interface's name or pattern, such as mesh0 or wg*, not {describe(value)}"
        )
    if len(name.encode()) > 15:
        raise ValueError(f"must be a name of at most 15 bytes, not {describe(value)}")
    return name


def as_address(value: object) -> IPv4Address:
    text = as_text(value)
    with suppress(ValueError):
        if is_unicast(int(address := IPv4Address(text))):
            return address
    raise ValueError(f"must be a host's IPv4 address, such as 10.0.0.7, not {describe(value)}")


def as_own_address(value: object) -> str:
    if as_text(value).lower() == AUTO:
        return AUTO
    with suppress(ValueError):
        return str(as_address(value))
    raise ValueError(f'must be "auto", or an address such as 10.0.0.7, not {describe(value)}')


def as_any_address(value: object) -> IPv4Address | IPv6Address:
    text = as_text(value)
    if ":" not in text:
        return as_address(value)
    with suppress(ValueError):
        if "%" not in text and is_unicast(address_of(address := IPv6Address(text))):
            return address
    raise ValueError(
        f"must be a host's address, such as 10.0.0.7 or fd00::7, not {describe(value)}"
    )


def as_network(value: object) -> IPv4Network | IPv6Network:
    text = as_text(value)
    address, slash, _ = text.partition("/")
    try:
        network = (IPv6Network if ":" in text and "%" not in text else IPv4Network)(text, False)
    except ValueError:
        example = "an IPv6 network, such as fd00:1::/64" if ":" in text else IPV4_NETWORK
        raise ValueError(f"must be {example}, not {describe(value)}") from None
    if not slash:
        usual, host = (64, 128) if network.version == 6 else (24, 32)
        raise ValueError(f"needs a length after {text}, such as /{usual}, or /{host} for one host")
    if ip_address(address) != network.network_address:
        raise ValueError(f"has host bits set in {text}; did you mean {network}?")
    if network.prefixlen and not is_unicast(address_of(network.network_address)):
        raise ValueError(f"must be a network of ordinary hosts, not {text}")
    return network


def as_mesh_prefix(value: object) -> IPv4Network:
    network = as_network(value)
    if not isinstance(network, IPv4Network):
        raise ValueError(f"must be IPv4, not {network}: nodes have IPv4 addresses, also with ipv6")
    if not 8 <= network.prefixlen <= 31:
        raise ValueError(f"must hold the mesh's addresses, from a /8 to a /31, not {network}")
    return network


def as_prefix(value: object) -> Prefix:
    return Prefix.of(as_network(value))


def as_accepted(value: object) -> RouteFilter:
    words = as_text(value).split()
    if len(words) != 1 + (words[:1] != [] and words[0].lower() == "deny"):
        raise ValueError(f"must have the form [deny] RANGE, not {describe(value)}")
    return as_filter(value)


def as_groups(value: object) -> Prefix:
    text = as_text(value).strip()
    with suppress(ValueError):
        if "%" not in text and (network := ip_network(text, strict=False)).is_multicast:
            if ip_address(text.partition("/")[0]) == network.network_address:
                return Prefix.of(network)
            text = str(network)
    hint = "" if text == as_text(value).strip() else f"; did you mean {text}?"
    raise ValueError(
        "must be a multicast group or a range of them, such as 224.0.0.251 or 239.0.0.0/8, "
        f"not {describe(value)}{hint}"
    )


def as_filter(value: object) -> RouteFilter:
    words = as_text(value).split()
    deny = [word.lower() for word in words[:1]] == ["deny"]
    span, *rest = words[deny:] or [""]
    prefix, options = (
        as_prefix(span),
        dict(zip(map(str.lower, rest[::2]), rest[1::2], strict=False)),
    )
    if 2 * len(options) != len(rest) or options.keys() - {"ge", "le", "dev", "proto", "table"}:
        raise ValueError(f"must have the form {FORM}, not {describe(value)}")
    dev = as_interface(options.pop("dev")) if "dev" in options else None
    proto = _numbered("proto", options.pop("proto", None), PROTOCOLS, 255)
    table = _numbered("table", options.pop("table", None), {"main": MAIN_TABLE}, 2**32 - 1)
    shortest, longest = prefix.length, prefix.length + prefix.host_bits
    lengths = {}
    for name, text in sorted(options.items()):
        if not re.fullmatch(r"[0-9]{1,3}", text) or not shortest <= int(text) <= longest:
            raise ValueError(f"needs {name} from {shortest} to {longest} in {describe(value)}")
        shortest = lengths[name] = int(text)
    return RouteFilter(prefix, deny, lengths.get("ge"), lengths.get("le"), dev, proto, table)


def _numbered(word: str, text: str | None, names: dict[str, int], last: int) -> int | None:
    if text is None or text.lower() in names:
        return names.get((text or "").lower())
    if not re.fullmatch(r"[0-9]{1,10}", text) or not 1 <= int(text) <= last:
        raise ValueError(
            f"needs a number from 1 to {last} after {word}, or one of {', '.join(names)}, "
            f"not {describe(text)}"
        )
    return int(text)


def as_path(value: object) -> Path:
    text = as_text(value)
    if not text or not text.isprintable():
        raise ValueError(f"must be a path, not {describe(value)}")
    return Path(text)


def as_metric(value: object) -> str | Path:
    """One of etxd's, or a Python file with the user's own."""
    if isinstance(value, str) and value.strip().lower().endswith(".py"):
        return as_path(value)
    try:
        return as_choice(value, choices=METRICS)
    except ValueError as error:
        raise ValueError(f"{error} (or name a FILE.py)") from None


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
    if name == "multicast":
        return Key(name, about["help"], as_groups, MAX_LIST_ITEMS)
    if name == "metric":
        return Key(name, about["help"], as_metric)
    if name == "accept":
        return Key(name, about["help"], as_accepted, MAX_LIST_ITEMS)
    if name == "announce":
        return Key(name, about["help"], as_prefix, MAX_OWN_NETWORKS)
    if name == "multicast_rate":
        return Key(name, about["help"], as_rate)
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
    Key(
        "interfaces",
        "The interfaces to route on; * and ? are wildcards.",
        as_interface,
        MAX_INTERFACES,
    ),
    Key("prefix", "The mesh's addresses; by default, each interface's subnet.", as_mesh_prefix),
    Key("address", 'For interfaces that have none: "auto", or one in `prefix`.', as_own_address),
    Key("name", "The node's name; by default, the host's.", as_name),
    Key("key_file", "A file of secrets, to keep out nodes that have none of them.", as_path),
    Key("capacity", "What a link can carry, where the radio does not say.", as_rate),
    Key(
        "redistribute",
        "Announce the kernel's routes that pass these filters.",
        as_filter,
        MAX_LIST_ITEMS,
    ),
    Key(
        "uplink_probes",
        "Announce the default route only while one of these answers a ping; "
        "by default, the uplink's router.",
        as_any_address,
        MAX_UPLINK_PROBES,
    ),
    Key(
        "gateway_cost",
        "Added to the cost of this node's uplink, for other nodes and for itself.",
        partial(textfile.as_number, low=0, high=MAX_GATEWAY_COST),
    ),
    Key("table", "The kernel routing table that etxd owns.", as_table_number),
    Key("control", "The control socket.", as_path),
    Key("state_dir", "Where the node's state is kept between runs.", as_path),
    Key("log_level", "The least level that is logged.", partial(as_choice, choices=LOG_LEVELS)),
    Key("prometheus", "Serve metrics on this port of loopback, or at ADDRESS:PORT.", as_endpoint),
)
PROTOCOL_KEYS = _by_name(*map(_protocol_key, fields(Settings)))
KEYS = HOST_KEYS | PROTOCOL_KEYS
INTERFACE_KEYS = {name: KEYS[name] for name in ("probe_interval", "probe_size", "capacity")}
INTERFACE_KEYS |= _by_name(
    Key(
        "cost_factor",
        "Multiplies the cost of this interface's links.",
        partial(textfile.as_number, low=MIN_COST_FACTOR, high=MAX_COST_FACTOR),
    ),
    Key("radio", "It leads to a radio that the kernel does not show.", textfile.as_boolean),
)
NEIGHBOR_KEYS = {name: INTERFACE_KEYS[name] for name in ("capacity", "cost_factor")}
NEIGHBOR_KEYS |= _by_name(Key("ignore", "Take nothing from this neighbor.", textfile.as_boolean))
INTERFACE_SECTION, NEIGHBOR_SECTION = "interface", "neighbor"
