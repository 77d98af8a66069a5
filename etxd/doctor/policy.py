"""Other programs' policy rules that take the mesh's packets before etxd's rule sees them.

The daemon moves its rule ahead of most. Those named here are the ones that it stays behind.
"""

from collections.abc import Collection, Sequence

from etxd.doctor.diagnosis import Diagnosis
from etxd.linux.routing.policy import LOCAL_TABLE, MESH, lead_over
from etxd.linux.routing.routes import MAIN_TABLE, THROW, read_table
from etxd.linux.routing.rules import FR_ACT_TO_TBL, Rule, read_rules
from etxd.linux.system.families import DEFAULT_ROUTES
from etxd.protocol.addresses import Prefix

REFUSING_ACTIONS = (6, 7, 8)  # FR_ACT_BLACKHOLE, FR_ACT_UNREACHABLE, FR_ACT_PROHIBIT
ANYWHERE = DEFAULT_ROUTES[False]


async def rules_ahead(mesh: Sequence[Prefix], interfaces: Collection[str]) -> list[Diagnosis]:
    _, foreign = read_rules(ipv6=False)
    ours, found = MESH - lead_over(foreign, mesh), []
    for prefix in mesh:
        for rule in foreign:
            selected = rule.priority <= ours and _selects(rule, prefix, interfaces)
            if selected and (effect := await _effect(rule, prefix)):
                problem = f"policy rule {rule.priority} comes before etxd's, and {effect}"
                remedy = (
                    f"have the program that adds it use a priority above {MESH}, or leave {prefix} "
                    "out of it (`ip rule` lists it)"
                )
                found.append(Diagnosis("rule-ahead", f"rule {rule.priority}", problem, remedy))
    return found


def _selects(rule: Rule, prefix: Prefix, interfaces: Collection[str]) -> bool:
    """Whether it matches ordinary packets from and to some nodes of the mesh.

    Who asks for a mark, a port or a user has chosen those packets, and means to have them.
    """
    mark = rule.mark and rule.mark.value
    ports = rule.source_port or rule.destination_port
    chosen = mark or rule.ip_protocol or ports or rule.bound_to
    possible = not (chosen or rule.other_selectors) and rule.arrived_on in (None, "lo", *interfaces)
    ends = (rule.source or ANYWHERE, rule.destination or ANYWHERE)
    if rule.inverted:
        return not (possible and all(end.covers(prefix) for end in ends))
    return possible and all(map(prefix.overlaps, ends))


async def _effect(rule: Rule, prefix: Prefix) -> str | None:
    if rule.action in REFUSING_ACTIONS:
        return f"discards packets for {prefix}"
    if rule.action != FR_ACT_TO_TBL or rule.table in (0, LOCAL_TABLE):  # 0: a VRF's
        return None
    wanted = ANYWHERE if rule.inverted else rule.destination or ANYWHERE
    routes = [
        (route.target.prefix, route.ways)
        async for route in read_table(ipv6=False, table=rule.table)
        if route.target.prefix.overlaps(prefix) and route.target.prefix.overlaps(wanted)
    ]
    for network, ways in sorted(routes, key=lambda route: -route[0].length):
        if ways != (THROW,) and network.length >= rule.shortest:
            name = "main" if rule.table == MAIN_TABLE else rule.table
            return f"sends packets for {prefix} by the route to {network} in table {name}"
        if network.covers(prefix):  # it hides the shorter ones
            break
    return None
