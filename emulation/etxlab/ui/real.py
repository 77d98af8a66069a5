"""Running daemons, as they describe themselves on their control sockets. Nothing is changed."""

import asyncio
import contextlib
import json
import math
import re
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from etxd.config.textfile import Table
from etxd.control.client import ask
from etxd.control.unixsocket import address_of
from etxd.errors import UserError
from etxd.protocol.events import Verdict
from etxlab.scenarios.model import Position
from etxlab.scenarios.values import as_name, as_position
from etxlab.ui.layout import place
from etxlab.ui.networks import MAX_NODES
from etxlab.ui.view import (
    MARKS,
    MAX_FLIGHTS,
    MAX_LINES,
    METRIC_NAMES,
    Flight,
    Json,
    Line,
    News,
    Options,
)

POLL_S = 1.0
CROSSING_S = 0.8
MAX_PATHS = 20
ADDRESS = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b(?!/)")
ACCEPTED = {verdict.name.lower() for verdict in Verdict if verdict.accepted}


@dataclass
class Daemon:
    socket: Path
    name: str | None = None  # None: it goes by its address
    address: str | None = None
    status: Json | None = None  # None while it does not answer
    neighbors: list[Json] = field(default_factory=list)
    routes: list[Json] = field(default_factory=list)

    def poll(self) -> tuple[Json, list[Json], list[Json]]:
        return ask(self.socket, "status"), ask(self.socket, "neighbors"), ask(self.socket, "routes")


class RealMesh:
    """Needs a running event loop. Nodes known only as somebody's neighbour are drawn too."""

    def __init__(self, name: str, daemons: list[Daemon], options: Options) -> None:
        self._name = name
        self._daemons = daemons
        self._options = options
        self._began_s = time.monotonic()
        self._names = {d.address: d.name for d in daemons if d.address and d.name}  # by address
        self._known: dict[str, Daemon] = {}  # by name
        self._links: dict[tuple[str, str], Json] = {}
        self._places: dict[str, Position] = {}
        self._dragged: dict[str, Position] = {}
        self._laid_out: set[object] = set()  # the nodes and links that the places allow for
        self._flights: deque[Flight] = deque(maxlen=MAX_FLIGHTS)
        self._lines: deque[Line] = deque(maxlen=MAX_LINES)
        self._notices: deque[str] = deque(maxlen=1)
        self._surveyed_s = 0.0
        jobs = [job(daemon) for daemon in daemons for job in (self._poll, self._listen)]
        self._tasks = [asyncio.create_task(job) for job in jobs]

    def tick(self, wall_s: float) -> News:
        if wall_s >= self._surveyed_s + POLL_S / 2:
            self._surveyed_s = wall_s
            self._survey()
        news = News(list(self._flights), list(self._lines), list(self._notices))
        for taken in (self._flights, self._lines, self._notices):
            taken.clear()
        return news

    def obey(self, request: Table) -> None:
        command = request.text("do")
        if command == "move":  # in the picture only
            name, position = request.get("node", as_name), request.get("position", as_position)
            if name in self._places:
                self._places[name] = self._dragged[name] = position
        elif command != "look":
            raise UserError("this network is real, and the workbench only watches it")

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def sections(self) -> Json:
        statuses = [daemon.status for daemon in self._daemons if daemon.status]
        metrics = sorted({status["metric"] for status in statuses})
        answering = f"{len(statuses)} of {len(self._daemons)} daemons answering"
        return {
            "network": {
                "real": True,
                "name": self._name,
                "description": "Real daemons. The links and routes are those that they report.",
                "metrics": metrics[:1],
                "titles": [" and ".join(METRIC_NAMES.get(m, m) for m in metrics) or "No answer"],
                "radio": None,
                "flows": [],
                "edits": {},
            },
            "world": {
                "nodes": [self._node(name, *place) for name, place in self._places.items()],
                "links": list(self._links.values()),
                "layout": len(self._laid_out),
            },
            "lanes": [{"score": None, "paths": self._paths(), "tables": self._tables()}],
            "history": [],
            "message": None,
            "clock": {"now": int(self._now()), "caption": answering, "crossing_s": CROSSING_S},
        }

    def _now(self) -> float:
        return time.monotonic() - self._began_s

    def _name_of(self, address: str) -> str:
        return self._names.get(address, address)

    async def _poll(self, daemon: Daemon) -> None:
        while True:
            try:
                daemon.status, daemon.neighbors, daemon.routes = await asyncio.to_thread(
                    daemon.poll
                )
            except UserError:
                if daemon.status:
                    self._say(daemon, "no longer answers on its control socket", "lost")
                daemon.status, daemon.neighbors, daemon.routes = None, [], []
            else:
                daemon.address = daemon.status["address"] or daemon.address
            await asyncio.sleep(POLL_S)

    async def _listen(self, daemon: Daemon) -> None:
        """The control client's own stream blocks a thread, and could not be cancelled."""
        while True:
            with contextlib.suppress(OSError, ValueError):
                with address_of(daemon.socket) as address:
                    reader, writer = await asyncio.open_unix_connection(address)
                with contextlib.closing(writer):
                    writer.write(b'{"request": "monitor"}\n')
                    async for line in reader:
                        if line.strip() and "event" in (event := json.loads(line)):
                            self._hear(daemon, event)
            await asyncio.sleep(POLL_S)

    def _hear(self, daemon: Daemon, event: Json) -> None:
        mark, routine = MARKS.get(event["event"], ""), event.get("purpose") == "renewal"
        if event["event"] == "offer_judged" and daemon.address:
            accepted, kind = event["verdict"] in ACCEPTED, event["message"]
            goes_on = accepted or kind == "reply"  # or may: the event does not say whom it is for
            mark, routine = kind if goes_on else "discarded", not accepted
            a, b = self._name_of(event["neighbor"]), self._name_of(daemon.address)
            self._flights.append(
                Flight(
                    lane=0,
                    kind=kind,
                    a=a,
                    b=b,
                    fate="heard" if goes_on else "discarded",
                    wait=0,
                    slow=False,
                )
            )
        if self._options.chatter or not routine:
            text = ADDRESS.sub(lambda m: self._name_of(m[0]), event["text"])
            self._say(daemon, text, mark)

    def _say(self, daemon: Daemon, text: str, mark: str) -> None:
        node = daemon.name or daemon.address or str(daemon.socket)
        self._lines.append(Line(lane=0, at=round(self._now(), 3), node=node, text=text, mark=mark))

    def _survey(self) -> None:
        for daemon in self._daemons:
            if daemon.address:
                name = daemon.name or daemon.address
                self._known[name] = daemon
                interfaces = daemon.status["interfaces"] if daemon.status else []
                addresses = [daemon.address, *(each["address"] for each in interfaces)]
                self._names |= dict.fromkeys(addresses, name)
        names, self._links = dict.fromkeys([*self._known, *self._places]), {}
        for a, daemon in self._known.items():
            for neighbor in daemon.neighbors:
                b = self._name_of(neighbor["address"])
                if b in names or len(names) < MAX_NODES:
                    names[b] = None
                    self._links.setdefault((min(a, b), max(a, b)), _link(a, b, neighbor))
        if not self._laid_out >= {*names, *self._links}:
            self._laid_out |= {*names, *self._links}
            pairs = sorted(each for each in self._laid_out if isinstance(each, tuple))
            self._places = place(list(names), pairs) | self._dragged

    def _node(self, name: str, x: float, y: float) -> Json:
        daemon = self._known.get(name)
        status = (daemon and daemon.status) or {}
        return {
            "name": name,
            "address": daemon.address if daemon else name,
            "x": x,
            "y": y,
            "on": daemon is None or daemon.status is not None,
            "hearsay": daemon is None,
            "ready_in_s": [math.ceil(status.get("ready_in_s") or 0)],
        }

    def _paths(self) -> list[Json]:
        """Routes in use, each followed from the first node that is seen to use it."""
        next_hops: dict[str, dict[str, str]] = {}  # by destination, then by node
        for name, daemon in self._known.items():
            for route in daemon.routes:
                if route["in_use"]:
                    ways = next_hops.setdefault(route["destination"], {})
                    ways[name] = self._name_of(route["next_hop"])
        paths = [
            {"flow": None, "nodes": _follow(ways, first)}
            for ways in next_hops.values()
            for first in sorted(ways.keys() - ways.values())
        ]
        return paths[:MAX_PATHS]

    def _tables(self) -> Json | None:
        daemon = self._known.get(self._options.node or "")
        if daemon is None or daemon.status is None:
            return None
        return {
            "node": self._options.node,
            "sequence": daemon.status["sequence"],
            "neighbors": [n | {"address": self._name_of(n["address"])} for n in daemon.neighbors],
            "routes": [
                route | {key: self._name_of(route[key]) for key in ("destination", "next_hop")}
                for route in daemon.routes
            ],
        }


def _link(a: str, b: str, neighbor: Json) -> Json:
    deliveries = (neighbor["forward_delivery"], neighbor["reverse_delivery"])
    measured = None not in deliveries
    return {
        "a": a,
        "b": b,
        "loss": [round(1 - share, 2) for share in deliveries] if measured else None,
        "etx": neighbor["etx"] if neighbor["usable"] else None,
        "unmeasured": neighbor["usable"] and not measured,
    }


def _follow(ways: Mapping[str, str], first: str) -> list[str]:
    path = [first]
    while (onward := ways.get(path[-1])) and onward not in path:
        path.append(onward)
    return path
