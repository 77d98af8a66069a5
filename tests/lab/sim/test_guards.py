"""Each rule that guards against loops is needed, and the checker sees the loop when it is broken.

A story must end with no loop on the real core, and with a loop once one rule is broken.
"""

import itertools
import json
from dataclasses import replace
from functools import partial

import pytest

from etxd.protocol import policy
from etxd.protocol.aodv.rreq import RreqHandler
from etxd.protocol.directory.agreement import Agreement
from etxd.protocol.directory.owners import Owners
from etxd.protocol.directory.records import Directory
from etxd.protocol.directory.routing import DirectoryForwarding
from etxd.protocol.link.clock import NeighbourClock
from etxd.protocol.link.watch import Watch
from etxd.protocol.networks.acceptance import EtxdAcceptance
from etxd.protocol.networks.parts import Parts
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import UNIT
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.table import feasibility, routes
from etxd.protocol.table.adverts import Adverts
from etxlab.cli import main
from etxlab.media.sim import verdicts
from etxlab.media.sim.histories import IN_MESH, SHARED, random_history
from etxlab.media.sim.verdicts import judge, judge_seed
from tests.lab.sim import stories

# The ways to break a rule: what to replace, and with what.


def passing_on_what_was_turned_down(requests, request, neighbour, ttl, receive=RreqHandler.receive):
    receive(requests, request, neighbour, ttl)
    if request.hop_count == 0 and requests._routes.valid(request.originator) is None:
        requests._flooding._outbox.broadcast(
            replace(request, hop_count=1, etx=UNIT, extensions=()), None, ttl - 1
        )


def ending_at_once(leases, lease, end=Leases._end_if_unfed):
    lease.feeders = {}
    end(leases, lease)


def trusting_another_gateway(table, offer, objection=routes.RouteTable.objection):
    route = table.get(offer.key)
    return None if route and route.offer.issuer != offer.issuer else objection(table, offer)


def taking_no_time(clock, clock_ms):
    return clock._node.now


def always(answer):
    return lambda *_, **__: answer


GUARDS = {
    "an older number is refused": (stories.a_route_breaks, feasibility, "is_stale", always(False)),
    "numbers are compared signed": (
        stories.a_route_breaks_at_the_wrap,
        feasibility,
        "is_stale",
        int.__lt__,
    ),
    "a lost route's number goes up": (
        stories.a_route_breaks,
        routes,
        "successor",
        lambda number: number,
    ),
    "an offer must be feasible": (
        stories.a_link_gets_dearer,
        feasibility,
        "is_feasible",
        always(True),
    ),
    "only the selected route is advertised": (
        stories.a_request_crosses_a_one_way_link,
        RreqHandler,
        "receive",
        passing_on_what_was_turned_down,
    ),
    "a number must be younger than the node": (
        stories.a_relay_restarts,
        feasibility,
        "may_be_forgotten",
        always(False),
    ),
    "a number's age is measured": (
        stories.an_advert_waits_in_a_queue_while_a_relay_restarts,
        NeighbourClock,
        "earliest",
        taking_no_time,
    ),
    "hop count waits after a start": (
        stories.a_slow_request_reaches_a_restarted_relay,
        LocalNode,
        "waiting",
        False,
    ),
    "a number from its owner's former life is refused": (
        stories.relay_and_destination_restart,
        feasibility,
        "predates",
        always(False),
    ),
    "an old route is not passed on": (
        stories.a_relay_forgets_a_route_that_is_still_in_use,
        Adverts,
        "is_fresh_enough_to_advertise",
        always(True),
    ),
    "another gateway's number must be a later one": (
        stories.two_gateways_are_lost_at_once,
        routes.RouteTable,
        "objection",
        trusting_another_gateway,
    ),
    "a lost prefix is refused for a while": (
        stories.a_gateway_is_lost_beside_a_wider_one,
        Parts,
        "hold_s",
        0.0,
    ),
    "no gateway is taken just after a start": (
        stories.a_relay_to_a_lan_restarts_beside_a_default_route,
        Parts,
        "hold_s",
        0.0,
    ),
    "a prefix goes only to a neighbour that knows it": (
        stories.a_relay_has_not_heard_of_a_new_prefix,
        Agreement,
        "knows",
        always(True),
    ),
    "a withdrawn prefix is trapped until the next hop knows": (
        stories.a_prefix_is_withdrawn,
        Agreement,
        "knows",
        always(True),
    ),
    "a node that starts catches up with the neighbours that may rely on it": (
        stories.a_relay_crashes_while_a_nested_prefix_spreads,
        DirectoryForwarding,
        "_wanted",
        DirectoryForwarding._agreed,
    ),
    "a prefix goes only to a neighbour that accepts it": (
        stories.a_relay_does_not_accept_a_prefix,
        EtxdAcceptance,
        "is_carried_by",
        always(True),
    ),
    "a flow's route stays while it may be fed": (
        stories.a_reserved_path_breaks,
        Leases,
        "_end_if_unfed",
        ending_at_once,
    ),
    "and until its feeder has released it": (
        stories.a_reserved_flow_s_source_stalls,
        Leases,
        "_may_feed",
        lambda leases, _, until: leases._node.now < until,
    ),
    "ETT takes no route until leases have run out": (
        stories.a_relay_on_a_reserved_path_restarts,
        policy,
        "LEASE_S",
        0.0,
    ),
}


@pytest.mark.parametrize("rule", GUARDS)
def test_routes_loop_without_the_rule_that(rule, monkeypatch):
    story, *sabotage = GUARDS[rule]
    assert story().checker.violations == []
    monkeypatch.setattr(*sabotage)
    checker = story().checker
    loops = [violation.problem for violation in checker.violations if violation.kind == "loop"]
    assert checker.loops > 0
    pairs = ("B > A > B", "A > B > A", "D > B > D", "B > D > B")
    assert loops[0].endswith((*pairs, "H > A > B > H", "B > C > A > B"))


def test_a_number_that_goes_down_is_caught(monkeypatch):
    monkeypatch.setattr(feasibility, "is_stale", always(False))
    problems = [violation.problem for violation in stories.a_route_breaks(1000).checker.violations]
    assert "B's sequence number for D fell from 1002 to 1001" in problems


def test_random_histories_find_a_broken_rule_and_give_a_file_that_replays_it(
    monkeypatch, capsys, tmp_path
):
    monkeypatch.setattr(feasibility, "is_feasible", always(True))
    small = (seed for seed in range(1000) if len(random_history(seed).nodes) <= 4)
    seed = next(seed for seed in small if judge(random_history(seed), seed, quiet=False).violation)
    words = ["loops", "--histories", "1", "--seed", str(seed), "--json", "--out", str(tmp_path)]
    assert main(words) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["bad_seeds"] == [seed]
    assert f"seed {seed}, at " in printed.err and "What led to it" in printed.err
    file = str(tmp_path / f"history-{seed}.toml")
    assert main(["run", file, "--medium", "sim", "--seed", str(seed), "--json"]) == 1
    replayed = capsys.readouterr()
    assert json.loads(replayed.out)["loops"] > 0
    assert f"seed {seed}, at " in replayed.err


def routing_any_node(forwarding, prefix, wanted=DirectoryForwarding._wanted_unlisted):
    route = forwarding._routes.valid(prefix.address) if prefix.is_host else None
    return route.link if route else wanted(forwarding, prefix)


def first_owner_only(directory, prefix):
    return next(iter(directory.owners(prefix)), None)


def renewing_an_empty_record(owners):
    if record := owners._directory.get(owners._node.address):
        owners._renewal.cancel()
        period_s = (record.expires_at - owners._directory.now) / 3.5
        owners._renewal = owners._node.after(period_s, partial(owners._publish, renew=True))


def announces(networks):
    def chosen(history):
        return any(set(node.settings.get("announce", ())) & set(networks) for node in history.nodes)

    return chosen


def has_event(action):
    return lambda history: action in [getattr(event, "action", "") for event in history.events]


def withdraws_for_minutes(history):
    owners = {node.name for node in history.nodes if node.settings.get("announce")}
    own = [event for event in history.events if getattr(event, "node", None) in owners]
    pairs = itertools.pairwise(own)
    return any(a.action == "withdraw" and b.at_s > a.at_s + 220 for a, b in pairs)


def loses_an_owner_of_shared_prefixes(history):
    actions = [getattr(event, "action", "") for event in history.events]
    dies = actions.count("stop") > actions.count("start")
    return dies and any(flow.destination in SHARED.values() for flow in history.flows)


def has_deep_queues(history):
    return history.channel.reorder_s >= 20


# The fix to take out; which histories might show that, and whether long ones; and the verdict.
FIXES = {
    "a node inside a prefix is routed only while it is listed": (
        (DirectoryForwarding, "_wanted_unlisted", routing_any_node),
        (announces(IN_MESH), True, "loop"),
    ),
    "any owner of a shared prefix will do": (
        (Directory, "destination", first_owner_only),
        (loses_an_owner_of_shared_prefixes, False, "stuck"),
    ),
    "a message's time in a queue is measured": (
        (NeighbourClock, "earliest", taking_no_time),
        (has_deep_queues, False, "loop"),
    ),
    "an empty record is not renewed": (
        (Owners, "_plan_renewal", renewing_an_empty_record),
        (withdraws_for_minutes, True, "frozen"),
    ),
    "an answered check clears a suspect link": (
        ((Watch, "_receive_answer", always(None))),
        (has_event("pause"), False, "stuck"),
    ),
}


@pytest.mark.parametrize("fix", FIXES)
def test_random_histories_fail_without_the_fix_that(fix, monkeypatch):
    sabotage, (is_likely, long, kind) = FIXES[fix]
    monkeypatch.setattr(verdicts, "MOST_PROCESSOR_S", 5.0)
    monkeypatch.setattr(*sabotage)
    likely = (seed for seed in range(3000) if is_likely(random_history(seed, long=long)))
    judged = (judge_seed(seed, long=long) for seed in likely)
    bad = next(each for each in judged if each.violation and each.violation.kind == kind)
    monkeypatch.undo()
    assert judge_seed(bad.seed, long=long).violation is None


def test_a_node_that_refuses_a_relays_old_route_asks_the_destination():
    assert random_history(510164).settings["destination_only"] is False
    assert judge_seed(510164).violation is None


@pytest.mark.parametrize("seed", [500092, 500170])
def test_an_answer_that_a_queue_held_for_long_does_not_stall_the_directory(seed):
    assert random_history(seed).channel.reorder_s >= 20
    assert judge_seed(seed).violation is None
