"""The packets that a mesh node must let through, and the finding for each that is dropped.

As a program it prints the findings for the interfaces in its argument. The daemon runs it so: a
ruleset may be far larger than the daemon.
"""

import json
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from etxd.doctor.diagnosis import Diagnosis
from etxd.doctor.firewall.presence import Attachment
from etxd.doctor.firewall.tables import read_tables
from etxd.doctor.firewall.walk import BaseChain, Drop, FilterTable, Span, Specimen, Walk
from etxd.errors import UserError
from etxd.linux.holding.trap import NAME as TRAP
from etxd.linux.netfilter.nftables import Nftables
from etxd.protocol.wire.messages import PORT

ARRIVING, LEAVING = ("ingress", "prerouting"), ("postrouting", "egress")


class Need(NamedTuple):
    code: str
    what: str
    specimens: tuple[Specimen, ...]


def firewall_faults(attachments: Sequence[Attachment]) -> list[Diagnosis]:
    """Raises UserError if a table cannot be read."""
    needs = [(own.name, need) for own in attachments for need in _needs(own, attachments)]
    with closing(Nftables()) as nft:
        if nft.host_has_source_nat():  # then packets reach the trap by way of a mesh interface
            needs = [(name, need) for name, need in needs if need.code != "firewall-trap"]
    found: list[Diagnosis] = []
    for table in read_tables():
        for chain in table.base_chains:
            found += _faults_in(table, chain, needs)
    return found


def _faults_in(
    table: FilterTable, chain: BaseChain, needs: list[tuple[str, Need]]
) -> Iterator[Diagnosis]:
    for name, need in needs:
        for specimen in need.specimens:
            seen = _as_seen_by(chain, specimen)
            if seen and (drop := Walk(table, seen).certain_drop(chain)):
                yield Diagnosis(
                    need.code,
                    name,
                    f"the firewall drops {need.what} ({_place(table, drop)})",
                    "allow that in the firewall's own settings, or until they are next loaded",
                    _allow(table, chain, seen),
                )
                break


def _needs(own: Attachment, every: Sequence[Attachment]) -> Iterator[Need]:
    name, node, mesh = own.name, _single(own.address), _hosts(own.prefix)
    everyone = _single(own.broadcast)
    yield Need(
        "firewall-control",
        f"UDP port {PORT} arriving on {name}",
        (
            Specimen(name, "", mesh, everyone, "broadcast", "udp", PORT),
            Specimen(name, "", mesh, node, "local", "udp", PORT),
        ),
    )
    yield Need(
        "firewall-control",
        f"UDP port {PORT} leaving by {name}",
        (
            Specimen("", name, node, everyone, "broadcast", "udp", PORT),
            Specimen("", name, node, mesh, "unicast", "udp", PORT),
        ),
    )
    # TCP stands for data, since firewalls that forward nothing else often forward pings.
    for other in every:
        relayed = Specimen(name, other.name, mesh, _hosts(other.prefix), "unicast", "tcp")
        yield Need("firewall-forward", f"what is relayed from {name} to {other.name}", (relayed,))
    trapped = f"on its way to {TRAP}, where it would wait for a route"
    relayed = Specimen(name, TRAP, mesh, mesh, "unicast", "tcp")
    yield Need("firewall-trap", f"what is relayed from {name} {trapped}", (relayed,))
    if own == every[0]:
        sent = Specimen("", TRAP, node, mesh, "unicast", "tcp")
        yield Need("firewall-trap", f"what this node sends {trapped}", (sent,))


def _as_seen_by(chain: BaseChain, specimen: Specimen) -> Specimen | None:
    """None if the packet does not pass this chain's hook."""
    arrives, leaves = specimen.arrived_on, specimen.leaves_by
    middle = "forward" if arrives and leaves else "input" if arrives else "output"
    hooks = (*(ARRIVING if arrives else ()), middle, *(LEAVING if leaves else ()))
    device = {"ingress": arrives, "egress": leaves}.get(chain.hook)
    if chain.hook not in hooks or (device and device not in chain.devices):
        return None
    if chain.hook not in ARRIVING:
        return specimen
    return None if leaves == TRAP else specimen._replace(leaves_by="")  # it is not yet routed


def _place(table: FilterTable, drop: Drop) -> str:
    rule = f"rule {drop.rule}" if drop.rule else "the policy"
    if table.tool == "nft":
        return f"{rule} of chain {drop.chain} in the nftables table {table.family} {table.name}"
    return f"{rule} of chain {drop.chain} in the {table.tool} table {table.name}"


def _allow(table: FilterTable, chain: BaseChain, specimen: Specimen) -> str:
    arrives = "" if chain.hook in LEAVING else specimen.arrived_on
    ends = {"i": arrives, "o": specimen.leaves_by}
    if table.tool == "nft":
        rule = [f'{end}ifname "{name}"' for end, name in ends.items() if name]
        rule += [f"udp dport {specimen.port}"] * bool(specimen.port)
        where = ["insert", "rule", table.family, table.name, chain.name]
        return shlex.join(["nft", *where, " ".join([*rule, "accept"])])
    rule = [word for end, name in ends.items() if name for word in (f"-{end}", name)]
    rule += ["-p", "udp", "--dport", str(specimen.port)] * bool(specimen.port)
    return shlex.join([table.tool, "-t", table.name, "-I", chain.name, *rule, "-j", "ACCEPT"])


def _single(address: str) -> Span:
    return (int(IPv4Address(address)),) * 2


def _hosts(prefix: str) -> Span:
    network = IPv4Network(prefix)
    margin = network.prefixlen < 31
    return int(network[0]) + margin, int(network[-1]) - margin


if __name__ == "__main__":
    try:
        faults = firewall_faults([Attachment(*each) for each in json.loads(sys.argv[1])])
    except (UserError, OSError) as error:
        sys.exit(str(error))
    print(json.dumps([fault.document() for fault in faults]))
