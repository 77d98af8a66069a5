"""Paces the lanes against the wall clock.

A search is over in milliseconds, while probes come once a second, so no one speed shows both.
Time therefore runs freely until a notable message is sent. The messages that go with it make a
scene, and time stands still while the page moves them across their links. A scene ends before the
first message that may have been caused by one of its own, so that an effect never sets off before
its cause has arrived.
"""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from etxd.protocol.events import OfferJudged
from etxlab.media.sim.frames import CoreEvent, Observation, Transmission
from etxlab.ui.lane import Lane
from etxlab.ui.narrator import Narrator, Remark, Sighting
from etxlab.ui.view import MAX_FLIGHTS, Fate, Flight, Json, Line, News, Options

SCENE_S = 0.06  # of virtual time, at most
CROSSING_S = 0.8  # of wall time, for a message in slow motion to cross a link
LEAST_CROSSING_S = 0.25
UNCROWDED_NODES = 10
RETRY_WAIT = 0.3  # in crossings
STEP_HORIZON_S = 30.0  # how far a step looks for a message
WORK_S = 0.04  # of wall time in one tick, so that commands are heard however busy the mesh is
LONGEST_TICK_S = 0.25


@dataclass
class Scene:
    flights: list[Flight] = field(default_factory=list)
    prologue: list[Line] = field(default_factory=list)  # told as its messages set off
    lines: list[Line] = field(default_factory=list)  # told when they have arrived
    began_s: float | None = None  # None until it has a notable message
    caption: str = ""
    message: Json | None = None
    messages: int = 0
    crossings: float = 1.0  # how long it takes to show
    # By lane and node: the messages that it sent, or that it heard and may act on.
    involved: Counter[tuple[int, str]] = field(default_factory=Counter)
    latest: dict[tuple[int, str, str], Flight] = field(default_factory=dict)  # on each link
    reports: list[Json] = field(default_factory=list)  # the lanes as they are at its end


class Player:
    def __init__(self, lanes: Sequence[Lane], options: Options) -> None:
        self.now = 0.0
        self.caption = ""
        self.message: Json | None = None  # the one that the last step showed, laid open
        self.lagging = False  # the computer cannot keep up with the speed
        self.reports: list[Json] = []
        self._lanes = lanes
        self._options = options
        self._narrators = [Narrator(lane) for lane in lanes]
        self._scene = Scene()  # being gathered
        self._finished: Scene | None = None  # being shown, or about to be
        self._lands_at_s = 0.0
        self._ticked_s: float | None = None
        self._step_until_s: float | None = None
        self._muted = False
        self._will_rest = False
        self.resting = False  # paused by `rest`, not by the viewer
        for index, lane in enumerate(lanes):
            lane.network.observe(partial(self._observe, index))
        self.refresh()

    @property
    def crossing_s(self) -> float:
        """Shorter in a large network, whose floods have many scenes."""
        crowding = max(len(self._lanes[0].network.nodes) / UNCROWDED_NODES, 1) ** 0.5
        return max(CROSSING_S / crowding, LEAST_CROSSING_S) / self._options.speed

    @property
    def in_slow_motion(self) -> bool:
        return self._finished is not None

    @property
    def is_about_to_rest(self) -> bool:
        return self._will_rest and (self._any_underway() or self.in_slow_motion)

    def refresh(self) -> None:
        self.reports = self._report()
        if self._finished:
            self._finished.reports = self.reports

    def skip_to(self, until_s: float) -> bool:
        """Work towards a time without showing anything. True once it is reached."""
        self._muted = True
        reached = self._run(until_s)
        self._muted = False
        return reached

    def forget(self) -> None:
        """Leave untold what a command has just caused."""
        self._scene = Scene()

    def rest(self) -> None:
        """Pause once single packets have arrived, before the routes that they found expire."""
        self._will_rest = True

    def wake(self) -> None:
        self._options.playing |= self.resting
        self._will_rest = self.resting = False

    def step(self) -> None:
        self._options.playing = self.resting = False
        self._lands_at_s = 0.0
        self._step_until_s = self.now + STEP_HORIZON_S

    def tick(self, wall_s: float) -> News:
        elapsed_s = min(wall_s - (self._ticked_s or wall_s), LONGEST_TICK_S)
        self._ticked_s, news = wall_s, News()
        if self._finished:
            if wall_s < self._lands_at_s:
                return news
            news.lines, self.reports = self._finished.lines, self._finished.reports
            self._finished = None
        if self._will_rest and not self._scene.flights and not self._any_underway():
            self.resting, self._options.playing = self._options.playing, False
            self._will_rest, self.caption = False, ""
        if self._options.playing:
            self._step_until_s, self.caption, self.resting = None, "", False
            self.message = None
            self.lagging = not self._run(self.now + elapsed_s * self._options.speed)
        elif self._step_until_s is not None and self._run(self._step_until_s):
            self._step_until_s = None
            if not self._finished:
                news.notices.append(
                    f"No message was sent in {STEP_HORIZON_S:.0f} s. Send a packet."
                )
        self._publish(news, wall_s)
        return news

    def _any_underway(self) -> bool:
        return any(lane.underway for lane in self._lanes)

    def _publish(self, news: News, wall_s: float) -> None:
        if scene := self._finished:
            self._step_until_s = None
            self._lands_at_s = wall_s + scene.crossings * self.crossing_s
            more = f", and {scene.messages - 1} more" if scene.messages > 1 else ""
            news.flights, self.caption = scene.flights, scene.caption + more
            self.message = scene.message
            news.lines += scene.prologue
        elif self._scene.began_s is None:
            news.flights = self._scene.flights
            news.lines += self._scene.lines
            self._scene = Scene()
            self.refresh()

    def _run(self, until_s: float) -> bool:
        """Up to a time, or to the end of a scene. False if the tick's share of work ran out."""
        clocks = [lane.network.clock for lane in self._lanes]
        deadline_s, in_time = time.monotonic() + WORK_S, True
        while not self._finished and (in_time := time.monotonic() < deadline_s):
            began_s = self._scene.began_s
            limit_s = until_s if began_s is None else began_s + SCENE_S
            clock = min(clocks, key=lambda clock: clock.next_event_s())
            if began_s is not None and self._step_until_s is not None:
                self._finish_scene()
            elif clock.next_event_s() <= limit_s:
                clock.step()
                self.now = max(self.now, clock.now)
            elif began_s is not None:
                self._finish_scene()
            else:
                self.now = max(self.now, limit_s)
                break
        for lane in self._lanes:
            lane.network.clock.now = self.now  # so that a command reaches all at one moment
            lane.forget_samples()
        return in_time

    def _finish_scene(self) -> None:
        self._scene.reports = self._report()
        self._finished, self._scene = self._scene, Scene()

    def _report(self) -> list[Json]:
        return [lane.report(self._options) for lane in self._lanes]

    def _observe(self, lane: int, seen: Observation) -> None:
        self._lanes[lane].count(seen)
        if self._muted:
            return
        narrator, chatter = self._narrators[lane], self._options.chatter
        if isinstance(seen, Transmission):
            sighting = narrator.sight(seen.frame)
            hidden = sighting.kind == "probe" and not self._options.probes
            if not hidden and (self._step_until_s is not None or not sighting.surplus):
                self._launch(lane, seen, sighting)
            self._say(lane, seen.at_s, seen.frame.sender, sighting.remark)
        elif isinstance(seen, CoreEvent):
            self._note_verdict(lane, seen)
            self._say(lane, seen.at_s, seen.node, narrator.on_event(seen, chatter))
        else:
            self._say(lane, seen.at_s, seen.node, narrator.on_packet(seen, chatter))

    def _say(self, lane: int, at_s: float, node: str, remark: Remark | None) -> None:
        if remark:
            line = Line(lane=lane, at=round(at_s, 3), node=node, text=remark.text, mark=remark.mark)
            self._scene.lines.append(line)

    def _launch(self, lane: int, sent: Transmission, sighting: Sighting) -> None:
        frame, stepping = sent.frame, self._step_until_s is not None
        fates: dict[str, Fate] = dict.fromkeys(sent.missed_by, "lost")
        fates |= dict.fromkeys(sent.heard_by, "heard")
        if frame.receiver and not fates:  # repeated only because its acknowledgement was lost
            return
        slow = stepping or (sighting.notable and self._options.slow_motion)
        wait = 0.0 if stepping else (frame.tries - 1) * RETRY_WAIT + (0 if slow else sighting.hops)
        if slow:
            self._join_scene(lane, sent, sighting, wait)
        scene, a, kind = self._scene, frame.sender, sighting.kind
        for b, fate in fates.items():
            flight = Flight(lane=lane, kind=kind, a=a, b=b, fate=fate, wait=wait, slow=slow)
            scene.latest[lane, a, b] = flight
            if slow or len(scene.flights) < MAX_FLIGHTS:
                scene.flights.append(flight)

    def _join_scene(self, lane: int, sent: Transmission, sighting: Sighting, wait: float) -> None:
        frame = sent.frame
        if frame.tries == 1 and self._scene.involved[lane, frame.sender]:
            self._finish_scene()  # now, since the frame's receivers have not yet acted on it
        scene = self._scene
        if scene.began_s is None:
            scene.began_s, scene.caption = sent.at_s, _caption(sent, sighting)
            scene.prologue, scene.lines = scene.lines, []
            if self._step_until_s is not None:
                scene.message = self._narrators[lane].lay_open(frame)
        scene.messages += frame.tries == 1
        scene.crossings = max(scene.crossings, 1 + wait)
        scene.involved.update((lane, name) for name in (frame.sender, *sent.heard_by))

    def _note_verdict(self, lane: int, seen: CoreEvent) -> None:
        event = seen.event
        if isinstance(event, OfferJudged) and self._narrators[lane].is_discarded(seen.node, event):
            sender = self._lanes[lane].network.name_of(event.neighbour.address)
            flight = self._scene.latest.get((lane, sender, seen.node))
            if flight and flight["kind"] == event.message and flight["fate"] == "heard":
                flight["fate"] = "discarded"
                self._scene.involved[lane, seen.node] -= flight["slow"]


def _caption(sent: Transmission, sighting: Sighting) -> str:
    frame = sent.frame
    if frame.receiver is None:
        return f"{frame.sender} broadcasts {sighting.what}"
    again = f" (try {frame.tries})" if frame.tries > 1 else ""
    return f"{frame.sender} → {frame.receiver}: {sighting.what}{again}"
