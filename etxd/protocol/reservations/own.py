"""A reservation at its source, which finds a path for it and keeps that path up."""

from dataclasses import dataclass, replace
from math import inf

from etxd.protocol.addresses import Address, Flow, format_address
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, lead, successor
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.reservations.model import (
    NO_PATH,
    Demand,
    Reason,
    ReservationChanged,
    ReservationView,
    State,
)
from etxd.protocol.reservations.rounds import Rounds
from etxd.protocol.reservations.search import PathSearches, rank
from etxd.protocol.timers import IDLE, Timer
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


def problem_of(flow: Flow, node: LocalNode) -> str | None:
    to = format_address(flow.destination)
    if flow.source not in node.addresses or not node.in_mesh(flow.source):
        return f"the source {format_address(flow.source)} is not this node's mesh address"
    if flow.destination in node.addresses:
        return f"{to} is this node's own address; name another node"
    if not node.in_mesh(flow.destination):
        mesh = ", ".join(map(str, node.mesh))
        return f"{to} is no node of the mesh ({mesh}); a reservation must end at one"
    return None


@dataclass(slots=True, eq=False)
class Reservation:
    node: LocalNode
    leases: Leases
    searches: PathSearches
    rounds: Rounds
    demand: Demand
    view: ReservationView
    used_at: float
    failures: int = 0  # in a row
    # The path that the rounds follow.
    chosen: PathSearch | None = None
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

    def note_use(self) -> None:
        self.used_at = self.node.now
        if self.view.state is State.LAPSED:
            self._report(State.BEST_EFFORT)
            self.search_in(0)

    def end(self, state: State) -> None:
        self._stop()
        self._report(state)

    # Finding a path

    def search_in(self, delay_s: float) -> None:
        self.search_timer.cancel()
        self.search_round, self.search_timer = None, self.node.after(delay_s, self._search)

    def _review_soon(self) -> None:
        if self.search_round is None:
            self.search_in(max(self.searched_at + REFRESH_S - self.node.now, 0))

    def _search(self) -> None:
        node = self.node
        if self._lapses():
            return
        if self.chosen is None:  # the node's address may have changed
            self.view = replace(self.view, terms=self.demand.terms(node.address or 0))
        search = PathSearch(**self.view.terms.for_message(), round=self.rounds.next_number())
        self.search_round, self.best, self.searched_at = search.round, None, node.now
        self.search_timer = node.after(SEARCH_WAIT_S, self._choose)
        if problem_of(search.flow, node) is None:
            self.searches.flood(search)

    def path_found(self, answer: PathSearch) -> None:
        if self.search_round != answer.round:
            return
        if self.best is None:
            self.search_timer.cancel()
            # A flow that has lost its path cannot wait, and the next review is soon.
            urgent = self.view.state is not State.PENDING and self.cost == INFINITY
            wait_s = (not urgent) * SETTLE_S + self.node.now - self.searched_at
            self.search_timer = self.node.after(wait_s, self._choose)
        self.best = min(self.best or answer, answer, key=rank)

    def _choose(self) -> None:
        best = self.best
        refusal = best.refusal if best else None
        if best and not refusal and self._is_better(best):
            self.chosen, self.replied_round = best, None
            self.cost = self.reviewed_cost = best.cost
            self.first_round, self.replied_at = successor(self.rounds.number), self.node.now
            self.search_in(FIRST_REVIEW_S)
            self._refresh()
        elif self.chosen and not self._is_silent():
            if self.cost != INFINITY:
                self.reviewed_cost = self.cost
            self.search_in(REVIEW_S)
        else:
            self._fail(refusal or NO_PATH, final=refusal is not None)

    def _is_better(self, best: PathSearch) -> bool:
        if self.chosen is None:
            return True
        is_cheaper = best.cost < (1 - LEAST_GAIN) * self.cost
        return best.path != self.chosen.path and (is_cheaper or self._is_silent())

    def _is_silent(self) -> bool:
        return self.node.now > self.replied_at + SILENCE_S

    # Holding it

    def _refresh_in(self, delay_s: float) -> None:
        self.refresh_timer.cancel()
        self.refresh_timer = self.node.after(delay_s, self._refresh)

    def _refresh(self) -> None:
        chosen, terms = self.chosen, self.view.terms
        if chosen is None or self._lapses():
            return
        self._refresh_in(REFRESH_S)
        if self._is_silent() or self.cost > COST_RISE * self.reviewed_cost:
            self._review_soon()
        message = Reserve(
            **terms.for_message(),
            round=self.rounds.next_number(),
            path=chosen.path,
            dscp=NO_DSCP if terms.dscp is None else terms.dscp,
            answers=terms.both_ways and self.replied_round is not None,
            answered=self.replied_round or 0,
        )
        self.rounds.go_out(message, 0, None)

    def round_ended(self, reply: Reserve) -> bool:
        """False if the reply is to a path that has been given up."""
        if self.chosen is None or lead(reply.round, self.first_round) < 0:
            return False
        if reply.refusal:
            self._fail(reply.refusal)
            return False
        first = self.replied_round is None
        self.replied_round, self.replied_at, self.cost = reply.round, self.node.now, reply.cost
        if not self.demand.both_ways or reply.answers:
            self.failures = 0
            self._report(State.CONFIRMED, path=reply.nodes)
        elif first:  # the way back is installed by the next round
            self._refresh_in(0)
        return True

    # Losing it

    def lease_lost(self, refusal: Refusal) -> None:
        if self.chosen is None:
            return
        if refusal.reason == Reason.SUSPECT:
            self.cost = INFINITY
            self._review_soon()
        elif self.replied_round is not None or self.view.state is State.CONFIRMED:
            self._fail(refusal)

    def _fail(self, refusal: Refusal, *, final: bool = False) -> None:
        """`final`: a whole search found no room, so another at once would be no use."""
        self._stop()
        self.failures += 1
        quick = self.failures < QUICK_TRIES and not final
        pending = self.view.state is State.PENDING
        if refusal.reason == Reason.NO_PATH:
            refusal = self.view.refusal or refusal  # an earlier one says more
        if pending and not quick and not self.view.standing:
            self._report(State.REFUSED, refusal)
            return
        self._report(State.PENDING if pending and quick else State.BEST_EFFORT, refusal)
        jitter = self.node.random.uniform(0.8, 1.2)
        self.search_in(0 if quick else RETRY_S * jitter)

    def _lapses(self) -> bool:
        is_idle = self.node.now - self.used_at >= self.node.policy.settings.reservation_timeout
        if lapses := is_idle and self.view.state is not State.PENDING:
            self.end(State.LAPSED)
        return lapses

    def _stop(self) -> None:
        self.chosen = self.search_round = None
        self.cost = INFINITY
        self.refresh_timer.cancel()
        self.search_timer.cancel()
        self.leases.give_up(self.view.terms.flow)

    def _report(
        self, state: State, refusal: Refusal | None = None, path: tuple[Address, ...] = ()
    ) -> None:
        before, self.view = self.view, replace(self.view, state=state, refusal=refusal, path=path)
        if (state, path) != (before.state, before.path):
            self.node.emit(ReservationChanged(self.view))
