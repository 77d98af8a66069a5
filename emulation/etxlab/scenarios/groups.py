"""A flow's `members`: the nodes that join its multicast group."""

from dataclasses import replace
from ipaddress import ip_address
from typing import Any

from etxd.config.textfile import Table, suggest
from etxd.protocol.addresses import Prefix, address_of
from etxd.protocol.multicast.membership import LINK_GROUPS
from etxlab.scenarios.model import Flow, Member, Scenario
from etxlab.scenarios.values import as_name

ALL = "all"


def is_group(word: str, scenario: Scenario) -> bool:
    try:
        return word not in scenario.addresses and ip_address(word).is_multicast
    except ValueError:
        return False


def with_members(table: Table, flow: Flow, scenario: Scenario) -> Flow:
    if not is_group(flow.destination, scenario):
        raise table.error("members", "needs a multicast group as `destination`, such as 239.2.3.1")
    group = Prefix.host(address_of(flow.destination.partition("%")[0]))
    if group.is_ipv6 or any(each.covers(group) for each in LINK_GROUPS):
        raise table.error("destination", "must be an IPv4 group above 224.0.0.127")
    if flow.protocol != "udp" or flow.reservation or flow.source_address:
        raise table.error("destination", "is a group, which takes only unreserved UDP from a node")
    if "members" not in table:
        raise table.error("destination", f'is a group; give the flow `members`: nodes, or "{ALL}"')
    listed = table.values["members"]
    if listed == ALL and ALL not in scenario.addresses:
        listed = [name for name in scenario.addresses if name != flow.source]
    members = [
        _member(table, each, scenario)
        for each in (listed if isinstance(listed, list) else [listed])
    ]
    names = [member.node for member in members]
    if not names or flow.source in names or len(set(names)) < len(names):
        raise table.error("members", "must name nodes other than the source, each once")
    return replace(flow, members=tuple(members))


def _member(flow: Table, value: object, scenario: Scenario) -> Member:
    table = Table(value if isinstance(value, dict) else {"node": value}, "a flow's member")
    table.allow(("node", "join", "leave"))
    member = Member(
        table.get("node", as_name),
        table.duration("join", Member.join_s),
        table.duration("leave") if "leave" in table else Member.leave_s,
    )
    if member.node not in scenario.addresses:
        hint = suggest(member.node, scenario.addresses)
        raise flow.error("members", f"names {member.node!r}, which is no node; {hint}")
    if member.leave_s <= member.join_s:
        raise flow.error("members", f"has {member.node!r} leave before it joins")
    return member


def spell_member(member: Member) -> Any:
    times = {"join": (member.join_s, Member.join_s), "leave": (member.leave_s, Member.leave_s)}
    given = {key: value for key, (value, usual) in times.items() if value != usual}
    return {"node": member.node, **given} if given else member.node
