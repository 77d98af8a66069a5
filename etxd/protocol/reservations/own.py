"""The reservations of which this node is the source: it finds their paths and keeps them up."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from itertools import count
from math import ceil, inf
from typing import Any

from etxd.protocol.addresses import Address, Flow, format_address
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, lead, successor
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.reservations.model import (
    MAX_OWN,
    NO_PATH,
    Demand,
    Reason,
    ReservationChanged,
    ReservationView,
    State,
    reverse,
)
from etxd.protocol.reservations.paths import nodes_on
from etxd.protocol.reservations.rounds import Rounds
from etxd.protocol.reservations.search import PathSearches, rank
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.extensions import find
from etxd.protocol.wire.reservations import NO_DSCP, PathSearch, Refusal, Reserve

REFRESH_S = 1.0
SILENCE_S = 1.9  # without a reply, after which another path is sought
SEARCH_WAIT_S = 1.5  # for the first answer
SETTLE_S = 0.3  # for a better answer, which may be in a queue behind other traffic
QUICK_TRIES = 3
RETRY_S = 3.0  # while there is no path with room
FIRST_REVIEW_S = 5.0
REVIEW_S = 30.0  # between searches for a better path
COST_RISE = 1.1  # a path this much dearer than at the last search is reviewed at once
LEAST_GAIN = 0.15  # moving a stream may reorder its packets


@dataclass(slots=True, eq=False)
class _Own:
    id: int
    demand: Demand
    flow: Flow
    standing: bool
    used_at: float
    state: State = State.PENDING
    refusal: Refusal | None = None
    failures: int = 0  # in a row
    # The path that the rounds follow.
    chosen: PathSearch | None = None
    announced: tuple[Address, ...] = ()
    first_round: int = 0
    replied_round: int | None = None
    replied_at: float = -inf
    cost: int = INFINITY
    reviewed_cost: int = INFINITY
    refresh_timer: Timer = IDLE
    # The search under way.
    search_round: int | None = None
    best: PathSearch | None = None
    searched_at: float = -inf
    search_timer: Timer = IDLE


class OwnReservations:
    def __init__(
        self, node: LocalNode, leases: Leases, searches: PathSearches, rounds: Rounds
    ) -> None:
        self._node = node
        self._leases = leases
        self._searches = searches
        self._rounds = rounds
        self._table: dict[int, _Own] = {}
        self._ids = count(1)
        self._round = node.random.getrandbits(32)

    # What the host asks

    def add(self, demand: Demand) -> int:
        node = self._node
        flow = demand.flow(node.address or 0)
        if problem := self._problem(flow):
            raise ValueError(problem)
        for own in list(self._table.values()):
            spent = own.state is State.LAPSED and not own.standing
            if spent and (own.flow == flow or len(self._table) >= MAX_OWN):
                self.remove(own.id)
        if twin := self._find(flow):
            raise ValueError(f"reservation {twin.id} covers these packets; remove it first")
        if len(self._table) >= MAX_OWN:
            raise ValueError(f"a node can be the source of {MAX_OWN} reservations; remove one")
        return self._open(demand, standing=False)

    def set_standing(self, demands: Sequence[Demand]) -> None:
        """These are never refused for good, and take the place of one made by hand."""
        flows = {demand.flow(self._node.address or 0) for demand in demands}
        for own in list(self._table.values()):
            if own.demand not in demands if own.standing else own.flow in flows:
                self.remove(own.id)
        held = {own.demand for own in self._table.values()}
        for demand in demands:
            if demand not in held:
                self._open(demand, standing=True)

    def remove(self, reservation_id: int) -> bool:
        own = self._table.pop(reservation_id, None)
        if own:
            self._stop(own)
            self._report(own, State.RELEASED)
        return own is not None

    def flows(self) -> frozenset[Flow]:
        back = (reverse(own.flow) for own in self._table.values() if own.demand.both_ways)
        return frozenset((*(own.flow for own in self._table.values()), *back))

    def note_use(self, flows: Iterable[Flow]) -> None:
        used = set(flows)
        for own in self._table.values():
            if own.flow in used or (own.demand.both_ways and reverse(own.flow) in used):
                own.used_at = self._node.now
                if own.state is State.LAPSED:
                    self._report(own, State.BEST_EFFORT)
                    self._search_in(own, 0)

    def views(self) -> list[ReservationView]:
        return [_view(own) for own in self._table.values()]

    def _problem(self, flow: Flow) -> str | None:
        node, to = self._node, format_address(flow.destination)
        if flow.source not in node.addresses or not node.in_mesh(flow.source):
            return f"the source {format_address(flow.source)} is not this node's mesh address"
        if flow.destination in node.addresses:
            return f"{to} is this node's own address; name another node"
        if not node.in_mesh(flow.destination):
            mesh = ", ".join(map(str, node.mesh))
            return f"{to} is no node of the mesh ({mesh}); a reservation must end at one"
        return None

    def _open(self, demand: Demand, *, standing: bool) -> int:
        node = self._node
        own = _Own(next(self._ids), demand, demand.flow(node.address or 0), standing, node.now)
        self._table[own.id] = own
        self._search_in(own, node.ready_in_s)
        return own.id

    def _find(self, flow: Flow) -> _Own | None:
        return next((own for own in self._table.values() if own.flow == flow), None)

    # Finding a path

    def _search_in(self, own: _Own, delay_s: float) -> None:
        own.search_timer.cancel()
        own.search_round = None
        own.search_timer = self._node.after(delay_s, lambda: self._search(own))

    def _review_soon(self, own: _Own) -> None:
        if own.search_round is None:
            node = self._node
            self._search_in(own, max(own.searched_at + REFRESH_S - node.now, 0))

    def _search(self, own: _Own) -> None:
        node = self._node
        if self._lapses(own):
            return
        if own.chosen is None:  # the node's address may have changed
            own.flow = own.demand.flow(node.address or 0)
        search = PathSearch(**self._fields(own))
        own.search_round, own.best, own.searched_at = search.round, None, node.now
        own.search_timer = node.after(SEARCH_WAIT_S, lambda: self._choose(own))
        if self._problem(own.flow) is None:
            self._searches.flood(search)

    def path_found(self, answer: PathSearch) -> None:
        node, own = self._node, self._find(answer.flow)
        if own is None or own.search_round != answer.round:
            return
        if own.best is None:
            own.search_timer.cancel()
            # A flow that has lost its path cannot wait, and the next review is soon.
            urgent = own.state is not State.PENDING and own.cost == INFINITY
            wait_s = (not urgent) * SETTLE_S + node.now - own.searched_at
            own.search_timer = node.after(wait_s, lambda: self._choose(own))
        own.best = min(own.best or answer, answer, key=rank)

    def _choose(self, own: _Own) -> None:
        best = own.best
        refusal = find(best.extensions, Refusal) if best else NO_PATH
        if best and not refusal and self._is_better(own, best):
            own.chosen, own.replied_round = best, None
            own.cost = own.reviewed_cost = best.cost
            own.first_round, own.replied_at = successor(self._round), self._node.now
            self._search_in(own, FIRST_REVIEW_S)
            self._refresh(own)
        elif own.chosen and not self._is_silent(own):
            if own.cost != INFINITY:
                own.reviewed_cost = own.cost
            self._search_in(own, REVIEW_S)
        else:
            self._fail(own, refusal or NO_PATH, final=best is not None and refusal is not None)

    def _is_better(self, own: _Own, best: PathSearch) -> bool:
        if own.chosen is None:
            return True
        if best.path == own.chosen.path:
            return False
        return self._is_silent(own) or best.cost < (1 - LEAST_GAIN) * own.cost

    def _is_silent(self, own: _Own) -> bool:
        return self._node.now > own.replied_at + SILENCE_S

    # Holding it

    def _refresh(self, own: _Own) -> None:
        node, chosen = self._node, own.chosen
        if chosen is None or self._lapses(own):
            return
        own.refresh_timer.cancel()
        own.refresh_timer = node.after(REFRESH_S, lambda: self._refresh(own))
        if self._is_silent(own) or own.cost > COST_RISE * own.reviewed_cost:
            self._review_soon(own)
        dscp = own.demand.dscp
        message = Reserve(
            **self._fields(own),
            path=chosen.path,
            dscp=NO_DSCP if dscp is None else dscp,
            answers=own.demand.both_ways and own.replied_round is not None,
            answered=own.replied_round or 0,
        )
        self._rounds.start(message)

    def round_ended(self, reply: Reserve) -> bool:
        """False if the reply is to a path that has been given up."""
        node, own = self._node, self._find(reply.flow)
        if own is None or own.chosen is None or lead(reply.round, own.first_round) < 0:
            return False
        if refusal := find(reply.extensions, Refusal):
            self._fail(own, refusal)
            return False
        first = own.replied_round is None
        own.replied_round, own.replied_at, own.cost = reply.round, node.now, reply.cost
        if not own.demand.both_ways or reply.answers:
            own.failures = 0
            self._report(own, State.CONFIRMED, path=nodes_on(reply))
        elif first:  # the way back is installed by the next round
            own.refresh_timer.cancel()
            own.refresh_timer = node.after(0, lambda: self._refresh(own))
        return True

    # Losing it

    def lease_lost(self, flow: Flow, refusal: Refusal) -> None:
        own = self._find(flow)
        if own is None or own.chosen is None:
            return
        if refusal.reason == Reason.SUSPECT:
            own.cost = INFINITY
            self._review_soon(own)
        elif own.replied_round is not None or own.state is State.CONFIRMED:
            self._fail(own, refusal)

    def _fail(self, own: _Own, refusal: Refusal, *, final: bool = False) -> None:
        """`final`: a whole search found no room, so another at once would be no use."""
        self._stop(own)
        own.failures += 1
        quick = own.failures < QUICK_TRIES and not final
        if refusal.reason == Reason.NO_PATH and own.refusal:
            refusal = own.refusal  # which says more
        if own.state is State.PENDING and quick:
            own.refusal = refusal
        elif own.state is State.PENDING and not own.standing:
            del self._table[own.id]
            self._report(own, State.REFUSED, refusal)
            return
        else:
            self._report(own, State.BEST_EFFORT, refusal)
        jitter = self._node.random.uniform(0.8, 1.2)
        self._search_in(own, 0 if quick else RETRY_S * jitter)

    def _lapses(self, own: _Own) -> bool:
        policy = self._node.policy
        idle_s = self._node.now - own.used_at
        if own.state is State.PENDING or idle_s < policy.settings.reservation_timeout:
            return False
        self._stop(own)
        self._report(own, State.LAPSED)
        return True

    def _stop(self, own: _Own) -> None:
        own.chosen = own.search_round = None
        own.cost = INFINITY
        own.refresh_timer.cancel()
        own.search_timer.cancel()
        for flow in (own.flow, reverse(own.flow)):
            lease = self._leases.get(flow)
            if lease and lease.terms.flow == own.flow:
                self._leases.withdraw(flow)

    def _report(
        self,
        own: _Own,
        state: State,
        refusal: Refusal | None = None,
        path: tuple[Address, ...] = (),
    ) -> None:
        news = (state, path) != (own.state, own.announced)
        own.state, own.refusal, own.announced = state, refusal, path
        if news:
            self._node.emit(ReservationChanged(_view(own)))

    def _fields(self, own: _Own) -> dict[str, Any]:
        """Those that a search and a RESV share, with a new round."""
        self._round = successor(self._round)
        return asdict(own.flow) | {
            "round": self._round,
            "both_ways": own.demand.both_ways,
            "priority": own.demand.priority,
            "rate_kbit": ceil(own.demand.rate_bps / 1000),
        }


def _view(own: _Own) -> ReservationView:
    demand = own.demand
    asked = (demand.rate_bps, demand.both_ways, demand.priority, demand.dscp)
    outcome = (own.state, own.announced, own.refusal)
    return ReservationView(own.id, own.flow, *asked, *outcome, own.standing)
