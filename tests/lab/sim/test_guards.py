"""Each rule that guards against loops is needed, and the checker sees the loop when it is broken.

A story must end with no loop on the real core, and with a loop once one rule is broken.
"""

import json
from dataclasses import replace

import pytest

from etxd.protocol import numbers, policy
from etxd.protocol.aodv.rreq import RreqHandler
from etxd.protocol.link.probes import Probes
from etxd.protocol.link.state import TRANSITIONS, LinkNews, LinkState
from etxd.protocol.networks.acceptance import Acceptance
from etxd.protocol.networks.agreement import Agreement
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import UNIT
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.router import Router
from etxd.protocol.table import feasibility, routes
from etxd.protocol.table.adverts import Adverts
from etxlab.cli import main
from etxlab.media.sim.histories import random_history
from etxlab.media.sim.verdicts import judge_seed
from tests.lab.sim import stories

# The ways to break a rule: what to replace, and with what.


def passing_on_what_was_turned_down(requests, request, neighbour, ttl, receive=RreqHandler.receive):
    receive(requests, request, neighbour, ttl)
    if request.hop_count == 0 and requests._routes.valid(request.originator) is None:
        requests._flooding._outbox.broadcast(replace(request, hop_count=1, etx=UNIT), None, ttl - 1)


def feasible_if_another_gateway(networks, entry, advert, is_feasible=Gateways._is_feasible):
    changes = entry.selected is not None and entry.selected.advert.gateway != advert.gateway
    return changes or is_feasible(networks, entry, advert)


def ending_at_once(leases, lease, end=Leases._end_if_unfed):
    lease.feeders = {}
    end(leases, lease)


def ignoring_the_mark(probes, probe, link, sender_of=Probes._sender_of):
    return sender_of(probes, replace(probe, extensions=()), link)


def ignoring_the_wait(router, *args, receive=Router.receive, waited_s=0, **details):
    receive(router, *args, **details)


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
    "a number's age allows for queues": (
        stories.an_advert_waits_in_a_queue_while_a_relay_restarts,
        policy,
        "TRANSIT_ALLOWANCE_S",
        0.5,
    ),
    "a neighbour's restart ends the routes through it": (
        stories.a_request_is_held_for_longer_than_any_allowance,
        Probes,
        "_sender_of",
        ignoring_the_mark,
    ),
    "opposite numbers have no order": (
        stories.a_number_goes_half_way_round,
        numbers,
        "OPPOSITE_BAND",
        0,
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
    "a gateway's offer must be feasible": (
        stories.a_gateway_is_lost,
        feasibility,
        "is_feasible",
        always(True),
    ),
    "feasibility outlasts a change of gateway": (
        stories.two_gateways_are_lost_at_once,
        Gateways,
        "_is_feasible",
        feasible_if_another_gateway,
    ),
    "a lost prefix is refused for a while": (
        stories.a_gateway_is_lost_beside_a_wider_one,
        Gateways,
        "may_be_routed_here",
        always(False),
    ),
    "no gateway is taken just after a start": (
        stories.a_relay_to_a_gateway_restarts,
        feasibility,
        "may_still_be_used",
        always(False),
    ),
    "a prefix goes only to a neighbour that knows it": (
        stories.a_relay_has_not_heard_of_a_new_prefix,
        Agreement,
        "knows",
        always(True),
    ),
    "a withdrawn prefix is trapped until all know": (
        stories.a_prefix_is_withdrawn,
        Agreement,
        "is_withdrawing",
        always(False),
    ),
    "a prefix goes only to a neighbour that accepts it": (
        stories.a_relay_does_not_accept_a_prefix,
        Acceptance,
        "is_allowed_by",
        always(True),
    ),
    "time in the socket counts": (
        stories.a_request_waits_out_a_stall,
        Router,
        "receive",
        ignoring_the_wait,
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
    assert loops[0].endswith(("B > A > B", "A > B > A", "D > B > D", "B > D > B", "H > A > B > H"))


def test_a_number_that_goes_down_is_caught(monkeypatch):
    monkeypatch.setattr(feasibility, "is_stale", always(False))
    problems = [violation.problem for violation in stories.a_route_breaks(1000).checker.violations]
    assert "B's sequence number for D fell from 1002 to 1001" in problems


def test_random_histories_find_a_broken_rule_and_give_a_file_that_replays_it(
    monkeypatch, capsys, tmp_path
):
    monkeypatch.setattr(feasibility, "is_feasible", always(True))
    small = (seed for seed in range(1000) if len(random_history(seed).nodes) <= 4)
    seed = next(seed for seed in small if judge_seed(seed).violation)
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


def test_random_histories_catch_a_healed_link_that_stays_suspect(monkeypatch):
    monkeypatch.setitem(TRANSITIONS, (LinkState.BROKEN, LinkNews.ANSWERED), LinkState.SUSPECT)
    monkeypatch.delitem(TRANSITIONS, (LinkState.SUSPECT, LinkNews.ANSWERED))
    small = (seed for seed in range(1000) if len(random_history(seed).nodes) <= 4)
    verdicts = map(judge_seed, small)
    bad = next(each for each in verdicts if each.violation)
    assert bad.violation.kind == "stuck"
    monkeypatch.undo()
    assert judge_seed(bad.seed).violation is None
