"""What iptables-save prints, in the form that `walk` follows.

nft can list the tables of iptables-nft, but shows most of their matches only by name.
"""

import shlex
from collections.abc import Callable, Iterator
from contextlib import suppress

from etxd.doctor.firewall.walk import BaseChain, FilterTable, Json

_UNKNOWN: Json = {"unknown": None}
_VERDICTS = {"ACCEPT": "accept", "DROP": "drop", "REJECT": "reject", "RETURN": "return"}
_VERDICTS |= dict.fromkeys(("QUEUE", "NFQUEUE", "TPROXY", "SYNPROXY"), "queue")


def _network(text: str) -> Json:
    address, _, length = text.partition("/")
    return {"prefix": {"addr": address, "len": int(length or 32)}}


def _ports(text: str) -> Json:
    ranges = (part.split(":") for part in text.split(","))
    return [{"range": [int(ends[0]), int(ends[-1])]} for ends in ranges]


def _interface(text: str) -> Json:
    return text.removesuffix("+") + "*" if text.endswith("+") else text


def _protocol(text: str) -> Json:
    return int(text) if text.isdecimal() else text


def _names(text: str) -> Json:
    return text.lower().split(",")


def _packet_type(text: str) -> Json:
    return "host" if text == "unicast" else text


def _header(protocol: str, name: str) -> Json:
    return {"payload": {"protocol": protocol, "field": name}}


_MATCHES: dict[str, tuple[Json, Callable[[str], Json]]] = {
    "-i": ({"meta": {"key": "iifname"}}, _interface),
    "-o": ({"meta": {"key": "oifname"}}, _interface),
    "-p": ({"meta": {"key": "l4proto"}}, _protocol),
    "--pkt-type": ({"meta": {"key": "pkttype"}}, _packet_type),
    "-s": (_header("ip", "saddr"), _network),
    "-d": (_header("ip", "daddr"), _network),
    "--dst-type": ({"fib": {"result": "type", "flags": ["daddr"]}}, _names),
    **dict.fromkeys(("--sport", "--sports"), (_header("th", "sport"), _ports)),
    **dict.fromkeys(("--dport", "--dports", "--ports"), (_header("th", "dport"), _ports)),
    **dict.fromkeys(("--state", "--ctstate"), ({"ct": {"key": "state"}}, _names)),
}
# Their options say all that they match. Any other module may match or not, whatever its options.
_PLAIN_MODULES = {"tcp", "udp", "multiport", "state", "conntrack", "addrtype", "pkttype", "comment"}


def parse_table(saved: str, name: str, tool: str) -> FilterTable | None:
    """None if iptables does not own the table."""
    table = FilterTable(tool, "ip", name)
    for line in saved.splitlines():
        if line.startswith(":"):
            chain, policy, *_ = line[1:].split()
            table.rules[chain] = []
            if policy != "-":
                table.base_chains.append(BaseChain(chain, chain.lower(), policy.lower()))
        elif line.startswith("-A "):
            _, chain, *words = shlex.split(line)
            table.rules[chain].append(list(_statements(words, table)))
    return table if table.rules else None


def _statements(words: list[str], table: FilterTable) -> Iterator[Json]:
    operator = "=="
    while words:
        option = words.pop(0)
        if option == "!":
            operator = "!="
            continue
        if option in ("-j", "-g"):
            if words[0] in table.rules:
                yield {"jump" if option == "-j" else "goto": {"target": words[0]}}
            else:
                yield {_VERDICTS.get(words[0], "continue"): None}
            return
        if option == "--comment":
            words.pop(0)
        elif option in _MATCHES:
            yield _match(option, operator, words.pop(0))
        elif option != "-m" or words.pop(0) not in _PLAIN_MODULES:
            yield _UNKNOWN
        operator = "=="


def _match(option: str, operator: str, text: str) -> Json:
    left, convert = _MATCHES[option]
    with suppress(ValueError):
        return {"match": {"op": operator, "left": left, "right": convert(text)}}
    return _UNKNOWN
