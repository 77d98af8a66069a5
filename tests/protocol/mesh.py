"""Routers joined by links, in virtual time: no sockets and no sleeping."""

import heapq
import itertools
import json
import random
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from etxd.protocol import actions
from etxd.protocol.addresses import Interface, Link, Prefix, address_of
from etxd.protocol.events import Event
from etxd.protocol.router import Router
from etxd.protocol.settings import Settings
from etxd.protocol.wire.codec import decode, encode
from etxd.protocol.wire.messages import Ack, Check, Message, Notice, Probe, RouteReply

MESH = Prefix.parse("10.0.0.0/16")
HOP_S = 0.001
TRAP = "trap"
WARM_UP_S = 20
FIG1 = "S-A A-B B-C C-D A-C"


class Sent(NamedTuple):
    at: float
    sender: str
    receiver: str | None  # None: a broadcast
    message: Message
    ttl: int
    data: bytes


class Mesh:
    """`Mesh("S-A A-D")` is a line of three. "A-B@eth" puts a link on another interface."""

    def __init__(self, links, *, loss=None, seed=1, keys=None, each=None, **settings):
        self.now = 0.0
        self.random = random.Random(seed)
        self.loss, self.delay = {}, defaultdict(lambda: HOP_S)
        self.ports, self.interface_of = defaultdict(set), {}
        for link in links.split():
            pair, _, interface = link.partition("@")
            a, b = pair.split("-")
            for ends in ((a, b), (b, a)):
                self.loss[ends], self.interface_of[ends] = 0.0, interface or "mesh0"
                self.ports[ends[0]].add(interface or "mesh0")
        for pair, share in (loss or {}).items():
            self.set_loss(pair, share)
        self.address = {name: MESH.address + n + 1 for n, name in enumerate(self.ports)}
        self.name = {address: name for name, address in self.address.items()}
        self.settings = {
            name: Settings(**settings | (each or {}).get(name, {})) for name in self.address
        }
        self.keys = keys or {}
        self.routers, self.tables, self.saved = {}, {}, {}
        self.sent, self.actions = [], []
        self.drop = lambda sent: False
        self.flows, self.attached, self.paused = set(), {}, {}
        self._queue, self._order, self._wake = [], itertools.count(), {}
        for name in self.address:
            self.start(name)
        self._at(0.5, self._report_traffic)

    def start(self, name, *, state=True, sequence=None, **more):
        sequence = sequence or (self.saved.get(name) if state else None)
        generator = random.Random(self.random.random())
        self.routers[name] = Router(
            self.now,
            self.settings[name],
            [MESH],
            generator,
            sequence=sequence,
            keys=self.keys.get(name, ()),
            **more,
        )
        self.tables[name] = {}
        self.call(name, "set_interfaces", self.interfaces(name))

    def interfaces(self, name):
        return [Interface(port, self.address[name], MESH.last) for port in sorted(self.ports[name])]

    def stop(self, name):
        del self.routers[name]
        self.tables[name] = {}

    def pause(self, name, seconds):
        """As SIGSTOP does: the kernel forwards on, and datagrams wait in the socket."""
        self.paused[name] = []

        def resume():
            for at, args, details in self.paused.pop(name):
                self.call(name, "receive", *args, **details, waited_s=self.now - at)
            self.call(name, "handle_timer")

        self._at(self.now + seconds, resume)

    def upgrade(self, name, down_s=0.5):
        """A clean stop, and a start with what it left."""
        router = self.routers[name]
        self.call(name, "stop")
        self.run_until(lambda: router.stopped, 1)
        snapshot = json.loads(json.dumps(router.snapshot(self.now), allow_nan=False))
        self.stop(name)
        self.run(down_s)
        self.start(name, snapshot=snapshot)

    def gap_s(self, source, destination, seconds, end=None):
        """Run, and return for how much of the time packets did not arrive."""
        failed = 0
        for _ in range(round(seconds / 0.02)):
            self.run(0.02)
            path = self.path(source, destination)
            cut = any(self.loss[ends] == 1 for ends in itertools.pairwise(path))
            failed += cut or path[-1] != (end or destination)
        return 0.02 * failed

    def attach(self, name, *prefixes):
        """What the node announces from now on."""
        self.attached[name] = [Prefix.parse(p) if isinstance(p, str) else p for p in prefixes]
        self.call(name, "set_attached", self.attached[name], [])

    def set_loss(self, pair, share):
        """ "A-B" is both ways, and "A>B" one way."""
        a, b = pair.replace(">", "-").split("-")
        self.loss[a, b] = share
        if "-" in pair:
            self.loss[b, a] = share

    def warm(self, seconds=WARM_UP_S):
        self.run(seconds)
        return self.forget()

    def equip(self, names=None, **changes):
        """Change the interfaces of these nodes, or of all."""
        for name in names or self.address:
            self.call(
                name, "set_interfaces", [replace(i, **changes) for i in self.interfaces(name)]
            )
        return self

    def forget(self):
        self.sent.clear()
        self.actions.clear()
        return self

    def run(self, seconds):
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, callback = heapq.heappop(self._queue)
            callback()
        self.now = end

    def run_until(self, condition, limit_s):
        """Return the seconds that it took."""
        start = self.now
        while not condition():
            assert self.now - start < limit_s, f"not so after {limit_s} s"
            self.run(0.02)
        return self.now - start

    def call(self, name, method, *args, **kwargs):
        router = self.routers.get(name)
        if router is None:
            return
        if name in self.paused:
            if method == "receive":
                self.paused[name].append((self.now, args, kwargs))
            return
        getattr(router, method)(self.now, *args, **kwargs)
        for action in router.take_actions():
            self._carry_out(name, action)
        due = router.next_deadline()
        if due is not None and due != self._wake.get(name):
            self._wake[name] = due
            self._at(due, lambda: self._wake.get(name) == due and self._time_out(name))

    def send(self, source, destination, packets=50):
        """A second's packets: they go as far as there are routes, and are trapped there."""
        path, target, origin = (
            self.path(source, destination),
            self.resolve(destination),
            self.address[source],
        )
        for name in path[:-1]:
            way = "sent_to" if name == source else "relayed_to"
            self.call(name, "note_traffic", **{way: {target: packets}})
        for name in path[1:]:
            arrived = [origin] * (name == destination)
            self.call(name, "note_traffic", heard_from=[origin], delivered_from=arrived)
        if path[-1] != destination and self._way(path[-1], target) is TRAP:
            self.call(path[-1], "need_route", origin, target)

    def flow(self, source, destination, packets=50):
        """So many packets now, and every second."""
        self.flows.add((source, destination, packets))
        self.send(source, destination, packets)

    def inject(self, receiver, sender, message, *, ttl=64, unicast=True):
        data = message if isinstance(message, bytes) else encode(message)
        to = self.address[receiver] if unicast else MESH.last
        source = self.resolve(sender)
        self.call(
            receiver, "receive", data, interface="mesh0", source=source, destination=to, ttl=ttl
        )

    def resolve(self, destination):
        if isinstance(destination, int):
            return destination
        return self.address.get(destination) or address_of(destination)

    def path(self, source, destination):
        """The nodes that a packet visits. A loop fails the test."""
        path, target = [source], self.resolve(destination)
        while hop := self._next_hop(path[-1], target):
            assert hop not in path, f"loop: {[*path, hop]}"
            path.append(hop)
        return path

    def way(self, source, destination):
        return "-".join(self.path(source, destination))

    def route(self, name, destination):
        views, target = self.routers[name].routes(self.now), self.resolve(destination)
        return next((view for view in views if view.destination.holds(target)), None)

    def neighbour(self, name, other):
        views = self.routers[name].neighbours(self.now)
        return next((view for view in views if view.link.address == self.resolve(other)), None)

    def stored(self, name, destination):
        return self.routers[name].stored_sequence(Prefix(self.resolve(destination), 32))

    def link(self, name, other):
        return Link(self.interface_of[name, other], self.address[other])

    def messages(self, kind=Message, sender=None):
        """What was sent. HELLOs and other routine messages appear only if named."""
        return [
            sent
            for sent in self.sent
            if isinstance(sent.message, kind)
            and sender in (None, sent.sender)
            and not (isinstance(sent.message, RouteReply) and sent.message.is_hello)
            and not (kind is Message and isinstance(sent.message, Probe | Check | Notice | Ack))
        ]

    def done(self, kind=Event, name=None):
        """The events or actions of one kind."""
        return [a for _, who, a in self.actions if isinstance(a, kind) and name in (None, who)]

    def _way(self, name, target):
        """A link, TRAP, or None where the packet is delivered or refused."""
        own = self.attached.get(name, self.settings[name].announce)
        table = {MESH: TRAP} | dict.fromkeys(own) | self.tables[name]
        prefixes = [prefix for prefix in table if prefix.holds(target)]
        if not prefixes or target == self.address[name]:
            return None
        return table[max(prefixes, key=lambda prefix: prefix.length)]

    def _next_hop(self, name, target):
        link = self._way(name, target)
        return self.name.get(link.address) if isinstance(link, Link) else None

    def _at(self, when, callback):
        heapq.heappush(self._queue, (max(when, self.now), next(self._order), callback))

    def _time_out(self, name):
        del self._wake[name]
        self.call(name, "handle_timer")

    def _report_traffic(self):
        for flow in sorted(self.flows):
            self.send(*flow)
        self._at(self.now + 1, self._report_traffic)

    def _carry_out(self, name, action):
        self.actions.append((self.now, name, action))
        match action:
            case actions.Send():
                self._transmit(name, action)
            case actions.InstallRoute(destination, next_hop):
                self.tables[name][destination] = next_hop
                self.path(name, destination.address)
            case actions.TrapRoute(destination):
                self.tables[name][destination] = TRAP
            case actions.RemoveRoute(destination):
                del self.tables[name][destination]
                self.path(name, destination.address)
            case actions.SaveSequence(sequence):
                self.saved[name] = sequence

    def _transmit(self, name, send):
        receiver = None if send.broadcast else self.name.get(send.destination, "?")
        sent = Sent(self.now, name, receiver, decode(send.data), send.ttl, send.data)
        assert 1 <= send.ttl <= 255
        self.sent.append(sent)
        if self.drop(sent):
            return
        details = {
            "interface": send.interface,
            "source": self.address[name],
            "destination": send.destination,
            "ttl": send.ttl,
        }
        for (a, b), loss in self.loss.items():
            reaches = a == name and self.interface_of[a, b] == send.interface
            if reaches and receiver in (None, b) and self.random.random() >= loss:
                self._at(
                    self.now + self.delay[a, b],
                    lambda b=b: self.call(b, "receive", send.data, **details),
                )


def line(names):
    return " ".join(f"{a}-{b}" for a, b in itertools.pairwise(names))
