"""A workload on real daemons: questions and echoes through one socket in each node."""

import contextlib
import math
import selectors
import socket
import struct
import threading
from collections.abc import Iterator
from functools import partial

from etxd.control.client import ask
from etxlab.bench.workload import BREAK_EVENT, Cutter, Tally, Workload
from etxlab.live.counters import EXPIRED
from etxlab.live.routing import control_socket
from etxlab.live.session import Session
from etxlab.live.sockets import stamp_arrivals

PORT = 5000
POLL_S = 0.2  # how soon the listener notices that it is to end
_HEAD = struct.Struct("!I?")  # the question's number, and whether this is its echo


def play_live(workload: Workload, session: Session) -> Tally:
    """Play a started session of the workload's scenario to its end."""
    questions = _Questions(workload, session)
    cutter = Cutter(session.clock.at, session.path, session.add_event)
    cutter.plan(*workload.cuts_s)
    with questions.open():
        session.advance(math.nextafter(workload.counted_s[0], 0))
        before, airtime_s = session.counts(), session.control_airtime_s()
        all_s = session.airtime_s()
        session.advance(math.nextafter(workload.counted_s[1], 0))
        counts = session.counts().since(before)
        airtime_s = session.control_airtime_s() - airtime_s
        all_s = session.airtime_s() - all_s
        session.advance(math.inf)
    control = {name: count for name, count in counts.by_name.items() if name != EXPIRED}
    return Tally(
        *(workload, questions.answered, [flow.samples for flow in session.flows], control),
        control_airtime_s=airtime_s,
        airtime_s=all_s,
        cuts=cutter.cuts,
        breaks=breaks_by_node(session) if workload.cuts_s and not session.options.router else None,
    )


def breaks_by_node(session: Session) -> dict[str, int]:
    nodes = session.network.nodes.items()
    statuses = {name: ask(control_socket(node), "status") for name, node in nodes}
    return {name: int(status["events"].get(BREAK_EVENT, 0)) for name, status in statuses.items()}


class _Questions:
    def __init__(self, workload: Workload, session: Session) -> None:
        self.answered = [False] * len(workload.questions)
        self._workload, self._session = workload, session
        self._deadlines_s = [0.0] * len(workload.questions)
        self._sockets: dict[str, socket.socket] = {}
        self._done = threading.Event()

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            selector = stack.enter_context(selectors.DefaultSelector())
            for name, node in self._session.network.nodes.items():
                self._sockets[name] = stack.enter_context(node.call(_open_socket))
                selector.register(self._sockets[name], selectors.EVENT_READ, self._sockets[name])
            for number, question in enumerate(self._workload.questions):
                self._session.clock.at(question.at_s, partial(self._ask, number))
            # A thread of its own, so that an echo never waits for the lab's other work.
            listener = threading.Thread(target=self._listen, args=[selector])
            listener.start()
            stack.callback(listener.join)
            stack.callback(self._done.set)
            yield

    def _ask(self, number: int) -> None:
        _, source, destination = self._workload.questions[number]
        self._deadlines_s[number] = self._session.clock.now_s + self._workload.timeouts_s[0]
        address = self._session.network.nodes[destination].address
        self._send(self._sockets[source], number, False, (address, PORT))

    def _listen(self, selector: selectors.BaseSelector) -> None:
        while not self._done.is_set():
            for key, _ in selector.select(POLL_S):
                with contextlib.suppress(OSError):  # nothing more to read
                    while True:
                        self._receive(key.data)

    def _receive(self, handle: socket.socket) -> None:
        data, sender = handle.recvfrom(_HEAD.size)
        number, is_echo = _HEAD.unpack(data)
        if self._workload.echo and not is_echo:
            self._send(handle, number, True, sender)
        elif self._session.clock.now_s <= self._deadlines_s[number]:
            self.answered[number] = True

    def _send(self, handle: socket.socket, number: int, is_echo: bool, to: tuple[str, int]) -> None:
        with contextlib.suppress(OSError):  # no route: the packet is lost
            handle.sendto(_HEAD.pack(number, is_echo).ljust(self._workload.size, b"\0"), to)


def _open_socket() -> socket.socket:
    handle = socket.socket(type=socket.SOCK_DGRAM)
    stamp_arrivals(handle)  # for its large queue
    handle.bind(("", PORT))
    return handle
