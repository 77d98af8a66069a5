"""The routes and rules that follow from the protocol's wishes and the host's state."""

import random

import pytest

from etxd.linux.routing import policy
from etxd.linux.routing.plan import HostContext, NoHop, Plan
from etxd.linux.routing.rules import Mark, Rule
from etxd.linux.system.families import outermost, prefix_around, within
from etxd.protocol.addresses import IPV6, Link, Prefix

MESH = [Prefix.parse("10.0.0.0/16")]
PROHIBIT = 8


def nested_prefixes(chance, count):
    """Of both families, in so small a range that many lie inside others."""
    prefixes = set()
    for _ in range(count):
        start, bits = chance.choice([(10 << 24, 32), (IPV6 | 0xFD << 120, 128)])
        address = start + chance.randrange(1 << 10)
        prefixes.add(prefix_around(address, bits - chance.randrange(11)))
    return sorted(prefixes)


@pytest.mark.parametrize("seed", range(5))
def test_the_longest_match_wins_among_learned_networks_and_the_hosts_own(seed):
    chance, plan = random.Random(seed), Plan(654)
    hops = {p: Link("mesh0", n) for n, p in enumerate(nested_prefixes(chance, 150), 1)}
    for prefix, hop in hops.items():
        plan.set_route(prefix, NoHop.SEARCH)
        plan.set_route(prefix, hop)
    for _ in range(2):
        own = nested_prefixes(chance, 20)
        plan.adopt(HostContext(policy.RulePlan(654), host_networks=frozenset(own)))
    for prefix in chance.sample(sorted(hops), 50):
        plan.set_route(prefix, None)
        del hops[prefix]
    table = hops | dict.fromkeys(own)
    for address, _ in nested_prefixes(chance, 300):
        best = max((p for p in table if p.holds(address)), key=lambda p: p.length, default=None)
        assert plan.hop_to(address) == table.get(best)


@pytest.mark.parametrize("seed", range(5))
def test_searching_a_sorted_list_agrees_with_looking_at_every_prefix(seed):
    prefixes = nested_prefixes(random.Random(seed), 40)
    for outer in prefixes:
        assert within(prefixes, outer) == [p for p in prefixes if outer.covers(p)]
    alone = [p for p in prefixes if not any(q != p and q.covers(p) for q in prefixes)]
    assert list(outermost(prefixes)) == alone


@pytest.mark.parametrize(
    ("rule", "takes"),
    [
        (Rule(5, 100), True),
        (Rule(5, 100, mark=Mark(51820), inverted=True), True),
        (Rule(5, 100, source=Prefix.parse("192.168.1.0/24")), True),
        (Rule(5, 100, destination=Prefix.parse("10.0.0.0/8")), True),
        (Rule(5, 100, destination=Prefix.parse("10.0.0.7/32")), False),
        (Rule(5, 100, mark=Mark(1)), False),
        (Rule(5, 0, action=PROHIBIT), False),
        (Rule(5, 255), False),
    ],
)
def test_which_rules_take_the_meshs_traffic(rule, takes):
    assert policy.takes_mesh_traffic(rule, MESH) == takes


@pytest.mark.parametrize("priority", [0, 1, 11, 648, 658, 659, 32766])
def test_the_early_rules_go_ahead_of_a_taker_but_never_of_the_local_table(priority):
    lead = policy.lead_over([Rule(priority, 100)], MESH)
    assert policy.RELEASED - lead >= 1
    assert policy.TRANSIT - lead < priority or priority < 11
    assert lead == 0 or priority <= policy.TRANSIT
