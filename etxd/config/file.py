"""One typed settings object, from the file and the flags."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network, IPv6Address
from math import inf
from pathlib import Path
from typing import Any

from etxd.config import bandwidth, paths
from etxd.config.filters import RouteFilter
from etxd.config.keyfile import read_keys, weaknesses
from etxd.config.patterns import matches
from etxd.config.settings import (
    AUTO,
    INTERFACE_KEYS,
    INTERFACE_SECTION,
    KEYS,
    NEIGHBOR_KEYS,
    NEIGHBOR_SECTION,
    PROTOCOL_KEYS,
    Endpoint,
    Key,
    as_address,
    as_interface,
)
from etxd.config.textfile import Table, read_toml, suggest
from etxd.config.units import format_rate, parse_rate
from etxd.errors import UserError
from etxd.protocol.addresses import BROADCAST, Address, Interface, Prefix, format_address
from etxd.protocol.multicast.membership import LINK_GROUPS
from etxd.protocol.policy import departures, is_baseline
from etxd.protocol.reservations.model import Demand
from etxd.protocol.settings import Settings, accepted_ranges

MAX_CONFIG_BYTES = 512 << 10
RESTART_KEYS = ("metric", "behaviour", "table", "control", "state_dir", "address")


@dataclass(frozen=True, slots=True, kw_only=True)
class Config:
    """Fields that are keys have the keys' names: see `configkeys`. Rates are in bits a second."""

    interfaces: tuple[str, ...] = ()
    prefix: IPv4Network | None = None
    address: str | None = None
    name: str | None = None
    key_file: Path | None = None
    metric_file: Path | None = None  # `metric`, where it names a file; nothing here runs it
    capacity: int | None = None
    redistribute: tuple[RouteFilter, ...] = ()
    uplink_probes: tuple[IPv4Address | IPv6Address, ...] = ()
    gateway_cost: float = 0.0
    deny: tuple[Prefix, ...] = ()  # of `accept`
    table: int = 654
    control: Path = field(default_factory=paths.control_socket)
    state_dir: Path = field(default_factory=paths.state_dir)
    log_level: str = "info"
    prometheus: Endpoint | None = None
    settings: Settings = field(default_factory=Settings)
    per_interface: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    per_neighbor: Mapping[Address, Mapping[str, Any]] = field(default_factory=dict)
    reservations: tuple[Demand, ...] = ()
    keys: tuple[bytes, ...] = field(default=(), repr=False)
    file: Path | None = None

    def interface(self, name: str, address: Address, broadcast: Address = BROADCAST) -> Interface:
        """An interface as the core wants it, with the settings of the sections that match it.

        A later section overrides an earlier one, and the interface's own overrides all.
        """
        own: dict[str, Any] = {}
        for pattern in sorted(self.per_interface, key=lambda pattern: pattern == name):
            if matches(pattern, name):
                own |= self.per_interface[pattern]
        return Interface(
            name,
            address,
            broadcast,
            probe_interval_s=own.get("probe_interval"),
            probe_size=own.get("probe_size"),
            capacity_bps=own.get("capacity", self.capacity),
            cost_factor=own.get("cost_factor", 1.0),
            retries=own.get("radio", False),
        )

    @property
    def neighbor_capacities(self) -> dict[Address, int]:
        return {a: own["capacity"] for a, own in self.per_neighbor.items() if "capacity" in own}

    @property
    def neighbor_factors(self) -> dict[Address, float]:
        """Infinite for one that is ignored."""
        return {
            address: inf if own.get("ignore") else own["cost_factor"]
            for address, own in self.per_neighbor.items()
            if own.get("ignore") or "cost_factor" in own
        }

    def value(self, key: str) -> Any:
        if key == "metric" and self.metric_file:
            return self.metric_file
        if key == "accept":
            denied = (RouteFilter(each, deny=True) for each in self.deny)
            return (*denied, *accepted_ranges(self.settings.accept, self.settings.ipv6))
        return getattr(self.settings if key in PROTOCOL_KEYS else self, key)

    def document(self) -> dict[str, Any]:
        """Every key as a file would spell its value; None where it is unset. No secrets."""
        neighbors = {format_address(address): own for address, own in self.per_neighbor.items()}
        sections = {
            kind: {name: {k: _spelled(k, v) for k, v in own.items()} for name, own in each.items()}
            for kind, each in (
                (INTERFACE_SECTION, self.per_interface),
                (NEIGHBOR_SECTION, neighbors),
            )
        }
        reserved = {
            bandwidth.RESERVATION_SECTION: list(map(bandwidth.spell_demand, self.reservations))
        }
        return {key: _spelled(key, self.value(key)) for key in KEYS} | sections | reserved

    def warnings(self) -> list[str]:
        found = weaknesses(self.key_file, self.keys) if self.key_file else []
        if self.keys and self.settings.accept_unsigned:
            found.append("accept_unsigned lets any node join; unset it once all have the key")
        found += departures(self.settings)
        if self.gateway_cost and not any(each.is_default for each in self.settings.announce):
            found.append("gateway_cost has no effect, since `announce` has no default route")
        if self.reservations and self.settings.metric != "ett":
            found.append(bandwidth.NEEDS_ETT)
        if not self.settings.ipv6 and (ignored := self._ipv6_items()):
            found.append(f"{ignored[0]} is ignored while IPv6 is off: set ipv6 = true, or --ipv6")
        if self.settings.ipv6 and is_baseline(self.settings):
            found.append("ipv6 has no effect with the metric hops or the paper's behaviour")
        if self.settings.multicast and is_baseline(self.settings):
            found.append("multicast has no effect with the metric hops or the paper's behaviour")
        found += (
            f"{groups} in multicast is never carried: it manages one link"
            for groups in self.settings.multicast
            if any(each.covers(groups) for each in LINK_GROUPS)
        )
        return found

    def _ipv6_items(self) -> list[Prefix]:
        prefixes = (*self.settings.announce, *(each.range for each in self.redistribute))
        return [prefix for prefix in (*prefixes, *self.settings.multicast) if prefix.is_ipv6]


def _spelled(key: str, value: Any) -> Any:
    if value is None:
        return None
    if key in KEYS and KEYS[key].most_items:
        return [str(item) for item in value]
    if key in ("capacity", "multicast_rate"):
        return format_rate(value) if parse_rate(format_rate(value)) == value else f"{value}bit"
    return value if isinstance(value, int | float) else str(value)


def load_config(file: Path | None, flags: Mapping[str, Any] | None = None) -> Config:
    """The file's settings, if there is one, under the converted `flags`, with the keys read."""
    table = read_toml(file, MAX_CONFIG_BYTES) if file else Table({}, "")
    values = _read_all(table, flags or {}, file.absolute().parent if file else Path.cwd())
    keys = read_keys(values["key_file"]) if "key_file" in values else ()
    config = _build(values, keys=keys, file=file)
    if fault := _address_fault(config):
        raise table.error("address", fault)
    return config


def _address_fault(config: Config) -> str | None:
    if config.address is None:
        return None
    if config.prefix is None:
        return 'needs the mesh\'s range too, as in prefix = "10.77.0.0/16"'
    if config.address == AUTO:
        return "cannot be auto with hops or paper" if is_baseline(config.settings) else None
    return None if IPv4Address(config.address) in config.prefix else f"is outside {config.prefix}"


def parse_config(table: Table) -> Config:
    """Check settings that come from elsewhere, such as a scenario. The key file is not read."""
    config = _build(_read_all(table, {}, Path.cwd()))
    if config.metric_file:
        raise table.error("metric", "cannot name a file here; give it with --metric")
    return config


def changed_keys(old: Config, new: Config) -> list[str]:
    before, after = old.document(), new.document()
    changed = [key for key in after if before[key] != after[key]]
    return changed if old.keys == new.keys else [*changed, "keys"]


def refuse_restart_keys(old: Config, new: Config) -> None:
    if fixed := [key for key in RESTART_KEYS if old.value(key) != new.value(key)]:
        raise UserError(f"{' and '.join(fixed)} cannot change while etxd runs; restart it instead")


def _build(values: dict[str, Any], **more: Any) -> Config:
    if isinstance(values.get("metric"), Path):
        values["metric_file"] = values.pop("metric")  # it takes the place of ETX
    settings = Settings(**{key: values.pop(key) for key in PROTOCOL_KEYS if key in values})
    return Config(settings=settings, **values, **more)


def _read_all(table: Table, flags: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    values = _read_keys(
        table, KEYS, also=(INTERFACE_SECTION, NEIGHBOR_SECTION, bandwidth.RESERVATION_SECTION)
    )
    for key, value in values.items():
        if isinstance(value, Path):
            values[key] = folder / value
    values["per_neighbor"] = _read_neighbors(table)
    if "accept" in values:
        values |= _split_accept(table, values.pop("accept"))
    if values.get("gateway_cost"):  # a backup must know of the gateway that it stands by for
        values.setdefault("accept_default_route", True)
    values["reservations"] = bandwidth.read_reservations(table)
    known = (*values.get("interfaces", ()), *flags.get("interfaces", ()))
    return values | dict(flags) | {"per_interface": _read_sections(table, known)}


def _split_accept(table: Table, filters: tuple[RouteFilter, ...]) -> dict[str, tuple[Prefix, ...]]:
    """Refusals alone narrow the default. Each must come before the ranges that it overlaps."""
    for position, each in enumerate(filters):
        earlier = (f for f in filters[:position] if not f.deny and f.range.overlaps(each.range))
        if each.deny and (first := next(earlier, None)):
            raise table.error(
                "accept", f'has "{each}" after "{first}"; put it first, or leave it out'
            )
    deny = tuple(each.range for each in filters if each.deny)
    accept = tuple(each.range for each in filters if not each.deny)
    return {"deny": deny} | ({} if deny and not accept else {"accept": accept})


def _read_neighbors(table: Table) -> dict[Address, dict[str, Any]]:
    sections, read = table.table(NEIGHBOR_SECTION), {}
    for name in sections.values:
        try:
            address = int(as_address(name))
        except ValueError:
            advice = f'is no address; write it in quotes, as in [{NEIGHBOR_SECTION}."10.0.0.2"]'
            raise sections.error(name[:80], advice) from None
        read[address] = _read_keys(sections.table(name), NEIGHBOR_KEYS)
    return read


def _read_keys(table: Table, keys: Mapping[str, Key], also: tuple[str, ...] = ()) -> dict[str, Any]:
    values = {}
    for spelling in table.values:
        name = spelling.replace("-", "_")  # as the flag spells it
        if name in values:
            raise table.error(spelling, "is given twice, with - and with _; keep one")
        if name in keys:
            values[name] = keys[name].read(table, spelling)
        elif name in KEYS:
            raise table.error(spelling, "is for the whole node; move it above the first [section]")
        elif name not in also:
            raise table.error(
                spelling[:80], f"is not a known key; {_advice(table, spelling, keys)}"
            )
    return values


def _advice(table: Table, spelling: str, keys: Mapping[str, Key]) -> str:
    value = table.values[spelling]
    if not isinstance(value[0] if isinstance(value, list) and value else value, dict):
        return suggest(spelling, keys)
    if table.path:
        return 'put a name with a dot in quotes, as in [interface."eth0.10"]'
    return 'the only sections are [interface.NAME], [neighbor."ADDRESS"] and [[reservation]]'


def _read_sections(table: Table, interfaces: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    if not isinstance(table.values.get(INTERFACE_SECTION, {}), dict):
        raise table.error(INTERFACE_SECTION, "is not a known key; did you mean 'interfaces'?")
    sections = table.table(INTERFACE_SECTION)
    read = {name: _read_keys(sections.table(name), INTERFACE_KEYS) for name in sections.values}
    for name in read:
        Table({name: name}, table.source, INTERFACE_SECTION).get(name, as_interface)
        if interfaces and not any(
            matches(name, each) or matches(each, name) for each in interfaces
        ):
            raise sections.error(name, f"is not among the interfaces; {suggest(name, interfaces)}")
    return read
