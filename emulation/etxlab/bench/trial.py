"""What a trial is: the work that each contender does, the figures that come of it, and targets."""

import contextlib
import math
import operator
import statistics
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from etxd.errors import UserError
from etxlab.bench.booking import MACHINE, Work
from etxlab.bench.questions import play_live
from etxlab.bench.workload import Tally, Workload
from etxlab.live.routing import Etxd, Routing, routing_of
from etxlab.live.session import Session
from etxlab.media import ns3, veth
from etxlab.options import RunOptions
from etxlab.result import LAG_WARNING_S
from etxlab.routers import load_router
from etxlab.scenarios.model import DaemonSettings, Flow, Scenario

WARM_UP_S = 60.0
# The kernel frees a network for some 3 s after its exit, and stalls route changes in all others.
CLEAN_UP_S = 5.0
DAEMON_CORES = 0.015  # of one etxd on a radio
SHORT_SHARE = 0.25  # of every wait, with --short
PACKET_BYTES, PACKETS_PER_S = 512, 50
OPEN_ENDED_S = 1200.0  # the duration of a run that its trial ends

Values = Mapping[str, float]  # math.inf: it never happened


@dataclass(frozen=True)
class Contender:
    name: str
    routing: Routing
    settings: DaemonSettings = field(default_factory=dict)

    @property
    def is_etxd(self) -> bool:
        return isinstance(self.routing, Etxd)


SUBJECT, FROZEN, FLOODING = "etxd", "frozen", "flooding"
PEERS = ("babeld", "babeld-1s", "bird")
CONTENDERS = (
    Contender(SUBJECT, Etxd()),
    Contender("etxd-paper", Etxd(), {"behaviour": "paper"}),
    Contender("etxd-hops", Etxd(), {"metric": "hops"}),
    Contender(FLOODING, Etxd(), {"multicast_flood": True}),
    *(Contender(name, routing_of(load_router(name))) for name in (*PEERS, FROZEN)),
)
BEHAVIOURS = tuple(each.name for each in CONTENDERS if each.is_etxd and each.name != FLOODING)
VETH, SIM, NS3 = "veth", "sim", "ns3"


@dataclass(frozen=True)
class Conditions:
    short: bool = False
    topology: Scenario | None = None
    out: Path | None = None
    cancel: threading.Event = field(default_factory=threading.Event)
    length: float = 1.0  # the share of each steady span that is played
    settings: DaemonSettings = field(default_factory=dict)  # for every etxd


@dataclass
class Heat:
    """One contender's go at one run of a trial."""

    trial: str
    contender: Contender
    seed: int
    conditions: Conditions
    # Shared by the run's contenders, for work that needs the whole machine.
    turn: threading.Lock = field(default_factory=threading.Lock)
    medium: str = VETH
    worst_lag_s: float = 0.0
    _after_play: contextlib.ExitStack = field(default_factory=contextlib.ExitStack, init=False)

    def seconds(self, full_s: float) -> float:
        return full_s * SHORT_SHARE if self.conditions.short else full_s

    def span_s(self, full_s: float) -> float:
        """A span whose figures are rates or shares, so that a shorter one only adds noise."""
        return self.seconds(full_s) * self.conditions.length

    @property
    def warm_up_s(self) -> float:
        return self.warm_up(WARM_UP_S)

    def warm_up(self, full_s: float) -> float:
        return full_s if self.medium == SIM else self.seconds(full_s)

    @property
    def options(self) -> RunOptions:
        settings = {**self.conditions.settings, **self.contender.settings}
        if router := self.contender.routing.described_by:
            return RunOptions(seed=self.seed, router=router)
        return RunOptions(settings=settings if self.contender.is_etxd else {}, seed=self.seed)

    def carry(self, workload: Workload) -> Tally:
        """Play a workload to its end, on this heat's medium."""
        if self.medium == SIM:
            from etxlab.bench.simulated import SimulatedPlay  # needs the extra `lab`

            return SimulatedPlay(workload, self.options).run()
        if self.medium == NS3:
            self._wait_for_room(workload)
        with self.play(workload.scenario) as session:
            return play_live(workload, session)

    @contextlib.contextmanager
    def play(
        self, scenario: Scenario, start: Callable[[Session], None] = Session.start
    ) -> Iterator[Session]:
        """The contender's own copy of the network, started. A daemon that dies voids the heat."""
        options, routing, cancel = self.options, self.contender.routing, self.conditions.cancel
        open_session = ns3.open_session if self.medium == NS3 else veth.open_session
        with self._after_play, open_session(scenario, options, routing, cancel) as session:
            try:
                start(session)
                warm_s = min([self.warm_up_s, *(flow.start_s for flow in scenario.flows)])
                session.clock.at(warm_s / 2, session.clock.forget_lag)  # the others' start-up
                yield session
            finally:
                self._keep_logs(session)
            self.worst_lag_s = session.clock.worst_lag_s
            if failures := session.failures():
                raise UserError(failures[0])
            if self.medium == NS3 and self.worst_lag_s > LAG_WARNING_S:  # the load was not offered
                raise UserError(
                    f"the lab fell {self.worst_lag_s:.1f} s behind; use an idle machine"
                )

    def take_turn(self, session: Session | None = None) -> None:
        """Wait for the machine, and keep it until nothing is left of the network in `play`."""
        if session is None:
            self.turn.acquire()
        elif not session.advance_until(lambda: self.turn.acquire(blocking=False), OPEN_ENDED_S):
            raise UserError("another contender kept the machine for too long")
        self._after_play.callback(self._end_turn)

    def _wait_for_room(self, workload: Workload) -> None:
        daemons = DAEMON_CORES * len(workload.scenario.nodes) * self.contender.is_etxd
        warming = Work(0, workload.start_s, daemons)
        loaded = Work(
            workload.start_s, workload.scenario.duration_s + CLEAN_UP_S, daemons + workload.cores
        )
        self.conditions.cancel.wait(MACHINE.delay_s(warming, loaded))

    def _end_turn(self) -> None:
        self.conditions.cancel.wait(self.seconds(CLEAN_UP_S))
        self.turn.release()

    def _keep_logs(self, session: Session) -> None:
        if self.conditions.out:
            lines = [
                f"node {name}: {line}\n"
                for name, daemon in session.daemons.items()
                for line in daemon.log.read_text(errors="replace").splitlines()
            ]
            path = self.conditions.out / f"{self.trial}-{self.seed}-{self.contender.name}.log"
            path.write_text("".join(lines), encoding="utf-8")


@dataclass(frozen=True)
class Target:
    """etxd's figure against a number or, with `peers`, that multiple of the best of theirs."""

    relation: str
    bound: float
    peers: tuple[str, ...] = ()

    def __str__(self) -> str:
        if not self.peers:
            return f"{self.relation} {self.bound:g}"
        share = "" if self.bound == 1 else f"{self.bound:.2g} × "
        whom = "best peer" if self.peers == PEERS else " and ".join(self.peers)
        return f"{self.relation} {share}{whom}"

    def is_met(self, row: Values) -> bool | None:
        """None if a figure that it needs was not measured."""
        if not {SUBJECT, *self.peers} <= row.keys():
            return None
        compare = {"≤": operator.le, "<": operator.lt, "≥": operator.ge, ">": operator.gt}
        bounds = [self.bound * row[peer] for peer in self.peers] or [self.bound]
        own = row[SUBJECT]
        return math.isfinite(own) and all(compare[self.relation](own, bound) for bound in bounds)


@dataclass(frozen=True)
class Figure:
    key: str
    label: str
    targets: tuple[Target, ...] = ()
    decimals: int = 1
    combine: Callable[[Sequence[float]], float] = statistics.fmean  # over the runs
    # For a figure that compares: from one contender's other figures, and everyone's.
    derive: Callable[[Values, Mapping[str, Values]], float | None] | None = None
    interval: bool = False  # a mean that is shown with its 95% interval


@dataclass(frozen=True)
class Trial:
    name: str
    summary: str
    measure: Callable[[Heat], Values]
    figures: tuple[Figure, ...]
    nodes: int  # with about_s, what the schedule goes by
    about_s: float
    runs: int = 1
    others_runs: int | None = None  # where only etxd's target needs so many
    activity: float = 1.0  # a daemon's use of the CPU, against one that carries flows
    alone: bool = False  # sensitive to CPU: no other trial runs meanwhile
    media: tuple[str, ...] = (VETH,)  # it runs on the first
    entrants: tuple[str, ...] = (SUBJECT, "etxd-paper", *PEERS)  # any etxd may also be named
    programs: tuple[str, ...] = ()  # that it runs on the veth medium, besides the routers
    # What goes on in the machine for as long as a run lasts.
    surroundings: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext

    @property
    def medium(self) -> str:
        return self.media[0]

    def field_of(self, named: Sequence[Contender]) -> tuple[Contender, ...]:
        """Those of the named contenders that can take part; with none named, its own choice."""
        if named:
            able = [each for each in named if each.is_etxd or each.name in self.entrants]
        else:
            able = [each for each in CONTENDERS if each.name in self.entrants]
        return tuple(each for each in able if each.name not in PEERS or self.medium != SIM)


def stream(source: str, destination: str, start_s: float, stop_s: float | None = None) -> Flow:
    """The trials' usual flow."""
    return Flow(
        source, destination, start_s, stop_s, PACKETS_PER_S * PACKET_BYTES * 8, PACKET_BYTES
    )


def bytes_per_node_s(session: Session, from_s: float, to_s: float) -> float:
    """Play a span of time, and count all that was sent in it besides the flows."""
    session.advance(from_s)
    began_s, before = session.clock.now_s, session.counts()
    session.advance(to_s)
    span_s = session.clock.now_s - began_s
    return session.counts().since(before).all_bytes / len(session.daemons) / span_s
