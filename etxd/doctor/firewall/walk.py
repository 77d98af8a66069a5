"""Leads an imagined packet through a table's chains, as the kernel would.

Rules are in the form of libnftables-json(5). What cannot be known, such as a rate limit or a mark,
may go either way, and both ways are followed. A drop is reported only if every way ends in one, so
a rule that is not understood can hide a fault but never invent one.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network
from typing import Any, NamedTuple, TypeAlias

Json: TypeAlias = Any
Answer: TypeAlias = bool | None  # None: it may or may not hold
Span: TypeAlias = tuple[int, int]  # some number from the first to the second

ACCEPT, RETURN, CONTINUE = "accept", "return", "continue"
PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17}
ABSENT = object()  # the value of a field in a header that the packet lacks
_OTHER_HEADERS = {"ip6", "arp", "icmp", "icmpv6", "igmp", "tcp", "udp", "udplite", "sctp", "dccp"}
_OTHER_HEADERS |= {"esp", "ah", "comp", "gre"}
_PASSIVE = {"counter", "log", "mangle", "notrack", "set", "flow", "dup", "comment", "continue"}
_HANDED_ON = {"queue", "fwd", "tproxy", "synproxy"}  # its fate is decided elsewhere


class Specimen(NamedTuple):
    """The first packet of a connection. An interface that it has not met is ""."""

    arrived_on: str
    leaves_by: str
    source: Span
    destination: Span
    destination_type: str  # as `fib daddr type` gives it
    protocol: str
    port: int | None = None  # of both ends


class BaseChain(NamedTuple):
    name: str
    hook: str
    policy: str
    devices: tuple[str, ...] = ()  # of an ingress or egress hook


@dataclass
class FilterTable:
    tool: str  # the program that changes it: nft, iptables or iptables-legacy
    family: str
    name: str
    base_chains: list[BaseChain] = field(default_factory=list)
    rules: dict[str, list[list[Json]]] = field(default_factory=dict)  # by chain
    sets: dict[str, list[Json]] = field(default_factory=dict)  # and maps


class Drop(NamedTuple):
    chain: str
    rule: int  # from 1; 0 is the chain's policy


Fates: TypeAlias = set[str | Drop]


class Walk:
    def __init__(self, table: FilterTable, specimen: Specimen) -> None:
        self._table, self._specimen = table, specimen
        self._known: dict[str, Fates] = {}
        port = (specimen.port, specimen.port) if specimen.port else (1, 0xFFFF)
        protocol = (PROTOCOLS[specimen.protocol],) * 2
        broadcast = specimen.destination_type == "broadcast"
        self._values: dict[str, object] = {
            **dict.fromkeys(("meta iif", "meta iifname"), specimen.arrived_on),
            **dict.fromkeys(("meta oif", "meta oifname"), specimen.leaves_by),
            **dict.fromkeys(("meta l4proto", "ip protocol"), protocol),
            **{f"{h} {end}port": port for h in ("th", specimen.protocol) for end in "sd"},
            "meta nfproto": "ipv4",
            "meta protocol": "ip",
            "ether type": "ip",
            "meta pkttype": "broadcast" if broadcast else "host",
            "ip saddr": specimen.source,
            "ip daddr": specimen.destination,
            "fib daddr type": specimen.destination_type,
            "ct state": "new",
            "ct status": "none",
        }

    def certain_drop(self, chain: BaseChain) -> Drop | None:
        fates = self._fates(chain.name)
        if ACCEPT in fates or (RETURN in fates and chain.policy != "drop"):
            return None
        drops = [fate for fate in fates if isinstance(fate, Drop)]
        return Drop(chain.name, 0) if RETURN in fates else max(drops)

    def _fates(self, chain: str) -> Fates:
        """The kernel allows no circle of jumps."""
        if chain not in self._known:
            fates: Fates = {CONTINUE}
            for number, rule in enumerate(self._table.rules.get(chain, []), 1):
                fates = fates - {CONTINUE} | self._apply(rule, Drop(chain, number))
                if CONTINUE not in fates:
                    break
            self._known[chain] = {RETURN if fate == CONTINUE else fate for fate in fates}
        return self._known[chain]

    def _apply(self, rule: list[Json], place: Drop) -> Fates:
        fates: Fates = set()
        for statement in rule:
            ((kind, detail),) = statement.items() if isinstance(statement, dict) else [("", None)]
            if kind in _PASSIVE:
                continue
            if ending := self._verdict(kind, detail, place):
                return fates | ending
            holds = self._match(detail) if kind == "match" else None
            if holds is False:
                break
            if holds is None:
                fates.add(CONTINUE)
        return fates | {CONTINUE}

    def _verdict(self, kind: str, detail: Json, place: Drop) -> Fates | None:
        if kind in ("drop", "reject"):
            return {place}
        if kind in (ACCEPT, RETURN):
            return {kind}
        if kind in _HANDED_ON or (kind == "xt" and (detail or {}).get("type") != "match"):
            return {ACCEPT, CONTINUE}
        if kind in ("jump", "goto"):
            after = CONTINUE if kind == "jump" else RETURN
            return {after if fate == RETURN else fate for fate in self._fates(detail["target"])}
        return self._look_up(detail, place) if kind == "vmap" else None

    def _look_up(self, vmap: Json, place: Drop) -> Fates:
        value, entries = self._value(vmap["key"]), self._elements(vmap["data"])
        if entries is None:
            return {ACCEPT, CONTINUE}
        fates: Fates = set()
        for key, verdict in sorted(entries, key=lambda entry: entry[0] == "*"):
            holds = value is not ABSENT and self._equals(value, key)
            if holds is not False:
                fates |= self._apply([verdict], place)
            if holds:
                return fates
        return fates | {CONTINUE}

    def _match(self, match: Json) -> Answer:
        value, operator, wanted = self._value(match["left"]), match["op"], match["right"]
        if value is ABSENT:
            return False
        if operator in ("==", "in"):
            return self._equals(value, wanted)
        if operator == "!=":
            holds = self._equals(value, wanted)
            return None if holds is None else not holds
        if not isinstance(wanted, int) or operator not in ("<", "<=", ">", ">="):
            return None
        limit = wanted + {"<": -1, ">": 1}.get(operator, 0)
        return self._equals(value, {"range": [0, limit] if "<" in operator else [limit, 1 << 32]})

    def _value(self, expression: Json) -> object:
        match expression:
            case {"payload": {"protocol": str(header), "field": str(name)}}:
                lacks = header in _OTHER_HEADERS and header != self._specimen.protocol
                return ABSENT if lacks else self._values.get(f"{header} {name}")
            case {"meta": {"key": str(key)}}:
                return self._values.get(f"meta {key}")
            case {"ct": {"key": str(key)}}:
                return self._values.get(f"ct {key}")
            case {"fib": {"result": "type", "flags": ["daddr"] | "daddr"}}:
                return self._values["fib daddr type"]
            case {"concat": list(parts)}:
                values = [self._value(part) for part in parts]
                return ABSENT if ABSENT in values else values
        return None

    def _elements(self, collection: Json) -> list[Json] | None:
        if isinstance(collection, str):
            return self._table.sets.get(collection.removeprefix("@"))
        elements = collection["set"]
        return elements if isinstance(elements, list) else [elements]

    def _equals(self, value: object, wanted: Json) -> Answer:
        match wanted:
            case {"elem": {"val": inner}}:
                return self._equals(value, inner)
            case {"set": _} | str() if isinstance(wanted, dict) or wanted[:1] == "@":
                elements = self._elements(wanted)
                return None if elements is None else self._equals(value, elements)
            case list(choices) | {"|": list(choices)}:
                return _any(self._equals(value, each) for each in choices)
            case {"concat": list(parts)} if isinstance(value, list):
                return _all(map(self._equals, value, parts))
            case str() if isinstance(value, str):
                return value.startswith(wanted[:-1]) if wanted.endswith("*") else value == wanted
        return _within(value, wanted) if isinstance(value, tuple) else None


def _within(value: Span, wanted: Json) -> Answer:
    if (span := _span(wanted)) is None:
        # Names of protocols are listed only for the ones that specimens have.
        return False if isinstance(wanted, str) and wanted.replace("-", "").isalnum() else None
    if span[0] <= value[0] and value[1] <= span[1]:
        return True
    return False if value[1] < span[0] or span[1] < value[0] else None


def _span(wanted: Json) -> Span | None:
    with suppress(ValueError):
        match wanted:
            case int():
                return wanted, wanted
            case str():
                return (PROTOCOLS.get(wanted) or int(IPv4Address(wanted)),) * 2
            case {"prefix": {"addr": str(address), "len": int(length)}}:
                network = IPv4Network((address, length), strict=False)
                return int(network[0]), int(network[-1])
            case {"range": [first, last]} if (low := _span(first)) and (high := _span(last)):
                return low[0], high[1]
    return None


def _any(answers: Iterable[Answer]) -> Answer:
    found = set(answers)
    return True if True in found else None if None in found else False


def _all(answers: Iterator[Answer]) -> Answer:
    found = set(answers)
    return False if False in found else None if None in found else True
